"""From reconstructed maps to the band powers that `BandpowerLikelihood` reads."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import cho_factor, cho_solve

from recco_like import log
from recco_like.data.compression import WHITE_TERMS
from recco_like.data.velocity import VelocityMaps
from recco_like.errors import InputError
from recco_like.io.band_powers import BandPowers, MultipoleBands
from recco_like.io.sacc_files import read_band_powers
from recco_like.likelihood.band_fit import SPECTRA
from recco_like.likelihood.bandpowers import MAX_BAND_POWERS, BandpowerGaussian
from recco_like.likelihood.fit import warn_if_null
from recco_like.measure.pseudo_spectra import PseudoSpectra
from recco_like.numerics import Array, serial_blas
from recco_like.parameters import Values
from recco_like.sky.cut_sky import CutSky, skies
from recco_like.sky.masks import coarse_sky
from recco_like.theory.covariance import derived
from recco_like.theory.covariance.galaxies import GalaxyClustering
from recco_like.theory.covariance.pipeline import MAX_COUPLED_L, Prepared
from recco_like.theory.model import Model, for_data

#: Bands are widened until the condition number of their coupling is below the first of these.
#: Bands that the user chose are refused above the second.
_RESOLVED, _SINGULAR = 20, 1e4

#: The defaults of bands in multipole.
L_MAX, _WIDTH = 60, 10


@dataclass(frozen=True)
class Binning:
    """Bands of equal width from L_min, for as long as their middle is at most L_max."""

    L_min: int = 2
    L_max: int | None = None  #: None for `L_MAX`, or for all that bands in wavenumber need
    width: int | None = None  #: None for the least multiple of 10 that the mask and memory allow
    k_max: float | None = None  #: of bands in wavenumber, in 1/Mpc; None for their default


class Detection(NamedTuple):
    """One kind of spectrum against the model."""

    amplitude: float  #: of the model's signal, above its noise
    error: float
    chi2: float  #: at unit amplitude
    dof: int

    @property
    def blind(self) -> str:
        """The same in words, without anything that tells the amplitude."""
        chi2, dof = self.chi2 - ((self.amplitude - 1) / self.error) ** 2, self.dof - 1
        return f"model S/N {1 / self.error:.1f}; at the best amplitude, {goodness(chi2, dof)}"

    def __str__(self) -> str:
        return (
            f"S/N {self.amplitude / self.error:.1f} (model {1 / self.error:.1f}), amplitude "
            f"{self.amplitude:.2f} ± {self.error:.2f}, {goodness(self.chi2, self.dof)}"
        )


def goodness(chi2: float, dof: int) -> str:
    """A χ² in words."""
    return f"χ² {chi2:.1f} for {dof} bands (p = {stats.chi2.sf(chi2, dof):.2g})"


@dataclass(frozen=True, eq=False)
class Measurement:
    """Band powers, and the model that gave their covariance."""

    bands: BandPowers
    model: Array  #: (row,)
    noise: Array  #: (row,) the model's part that is neither velocity nor clustering
    battaglia: float | None = None  #: the model's `b_v_battaglia`, for the radial velocity

    def difference(self) -> tuple[float, int] | None:
        """With channels, the χ² of the differences between their g x v, less the model's; and its
        degrees of freedom. Velocity drops out of them, and foregrounds do not."""
        bands, channel = self.bands, self.bands.channels[:, 1]
        cross = np.isin(bands.kinds, ["gv", "gv_even"])
        if bands.covariance is None or not channel[cross].any():
            return None
        first, *others = (np.flatnonzero(cross & (channel == c)) for c in np.unique(channel[cross]))
        plus, minus = np.concatenate(others), np.tile(first, len(others))
        columns = bands.covariance[:, plus] - bands.covariance[:, minus]
        rest = bands.values - self.model
        gaussian = BandpowerGaussian(rest[plus] - rest[minus], columns[plus] - columns[minus], None)
        return -2 * gaussian.log_likelihood(np.zeros(1)) * self._hartlap(plus.size), plus.size

    def with_covariance(self, skies: Sequence[str]) -> "Measurement":
        """With the sample covariance of the same band powers of other skies, in SACC files."""
        bands, size = self.bands, self.bands.values.size
        if (count := len({Path(path).resolve() for path in skies})) < max(size + 3, len(skies)):
            raise InputError(
                f"--covariance-from has {count} different skies in {len(skies)} files, and {size} "
                f"band powers need {size + 3} or more, each given once"
            )
        values = []
        for path in skies:
            with log.call(quiet=True):
                other = read_band_powers(path)
            same = np.array_equal(other.kinds, bands.kinds) and getattr(
                other, "pairs", 0
            ) == getattr(bands, "pairs", 0)
            if not (same and np.allclose(other.nominal, bands.nominal, rtol=1e-3, atol=0)):
                raise InputError(f"{path} has other bands than these; make it with the same flags")
            theirs, ours = (np.sum(one.arrays.get("sky", np.nan)) for one in (other, bands))
            if abs(theirs - ours) > 0.03 * ours:
                raise InputError(
                    f"{path} covers {theirs / ours:.2f} times the sky of these bands; give each "
                    "sky the data's footprint, as `mock DATA.fits` does"
                )
            values.append(other.values)
        record = replace(bands.record, skies=count)
        covariance = np.atleast_2d(np.cov(values, rowvar=False))
        return replace(self, bands=replace(bands, covariance=covariance, record=record))

    def _hartlap(self, size: int) -> float:
        """What makes the inverse of a sample covariance unbiased."""
        skies = self.bands.record.skies
        return 1.0 if skies is None else (skies - size - 2) / (skies - 1)

    def detection(self, kind: str, highest: float = np.inf) -> Detection:
        """The best A in  data = noise + A (model - noise), up to the `highest` L or k."""
        assert self.bands.covariance is not None
        rows = (self.bands.kinds == kind) & (self.bands.nominal <= highest)
        sigma = np.sqrt(np.diag(self.bands.covariance)[rows])
        factor = cho_factor(self.bands.covariance[np.ix_(rows, rows)] / np.outer(sigma, sigma))
        sigma /= np.sqrt(self._hartlap(sigma.size))
        signal = (self.model - self.noise)[rows] / sigma
        rest = (self.bands.values - self.model)[rows] / sigma
        weights = cho_solve(factor, signal)
        fisher, chi2 = weights @ signal or 1e-300, rest @ cho_solve(factor, rest)
        return Detection(1 + weights @ rest / fisher, fisher**-0.5, chi2, rest.size)


@serial_blas()
@log.call()
def measure_band_powers(
    model: Model,
    maps: VelocityMaps,
    label: str,
    binning: Binning,
    spectra: Sequence[str] = SPECTRA,
    mask: Array | None = None,
    parameters: Values | None = None,
) -> Measurement:
    """Every pair of maps in these `spectra`, with the covariance of the model at `parameters`.

    `mask` is a RING map of weights, on top of the maps' own. `label` names the maps in messages.
    """
    galaxies, n = set(spectra) != {"vv"}, model.experiment.n_estimators
    model, maps, both = opened(model, maps, label, galaxies, mask)
    kinds = (np.arange(len(maps.maps)) >= n).astype(int)
    pairs = np.array(np.triu_indices(kinds.size))[::-1]
    pairs = pairs[:, np.isin(np.array(SPECTRA)[kinds[pairs].sum(axis=0)], spectra)]
    estimator = _estimator(maps, label, both, binning, pairs.shape[1])
    theory = MapTheory(model, maps, estimator.skies[0].L_top, galaxies, parameters or {})

    sides = [tuple(one) for one in kinds[pairs][::-1].T.tolist()]
    windows = {side: estimator.windows(*side) for side in set(sides)}
    levels = {side: np.ones(estimator.ell.size) for side in windows}
    for kind, level in enumerate(estimator.levels):
        if level is not None and (kind, kind) in windows:
            shape = theory.noise_shapes[kind]
            uneven = estimator.windows(kind, kind, noise=True) @ shape
            levels[kind, kind] = uneven / (windows[kind, kind] @ shape)
    window, level = (np.stack([table[side] for side in sides], 1) for table in (windows, levels))

    def binned(power: Array) -> Array:
        return np.einsum("bpl,lp->bp", window, power[:, *pairs])

    white = level * binned(theory.white)
    covariance = estimator.covariance(theory.smooth, theory.noises, kinds, pairs)
    values = estimator.measure(maps.maps, kinds)[:, *pairs].ravel()
    grid = model.engine.fiducial.grid
    shapes = model.engine.fiducial.sky.samples.density_windows / np.diff(grid.cell_edges)
    bands = MultipoleBands(
        **packed(model, maps, both[1], values, covariance.reshape(level.size, -1)),
        nz={i: (grid.z, one) for i, one in enumerate(shapes)},
        positions=np.tile(pairs.T, (estimator.ell.size, 1)),
        ell=np.repeat(estimator.ell, pairs.shape[1]),
        windows=np.pad(window.reshape(level.size, -1), ((0, 0), (1, 0))),
        noise_levels=level.ravel(),
    )
    total, noise = (white + binned(power) for power in (theory.smooth, theory.contaminants))
    unit = None if both[0].red_noise else theory.battaglia(np.unique(estimator.ell).astype(int))
    return Measurement(bands, total.ravel(), noise.ravel(), unit)


def opened(
    model: Model, maps: VelocityMaps, label: str, galaxies: bool, mask: Array | None
) -> tuple[Model, VelocityMaps, tuple[CutSky, CutSky]]:
    """The model of the maps' own estimator, the maps that are needed, and their `skies`."""
    experiment, limit = model.experiment, maps.record.band_limit
    if galaxies and len(maps.maps) == experiment.n_estimators:
        raise InputError(
            f"{label} has no galaxy maps; reconstruct with --keep-galaxies, or pass --spectra vv"
        )
    model, maps = for_data(model, maps.origin(label)), maps.selected(experiment, galaxies, label)
    weights = _weights(maps, label, mask, experiment.field)
    L_top = min(limit or 3 * maps.nside - 1, MAX_COUPLED_L)
    return model, maps, skies(maps, weights, limit, L_top, experiment.field == "transverse")


