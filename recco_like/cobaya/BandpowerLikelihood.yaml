# Any of vv, gv, gg, and gv_odd in place of gv. The default is all that the file has.
spectra:
# The number of simulations behind the covariance, if it was estimated from some.
n_simulations:
