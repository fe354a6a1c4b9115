"""Checks that the inputs of a reconstruction belong together."""

from collections.abc import Sequence
from itertools import combinations

import healpy as hp
import numpy as np
from scipy import sparse

from recco_like import log
from recco_like.data.maps import Maps
from recco_like.data.record import Record
from recco_like.data.region import Footprint, Region
from recco_like.errors import InputError
from recco_like.measure.guesses import EMPTY_CELL
from recco_like.measure.rows import Tally
from recco_like.numerics import Array
from recco_like.sky.harmonics import nside_of
from recco_like.sky.pixels import Healpix
from recco_like.theory.config.experiment import Experiment

#: A survey is refused if more than this share of its footprint has no galaxies.
MOST_EMPTY = 0.05

_BINS = ("survey", "n_bins", "z_min", "z_max")


def check_records(
    experiment: Experiment,
    temperatures: Sequence[Maps],
    galaxies: Sequence[Maps],
    catalogues: Sequence[tuple[str, Record]],
) -> None:
    """Warns of a map that is given twice, and of files that record other skies or other bins."""
    for maps, other in combinations([*temperatures, *galaxies], 2):
        if not maps.in_memory and (maps.name, maps.columns) == (other.name, other.columns):
            log.warn(f"{maps.name} is given twice, as if it were two different maps")
    named = [(maps.name, maps.record) for maps in (*temperatures, *galaxies)] + list(catalogues)
    skies = {(r.seed, r.extra.get("realisation"), str(r.truth)): n for n, r in named if r.truth}
    if len(skies) > 1:
        log.warn(
            f"{' and '.join(skies.values())} are from different simulations, by their seeds or "
            "their parameters, so they share no signal"
        )
    ours = experiment.record()
    for maps in galaxies:
        theirs = maps.record.experiment or ours
        keys = _BINS[:2] if experiment.survey == "tomographic" else _BINS
        for key in keys:
            if theirs.get(key) != ours[key]:
                log.warn(
                    f"{maps.name} was binned with {key} = {theirs.get(key)}, but the experiment "
                    f"has {ours[key]}; the model is then of other galaxies"
                )


def check_filled(galaxies: Tally, region: Region, name: str, claim: str) -> None:
    """Refuses galaxies that are missing from a part of the footprint that `claim` gives."""
    counts, shares, grid = galaxies.first.sum(axis=0), region.shares, region.output
    expected = shares * galaxies.used / shares.sum()
    wanted = EMPTY_CELL * shares.sum() / expected.sum()
    cells = Healpix(2 ** max(0, int(np.log2(grid.nside / np.sqrt(max(wanted, 1))))))
    cell = cells.containing(grid)
    if galaxies.rows["outside_mask"] * shares.sum() > 10 * expected.sum() * np.sum(1 - shares):
        log.warn(
            f"{name}: the galaxies are far denser outside the mask than in it; check its frame, "
            "and invert it if it holds flags, with zero for good"
        )
    expected = np.bincount(cell, expected)
    empty = expected[(np.bincount(cell, counts) == 0) & (expected > EMPTY_CELL / 2)].sum()
    message = (
        f"{name} has no galaxies in {empty / expected.sum():.0%} of the footprint of {claim}; give "
        "those of the same area, or mask the empty part"
    )
    if empty > MOST_EMPTY * expected.sum():
        raise InputError(message)
    if empty > MOST_EMPTY / 10 * expected.sum():
        log.warn(message)


def warn_of_distribution(galaxies: Tally, shares: Array, name: str) -> None:
    """Warns if the bins' weights are not in the proportions `shares` of the experiment's dN/dz."""
    found = galaxies.first.sum(axis=1) / galaxies.first.sum()
    chance = 2 * np.sqrt(galaxies.second.sum()) / galaxies.first.sum()
    if np.abs(np.cumsum(found - shares)).max() > 0.05 + chance:
        worst = np.argmax(np.abs(found - shares))
        log.warn(
            f"{name}: the weighted dN/dz is not the experiment's: bin {worst} has "
            f"{found[worst]:.1%} of the weight, and not {shares[worst]:.1%}. The HOD follows the "
            "experiment's, as do the windows of the estimator 'maps'; give the right one as nz_file"
        )


def warn_of_steps(delta: Array, footprint: Footprint, power: float, name: str) -> None:
    """Warns if the mean overdensity of a patch, or of a large cell, is more than chance allows.

    Args:
        delta: (output pixel,) the mean of the samples.
        footprint: Its separate patches are tried, and then cells of 860 square degrees.
        power: The largest C_L of the galaxies, so that a mean over an area A has at most C_L / A.
        name: Of the galaxies.
    """
    kept, grid = np.flatnonzero(footprint.kept), Healpix(nside_of(delta))
    near = hp.get_all_neighbours(grid.nside, kept).ravel()
    joined = (near >= 0) & (footprint.kept[near] > 0)
    pairs = np.tile(kept, 8)[joined], near[joined]
    links = sparse.coo_array((np.ones(joined.sum()), pairs), (grid.size, grid.size))
    patches = sparse.csgraph.connected_components(links, directed=False)[1]
    for part in (patches[kept], Healpix(2).containing(grid)[kept]):
        area = np.bincount(part, footprint.shares[kept]) + 1e-30
        mean = np.bincount(part, delta[kept]) / area - delta[kept].sum() / area.sum()
        excess = np.abs(mean) - 0.02 - 5 * np.sqrt(power / (area * grid.largest_area))
        if excess.max() > 0:
            pixels = kept[part == np.argmax(excess)]
            lon, lat = hp.pix2ang(grid.nside, pixels[pixels.size // 2], lonlat=True)
            log.warn(
                f"{name}: the density is {mean[np.argmax(excess)]:+.0%} from the mean in a large "
                f"part of the footprint, near ({lon:.0f}°, {lat:.0f}°). Give each part as many "
                "randoms for each galaxy, reconstruct the parts apart, or give templates"
            )
            return
