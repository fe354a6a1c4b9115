# The run stops when every mean, width and 95% limit is as precise as this many independent
# samples of a Gaussian would make it.
effective_samples: 800
# The live points. More of them find smaller peaks, and cost more in proportion.
n_live: 1000
# The neural networks that shape each of nautilus's bounds. With none, the bounds are ellipsoids.
n_networks: 4
# The run stops, unconverged, after this many evaluations of the likelihood.
max_evaluations: .inf
# The seconds between two checkpoints.
checkpoint_every: 30
seed:
# Tells getdist that the samples are weighted, and no Markov chain.
sampler_type: nested
