"""The estimators on maps: from the coefficients of the temperature and the galaxies to theirs."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tqdm import tqdm

from recco_like.data.catalogue_weights import CatalogueWeights
from recco_like.data.filters import MapSpectra
from recco_like.data.index import MapIndex
from recco_like.data.record import Record
from recco_like.data.region import Footprint, Observed
from recco_like.data.velocity import fit_weights
from recco_like.measure import depth, diagnostics, nulls
from recco_like.measure.galaxies import Overdensities
from recco_like.measure.quadratic import RealSpaceEstimator
from recco_like.measure.sheet import SpectrumBands
from recco_like.measure.spectra import FootprintPower, MeasuredSpectra
from recco_like.measure.temperature import Temperature, estimator_for
from recco_like.measure.templates import Templates
from recco_like.numerics import Array
from recco_like.sky.harmonics import is_turn, truncated
from recco_like.theory.estimator.weights import Estimator
from recco_like.theory.model import Model, with_selection


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """What the estimators give, as complex coefficients up to L_max, and its noise."""

    name: str  #: of the inputs
    observed: Observed
    estimator: Estimator
    measured: bool  #: whether the estimator's spectra are the maps' own
    expected: MapSpectra  #: what the model says that they are
    bands: SpectrumBands  #: the maps' spectra against the model's, for the check sheet
    beam: Array  #: (ℓ,) that the temperature had when it was masked
    velocities: list[Array]  #: of each estimator, with the mean field still in
    galaxies: list[Array]  #: of each sample
    level: Array | None  #: see `VelocityMaps.noise_level`
    shot_pattern: Array | None  #: (output pixel,) the galaxies' shot noise over its mean
    weights: Array | None  #: (output pixel,) any that multiplied the products
    templates: Array | None  #: (template, output pixel)
    record: Record  #: with the shot noise and the rows
    has_mean: bool  #: whether a null test may have a mean, as a difference of frequencies does
    selection: CatalogueWeights | None = None  #: of the estimator galaxy by galaxy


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
    if measured_noise or is_null_test(observed, temperature) or galaxies.is_null:
        measured_weights = True
    if galaxies.shot_noise is not None and not (measured_weights or model.engine.fiducial.measured):
        # A fit puts the counted shot noise in place of the experiment's own. So the filters must
        # hold that, and not the one of a file that was made galaxy by galaxy.
        model = with_selection(model, None)
    fiducial = model.engine.fiducial
    index = model.experiment.index
    name = f"{temperature.name} and {galaxies.name}"
    estimator = estimator_for(temperature, observed, fiducial, measured_weights)
    shot_noise = galaxies.shot_noise
    if shot_noise is None:
        shot_noise = np.diag(fiducial.sky.samples.shot_noise)
    expected = fiducial.with_shot_noise(shot_noise, estimator.spectra)

    in_footprint = FootprintPower(observed, estimator.ell_min)
    spectra = MeasuredSpectra(in_footprint, alms, index.n_galaxies, every_pair=measured_weights)
    diagnostics.warn_of_beams(spectra.tt, fiducial.sky, in_footprint, temperature)
    # With the model's weights, each sample is measured and used as it passes, and none is kept.
    samples: Iterable[Array] = _cleaned_and_measured(galaxies, templates, spectra, in_footprint)
    if measured_weights:
        samples = list(tqdm(samples, "Spectra", index.n_galaxies, disable=not progress))
        estimator = replace(estimator, spectra=spectra.smoothed(expected))

    level = depth.noise_level(
        in_footprint,
        estimator if measured_weights else replace(estimator, spectra=expected),
        alms,
        variances=observed.variances,
        shot_noise=np.diag(shot_noise),
        shot_pattern=galaxies.shot_pattern,
        name=temperature.name,
        from_data=measured_noise,
    )
    weights = product_weights(estimator, observed.footprint, level, templates)
    samples = tqdm(samples, "Samples", index.n_galaxies, disable=not progress)
    velocities, densities = _apply(estimator, index, alms, samples, observed.L_max, weights)
    if not measured_weights:
        ratios = _noise_ratios(estimator, spectra, expected)
        diagnostics.warn_of_excess(ratios, level, estimator, observed.footprint, name)

    record = record_of(temperature, observed.L_max, galaxies.rows)
    if galaxies.shot_noise is not None:
        record = replace(record, shot_noise=galaxies.shot_noise.tolist())
    return Estimate(
        name=name,
        observed=observed,
        estimator=estimator,
        measured=measured_weights or fiducial.measured,
        expected=expected,
        bands=SpectrumBands.of(spectra, expected, in_footprint),
        beam=temperature.mean_beam,
        velocities=velocities,
        galaxies=densities,
        level=level,
        shot_pattern=galaxies.shot_pattern,
        weights=weights,
        templates=None if templates is None else templates.maps,
        record=record,
        has_mean=temperature.is_of_two_frequencies,
    )


def null_test(found: Estimate, kind: str, has_mean: bool | None = None) -> dict[str, Any]:
    """The χ² of an estimate that should hold only noise; see `nulls.null_statistic`.

    `has_mean` leaves the mean out of the total. That is the default for the difference of two maps
    with different beams, whose foregrounds differ.
    """
    footprint = found.observed.footprint
    statistic = nulls.null_statistic(
        velocities=found.velocities,
        galaxies=found.galaxies,
        n0=found.estimator.noise(found.estimator.spectra),
        level=np.ones(footprint.kept.size) if found.level is None else found.level,
        footprint=footprint,
        weights=found.weights,
        spin=found.estimator.coupling.spin,
        has_mean=found.has_mean if has_mean is None else has_mean,
    )
    return {"kind": kind} | statistic


def is_null_test(observed: Observed, temperature: Temperature) -> bool:
    """Whether the temperature was made to hold no signal. The model's spectra are then not its."""
    return temperature.difference or is_turn(observed.turn)


