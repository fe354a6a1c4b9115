"""Mock data, drawn from the predicted covariance."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from recco_like.data.bands import BandPowers, MapName
from recco_like.data.filters import Origin
from recco_like.data.record import NEWEST_VERSION, Record, SkyKind, SkyRecord
from recco_like.errors import InputError
from recco_like.io.velocity_maps import VelocityMaps
from recco_like.likelihood.bandpowers import MAX_BAND_POWERS, pair_covariance
from recco_like.likelihood.fit import check_f_sky
from recco_like.numerics import Array, matrix_root
from recco_like.sky.harmonics import draw_modes, modes_of, modes_to_maps
from recco_like.theory.covariance.pipeline import MAX_COUPLED_L, check_multipoles
from recco_like.theory.covariance.prediction import joint_covariance
from recco_like.theory.model import Model

# Format 1 lists these true values even when they are fiducial.
_ALWAYS_RECORDED = ("electron_A", "photoz_sigma0", "photoz_bias", "nz_", "b_v_")


def truth_record(
    model: Model,
    content: str,
    seed: int,
    parameters: Mapping[str, float],
    band_limit: int,
    kind: SkyKind = "mock",
) -> Record:
    """The header of simulated data. Nuisances that are not listed are fiducial."""
    cosmology, values = model.engine.complete(parameters)
    table = model.engine.fiducial.nuisances
    truth = cosmology | {
        p: x
        for p, x in values.items()
        if p in parameters or (table[p].reshapes_kernel and p.startswith(_ALWAYS_RECORDED))
    }
    keys = model.experiment.record()
    sky = SkyRecord.of(kind, keys)
    return Record(content, band_limit, seed, keys, truth, NEWEST_VERSION, sky=sky)


def mock_maps(
    model: Model,
    parameters: Mapping[str, float],
    seed: int,
    nside: int,
    band_limit: int | None = None,
    galaxies: bool = False,
    frame: str | None = None,
) -> VelocityMaps:
    """Full-sky maps of the estimators, and of the galaxies too if asked. Those with a mean are
    equatorial, unless a `frame` is given."""
    highest = min(3 * nside - 1, MAX_COUPLED_L)
    band_limit = min(2 * nside, highest) if band_limit is None else band_limit
    if not 1 <= band_limit <= highest:
        raise InputError(f"the band limit must be from 1 to {highest} at nside {nside}")
    covariance = _covariance(model, parameters, band_limit, galaxies)
    modes = draw_modes(matrix_root(covariance), np.random.default_rng(seed))
    if (mean := model.engine.mean(band_limit, galaxies, parameters, frame or "C")) is not None:
        modes, frame = modes + mean, frame or "C"
    origin = _origin(model, "velocity", seed, parameters, band_limit)
    maps = VelocityMaps(modes_to_maps(modes, nside), origin.record, frame, filters=origin.filters)
    return replace(maps, measured=origin.measured, tables=origin.tables)


def mock_band_powers(
    model: Model,
    parameters: Mapping[str, float],
    seed: int,
    L_max: int,
    band_width: int | None,
    f_sky: float = 1.0,
    galaxies: bool = False,
) -> BandPowers:
    """Spectra of every pair of maps: in bands with a covariance, or unbinned without one.

    The sky has the nearest whole number of modes to (2L + 1) f_sky at each L.
    """
    check_multipoles(1, L_max)
    check_f_sky(f_sky)
    if band_width is not None and not 1 <= band_width <= L_max:
        raise InputError(f"the band width must be from 1 to L_max, not {band_width}")
    experiment, L = model.experiment, np.arange(1, L_max + 1)
    tracers: list[MapName] = [("v", i) for i in range(experiment.n_estimators)]
    tracers += [("g", i) for i in range(experiment.n_samples * galaxies)]
    second, first = np.triu_indices(len(tracers))
    counts = np.maximum(1, np.round((2 * L + 1) * f_sky)).astype(int)
    band = (L - 1) // (band_width or 1)
    windows = (band == np.arange(band[-1] + 1)[:, None]) * counts
    windows = windows / windows.sum(axis=1, keepdims=True)
    if band_width and len(windows) * first.size > MAX_BAND_POWERS:
        raise InputError(
            f"{len(windows) * first.size} band powers are more than {MAX_BAND_POWERS}, too many "
            "for a dense covariance; use fewer bins or wider bands, or unbinned spectra"
        )

    if np.any(model.engine.mean(L_max, galaxies, parameters)):
        raise InputError("spectra cannot hold a mean, such as a bulk_flow; make mock maps")
    spectra = _covariance(model, parameters, L_max, galaxies)
    modes = draw_modes(matrix_root(spectra), np.random.default_rng(seed))
    kept = [modes[:, modes_of(one)][:, :count] for one, count in enumerate(counts, 1)]
    power = np.array([(a @ a.T)[first, second] / a.shape[1] for a in kept])
    covariance = None
    if band_width:
        blocks = [
            sum(w[i] * pair_covariance(spectra[i], first, second) for i in np.flatnonzero(w))
            for w in windows**2 / counts
        ]
        covariance = block_diag(*blocks)
    fiducial = model.engine.fiducial
    nz = fiducial.sky.samples.density_windows / np.diff(fiducial.grid.cell_edges)
    origin = _origin(model, "spectra", seed, parameters, L_max)
    return BandPowers(
        pairs=[(tracers[a], tracers[b]) for a, b in zip(first, second, strict=True)] * len(windows),
        ell=np.repeat(windows @ L, first.size),
        values=(windows @ power).ravel(),
        windows=np.repeat(np.pad(windows, ((0, 0), (1, 0))), first.size, 0) if band_width else None,
        covariance=covariance,
        nz={i: (fiducial.grid.z, n) for i, n in enumerate(nz)},
        record=replace(origin.record, f_sky=f_sky),
        arrays=origin.arrays,
    )


def _origin(
    model: Model, content: str, seed: int, parameters: Mapping[str, float], band_limit: int
) -> Origin:
    record = truth_record(model, content, seed, parameters, band_limit)
    made = model.engine.fiducial.origin
    noise = replace(record, coverage=made.record.coverage, shot_noise=made.record.shot_noise)
    return replace(model.engine.origin(noise), tables=made.tables | model.experiment.tables)


def _covariance(model: Model, parameters: Mapping[str, float], L_top: int, galaxies: bool) -> Array:
    prediction = model.engine.prediction(L_top, parameters)
    return joint_covariance(prediction) if galaxies else prediction.total
