"""Mock data, drawn from the predicted covariance."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import block_diag

from recco_like import log
from recco_like.data.filters import Origin
from recco_like.errors import InputError
from recco_like.io.band_powers import MultipoleBands
from recco_like.io.velocity_maps import VelocityMaps
from recco_like.likelihood.bandpowers import MAX_BAND_POWERS, pair_covariance
from recco_like.likelihood.fit import check_f_sky
from recco_like.numerics import Array, matrix_root, serial_blas
from recco_like.simulation.patterns import SurveyPatterns, data_of, mean_levels, survey_patterns
from recco_like.simulation.truth import MAX_NSIDE, check_memory, check_whole, truth_record
from recco_like.sky.cut_sky import CutSky
from recco_like.sky.harmonics import draw_modes, modes_of, modes_to_maps
from recco_like.theory.covariance.pipeline import MAX_COUPLED_L, check_multipoles
from recco_like.theory.covariance.prediction import joint_covariance
from recco_like.theory.model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The keywords of `make_mock` that are only for maps, and those that are only for spectra.
FOR_MAPS = ("nside", "map_lmax", "mask")
FOR_SPECTRA = ("L_max", "band_width", "unbinned", "f_sky")

DEFAULT_NSIDE = 64
DEFAULT_L_MAX = 60
DEFAULT_BAND_WIDTH = 10

# Making maps and writing them holds about so many bytes for each pixel of each.
_BYTES_PER_PIXEL = 24


@dataclass(frozen=True, eq=False, kw_only=True)
class MockSpectra(MultipoleBands):
    """Spectra of a mock sky, beside the model that they were drawn from."""

    expected: Array  #: (row,) the mean of `values` over many seeds

    def __str__(self) -> str:
        return f"A mock with seed {self.record.seed}: {super().__str__()}"

    def plot(self) -> "Figure":
        """The auto spectra of a few maps, with the model's."""
        from recco_like.simulation.figures import draw_spectra

        errors = None if self.covariance is None else np.sqrt(np.diag(self.covariance))
        return draw_spectra(
            self.index, self.positions, self.ell, self.values, errors, self.expected
        )


@serial_blas()
@log.call()
def make_mock(
    model: Model,
    *,
    nside: int | None = None,
    seed: int = 0,
    galaxies: bool = False,
    parameters: Mapping[str, float] | None = None,
    map_lmax: int | None = None,
    mask: str | Path | None = None,
    spectra: bool = False,
    L_max: int | None = None,
    band_width: int | None = None,
    unbinned: bool = False,
    f_sky: float | None = None,
) -> VelocityMaps | MockSpectra:
    """Velocity maps, or their spectra, drawn from the model's covariance. Nothing is written.

    If the experiment was loaded from a data file, the mock has that file's filters, resolution,
    footprint, noise and templates. See docs/simulations.md.

    Args:
        model: The model of the experiment.
        nside: Of the maps. The default is that of the experiment's own maps, or 64.
        seed: The same seed and options give the same mock.
        galaxies: Add the galaxy samples.
        parameters: True values that are not fiducial, such as `{"b_v": 0.4}`.
        map_lmax: The maps' band limit. The default is that of the experiment's own maps at their
            nside, or twice the nside.
        mask: A map file or "so". The default is the footprint of the experiment's own maps.
        spectra: Make spectra and not maps. Each of the keywords below implies that.
        L_max: The spectra's highest multipole; 60 by default.
        band_width: In L; 10 by default.
        unbinned: Give every L and no covariance, for `PCLikelihood`.
        f_sky: The share of the sky's modes that the spectra have; 1 by default.

    Returns:
        Maps or spectra. Both print a summary, and have `plot()` and `write(path)`.
    """
    check_whole("seed", seed, 0)
    parameters = parameters or {}
    for_maps = _given(nside=nside, map_lmax=map_lmax, mask=mask)
    for_spectra = _given(
        spectra=spectra, L_max=L_max, band_width=band_width, unbinned=unbinned, f_sky=f_sky
    )
    if for_maps and for_spectra:
        raise InputError(f"{for_maps[0]} is for maps, and {for_spectra[0]} for spectra; give one")
    if not for_spectra:
        return _survey_maps(model, parameters, seed, nside, map_lmax, mask, galaxies)

    if unbinned and band_width is not None:
        raise InputError("give either band_width or unbinned")
    if L_max is None:
        L_max = DEFAULT_L_MAX
    check_whole("L_max", L_max, 1)
    if band_width is not None:
        check_whole("band_width", band_width, 1)
    elif not unbinned:
        band_width = min(DEFAULT_BAND_WIDTH, L_max)
    return mock_band_powers(
        model,
        parameters,
        seed,
        L_max=L_max,
        band_width=band_width,
        f_sky=1.0 if f_sky is None else f_sky,
        galaxies=galaxies,
        levels=mean_levels(data_of(model)),
    )


