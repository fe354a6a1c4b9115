"""How the noise of a reconstruction varies over the sky, and signs that a map is not as assumed."""

import numpy as np
from scipy.optimize import nnls

from recco_like import log
from recco_like.data.filters import MapSpectra
from recco_like.data.region import Footprint, Observed, sampled
from recco_like.measure.measured import Meter
from recco_like.measure.temperature import Temperature
from recco_like.numerics import Array
from recco_like.sky.harmonics import filtered, nside_of
from recco_like.sky.masks import widened
from recco_like.sky.pixels import Healpix
from recco_like.theory.estimator.fiducial import Fiducial
from recco_like.theory.estimator.weights import Estimator

#: A map is uneven if its power varies by more than this rms, and apodised if its rim has less
#: than this share of the power. It has sources if this share of its power is in peaks above 6σ.
UNEVEN, APODISED, SOURCES = 0.15, 0.6, 0.02

#: A map is still beamed if its power over the model's falls by this factor towards ell_max.
BEAMED = 0.75


def levels(
    meter: Meter,
    estimator: Estimator,
    alms: list[Array],
    observed: Observed,
    shot_noise: Array,
    name: str,
    from_data: bool = False,
) -> tuple[Array | None, Array | None]:
    """(output pixel,) the local N0 and the local shot noise, over those of the estimator's spectra.

    None stands for one. Channels share the mean of their patterns.
    """
    footprint, pattern, shot_level = observed.footprint, observed.completeness.pattern, None
    if pattern is not None:
        shot_level = 1 / pattern / footprint.mean(1 / pattern)
    found = []
    for one, alm in zip(estimator.channels, alms, strict=True):
        level = temperature_level(meter, one, alm, list(observed.variances), name, from_data)
        if shot_level is not None:
            factor = galaxy_level(one, one.spectra, np.diag(shot_noise), shot_level)
            level = factor * (1 if level is None else level)
        if level is not None:
            found.append(level)
    if footprint.coverage < 1 - 1e-9:
        even = np.ones(footprint.kept.size)
        shot_level = (even if shot_level is None else shot_level) / footprint.coverage
    return np.mean(found, axis=0) if found else None, shot_level


def temperature_level(
    meter: Meter,
    estimator: Estimator,
    alm: Array,
    variances: list[Array],
    name: str,
    from_data: bool,
) -> Array | None:
    """(output pixel,) the temperature's factor in N0, if there are maps of its noise variance r.

    N0 is proportional to the variance of the filtered temperature. Part of that is sky and part is
    noise, so  a + Σ b r  is fitted to its square in the output's pixels, with a, b ≥ 0. It follows
    that r may have any units. Warns of whatever unevenness is left.

    `from_data` keeps that unevenness too. The level is then the mean square of the filtered
    temperature at random positions, in the limit of very many, over patches of 400 modes.
    """
    spectra, ell = estimator.spectra, estimator.ell
    # Each ℓ's share of N0, as a mean over the estimators.
    weights = estimator.response_weights * estimator.filter
    shares = weights * spectra.galaxy_auto[:, estimator.sample]
    shares = (shares / (spectra.temperature @ shares)).mean(axis=1)
    values = meter.map(filtered(alm, np.sqrt(4 * np.pi * np.maximum(shares, 0) / (2 * ell + 1))))
    power, area = meter.local_power(values)
    modes = 1 / np.sum((shares * spectra.temperature) ** 2 / (2 * ell + 1)) / (4 * np.pi)

    level, seen = np.ones(area.size), area > 0
    design = np.array([level, *variances])
    for _ in range(4 if variances else 0):
        scale = np.sqrt(area[seen]) / level[seen]
        fitted = nnls((design[:, seen] * scale).T, power[seen] / area[seen] * scale)[0]
        level = np.maximum(fitted @ design, 1e-6 * power.sum() / area.sum())
    if from_data:
        level *= _local_mean(power / level, area, modes)
        level *= np.sum(power) / np.sum(level * area)
    if variances or from_data:
        values /= meter.sample(np.sqrt(level).astype(values.dtype))

    apodised = warn_if_apodised(np.array([power / level, area]), meter.footprint, modes, name)
    scatter, nearby = _scatter(power / level, area, modes)
    kept = meter.sample(meter.footprint.kept > 0)
    sigma = np.median(np.abs(sampled(values.ravel(), kept.ravel()))) / 0.6745
    # Shallow areas have high peaks too, but not against their own surroundings.
    limit = meter.sample(6 * np.maximum(np.sqrt(nearby), sigma).astype(values.dtype))
    peaks = values[kept & (np.abs(values, out=values) > limit)] / sigma
    share = np.sum(peaks**2, dtype=float) / np.count_nonzero(kept)
    if share > SOURCES and not from_data:
        log.warn(
            f"{name}: bright sources, of up to {peaks.max():.0f}σ, add {share:.0%} to the noise; "
            "subtract or mask them"
        )
    if scatter > UNEVEN and not apodised:
        remedy = "check ivar and its frame" if variances else "give --ivar or --measured-noise"
        log.warn(
            f"{name}: the noise is not uniform, or the map is apodised: its power varies by "
            f"{scatter:.0%} over the footprint; {remedy}"
        )
    return level if variances or from_data else None


