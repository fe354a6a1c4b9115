"""Band powers in L, on real masks

Two bins at nside 64, in six bands from L = 2 to 61. They are compared with NaMaster, an independent
calculation, if pymaster is installed. Mocks from our own model then test the estimator and its
covariance: 1000 for each mask, or 100 on one mask at the quick size.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from common import Figure, outside, pull_figures

from recco_like import Experiment, Model, measure_band_powers
from recco_like.io.masks import load_mask
from recco_like.measure.pseudo_spectra import PseudoSpectra
from recco_like.numerics import matrix_root
from recco_like.simulation.mock import mock_maps
from recco_like.sky.cut_sky import CutSky
from recco_like.sky.harmonics import draw_modes, modes_to_maps
from recco_like.theory.covariance.prediction import joint_covariance

NSIDE, BANDS = 64, 6
MASKS = {"SO LAT hits": "total_hits_LA_classical.fits.gz", "Quaia": "sel_quaia.fits"}
MASKS["SO SAT hits"] = "norm_nHits_SA_35FOV.fits"


def against_namaster(name, maps, mask, bands):
    """NaMaster has its own defaults, and bands up to 3 nside. It is given maps without a mean."""
    import pymaster

    centred = maps.maps - np.average(maps.maps, axis=1, weights=mask)[:, None]
    fields = [pymaster.NmtField(mask, [one]) for one in centred]
    workspace = pymaster.NmtWorkspace.from_fields(
        fields[0], fields[0], pymaster.NmtBin.from_nside_linear(NSIDE, 10)
    )
    pairs = bands.positions[: bands.values.size // BANDS]
    coupled = (pymaster.compute_coupled_cell(fields[a], fields[b]) for a, b in pairs)
    theirs = np.array([workspace.decouple_cell(one)[0, :BANDS] for one in coupled]).T.ravel()
    auto = bands.positions[:, 0] == bands.positions[:, 1]
    shift = np.abs(bands.values - theirs)
    worst = np.max(shift[auto] / np.abs(theirs[auto]))
    yield Figure(f"{name}: largest difference from NaMaster's auto spectra", worst, high=1e-3)
    windows = workspace.get_bandpower_windows()[0, :BANDS, 0, 1 : 2 * NSIDE + 1]
    # NaMaster keeps the loss of the mean apart, as a bias that is linear in the spectrum.
    meanless = pymaster.NmtField(mask, [centred[0]], templates=[[np.ones(mask.size)]])
    lost = np.zeros_like(windows)
    for L in range(1, 41):
        bias = pymaster.deprojection_bias(meanless, meanless, np.eye(3 * NSIDE)[[L]])
        lost[:, L - 1] = workspace.decouple_cell(bias)[0, :BANDS]
    errors = np.abs(bands.windows[:: len(pairs), 1:] - windows - lost).max() / windows.max()
    yield Figure(f"{name}: the same of the windows, over their peak", errors, high=0.03)


def against_skies(name, model, mask, measured, count):
    """Pulls of the amplitude of g x v, and the scatter of every band power over its error."""
    bands, sky = measured.bands, CutSky(mask, 2 * NSIDE, 2 * NSIDE)
    edges = np.arange(2, 2 * NSIDE + 2, 10)
    estimator = PseudoSpectra((sky, sky), [None, None], edges, slice(BANDS))
    root = matrix_root(joint_covariance(model.engine.prediction(2 * NSIDE, {})))
    rng, second_first, values, pulls = np.random.default_rng(1), np.triu_indices(4), [], []
    for _ in range(count):
        maps = modes_to_maps(draw_modes(root, rng), NSIDE)
        values.append(estimator.measure(maps, np.array([0, 0, 1, 1]))[:, *second_first].ravel())
        fit = replace(measured, bands=replace(bands, values=values[-1])).detection("gv")
        pulls.append((fit.amplitude - 1) / fit.error)
    scaled = (values - measured.model) / np.sqrt(np.diag(bands.covariance))
    yield from pull_figures(f"{name}, amplitude of g x v", pulls)
    yield Figure(f"{name}: scatter of the bands, over their errors", scaled.std(), None, 0.9, 1.1)


def measure(quick):
    model = Model(Experiment.load("so_lsst", n_bins=2, z_max=1.5, ell_max=3000))
    maps = mock_maps(model, {}, seed=0, nside=NSIDE, galaxies=True)
    for name, file in list(MASKS.items())[: 1 if quick else None]:
        mask = load_mask(str(outside(f"masks/{file}")), NSIDE, None)
        measured = measure_band_powers(model, maps, band_width=10, mask=mask)
        with suppress(ImportError):
            yield from against_namaster(name, maps, mask, measured.bands)
        yield from against_skies(name, model, mask, measured, 100 if quick else 1000)