def _given(**options: Any) -> list[str]:
    return [name for name, value in options.items() if value is not None and value is not False]


def _survey_maps(
    model: Model,
    parameters: Mapping[str, float],
    seed: int,
    nside: int | None,
    band_limit: int | None,
    mask: str | Path | None,
    galaxies: bool,
) -> VelocityMaps:
    """`mock_maps` with the defaults that the experiment's own data give."""
    data = data_of(model)
    if isinstance(data, VelocityMaps) and nside in (None, data.nside):
        nside = data.nside
        if band_limit is None and data.record.band_limit:
            band_limit = min(data.record.band_limit, _highest_band_limit(nside))
    elif nside is None:
        nside = DEFAULT_NSIDE
    check_whole("nside", nside, 1, MAX_NSIDE)
    index = model.experiment.index
    n_maps = len(index) if galaxies else index.n_velocities
    n_bytes = _BYTES_PER_PIXEL * n_maps * 12 * int(nside) ** 2
    check_memory(f"a mock of {n_maps} maps at nside {nside}", n_bytes, "lower nside")

    transverse = bool(model.engine.fiducial.coupling.spin)
    patterns = survey_patterns(data, nside, mask, transverse)
    return mock_maps(model, parameters, seed, nside, band_limit, galaxies, patterns.frame, patterns)


def mock_maps(
    model: Model,
    parameters: Mapping[str, float],
    seed: int,
    nside: int,
    band_limit: int | None = None,
    galaxies: bool = False,
    frame: str | None = None,
    patterns: SurveyPatterns | None = None,
) -> VelocityMaps:
    """Maps of the estimators, and of the galaxies too if asked.

    Without `patterns` they cover the sky evenly. Those with a mean, such as a bulk flow, are
    equatorial unless a `frame` is given.
    """
    highest = _highest_band_limit(nside)
    if band_limit is None:
        band_limit = min(2 * nside, highest)
    if not isinstance(band_limit, int | np.integer) or not 1 <= band_limit <= highest:
        raise InputError(f"the band limit must be from 1 to {highest} at nside {nside}")
    patterns = patterns or SurveyPatterns()
    rng = np.random.default_rng(seed)

    covariance = _covariance(model, parameters, band_limit, galaxies)
    white_terms = {}
    if not patterns.is_plain:
        white_terms = _white_terms(model, parameters, band_limit, galaxies)
    modes = draw_modes(matrix_root(covariance - sum(white_terms.values())), rng)
    mean = model.engine.mean(band_limit, galaxies, parameters, frame or "C")
    if mean is not None:
        modes = modes + mean
        frame = frame or "C"

    origin = _origin(model, "velocity", seed, parameters, band_limit)
    mock = VelocityMaps(
        maps=modes_to_maps(modes, nside),
        record=origin.record,
        frame=frame,
        measured=origin.measured,
        tables=origin.tables,
        filters=origin.filters,
    )
    if not patterns.is_plain:
        return _with_patterns(mock, modes, white_terms, patterns, rng)
    if patterns.seen is not None:
        mock.maps[:, ~patterns.seen] = np.nan
    return mock


