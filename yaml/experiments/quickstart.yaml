# SO x LSST, cut down to eight bins so that a chain takes minutes.
base: so_lsst
n_bins: 8
z_max: 2.5
