"""From temperature and galaxy maps to the velocity maps that the likelihoods read."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from recco_like.config.experiment import Experiment
from recco_like.covariance.pipeline import MAX_COUPLED_L
from recco_like.covariance.prediction import velocity_and_noise
from recco_like.errors import InputError
from recco_like.estimator.principal import principal_components
from recco_like.estimator.weights import Estimator
from recco_like.io.masks import load_mask, widened
from recco_like.io.pixelisation import Healpix, resampled
from recco_like.io.record import Record
from recco_like.maps import inputs, measured
from recco_like.maps.quadratic import RealSpaceEstimator
from recco_like.maps.velocity_file import VelocityMaps
from recco_like.model import Model
from recco_like.numerics import Array, serial_blas
from recco_like.sphere import (
    check_resolution,
    filtered,
    healpix_analysis,
    healpix_map,
    modes_of,
    modes_to_maps,
    nside_of,
    pixel_window,
    to_real,
    truncated,
)

#: Least-squares iterations of the temperature's analysis, whose spectrum is steep. The galaxies
#: are nearly white, and for them the plain pixel sum has an error power of 1e-7 up to 2 nside.
TEMPERATURE_ITERATIONS = 5

_LOG = logging.getLogger("recco_like")


@serial_blas()
def reconstruct(
    model: Model,
    temperature: inputs.MapSource,
    galaxies: inputs.MapSource,
    *,
    units: str | None = None,
    beam: float | str | Path | None = None,
    pixel_averaged: Sequence[str] = (),
    mask: str | Path | None = None,
    mask_threshold: float = 0.0,
    mask_widen: int = 1,
    min_coverage: float = 1.0,
    nside: int = 64,
    measured_weights: bool = False,
    keep_galaxies: bool = False,
    progress: bool = False,
) -> VelocityMaps:
    """Applies the experiment's estimators to HEALPix maps, given as files or RING arrays.

    `units` ("K", "mK", "uK" or "dT/T") are needed unless the temperature's header has them.
    `beam` is a FWHM in arcmin or a table. Galaxy maps hold counts or overdensities. The pixel
    window is removed from counts, and from those of "temperature" and "galaxies" that are listed
    in `pixel_averaged`. Weights of the `mask` above `mask_threshold` count as observed. The output
    has this `nside`; it keeps the pixels that are observed to `min_coverage`, less `mask_widen`
    pixels at the edge. docs/your-maps.md has the details.
    """
    experiment, estimator = model.experiment, model.fiducial.estimator
    cmb, samples = inputs.MapSet(temperature, "temperature"), inputs.MapSet(galaxies, "galaxies")
    _check_request(experiment, cmb, samples, pixel_averaged, nside)
    L_max = min(2 * nside, MAX_COUPLED_L, experiment.ell_max // 4)
    if keep_galaxies and min_coverage != 1:
        raise InputError("keep_galaxies needs min_coverage = 1: holes would change the shot noise")
    frame = inputs.common_frame(cmb, samples)
    if mask is None:
        if mask_threshold or min_coverage != 1:
            raise InputError("mask_threshold and min_coverage need a mask")
        seen_cmb = seen_galaxies = footprint = None
        coverage = f_sky = 1.0
    else:
        seen_cmb, seen_galaxies = (
            load_mask(mask, maps.nside, frame, mask_threshold) > 0 for maps in (cmb, samples)
        )
        footprint, coverage = _footprint(seen_galaxies, nside, min_coverage, mask_widen)
        f_sky = float(seen_galaxies.mean())

    window = inputs.beam_window(beam, estimator.ell)
    if "temperature" in pixel_averaged:
        window = window * pixel_window(cmb.nside, estimator.ell)
    cmb_alm = filtered(_temperature_alm(cmb, units, seen_cmb, experiment.ell_max), 1 / window)
    alms: Iterable[Array] = _galaxy_alms(
        samples, seen_galaxies, estimator.ell, "galaxies" in pixel_averaged
    )
    if measured_weights:
        alms = list(tqdm(alms, "Spectra", samples.count, disable=not progress))
        power = measured.power_spectra([cmb_alm, *alms], f_sky)
        spectra = measured.smoothed(power, estimator.spectra, estimator.ell_min)
        estimator = replace(estimator, spectra=spectra)

    # The radial estimator is local and can be masked afterwards; the transverse one cannot.
    local = not estimator.coupling.spin
    apply = RealSpaceEstimator(estimator, cmb_alm, L_max, None if local else footprint)
    observed = None
    if local and seen_galaxies is not None:
        observed = healpix_analysis(seen_galaxies.astype(float), L_max, 0)
    velocities, low_galaxies, excess = [], [], []
    for sample, alm in enumerate(tqdm(alms, "Samples", samples.count, disable=not progress)):
        power = measured.power_spectra([cmb_alm, alm], f_sky)
        for a in np.flatnonzero(estimator.sample == sample).tolist():
            velocities.append(_without_mean_field(apply(a, alm), observed))
            excess.append(_noise_excess(estimator, a, power))
        if keep_galaxies:
            low_galaxies.append(truncated(alm, L_max).astype(complex))
    _warn_of_excess(max(excess, key=abs), experiment.ell_max, f_sky)

    maps = np.array([healpix_map(alm, nside) for alm in velocities + low_galaxies]) / coverage
    if footprint is not None:
        maps[0 if local else len(velocities) :, footprint == 0] = np.nan
    record = Record(
        "velocity",
        L_max,
        cmb.record.seed,
        experiment.record(),
        cmb.record.truth,
        {"coverage": coverage},
    )
    return VelocityMaps(
        maps, record, frame, footprint, estimator.spectra if measured_weights else None
    )


def principal_component_maps(model: Model, maps: VelocityMaps) -> VelocityMaps:
    """The fiducial principal components of reconstructed maps, in units of their noise.

    On a cut sky they are the paper's pseudo components, which are not quite uncorrelated.
    """
    L_max, velocities = maps.record.band_limit or 0, maps.maps[: model.experiment.n_bins]
    signal, noise = velocity_and_noise(model.prediction(L_max, {}))
    coefficients = principal_components(signal, noise, model.fiducial.directions)[1]
    modes = to_real(np.array([healpix_analysis(np.nan_to_num(x), L_max, 5) for x in velocities]))
    components = np.zeros((coefficients.shape[1], modes.shape[1]))
    for L, matrix in enumerate(coefficients, 1):
        components[:, modes_of(L)] = matrix @ modes[:, modes_of(L)]
    values = np.where(np.isnan(velocities[0]), np.nan, modes_to_maps(components, maps.nside))
    return replace(maps, maps=values, record=replace(maps.record, content="principal component"))


def _check_request(
    experiment: Experiment,
    cmb: inputs.MapSet,
    samples: inputs.MapSet,
    pixel_averaged: Sequence[str],
    nside: int,
) -> None:
    for maps in (cmb, samples):
        check_resolution(maps.nside, experiment.ell_max, maps.name)
        if experiment.ell_max > 2.25 * maps.nside:
            _LOG.warning("%s: multipoles above 2 nside are aliased, which adds noise", maps.name)
    if samples.count != experiment.n_samples:
        raise InputError(
            f"{samples.name}: {samples.count} maps, but the experiment has "
            f"{experiment.n_samples} galaxy samples"
        )
    if not set(pixel_averaged) <= {"temperature", "galaxies"}:
        raise InputError(f"pixel_averaged lists 'temperature' or 'galaxies', not {pixel_averaged}")
    if not 1 <= nside <= 256:
        raise InputError(f"the nside of the output must be from 1 to 256, not {nside}")


def _footprint(inside: Array, nside: int, min_coverage: float, widen: int) -> tuple[Array, float]:
    """The output pixels that can be trusted, and the observed share of their area."""
    if not 0.5 <= min_coverage <= 1:
        raise InputError(f"min_coverage must be from 0.5 to 1, not {min_coverage}")
    shares = resampled(inside, Healpix(nside_of(inside)), nside)
    covered = shares >= min_coverage - 1e-9
    footprint = widened(covered.astype(float), widen)
    if footprint.mean() < 0.4 * inside.mean():
        raise InputError(
            f"only {footprint.mean() / inside.mean():.0%} of the mask's area is left at nside "
            f"{nside}; if the mask has many small holes, lower min_coverage or mask_widen"
        )
    return footprint, float(shares[footprint > 0].mean())


def _temperature_alm(
    maps: inputs.MapSet, units: str | None, inside: Array | None, ell_max: int
) -> Array:
    values = inputs.temperature_map(maps, units, inside)
    if inside is not None:
        values = inputs.inpainted(values, inside, ell_max)
    return healpix_analysis(values, ell_max, TEMPERATURE_ITERATIONS)


def _galaxy_alms(
    maps: inputs.MapSet, inside: Array | None, ell: Array, averaged: bool
) -> Iterator[Array]:
    for values in maps:
        delta, counts = inputs.overdensity(values, inside, maps.name)
        alm = healpix_analysis(delta, int(ell[-1]), 0)
        yield filtered(alm, 1 / pixel_window(maps.nside, ell)) if counts or averaged else alm


def _without_mean_field(alm: Array, observed: Array | None) -> Array:
    """Foregrounds that follow the galaxies add a constant to the estimator where there is data."""
    if observed is not None:
        return alm - alm[0] / observed[0] * observed
    return np.append(0, alm[1:])


def _noise_excess(estimator: Estimator, a: int, power: Array) -> float:
    """By what fraction the N0 of these maps, with spectra (ℓ, 2, 2), exceeds the model's."""
    variance = power[:, 0, 0] * power[:, 1, 1] + estimator.coupling.sign * power[:, 0, 1] ** 2
    return float(estimator.response_weights[:, a] * estimator.filter[:, a] @ variance - 1)


def _warn_of_excess(excess: float, ell_max: int, f_sky: float) -> None:
    """The allowance is 2%, plus several times the sample variance of the maps' power."""
    if abs(excess) > 0.02 + 8 / (ell_max * np.sqrt(f_sky)):
        _LOG.warning(
            "The maps' spectra imply an N0 that differs from the model's by up to %+.0f%%. Use "
            "measured weights, or the fit will be biased.",
            100 * excess,
        )