def _with_patterns(
    mock: VelocityMaps,
    modes: Array,
    white_terms: Mapping[str, Array],
    patterns: SurveyPatterns,
    rng: np.random.Generator,
) -> VelocityMaps:
    """Adds uneven noise to a mock that has none, and treats it as a reconstruction is treated.

    Args:
        mock: Whole-sky maps without N0 and without shot noise.
        modes: (map, real mode) of those maps.
        white_terms: From `_white_terms`.
        patterns: Of the survey.
        rng: Draws the noise.
    """
    maps = mock.maps
    velocities = mock.index.velocity_rows
    galaxies = mock.index.galaxy_rows
    has_galaxies = mock.index.n_galaxies > 0
    seen = np.ones(maps.shape[1], bool) if patterns.seen is None else patterns.seen
    mock = replace(
        mock,
        footprint=seen.astype(float),
        noise_level=patterns.noise_level,
        shot_level=patterns.shot_level if has_galaxies else None,
        templates=patterns.templates,
    )

    band_limit = int(mock.record.band_limit or 0)
    sky = CutSky(np.asarray(mock.weights), band_limit, L_top=band_limit)
    velocity_sky = sky
    if patterns.premasked:
        velocity_sky = replace(sky, red_noise=True, spin=1)
        no_curl = np.zeros_like(modes[velocities])
        maps[velocities] = velocity_sky.masked_potential(modes[velocities], no_curl)
    if "n0" in white_terms:
        root = matrix_root(white_terms["n0"][:, velocities, velocities])
        maps[velocities] += replace(velocity_sky, level=mock.noise_level).draw(root, rng)
    if "shot_noise" in white_terms:
        root = matrix_root(white_terms["shot_noise"][:, galaxies, galaxies])
        maps[galaxies] += replace(sky, level=mock.shot_level).draw(root, rng)

    if has_galaxies and mock.templates is not None:
        design = np.vstack([mock.templates, np.ones(seen.size)])
        amounts = np.linalg.lstsq(design[:, seen].T, maps[galaxies, seen].T)[0]
        maps[galaxies] -= amounts[:-1].T @ mock.templates
    # A potential is not local, so it has values outside the footprint too.
    masked_rows = galaxies if patterns.premasked else slice(None)
    maps[masked_rows, ~seen] = np.nan
    return mock


def mock_band_powers(
    model: Model,
    parameters: Mapping[str, float],
    seed: int,
    L_max: int,
    band_width: int | None,
    f_sky: float = 1.0,
    galaxies: bool = False,
    levels: tuple[float, float] = (1.0, 1.0),
) -> MockSpectra:
    """Spectra of every pair of maps: in bands with a covariance, or unbinned without one.

    The sky has the nearest whole number of modes to (2L + 1) f_sky at each L. The `levels`
    multiply its N0 and its shot noise.
    """
    check_multipoles(1, L_max)
    check_f_sky(f_sky)
    if band_width is not None and not 1 <= band_width <= L_max:
        raise InputError(f"the band width must be from 1 to L_max, not {band_width}")
    binned = band_width is not None
    index = model.experiment.index
    second, first = np.triu_indices(len(index) if galaxies else index.n_velocities)
    L = np.arange(1, L_max + 1)
    n_modes = np.maximum(1, np.round((2 * L + 1) * f_sky)).astype(int)
    windows = _band_windows(n_modes, band_width or 1)
    n_rows = len(windows) * first.size
    if binned and n_rows > MAX_BAND_POWERS:
        raise InputError(
            f"{n_rows} band powers are more than {MAX_BAND_POWERS}, too many "
            "for a dense covariance; use fewer bins or wider bands, or unbinned spectra"
        )
    if np.any(model.engine.mean(L_max, galaxies, parameters)):
        raise InputError("spectra cannot hold a mean, such as a bulk_flow; make mock maps")
    if levels != (1, 1) and not binned:
        log.warn(
            f"The data's N0 and shot noise are {levels[0]:.3g} and {levels[1]:.3g} times the "
            "model's, but unbinned spectra can record no noise level; make mock maps or bands"
        )
        levels = (1.0, 1.0)

    true_spectra = _covariance(model, parameters, L_max, galaxies)
    noise_levels = None
    if levels != (1, 1):
        factors = dict(zip(("n0", "shot_noise"), levels, strict=True))
        for name, term in _white_terms(model, parameters, L_max, galaxies).items():
            true_spectra = true_spectra + (factors[name] - 1) * term
        noise_levels = np.ones(first.size)
        noise_levels[first < index.n_velocities] = factors["n0"]
        noise_levels[second >= index.n_velocities] = factors["shot_noise"]
        noise_levels = np.tile(noise_levels, len(windows))
    power = _drawn_spectra(true_spectra, n_modes, np.random.default_rng(seed))

    covariance = None
    row_windows = None
    if binned:
        covariance = _band_covariance(true_spectra, windows**2 / n_modes, first, second)
        row_windows = np.repeat(np.pad(windows, ((0, 0), (1, 0))), first.size, axis=0)
    fiducial = model.engine.fiducial
    dn_dz = fiducial.sky.samples.density_windows / np.diff(fiducial.grid.cell_edges)
    origin = _origin(model, "spectra", seed, parameters, L_max)
    return MockSpectra(
        values=(windows @ power[:, first, second]).ravel(),
        expected=(windows @ true_spectra[:, first, second]).ravel(),
        covariance=covariance,
        index=index,
        record=replace(origin.record, f_sky=float(f_sky)),
        arrays=origin.arrays,
        positions=np.tile(np.column_stack([first, second]), (len(windows), 1)),
        ell=np.repeat(windows @ L, first.size),
        windows=row_windows,
        nz={sample: (fiducial.grid.z, curve) for sample, curve in enumerate(dn_dz)},
        noise_levels=noise_levels,
    )


