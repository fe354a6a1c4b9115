# Velocity maps that were reconstructed from a simulated sky; see docs/simulations.md. The sky has
# electron_A = 2.5, and the weights assume electron_A = 1.
theory:
  camb:
  recco_like.VelocityTheory:
    experiment: yaml/experiments/small_sky.yaml

likelihood:
  recco_like.PCLikelihood:
    data: data/small_sky.fits
    L_max: 30

params:
  H0: 68.0
  ombh2: 0.0226576
  omch2: 0.1206864
  mnu: 0.06
  tau: 0.06
  As: 2.2e-9
  ns: 0.965
  electron_A:
    prior: {min: 0, max: 5}

sampler:
  mcmc:  # Cobaya's random walk; the other examples use recco_like.FastSampler
    Rminus1_stop: 0.02

output: chains/small_sky
