# A preset, the path of an experiment file, or a mapping with `base`.
experiment: so_lsst
# Any of n0, fine, cross, cal, lensing, other_velocity, and the experiment's own. The default is all.
noise_terms:
# Recompute N0 from the halo model at every point.
vary_noise: false
# Multiplies the density of every grid.
accuracy: 1.0
# For bands in k: compute the small terms once, and follow only how the signal changes.
shortcut: false
# Goes before every parameter name, to keep two instances apart.
prefix: ""
# Names or patterns, such as gas_*, of the parameters that take no prefix.
shared:
# Filled in automatically; it stops a chain from resuming with another experiment.
checksum:
# Filled in automatically; it lets `post` recompute derived parameters as the chain did.
fitted:
speed: 3000
stop_at_error: true
