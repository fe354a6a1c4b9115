# A HEALPix file, or `so`. Maps from a masked reconstruction bring their own.
mask:
# coupled, exact or fsky.
method: coupled
remove_dipole: false
# Make the mask binary at this share of its maximum.
mask_threshold:
# Grow the masked region by this many pixels of the maps.
mask_widen: 0
# The number of modes that method `exact` keeps.
n_modes:
