# The main job: the principal components of velocity maps on a cut sky, fitted for the cosmology,
# with the optical depth and the photo-z errors marginalised. Start your own input from this one.
#   cobaya-run yaml/principal_components.yaml
#   recco-like plot chains/principal_components --goodness-of-fit
# The chain is an ordinary one, so getdist alone draws it too:
#   from getdist import loadMCSamples, plots
#   samples = loadMCSamples("./chains/principal_components")
#   plotter = plots.get_subplot_plotter()
#   plotter.triangle_plot(samples, ["logA", "ns", "H0", "electron_A", "photoz_sigma0"], filled=True)
#   plotter.export("triangle.png")
theory:
  # CAMB's linear power from an emulator. For CAMB itself, which is slower, write `camb:` instead.
  recco_like.FastCosmology:
  recco_like.VelocityTheory:
    experiment: yaml/experiments/masked_lsst.yaml  # SO x LSST in sixteen bins

likelihood:
  recco_like.MaskedLikelihood:
    data: data/masked_lsst.fits.gz  # a mock; its header has the true values
    mask: so  # or a HEALPix file. For complete maps, use recco_like.PCLikelihood and its f_sky.
    n_components: 6  # at each L, of the sixteen
    L_max: 40

params:
  # The cosmology.
  logA:
    prior: {min: 2.0, max: 4.2}
    ref: {dist: norm, loc: 3.09, scale: 0.02}
    proposal: 0.03
    latex: \log(10^{10} A_\mathrm{s})
    drop: true
  As:
    value: 'lambda logA: 1e-10 * np.exp(logA)'
    derived: false
  ns:
    prior: {min: 0.6, max: 1.3}
    ref: {dist: norm, loc: 0.965, scale: 0.02}
    proposal: 0.04
    latex: n_\mathrm{s}
  H0:
    prior: {dist: norm, loc: 68.0, scale: 1.0}
    proposal: 1.0
    latex: H_0
  ombh2: 0.0226576
  omch2: 0.1206864
  mnu: 0.06
  tau: 0.06

  # The optical depth: at 0 the electrons follow the matter, and at 1 the fiducial gas profile.
  electron_A:
    prior: {min: 0, max: 3}

  # The photo-z errors: their scatter and their offset, both over 1 + z.
  photoz_sigma0:
    prior: {dist: norm, loc: 0.05, scale: 0.005}
  photoz_bias:
    prior: {dist: norm, loc: 0, scale: 0.003}

sampler:
  recco_like.FastSampler:
    effective_samples: 250  # for a paper, leave this out
    seed: 1

output: chains/principal_components
