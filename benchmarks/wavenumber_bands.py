"""Bands in wavenumber: the information that they keep

This is a Fisher calculation in our own model, for `act_desi_dr2_lrg` on the whole sky, where the
information of all the angular spectra is known exactly. The bands' information comes from the
covariance in their file, with the other parameters fixed. The first figures compare the two for the
modes below the default k_max. The second let all the spectra use every wavenumber that the bins
see, which the bands leave out on purpose. The quick size has 16 bins.
"""

import tempfile
from pathlib import Path

import numpy as np
from common import Figure

from recco_like import Experiment, Model, measure_band_powers
from recco_like.simulation.mock import mock_maps
from recco_like.theory.covariance.counts import counts_on_nodes, piece_amplitudes


def slope_below(pipeline, name, k_max):
    """(L, map, map) the derivative of the spectra for b_v or fNL, from the modes below k_max."""
    layout, response = pipeline.layout, pipeline.at_fiducial.response
    cone, fiducial, slopes = response.fields.cone, pipeline.fiducial, []
    at, moved = (piece_amplitudes(fiducial.values | {"fNL": x}, fiducial.survey) for x in (0, 1))
    for L, pieces in zip(layout.nodes, counts_on_nodes(layout, response.fields)[0], strict=True):
        g, change = (np.einsum("pa,paq->aq", x, pieces) for x in (at, moved - at))
        v, basis = cone.transfer(cone.radial_velocity, response.kernel, int(L)), cone.grid.basis
        below = basis.q[basis.span(L)] / cone.chi_edges[-1] < k_max
        half = np.vstack([v, 0 * g] if name == "b_v" else [0 * v, change]) * below
        half = half @ np.vstack([v, g]).T
        slopes.append(half + half.T)
    return np.tensordot(layout.interpolation, slopes, 1)


def kept_information(model, measured, name, k_max):
    """The bands' Fisher information on a parameter, over that of all the spectra."""
    rows = measured.bands
    pipeline = model.engine.pipeline(rows.compression.windows.shape[-1], True)
    slope, L = slope_below(pipeline, name, k_max), np.arange(*rows.compression.edges[[0, -1]])
    total = np.tensordot(pipeline.multipole_basis[L - 1], pipeline.fiducial_terms[0], 1)
    relative = np.linalg.solve(total, slope[L - 1])
    everything = (L + 0.5) @ np.einsum("lab,lba->l", relative, relative)
    pseudo = np.tensordot(rows.compression.windows[0], slope, 1)
    change = rows.compress(pseudo)
    return change @ np.linalg.solve(measured.bands.covariance, change) / everything


def measure(quick):
    keys = {"n_bins": 16, "ell_max": 4000, "non_gaussian": False} if quick else {}
    model = Model(Experiment.load("act_desi_dr2_lrg", **keys))
    maps = mock_maps(model, {}, seed=1, nside=32 if quick else 128, galaxies=True)
    measured = measure_band_powers(model, maps, k_max=True)
    k_max = measured.bands.k[2].max()
    for name in ("b_v", "fNL"):
        kept = kept_information(model, measured, name, k_max)
        yield Figure(f"Information kept on {name}", kept, low=0.8 if quick else 0.93, aim="0.95")
    for name in ("b_v", "fNL"):
        kept = kept_information(model, measured, name, np.inf)
        yield Figure(f"The same against every wavenumber, for {name}", kept)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "bands.sacc")
        measured.write(path)
        yield Figure("Size of the file, MB", path.stat().st_size / 1e6, high=50)
