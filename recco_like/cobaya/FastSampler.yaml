# The options of `mcmc` apply too. Those of its proposals set the steps of the random walk.
# The chain stops when every mean, width and 95% limit is as precise as this many independent
# samples of a Gaussian would make it, over all ranks,
effective_samples: 800
# and no parameter's R-1 is above this.
Rminus1_stop: 0.03
Rminus1_cl_stop: 0.5
learn_every: 100
output_every: 10s
max_tries: 400d
measure_speeds: false
oversample_thin: false
# Tells getdist that the chain is a Markov chain.
sampler_type: mcmc
