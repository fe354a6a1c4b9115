# The maps' band limit before masking. The default is the header's, if it has one.
map_lmax:
# Keep this many principal components at each L. The default is all.
n_components:
# Fit the galaxy maps too.
galaxies: false
