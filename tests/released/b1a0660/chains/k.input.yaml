theory:
  camb: null
  recco_like.VelocityTheory:
    experiment:
      base: k.sacc
      non_gaussian: true
      relativistic: true
      knots:
      - 0.2
      - 0.232
      - 0.266
      - 0.3
      galaxy_knots: true
likelihood:
  recco_like.BandpowerLikelihood:
    data: k.sacc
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
  fNL:
    prior:
      min: -500
      max: 500
  b_v:
    prior:
      min: 0
      max: 10
  b_v_knot_0: 1.0
  b_v_knot_1: 1.0
  b_v_knot_2: 1.0
  b_v_knot_3: 1.0
  electron_A: 1.0
  foreground_knot_0: 1.0
  foreground_knot_1: 1.0
  foreground_knot_2: 1.0
  foreground_knot_3: 1.0
  b_v_battaglia:
    derived: true
    latex: b_v^{\rm B}
sampler:
  recco_like.FastSampler:
    seed: 1
    max_samples: 12
output: k
