# A sky that a laptop can simulate: nside 1536 is enough.
base: so_lsst
instrument: cmb_s4
n_bins: 4
z_min: 0.2
z_max: 0.7
ell_max: 3072