def galaxy_level(
    estimator: Estimator, spectra: MapSpectra, shot_noise: Array, shot_level: Array
) -> Array:
    """(output pixel,) the galaxies' factor in N0, of which only `shot_noise` (sample,) varies."""
    weights = estimator.response_weights * estimator.filter * spectra.temperature[:, None]
    total = np.sum(weights * spectra.galaxy_auto[:, estimator.sample], axis=0)
    share = np.minimum(weights.sum(axis=0) * shot_noise[estimator.sample] / total, 1).mean()
    return 1 + share * (shot_level - 1)


def warn_if_apodised(local: Array, footprint: Footprint, modes: float, name: str) -> bool:
    """From `Meter.local_power` of a map with this many modes per sr."""
    rim = (footprint.kept > 0) & (widened(footprint.kept, 1) == 0)
    (edge, edge_area), (rest, rest_area) = local[:, rim].sum(axis=1), local[:, ~rim].sum(axis=1)
    if min(edge_area, rest_area) * modes < 300 or edge / edge_area > APODISED * rest / rest_area:
        return False
    log.warn(
        f"{name} looks apodised: the edge of the footprint has "
        f"{edge / edge_area / (rest / rest_area):.0%} of the power inside; "
        "give the map without its taper, or raise mask_threshold"
    )
    return True


def warn_of_beams(measured: Array, fiducial: Fiducial, f_sky: float, maps: Temperature) -> None:
    """From the temperatures' spectra (ℓ, channel, channel). With beams, only of a gross fall."""
    sky, ell = fiducial.sky, np.arange(fiducial.estimator.ell_min, len(measured))
    for c, model in enumerate(() if maps.difference else sky.spectra.channels):
        parts = np.array([model.temperature, measured[:, c, c], sum(sky.blackbody.values())])
        _warn_if_beamed(parts[:, ell] / parts[0, ell], ell, f_sky, all(maps.beams), maps.name)


def _warn_if_beamed(parts: Array, ell: Array, f_sky: float, given: bool, name: str) -> None:
    """`parts` are the model's spectrum, the measured one and the signal, over the first."""
    fifths = [x.sum(axis=1) for x in np.array_split(parts * (2 * ell + 1), 5, axis=1)]
    modes = np.array(fifths)[:, 0]
    ratios, signal = np.array(fifths).T[1:] / modes
    # A map that is only deeper than the model says has the signal, plus less noise.
    design = np.c_[signal, 1 - signal]
    misfit = np.abs(design @ nnls(design, ratios)[0] - ratios)
    deeper = (misfit < ratios * (0.04 + 4 * np.sqrt(2 / (modes * f_sky)))).all()
    falls = ratios[-1] < BEAMED ** (1 + 2 * given) * min(max(ratios[:2]), 1.1)
    if falls and ratios[-1] < ratios[2] and not deeper:
        log.warn(
            f"{name}: near ell_max the power is {ratios[-1]:.2g} of the model's, against "
            f"{max(ratios[:2]):.2g} at low ℓ, as if a beam or a pixel window were still in the "
            "map; give --beam and --pixel-averaged, or correct the experiment's noise"
        )


def _local_mean(power: Array, area: Array, modes: float) -> Array:
    """Σ power / Σ area under a Gaussian that holds 400 modes, and spans at least the pixels."""
    grid = Healpix(nside_of(area))
    variance = max(400 / modes / (4 * np.pi), grid.largest_area)
    L = np.arange(3 * grid.nside)
    total, seen = (
        grid.synthesis(filtered(grid.analysis(x, L[-1]), np.exp(-L * (L + 1) * variance / 2)))
        for x in (power, area)
    )
    typical, near = power.sum() / area.sum(), seen > 0.01 * area.max()
    return np.where(near, np.maximum(total / np.where(near, seen, 1), 0.01 * typical), typical)


def _scatter(power: Array, area: Array, modes: float) -> tuple[float, Array]:
    """The relative rms of the power among cells of 400 modes, beyond what chance explains, and
    the mean square in each output pixel's cell."""
    grid = Healpix(nside_of(area))
    cells = Healpix(int(np.clip(np.sqrt(4 * np.pi * modes / 400 / 12), 1, grid.nside)))
    cell = cells.containing(grid)
    power, area = np.bincount(cell, power), np.bincount(cell, area)
    nearby = (power / np.maximum(area, 1e-300))[cell]
    enough = area * modes > 100
    if enough.sum() < 3:
        return 0, nearby
    power, area = power[enough], area[enough]
    variance = np.average((power / area / (power.sum() / area.sum()) - 1) ** 2, weights=area)
    chance = 2 * area.size / (modes * area.sum()) * (1 + 5 * np.sqrt(2 / area.size))
    return float(np.sqrt(max(variance - chance, 0))), nearby
