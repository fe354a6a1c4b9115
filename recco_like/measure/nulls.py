"""Null tests: reconstructions that should hold only noise, and the χ² that says if they do."""

from typing import Any

import numpy as np
from scipy.stats import chi2

from recco_like.data.region import Footprint, Region
from recco_like.errors import InputError
from recco_like.numerics import Array
from recco_like.sky.harmonics import (
    Pixels,
    band_limit,
    gradient_scale,
    mode_degrees,
    nside_of,
    to_real,
    truncated,
)
from recco_like.sky.pixels import Healpix, looked_up
from recco_like.theory.estimator.principal import independent_directions

KINDS = ("difference", "rotated", "shuffled", "randoms")

#: The χ² uses at most this many cells of the footprint.
MOST_CELLS = 300

#: It uses multipoles up to this.
HIGHEST_L = 128


def half_turn(region: Region) -> tuple[Region, Array]:
    """The overlap of the region with itself after the best turn by 180°, and that turn."""
    grid = region.output
    shares = region.shares
    axes = np.eye(3)
    if np.ptp(shares):
        # A footprint is most nearly symmetric about one of its principal axes.
        vectors = grid.vectors(slice(0, grid.size))
        axes = np.linalg.eigh((vectors.T * shares) @ vectors)[1].T
    turns = [2 * np.outer(axis, axis) - np.eye(3) for axis in axes]
    turn = max(turns, key=lambda turn: shares @ looked_up(shares, grid, grid, turn))
    inside = region.on()
    if inside is not None:
        region = region.within(inside, region.grid, turn, "the rotated footprint")
    return region, turn


def null_statistic(
    velocities: list[Array],
    galaxies: list[Array],
    n0: Array,
    level: Array,
    footprint: Footprint,
    weights: Array | None,
    spin: int,
    has_mean: bool = False,
) -> dict[str, Any]:
    """χ², its degrees of freedom and its p-value: in all, and for each of three independent parts.

    `velocities` and `galaxies` are complex coefficients, with the mean field still in. The noise is
    `n0` (estimator, estimator) times `level` (output pixel,), and `weights` are any
    that the products were multiplied by. Means of the velocities over cells are whitened
    into unit Gaussians x, which are split into orthogonal parts:

        mean       along a constant: the small-scale correlation of temperature and galaxies
        galaxies   along the galaxy maps: what a g x v spectrum would pick up
        power      the rest, whose Σ x² over ν numbers gives one unit Gaussian (Wilson and Hilferty)

    The total leaves out the first part if the field `has_mean` even when all is well.
    """
    L_max = min(band_limit(velocities[0]), HIGHEST_L)
    whitening = _whitened_cells(level, footprint, weights, spin, L_max)

    def in_cells(alms: list[Array], scale: Array | int = 1) -> Array:
        return (to_real(truncated(np.array(alms), L_max)) * scale) @ whitening.T

    gaussians = independent_directions(n0) @ in_cells(velocities, gradient_scale(L_max) ** spin)
    # The gradient of a constant is zero, so the transverse field has no mean.
    constants = []
    if not spin:
        grid = Healpix(nside_of(level))
        constants.append(grid.analysis(footprint.shares, band_limit(velocities[0])))
    along = gaussians @ np.linalg.qr(in_cells(constants + galaxies).T)[0]

    n_rest = gaussians.size - along.size
    if n_rest < 1:
        raise InputError("the footprint has too few modes for a null test; raise nside")
    cube_root = np.cbrt((np.sum(gaussians**2) - np.sum(along**2)) / n_rest)
    variance = 2 / (9 * n_rest)
    parts = {
        "mean": along[:, : len(constants)].ravel(),
        "galaxies": along[:, len(constants) :].ravel(),
        "power": np.array([(cube_root - 1 + variance) / np.sqrt(variance)]),
    }
    counted = [part for name, part in parts.items() if not (has_mean and name == "mean")]
    result = _chi2_of(np.concatenate(counted))
    result["parts"] = {name: _chi2_of(part) for name, part in parts.items() if part.size}
    return result


def null_summary(result: dict[str, Any]) -> str:
    """One line."""
    parts = ", ".join(f"{name} {part['p_value']:.3g}" for name, part in result["parts"].items())
    return (
        f"Null test '{result['kind']}': χ² = {result['chi2']:.1f} for {result['dof']} degrees of "
        f"freedom, p = {result['p_value']:.3g} ({parts})"
    )


def _whitened_cells(
    level: Array, footprint: Footprint, weights: Array | None, spin: int, L_max: int
) -> Array:
    """(combination, real mode) of means over cells, which are unit Gaussians if N0 is one."""
    grid = Healpix(nside_of(level))
    pixels = Pixels.healpix(grid.nside)
    nside = int(np.clip(np.sqrt(MOST_CELLS / 12 / footprint.kept.mean()), 1, max(L_max / 4, 1)))
    cell = np.where(footprint.kept > 0, Healpix(nside).containing(grid), -1)
    # Each mean is weighted by the inverse variance, part of which any `weights` have applied.
    variance = level * footprint.shares
    divisor = level
    if weights is not None:
        variance = variance * weights**2
        divisor = np.sqrt(level)

    means = []
    times_variance = []
    for number in np.unique(cell[cell >= 0]):
        alm = grid.analysis(np.where(cell == number, 1 / divisor, 0), L_max)
        product = pixels.integrate(pixels.synthesis(alm, spin) * variance, L_max, spin)
        means.append(np.where(mode_degrees(L_max) >= spin, to_real(alm), 0))
        times_variance.append(to_real(product))
    variances, vectors = np.linalg.eigh(np.array(means) @ np.array(times_variance).T)
    usable = variances > 1e-2 * variances[-1]
    return (vectors[:, usable] / np.sqrt(variances[usable])).T @ np.array(means)


def _chi2_of(gaussians: Array) -> dict[str, Any]:
    total = float(np.sum(gaussians**2))
    return {"chi2": total, "dof": gaussians.size, "p_value": float(chi2.sf(total, gaussians.size))}
