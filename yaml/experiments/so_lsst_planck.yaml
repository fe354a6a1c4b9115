# SO x LSST with Planck 2018 as the fiducial cosmology, so that data and prior agree.
base: so_lsst
H0: 67.36
ombh2: 0.02237
omch2: 0.1200
As: 2.0989e-9
ns: 0.9649
tau: 0.0544
