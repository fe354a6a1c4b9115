# One file for each galaxy sample: a published .npz, or rows of radius, signal and covariance.
data:
# The FWHM of the stacked map's beam in arcmin, or the path of a table.
beam: 1.6
# The prefix of the VelocityTheory to use.
prefix: ""
# Filled in automatically; it stops a chain from resuming with other data.
checksum:
speed: 200
stop_at_error: true