def _band_windows(n_modes: Array, width: int) -> Array:
    """(band, L = 1..) weights that sum to one, and count every mode of a band alike."""
    band_of_L = np.arange(n_modes.size) // width
    bands = np.arange(band_of_L[-1] + 1)
    counts = np.where(band_of_L == bands[:, None], n_modes, 0)
    return counts / counts.sum(axis=1, keepdims=True)


def _drawn_spectra(true_spectra: Array, n_modes: Array, rng: np.random.Generator) -> Array:
    """(L, map, map) measured from so many Gaussian modes at each L."""
    modes = draw_modes(matrix_root(true_spectra), rng)
    spectra = []
    for L, count in enumerate(n_modes, 1):
        kept = modes[:, modes_of(L)][:, :count]
        spectra.append(kept @ kept.T / count)
    return np.array(spectra)


def _band_covariance(spectra: Array, weights: Array, first: Array, second: Array) -> Array:
    """(row, row) from `weights` (band, L), each the square of the window over the modes at L.

    Different L are independent, so bands that share none are too.
    """
    blocks = []
    for band in weights:
        terms = (band[i] * pair_covariance(spectra[i], first, second) for i in np.flatnonzero(band))
        blocks.append(sum(terms))
    return block_diag(*blocks)


def _highest_band_limit(nside: int) -> int:
    return min(3 * nside - 1, MAX_COUPLED_L)


def _origin(
    model: Model, content: str, seed: int, parameters: Mapping[str, float], band_limit: int
) -> Origin:
    """A mock's record and filters. It has the coverage and the shot noise of the model's data."""
    of_data = model.engine.fiducial.origin
    record = replace(
        truth_record(model, "mock", parameters),
        content=content,
        seed=int(seed),
        band_limit=int(band_limit),
        coverage=of_data.record.coverage,
        shot_noise=of_data.record.shot_noise,
    )
    return replace(model.engine.origin(record), tables=of_data.tables | model.experiment.tables)


def _covariance(model: Model, parameters: Mapping[str, float], L_top: int, galaxies: bool) -> Array:
    """(L = 1..L_top, map, map) with every term."""
    prediction = model.engine.prediction(L_top, parameters)
    return joint_covariance(prediction) if galaxies else prediction.total


def _white_terms(
    model: Model, parameters: Mapping[str, float], L_top: int, galaxies: bool
) -> dict[str, Array]:
    """The parts "n0" and "shot_noise" of `_covariance`, as far as the model has them."""
    pipeline = model.engine.pipeline(L_top, galaxies)
    prepared, values = model.engine.evaluate(L_top, galaxies, parameters)
    names = [name for name in ("n0", "shot_noise") if name in pipeline.columns]
    return {name: pipeline.covariance(prepared, values, only=[name]) for name in names}