def record_of(
    temperature: Temperature, L_max: int, rows: dict[str, dict[str, int]] | None
) -> Record:
    """What an estimate's maps record of their inputs. A simulated temperature passes on its sky."""
    source = temperature.maps[0].record
    n_maps = len(temperature.maps)
    return Record(
        content="velocity",
        band_limit=L_max,
        seed=source.seed,
        truth=source.truth,
        sky=source.sky,
        rows=rows,
        channels=n_maps if n_maps > 1 else None,
    )


def product_weights(
    estimator: Estimator, footprint: Footprint, level: Array | None, templates: Templates | None
) -> Array | None:
    """(output pixel,) what multiplies the products of the maps before they are integrated.

    The radial estimator is local, and a fit can weight it afterwards. The transverse one is a
    potential, which is not local, so the fit's weights must be applied to its gradient here.
    """
    is_plain = footprint.whole and level is None and templates is None
    if is_plain or not estimator.coupling.spin:
        return None
    return fit_weights(footprint.kept, level)


def _cleaned_and_measured(
    galaxies: Overdensities,
    templates: Templates | None,
    spectra: MeasuredSpectra,
    in_footprint: FootprintPower,
) -> Iterator[Array]:
    """Each sample's coefficients without the templates, once they are added to the spectra."""
    for sample, alm in enumerate(galaxies.alms()):
        if templates is not None:
            alm = templates.removed(alm, sample)
        local = spectra.add(alm)
        if local is not None:
            diagnostics.warn_if_apodised(
                local, in_footprint.footprint, in_footprint.modes_per_sr, galaxies.name
            )
        yield alm


def _apply(
    estimator: Estimator,
    index: MapIndex,
    temperatures: list[Array],
    samples: Iterable[Array],
    L_max: int,
    weights: Array | None,
) -> tuple[list[Array], list[Array]]:
    """The coefficients up to L_max of the velocity maps and of the galaxy maps."""
    of_channels = [
        RealSpaceEstimator(of_channel, alm, L_max, weights)
        for of_channel, alm in zip(estimator.channels, temperatures, strict=True)
    ]
    velocities = {}
    densities = []
    for sample, alm in enumerate(samples):
        for channel, real_space in enumerate(of_channels):
            for number, row in enumerate(index.of_channel(channel).tolist()):
                if index.samples[row] == sample:
                    velocities[row] = real_space(number, alm)
        densities.append(truncated(alm, L_max).astype(complex))
    return [velocities[row] for row in range(index.n_velocities)], densities


def _noise_ratios(estimator: Estimator, measured: MeasuredSpectra, model: MapSpectra) -> Array:
    """(estimator,) the N0 of the measured spectra over that of the model's, in any order."""
    sign = estimator.coupling.sign

    def product_variance(spectra: MeasuredSpectra | MapSpectra, channel: int) -> Array:
        tt = spectra.tt[:, channel, channel, None]
        return tt * spectra.galaxy_auto + sign * spectra.tg[:, channel] ** 2

    ratios = []
    for channel, of_channel in enumerate(estimator.channels):
        weights = of_channel.response_weights * of_channel.filter
        of_data = weights * product_variance(measured, channel)[:, of_channel.sample]
        of_model = weights * product_variance(model, channel)[:, of_channel.sample]
        ratios.append(of_data.sum(axis=0) / of_model.sum(axis=0))
    return np.concatenate(ratios)
