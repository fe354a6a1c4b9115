theory:
  camb: null
  recco_like.VelocityTheory:
    experiment:
      base: so_lsst
      n_bins: 2
      z_max: 0.8
      ell_max: 128
  b:
    class: recco_like.VelocityTheory
    experiment:
      base: act_desi_lrg
      ell_max: 1000
    prefix: b_
likelihood:
  stored:
    class: recco_like.MaskedLikelihood
    data: measured.fits.gz
    L_max: 12
  pc:
    class: recco_like.PCLikelihood
    data: asimov
    L_max: 8
    prefix: b_
  bands:
    class: recco_like.BandpowerLikelihood
    data: bands.sacc
    prefix: b_
params:
  H0: 68.0
  ombh2: 0.0226576
  omch2: 0.1206864
  As: 2.2e-09
  ns: 0.965
  tau: 0.06
  mnu: 0.06
  nnu: 3.044
  w: -1.0
  wa: 0.0
  b_v:
    prior:
      min: -50
      max: 50
sampler:
  mcmc:
    max_samples: 10
    seed: 1
output: c
