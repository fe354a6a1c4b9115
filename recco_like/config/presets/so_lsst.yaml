# Simons Observatory x LSST with our best physics. Every other option is at its default.
instrument: so_baseline
survey: photoz
