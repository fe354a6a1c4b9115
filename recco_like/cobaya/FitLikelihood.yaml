data:
L_min: 1
L_max: 60
# The prefix of the VelocityTheory to use.
prefix: ""
# Filled in automatically; it stops a chain from resuming with other data.
checksum:
speed: 700
stop_at_error: true
