# recco_like format 1
# Fits k.sacc. Paths are relative to the folder in which you run `cobaya-run k.yaml`. Quote fNL and
# b_v_battaglia. b_v_battaglia is the b_v of the literature: the response, over that of the same
# filters to Battaglia's gas.

# A file holds its own experiment and filters. The keys after `base` change only the sky that is
# fitted.
theory:
  camb: null
  recco_like.VelocityTheory:
    experiment:
      base: k.sacc
      non_gaussian: true
      relativistic: true
      knots: [0.2, 0.232, 0.266, 0.3]
      galaxy_knots: true

# The model is linear on large scales, which limits L_max.
likelihood:
  recco_like.BandpowerLikelihood:
    data: k.sacc

# The velocity bias, the foregrounds and the errors of the redshifts are sampled by default, at each
# of the `knots` if there are any. The bias allows for any gas, so the gas's own parameters are
# fixed. The chain's .updated.yaml lists every prior.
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

# It finds its own proposal. Write `mcmc:` for Cobaya's random walk.
sampler:
  recco_like.FastSampler: null
output: chains/k
