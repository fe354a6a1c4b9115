# The primordial spectrum from a mock of SO x LSST, with the gas and photo-z errors marginalised.
#   cobaya-run yaml/quickstart.yaml && recco-like plot chains/quickstart
# The mock is from
#   recco-like mock yaml/experiments/quickstart.yaml --nside 16 --seed 1 --output data/quickstart.fits
theory:
  camb:
  recco_like.VelocityTheory:
    experiment: yaml/experiments/quickstart.yaml
    accuracy: 0.7  # quicker, and moves ln L by 0.01 rms over this posterior

likelihood:
  recco_like.PCLikelihood:
    data: data/quickstart.fits
    L_max: 30

# electron_A, photoz_sigma0 and photoz_bias are sampled by default; docs/options.md has the priors.
params:
  H0: 68.0
  ombh2: 0.0226576
  omch2: 0.1206864
  mnu: 0.06
  tau: 0.06
  logA:
    prior: {min: 2.6, max: 3.5}
    ref: {dist: norm, loc: 3.09, scale: 0.02}
    proposal: 0.02
    latex: \log(10^{10} A_\mathrm{s})
    drop: true
  As:
    value: 'lambda logA: 1e-10 * np.exp(logA)'
    latex: A_\mathrm{s}
  ns:
    prior: {min: 0.6, max: 1.3}
    ref: {dist: norm, loc: 0.965, scale: 0.03}
    proposal: 0.03
    latex: n_\mathrm{s}

sampler:
  recco_like.FastSampler:
    effective_samples: 300  # enough for a first look; the default is 800
    Rminus1_stop: 0.1
    Rminus1_cl_stop: 0.8
    seed: 1

output: chains/quickstart
