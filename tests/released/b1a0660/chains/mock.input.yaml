theory:
  camb: null
  recco_like.VelocityTheory:
    experiment:
      base: mock.fits.gz
      knots:
      - 0.2
      - 0.533
      - 0.957
      - 1.5
      galaxy_knots: true
likelihood:
  recco_like.PCLikelihood:
    data: mock.fits.gz
    L_min: 2
    L_max: 16
    galaxies: true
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
  noise_scale:
    prior:
      min: 0.3
      max: 3
  electron_A: 1.0
  b_v_battaglia:
    derived: true
    latex: b_v^{\rm B}
sampler:
  recco_like.FastSampler:
    seed: 1
    max_samples: 12
output: mock
