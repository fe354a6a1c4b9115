# SO x LSST in sixteen bins, which keeps the example's maps small.
base: so_lsst
n_bins: 16
z_max: 3.0
