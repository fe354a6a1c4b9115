"""How the noise of a reconstruction varies over the sky.

N0 is the temperature's power times the galaxies', so its pattern is the product of theirs.
"""

import numpy as np
from scipy.optimize import nnls

from recco_like import log
from recco_like.measure import diagnostics
from recco_like.measure.spectra import FootprintPower, LocalPower
from recco_like.numerics import Array
from recco_like.sky.harmonics import filtered, nside_of
from recco_like.sky.pixels import Healpix
from recco_like.theory.estimator.weights import Estimator

#: The local power of a map is a mean over this many modes, which measure it to 7%.
_LOCAL_MODES = 400


def noise_level(
    in_footprint: FootprintPower,
    estimator: Estimator,
    alms: list[Array],
    *,
    variances: tuple[Array, ...],
    shot_noise: Array,
    shot_pattern: Array | None,
    name: str,
    from_data: bool,
) -> Array | None:
    """(output pixel,) the local N0 over that of the estimator's spectra; None if it is even.

    Channels share the mean of their patterns.

    Args:
        in_footprint: Measures the temperature.
        estimator: With the spectra that N0 will be computed from.
        alms: The temperature of each channel.
        variances: (output pixel,) each map of the temperature's noise variance, in any units.
        shot_noise: (sample,) in sr.
        shot_pattern: (output pixel,) the local shot noise over that.
        name: Of the temperature.
        from_data: Take the temperature's pattern from the map itself.
    """
    levels = []
    for of_channel, alm in zip(estimator.channels, alms, strict=True):
        level = _temperature_level(in_footprint, of_channel, alm, variances, name, from_data)
        if shot_pattern is not None:
            of_galaxies = _galaxy_level(of_channel, shot_noise, shot_pattern)
            level = of_galaxies if level is None else level * of_galaxies
        if level is not None:
            levels.append(level)
    if not levels:
        return None
    return np.mean(levels, axis=0)


def _temperature_level(
    in_footprint: FootprintPower,
    estimator: Estimator,
    alm: Array,
    variances: tuple[Array, ...],
    name: str,
    from_data: bool,
) -> Array | None:
    """(output pixel,) the temperature's factor in N0. Warns of whatever unevenness is left.

    N0 is proportional to the variance of the filtered temperature, which is scaled here so that
    the estimator's spectra give it a variance of one. `from_data`, the level is its mean square
    over patches of 400 modes: what it would be at very many random positions.
    """
    ell = estimator.ell
    # What unit power of the temperature at each ℓ adds to N0, as a mean over the estimators.
    per_power = estimator.response_weights * estimator.filter
    per_power = per_power * estimator.spectra.galaxy_auto[:, estimator.sample]
    per_power = np.mean(per_power / (estimator.spectra.temperature @ per_power), axis=1)
    shares = per_power * estimator.spectra.temperature
    modes_per_sr = 1 / np.sum(shares**2 / (2 * ell + 1)) / (4 * np.pi)
    scaling = np.sqrt(4 * np.pi * np.maximum(per_power, 0) / (2 * ell + 1))
    values = in_footprint.fine_map(filtered(alm, scaling))
    in_footprint.clear_holes(values)
    power, area = in_footprint.local_power(values)

    level = np.ones(area.size)
    if variances:
        level = _fitted_to_variances(LocalPower(power, area), variances)
    if from_data:
        level *= _smoothed_power(LocalPower(power / level, area), modes_per_sr)
        level *= np.sum(power) / np.sum(level * area)

    rest = LocalPower(power / level, area)
    apodised = diagnostics.warn_if_apodised(rest, in_footprint.footprint, modes_per_sr, name)
    scatter, mean_square = diagnostics.power_in_cells(rest, modes_per_sr)
    if not from_data:
        if variances:
            values /= in_footprint.at_points(np.sqrt(level).astype(values.dtype))
        diagnostics.warn_of_sources(values, mean_square, in_footprint, name)
    if scatter > diagnostics.UNEVEN and not apodised:
        remedy = "check ivar and its frame" if variances else "give --ivar or --measured-noise"
        log.warn(
            f"{name}: the noise is not uniform, or the map is apodised: its power varies by "
            f"{scatter:.0%} over the footprint; {remedy}"
        )
    if variances or from_data:
        return level
    if in_footprint.footprint.has_holes:
        # Holes take more from some filters than from others, so no spectrum tells this exactly.
        return level * np.sum(power) / np.sum(area)
    return None


def _galaxy_level(estimator: Estimator, shot_noise: Array, shot_pattern: Array) -> Array:
    """(output pixel,) the galaxies' factor in N0, of which only the shot noise's part varies."""
    spectra = estimator.spectra
    per_power = estimator.response_weights * estimator.filter * spectra.temperature[:, None]
    whole = np.sum(per_power * spectra.galaxy_auto[:, estimator.sample], axis=0)
    of_shot_noise = per_power.sum(axis=0) * shot_noise[estimator.sample]
    share = np.minimum(of_shot_noise / whole, 1).mean()
    return 1 + share * (shot_pattern - 1)


def _fitted_to_variances(local: LocalPower, variances: tuple[Array, ...]) -> Array:
    """(output pixel,) a + Σ b r, fitted to a map's mean square with a, b ≥ 0.

    Part of the map is sky and part is noise, whose variances r may therefore have any units. The
    scatter of a mean square is proportional to itself, so the fit is repeated with better weights.
    """
    observed = local.area > 0
    mean_square = local.power[observed] / local.area[observed]
    floor = 1e-6 * local.power.sum() / local.area.sum()
    level = np.ones(local.area.size)
    design = np.array([level, *variances])
    for _ in range(4):
        weights = np.sqrt(local.area[observed]) / level[observed]
        amounts = nnls((design[:, observed] * weights).T, mean_square * weights)[0]
        level = np.maximum(amounts @ design, floor)
    return level


def _smoothed_power(local: LocalPower, modes_per_sr: float) -> Array:
    """(output pixel,) Σ power / Σ area, under a Gaussian of `_LOCAL_MODES` and a pixel or more."""
    grid = Healpix(nside_of(local.area))
    variance = max(_LOCAL_MODES / modes_per_sr / (4 * np.pi), grid.largest_area)
    L = np.arange(3 * grid.nside)
    gaussian = np.exp(-L * (L + 1) * variance / 2)
    power = grid.synthesis(filtered(grid.analysis(local.power, L[-1]), gaussian))
    area = grid.synthesis(filtered(grid.analysis(local.area, L[-1]), gaussian))

    typical = local.power.sum() / local.area.sum()
    mean_square = np.full(grid.size, typical)
    near = area > 0.01 * local.area.max()
    mean_square[near] = np.maximum(power[near] / area[near], 0.01 * typical)
    return mean_square
