# A survey that a laptop can simulate as CAR maps and a catalogue; see docs/simulations.md.
base: act_desi_lrg
ell_max: 2048
galaxy_density: [0.005, 0.005, 0.005, 0.005]
foregrounds: []  # a catalogue of a Gaussian sky has the wrong foreground term in g x v
