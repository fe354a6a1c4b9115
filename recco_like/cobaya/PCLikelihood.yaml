# Scales the number of modes.
f_sky: 1.0
