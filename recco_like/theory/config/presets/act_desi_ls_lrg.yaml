# ACT DR6 x the extended LRGs of the DESI Legacy Surveys, in narrow photo-z bins, for real data.
# docs/spectroscopic.md has forecasts.
base: so_lsst_realistic
instrument: act_dr6
# Assumed: the multipoles, and a cut of only the heaviest clusters. Set it to that of your mask.
ell_min: 2000
ell_max: 9000
cluster_mass_cut: 1.0e+15
survey: photoz
z_min: 0.4
z_max: 1.1
n_bins: 24
# Published: 1671 galaxies a square degree (Zhou et al. 2023). The shape is a fit to their dN/dz.
nz_smail: [1.5, 9.2, 1.036]
galaxy_density: 0.4642
# Assumed, like all that follows. A catalogue's own z_error takes the place of the scatter.
photoz_sigma0: 0.027
photoz_outliers: 0.0
sigma_v: 300
magnification_slope: 1.0
# The HOD at each knot, near what benchmarks/fit_act_desi.py finds for the main LRGs.
knots: [0.4, 0.63, 0.8, 1.05]
hod_completeness: [0.36, 0.60, 0.61, 0.30]
hod_satellites: [1.71, 1.51, 2.37, 2.88]
galaxy_knots: true
relativistic: true
one_loop: true