def packed(
    model: Model, maps: VelocityMaps, sky: CutSky, values: Array, covariance: Array
) -> dict[str, Any]:
    """Band powers with all that lets their file stand alone, but not yet what their rows are."""
    origin = model.engine.origin(replace(maps.record, content="spectra"))
    arrays = maps.tables | origin.arrays | {"sky": coarse_sky(sky.weights, maps.frame)}
    return {
        "values": values,
        "covariance": covariance,
        "index": model.experiment.index,
        "record": origin.record,
        "arrays": arrays,
    }


class MapTheory:
    """The model of some maps, with the weights and the shot noise that they record.

    `terms` and their `unwanted` part, which is neither velocity nor clustering, are the pipeline's.
    `white`, `smooth` and `contaminants` are spectra (L, map, map): the noises, the rest of the
    terms, and the rest of their unwanted part.
    """

    def __init__(
        self, model: Model, maps: VelocityMaps, L_top: int, galaxies: bool, parameters: Values
    ) -> None:
        warn_if_null(maps.record)
        self.point = prepared, values = model.engine.evaluate(L_top, galaxies, parameters)
        self.pipeline = pipeline = model.engine.pipeline(L_top, galaxies)
        self.terms, basis = pipeline.terms(prepared, values), pipeline.multipole_basis
        others = [name for name in pipeline.parts if name != GalaxyClustering.name]
        self.unwanted = pipeline.terms(prepared, {**values, "b_v": 0.0}, others)
        columns = [pipeline.columns[x].start for x in WHITE_TERMS if x in pipeline.columns]
        white = np.isin(np.arange(len(self.terms)), columns)
        self.noises = [*self.terms[columns], np.zeros_like(self.terms[0])][:2]
        self.noise_shapes = basis.T[columns]
        self.white = np.tensordot(basis * white, self.terms, 1)
        self.smooth, self.contaminants = (
            np.tensordot(basis * ~white, x, 1) for x in (self.terms, self.unwanted)
        )

    def battaglia(self, L: Array, point: tuple[Prepared, Values] | None = None) -> float:
        """`b_v_battaglia` of a fit at these L; by default at the model's own point."""
        responses = derived.responses(self.pipeline, *(point or self.point))
        return derived.Battaglia(self.pipeline, L)(responses)[0]


