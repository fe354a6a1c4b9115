# The options of `camb` apply too: extra_args, path, renames and stop_at_error.
# Where CAMB is run, as {parameter: value}. By default a fixed parameter has its own value, and
# any other has the experiment's.
reference:
speed: 100
