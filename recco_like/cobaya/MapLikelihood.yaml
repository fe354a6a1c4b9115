# The maps' band limit before masking. The default is the header's, if it has one.
map_lmax:
# Keep this many principal components at each L. The default is all.
n_components:
# Fit the galaxy maps too.
galaxies: false
# In 1/Mpc. Of thin bins, fit only the modes with a lower wavenumber. The default is all.
k_max:
# The model whose principal components are fitted: that of the data's `file`, or the `theory`.
components_from: file
