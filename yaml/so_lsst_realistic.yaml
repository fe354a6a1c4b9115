# SO x LSST as we would fit real data: ejected gas, the haloes' foregrounds and noise, a cluster
# cut, outliers, and splines in redshift for what the model may have wrong. See docs/nuisances.md.
#   OMP_NUM_THREADS=1 mpirun -n 2 cobaya-run yaml/so_lsst_realistic.yaml
theory:
  recco_like.FastCosmology:  # needs the extra `fast`; or write `camb:`
  recco_like.VelocityTheory:
    experiment: so_lsst_realistic
    accuracy: 0.5  # docs/results.md gives its effect, under robustness

likelihood:
  recco_like.MaskedLikelihood:
    data: asimov  # the fiducial model without noise; or your own maps
    mask: so
    L_max: 60
  # Planck 2018 (arXiv:1807.06209) as a prior. To do without it, delete this entry and add
  # `drop: true` to logA.
  planck:
    class: gaussian
    input_params: [ombh2, omch2, H0, logA, ns]
    mean: [0.02237, 0.12, 67.36, 3.044, 0.9649]
    cov:
      - [2.123723e-08, -9.028889e-08, 5.498910e-05, 4.972681e-07, 2.376972e-07]
      - [-9.028889e-08, 1.387920e-06, -6.018577e-04, -4.149979e-06, -3.276512e-06]
      - [5.498910e-05, -6.018577e-04, 2.862250e-01, 2.108624e-03, 1.479489e-03]
      - [4.972681e-07, -4.149979e-06, 2.108624e-03, 2.001376e-04, 1.350882e-05]
      - [2.376972e-07, -3.276512e-06, 1.479489e-03, 1.350882e-05, 1.725156e-05]

# The 24 knots, the outliers and the foregrounds' scales are sampled by default.
params:
  mnu: 0.06
  tau: 0.0544
  ombh2:
    prior: {min: 0.018, max: 0.027}
    ref: {dist: norm, loc: 0.02237, scale: 0.0001}
    proposal: 0.0001
    latex: \Omega_\mathrm{b} h^2
  omch2:
    prior: {min: 0.09, max: 0.15}
    ref: {dist: norm, loc: 0.12, scale: 0.0005}
    proposal: 0.0005
    latex: \Omega_\mathrm{c} h^2
  H0:
    prior: {min: 58, max: 78}
    ref: {dist: norm, loc: 67.36, scale: 0.2}
    proposal: 0.2
    latex: H_0
  logA:
    prior: {min: 2.6, max: 3.5}
    ref: {dist: norm, loc: 3.044, scale: 0.01}
    proposal: 0.01
    latex: \log(10^{10} A_\mathrm{s})
  As:
    value: 'lambda logA: 1e-10 * np.exp(logA)'
    latex: A_\mathrm{s}
  ns:
    prior: {min: 0.85, max: 1.08}
    ref: {dist: norm, loc: 0.9649, scale: 0.003}
    proposal: 0.003
    latex: n_\mathrm{s}
  noise_scale:
    prior: {min: 0.8, max: 1.2}
  # The b_v knots already allow for any gas. So its own parameters need only stay near the fit to
  # ACT x DESI, which spares the chain a long, bent ridge.
  gas_log_Mc:
    prior: {dist: norm, loc: 15.2, scale: 0.3}
  gas_theta:
    prior: {dist: norm, loc: 1.55, scale: 0.2}

sampler:
  recco_like.FastSampler:
    seed: 1

output: chains/so_lsst_realistic
