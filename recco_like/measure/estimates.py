"""From the coefficients of the temperature and the galaxies to velocity maps."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import healpy as hp
import numpy as np
from tqdm import tqdm

from recco_like import log
from recco_like.data.catalogue_weights import CatalogueWeights
from recco_like.data.filters import Filters, MapSpectra
from recco_like.data.record import Record
from recco_like.data.region import Footprint, Observed
from recco_like.data.velocity import VelocityMaps, fit_weights
from recco_like.errors import InputError
from recco_like.measure import agreement, depth, measured, nulls
from recco_like.measure.galaxies import Overdensities
from recco_like.measure.quadratic import RealSpaceEstimator
from recco_like.measure.temperature import Temperature
from recco_like.measure.templates import Templates
from recco_like.numerics import Array
from recco_like.sky.harmonics import band_limit, healpix_map, truncated
from recco_like.theory.covariance.pipeline import MAX_COUPLED_L
from recco_like.theory.estimator.weights import Estimator
from recco_like.theory.model import Model, with_selection


@dataclass(frozen=True, eq=False)
class Estimate:
    """What the estimators give, as complex coefficients up to L_max, and its noise."""

    name: str  #: of the inputs
    observed: Observed
    estimator: Estimator
    measured: bool  #: whether its spectra are the maps' own
    expected: MapSpectra  #: what the model says that they are
    powers: Array  #: (sample, ℓ, 2, 2) what they are, for the first temperature and each sample
    velocities: list[Array]  #: of each estimator, with the mean field still in
    galaxies: list[Array]  #: of each sample
    level: Array | None  #: see `VelocityMaps.noise_level`
    shot_level: Array | None
    weights: Array | None  #: (output pixel,) any that multiplied the products
    templates: Array | None
    record: Record  #: with the shot noise and the rows
    selection: CatalogueWeights | None = None  #: of the estimator galaxy by galaxy
    #: If `powers` are of sums of the samples, what the model says of those.
    model_of_powers: MapSpectra | None = None


def band_limit_of(model: Model, nside: int) -> int:
    """The L_max of a reconstruction whose output has this nside."""
    return min(2 * nside, MAX_COUPLED_L, model.experiment.ell_max // 4)


def estimate(
    model: Model,
    observed: Observed,
    temperature: Temperature,
    alms: list[Array],
    galaxies: Overdensities,
    templates: Templates | None = None,
    *,
    measured_weights: bool = False,
    measured_noise: bool = False,
    progress: bool = False,
) -> Estimate:
    """Applies the estimators to the `temperature_alms` and to each sample's map in turn."""
    measured_weights |= measured_noise
    if galaxies.shot_noise is not None and not (measured_weights or model.engine.fiducial.measured):
        # A fit puts the counted shot noise in place of the experiment's own. So the filters must
        # hold that, and not the one of a file that was made galaxy by galaxy.
        model = with_selection(model, None)
    fiducial, footprint = model.engine.fiducial, observed.footprint
    L_max = band_limit_of(model, observed.region.output.nside)
    estimator, n, counted = fiducial.estimator, model.experiment.n_samples, galaxies.shot_noise
    shot_noise = np.diag(fiducial.sky.samples.shot_noise) if counted is None else counted
    expected = fiducial.with_shot_noise(shot_noise, estimator.spectra)
    name = f"{temperature.name} and {galaxies.name}"
    meter = measured.Meter(footprint, estimator.ell_min, model.experiment.ell_max)
    spectra = measured.Spectra(meter, alms, n, every_pair=measured_weights)
    depth.warn_of_beams(spectra.temperature, fiducial, meter.f_sky, temperature)

    def cleaned() -> Iterator[Array]:
        for sample, alm in enumerate(galaxies.alms()):
            alm = alm if templates is None else templates.removed(alm, sample)
            if (local := spectra.add(alm)) is not None:
                depth.warn_if_apodised(local, footprint, meter.modes, galaxies.name)
            yield alm

    samples: Iterable[Array] = cleaned()
    if measured_weights:
        samples = list(tqdm(samples, "Spectra", n, disable=not progress))
        estimator = replace(estimator, spectra=spectra.smoothed(expected))
    assumed = estimator if measured_weights else replace(estimator, spectra=expected)
    level, shot_level = depth.levels(
        meter, assumed, alms, observed, shot_noise, temperature.name, measured_noise
    )
    weights = product_weights(estimator, footprint, level, templates)
    channels = [
        RealSpaceEstimator(one, alm, L_max, weights)
        for one, alm in zip(estimator.channels, alms, strict=True)
    ]
    velocities: list[list[Array]] = [[] for _ in channels]
    low = []
    for sample, alm in enumerate(tqdm(samples, "Samples", n, disable=not progress)):
        for found, apply in zip(velocities, channels, strict=True):
            own = np.flatnonzero(estimator.channels[0].sample == sample).tolist()
            found += [apply(a, alm) for a in own]
        low.append(truncated(alm, L_max).astype(complex))
    if not measured_weights:
        ratios = _noise_ratios(estimator, spectra, expected)
        warn_of_excess(ratios, level, estimator, footprint, name)
    record = record_of(temperature, L_max, galaxies.rows)
    record = replace(record, shot_noise=None if counted is None else counted.tolist())
    made = name, observed, estimator, measured_weights or fiducial.measured, expected
    fields = spectra.powers(0), [alm for found in velocities for alm in found], low
    patterns = level, shot_level, weights, None if templates is None else templates.maps
    return Estimate(*made, *fields, *patterns, record)


