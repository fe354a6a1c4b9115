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

#: The χ² uses at most this many cells of the footprint, and multipoles up to this.
CELLS, L_TOP = 300, 128


def half_turn(region: Region) -> tuple[Region, Array]:
    """The overlap of the region with itself after the best turn by 180°, and that turn."""
    grid, shares = region.output, region.shares
    vectors = grid.vectors(slice(0, grid.size))
    axes = np.linalg.eigh((vectors.T * shares) @ vectors)[1].T if np.ptp(shares) else np.eye(3)
    turns = [2 * np.outer(axis, axis) - np.eye(3) for axis in axes]
    turn = max(turns, key=lambda turn: shares @ looked_up(shares, grid, grid, turn))
    if (inside := region.on()) is not None:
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
    grid, L_max = Healpix(nside_of(level)), min(band_limit(velocities[0]), L_TOP)
    L, pixels = mode_degrees(L_max), Pixels.healpix(grid.nside)
    nside = int(np.clip(np.sqrt(CELLS / 12 / footprint.kept.mean()), 1, max(L_max / 4, 1)))
    cell = np.where(footprint.kept > 0, Healpix(nside).containing(grid), -1)
    variance = level * footprint.shares * (1 if weights is None else weights**2)
    divisor = level if weights is None else np.sqrt(level)
    means, images = [], []
    for number in np.unique(cell[cell >= 0]):
        alm = grid.analysis((cell == number) / divisor, L_max)
        image = pixels.integrate(pixels.synthesis(alm, spin) * variance, L_max, spin)
        means.append(to_real(alm) * (spin <= L))
        images.append(to_real(image))
    values, vectors = np.linalg.eigh(np.array(means) @ np.array(images).T)
    usable = values > 1e-2 * values[-1]
    whitened = (vectors[:, usable] / np.sqrt(values[usable])).T @ np.array(means)

    def cells(alms: list[Array], scale: Array | int = 1) -> Array:
        return (to_real(truncated(np.array(alms), L_max)) * scale) @ whitened.T

    x = independent_directions(n0) @ cells(velocities, gradient_scale(L_max) ** spin)
    constant = [] if spin else [grid.analysis(footprint.shares, band_limit(velocities[0]))]
    along = x @ np.linalg.qr(cells(constant + galaxies).T)[0]
    nu = x.size - along.size
    if nu < 1:
        raise InputError("the footprint has too few modes for a null test; raise nside")
    root = np.cbrt((np.sum(x**2) - np.sum(along**2)) / nu)
    parts = {
        "mean": along[:, : len(constant)],
        "galaxies": along[:, len(constant) :],
        "power": np.array([(root - 1 + 2 / (9 * nu)) / np.sqrt(2 / (9 * nu))]),
    }
    result = _tested(np.concatenate([part.ravel() for part in parts.values()][has_mean:]))
    return result | {"parts": {name: _tested(part) for name, part in parts.items() if part.size}}


def null_summary(result: dict[str, Any]) -> str:
    """One line."""
    parts = ", ".join(f"{name} {part['p_value']:.3g}" for name, part in result["parts"].items())
    return (
        f"Null test '{result['kind']}': χ² = {result['chi2']:.1f} for {result['dof']} degrees of "
        f"freedom, p = {result['p_value']:.3g} ({parts})"
    )


def _tested(gaussians: Array) -> dict[str, Any]:
    total = float(np.sum(gaussians**2))
    return {"chi2": total, "dof": gaussians.size, "p_value": float(chi2.sf(total, gaussians.size))}