def _weights(maps: VelocityMaps, label: str, mask: Array | None, field: str) -> Array:
    seen = np.isfinite(maps.maps).all(axis=0)
    if mask is not None and field == "transverse" and maps.footprint is not None:
        raise InputError(f"{label}: a transverse potential takes its mask in the reconstruction")
    weights = seen * (1.0 if maps.weights is None else maps.weights) * (1 if mask is None else mask)
    if np.count_nonzero(weights) < 12:
        raise InputError(f"{label}: almost no pixel has data inside the mask")
    return weights / weights.max()


def _estimator(
    maps: VelocityMaps, label: str, both: tuple[CutSky, CutSky], binning: Binning, n_pairs: int
) -> PseudoSpectra:
    L_min, L_max = binning.L_min, binning.L_max or L_MAX
    reach = min(maps.record.band_limit or 2 * maps.nside, both[0].L_top, max(128, 3 * L_max // 2))
    problem = f"no band fits between L = {L_min} and {min(L_max, reach)}"
    remedy = "change --L-max, --band-width or --spectra"
    for width in [binning.width] if binning.width else range(min(_WIDTH, reach - 1), reach, _WIDTH):
        lows = np.arange(L_min, reach + 2 - width, width)
        lows = lows[lows + (width - 1) / 2 <= L_max]
        if not lows.size:
            break
        lowest = min(2, L_min)
        edges = np.arange(lowest + (L_min - lowest) % width, reach + 2, width)
        # What is left over below the first whole band makes a narrower one.
        edges = np.union1d(edges, [lowest])
        if lows.size * n_pairs > MAX_BAND_POWERS:
            problem = f"bands of width {width} make {lows.size * n_pairs} numbers, which is too "
            problem += "many for a dense covariance"
            remedy = "for many bins use --k-max, or else lower --L-max or choose --spectra"
            continue
        levels = [maps.noise_level, maps.shot_level]
        estimator = PseudoSpectra(both, levels, edges, np.isin(edges[:-1], lows))
        if estimator.condition < (_SINGULAR if binning.width else _RESOLVED):
            if width > (binning.width or _WIDTH):
                log.warn(
                    f"{label}: the bands are {width} wide and not {_WIDTH}, since {problem}. To "
                    f"accept that, give --band-width {width}; or {remedy}"
                )
            log.inform(
                f"{label}: {lows.size} bands of width {width} from L = {lows[0]}, with "
                f"{both[1].f_sky:.1%} of the sky's modes"
            )
            return estimator
        problem = f"the footprint is too small to resolve bands of width {width}"
    raise InputError(f"{label}: {problem}; {remedy}")