def record_of(
    temperature: Temperature, L_max: int, rows: dict[str, dict[str, int]] | None
) -> Record:
    """What an estimate's maps record of their inputs."""
    first, count = temperature.maps[0].record, temperature.filters.shape[1]
    combined = count if count > 1 else None
    return Record("velocity", L_max, first.seed, truth=first.truth, rows=rows, channels=combined)


def product_weights(
    estimator: Estimator, footprint: Footprint, level: Array | None, templates: Templates | None
) -> Array | None:
    """The radial estimator is local and can be masked afterwards; the transverse one cannot."""
    kept = _kept(footprint, level, templates)
    return fit_weights(kept, level) if estimator.coupling.spin and kept is not None else None


def _kept(footprint: Footprint, level: Array | None, templates: object) -> Array | None:
    """`VelocityMaps.footprint`: None for the whole sky, with even noise and no templates."""
    return None if footprint.whole and level is None and templates is None else footprint.kept


def velocity_maps(model: Model, found: Estimate, keep_galaxies: bool = False) -> VelocityMaps:
    """The maps of an estimate, with all that a fit needs to know of them."""
    region, footprint, estimator = found.observed.region, found.observed.footprint, found.estimator
    local, inside, nside = not estimator.coupling.spin, region.on(), region.output.nside
    velocities = [np.append(0, alm[1:]) for alm in found.velocities]
    if local and inside is not None:
        # Foregrounds that follow the galaxies add a constant wherever there is data.
        seen = region.grid.analysis(inside.astype(np.float32), band_limit(velocities[0]))
        velocities = [x - x[0] / complex(seen[0]) * seen.astype(complex) for x in found.velocities]
    alms = velocities + found.galaxies if keep_galaxies else velocities
    maps = np.array([healpix_map(alm, nside) for alm in alms])
    if not np.isfinite(maps).all():
        raise InputError(f"{found.name} give no finite reconstruction")
    maps[0 if local else len(velocities) :, footprint.kept == 0] = np.nan
    # The model may lack some of the maps' white power, which the highest L tell.
    delta = np.mean(found.galaxies, axis=0)
    white = np.array_split(hp.alm2cl(delta), 2)[1].mean() / footprint.shares.mean()
    largest = found.expected.galaxy_auto[2:30].max(axis=0).mean() + white
    agreement.warn_of_steps(healpix_map(delta, nside), footprint, largest, found.name)
    origin = model.engine.origin(replace(found.record, coverage=footprint.coverage))
    tables = model.experiment.tables | ({} if found.selection is None else found.selection.tables)
    return VelocityMaps(
        maps / footprint.coverage,
        origin.record,
        region.frame,
        _kept(footprint, found.level, found.templates),
        estimator.spectra if found.measured else None,
        found.level,
        found.shot_level if keep_galaxies else None,
        found.templates,
        tables,
        Filters(
            estimator.target, estimator.spectra, estimator.ell_min, model.engine.fiducial.sky.ilc
        ),
    )


def null_test(found: Estimate, kind: str, has_mean: bool = False) -> dict[str, Any]:
    """See `nulls.null_statistic`. A difference of two frequencies `has_mean` from foregrounds."""
    estimator, footprint = found.estimator, found.observed.footprint
    level = np.ones(footprint.kept.size) if found.level is None else found.level
    fields, noise = (found.velocities, found.galaxies), estimator.noise(estimator.spectra)
    return {"kind": kind} | nulls.null_statistic(
        *fields, noise, level, footprint, found.weights, estimator.coupling.spin, has_mean
    )


def _noise_ratios(estimator: Estimator, spectra: measured.Spectra, assumed: MapSpectra) -> Array:
    """(estimator,) the ratios of `warn_of_excess`."""
    ratios, sign = [], estimator.coupling.sign
    for c, (one, model) in enumerate(zip(estimator.channels, assumed.channels, strict=True)):
        power = spectra.powers(c)
        found = (power[..., 0, 0] * power[..., 1, 1] + sign * power[..., 0, 1] ** 2).T
        variance = model.temperature[:, None] * model.galaxy_auto + sign * model.cross**2
        weights = one.response_weights * one.filter
        sums = [np.sum(weights * x[:, one.sample], axis=0) for x in (found, variance)]
        ratios += list(sums[0] / sums[1])
    return np.array(ratios)


def warn_of_excess(
    ratios: Array, level: Array | None, estimator: Estimator, footprint: Footprint, name: str
) -> None:
    """From the N0 of the maps' own spectra over the model's, which a fit multiplies by `level`.

    The allowance is 2%, plus several times the sample variance of the maps' power.
    """
    excess = max(ratios / (1 if level is None else footprint.mean(level)) - 1, key=abs)
    if abs(excess) > 0.02 + 8 / (estimator.ell[-1] * np.sqrt(footprint.f_sky)):
        log.warn(
            f"{name}: their spectra imply an N0 that differs from the model's by up to "
            f"{excess:+.0%}; use measured weights, or the fit will be biased"
        )
