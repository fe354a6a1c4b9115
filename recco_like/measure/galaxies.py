"""From maps of counts or overdensities to coefficients."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from recco_like import log
from recco_like.data.maps import Maps
from recco_like.data.region import Completeness, Observed, Region, sampled
from recco_like.errors import InputError
from recco_like.io.masks import mask_weights
from recco_like.measure import inputs
from recco_like.measure.guesses import Guesses, slope, warn_of_zeros, with_data
from recco_like.numerics import Array
from recco_like.sky.harmonics import rotated
from recco_like.sky.pixels import Healpix, Pixelisation, looked_up, resampled
from recco_like.theory.model import Model

#: Output pixels whose completeness is below this share of the median are cut.
LEAST_COMPLETENESS = 1 / 3


@dataclass(frozen=True, eq=False)
class Overdensities:
    """The overdensity of each sample, in the output's frame."""

    name: str
    #: Makes the complex coefficients up to ell_max, a sample at a time, since they are large.
    alms: Callable[[], Iterator[Array]]
    shot_noise: Array | None = None  #: (sample, sample) in sr; None if the model's holds
    rows: dict[str, dict[str, int]] | None = None  #: of each catalogue: read, and left out


@dataclass(frozen=True, eq=False)
class GalaxyMaps:
    """Maps of counts N or of overdensities. For counts,

        δ = (N - n̄ c) / (n̄ ⟨c⟩)

    with c the mask if they follow it, or else one, and ⟨c⟩ its mean in the output's pixel.
    """

    name: str
    files: tuple[Maps, ...]
    ell_max: int
    averaged: bool  #: whether overdensities lose their pixel window, as counts always do
    guesses: Guesses

    def restricted(self, region: Region, masks: list[Maps]) -> tuple[Region, Completeness]:
        """The part of a region with galaxies. `masks` might be their coverage, likeliest first."""
        slopes: list[list[tuple[float, float]]] = []
        rates = []  # (sample, mask) galaxies per sr where the mask is one, for whole numbers
        for maps in self.files:
            weights = [_weights_on(mask, maps, region) for mask in masks]
            for values in maps:
                inside = region.on(maps)
                seen = sampled(values, inside).copy()
                if not seen.size or seen.min() == seen.max():
                    raise InputError(f"{maps.name}: a galaxy map is empty or constant")
                counts = self.guesses.holds_counts(maps.name, values, inside)
                empty = self.guesses.galaxy_filler(values, maps.grid, inside, counts)
                if empty is not None:
                    # A mask that is nearly zero explains its own empty pixels.
                    unexplained = empty & (weights[0] > 0.1) if weights else empty
                    warn_of_zeros(maps.name, unexplained, inside)
                region = with_data(region, maps, values, empty)
                patterns = [sampled(w, region.on(maps)) for w in weights]
                if weights and not counts:
                    self._warn_of_coverage(sampled(values, region.on(maps)), masks, patterns)
                elif weights:
                    found = sampled(_per_area(values, maps.grid), region.on(maps))
                    slopes.append([slope(found, w) for w in patterns])
                    if not (seen % 1).any():
                        mean = found.mean(dtype=float) / maps.grid.largest_area
                        rates.append([mean / w.mean(dtype=float) for w in patterns])
        if (mask := self.guesses.followed_mask(masks, slopes, self.name)) is None:
            return region, Completeness()
        coverage, shot_noise = mean_coverage(mask, region), None
        if len(rates) == sum(map(len, self.files)):
            rate = np.array(rates)[:, masks.index(mask)]
            shot_noise = 1 / np.outer(rate, np.maximum(coverage, 1e-9))
        region, pattern = complete_enough(region, coverage, self.name)
        return region, Completeness(pattern, mask=mask, shot_noise=shot_noise)

    def overdensities(self, observed: Observed) -> Overdensities:
        """The experiment's shot noise cannot hold where the coverage is partial."""
        local = observed.completeness.shot_noise
        noise = None if local is None else np.diag([observed.footprint.mean(x) for x in local])
        return Overdensities(self.name, lambda: self._alms(observed), noise)

    def _alms(self, observed: Observed) -> Iterator[Array]:
        region, completeness = observed.region, observed.completeness
        for maps in self.files:
            inside, turn = region.on(maps), region.turn(maps)
            for values in maps:
                counts = self.guesses.holds_counts(maps.name, values, inside)
                values = _per_area(values, maps.grid) if counts else values
                mean = inputs.centred(values, maps, inside)
                if counts:
                    values /= mean
                elif abs(mean) > 0.3 + 0.1 * np.std(sampled(values, inside)):
                    raise InputError(
                        f"{maps.name}: a map that is not of counts has a mean of {mean:.3g}, so it "
                        "holds neither counts nor an overdensity"
                    )
                if counts and completeness.mask is not None and completeness.pattern is not None:
                    pattern = _weights_on(completeness.mask, maps, region).astype(values.dtype)
                    typical = inputs.centred(pattern, maps, inside)
                    values -= pattern / typical
                    local = completeness.pattern
                    local = local / np.average(local, weights=region.shares)
                    values /= looked_up(local, region.output, maps.grid, turn.T)
                    del pattern
                averaged = counts or self.averaged
                yield rotated(maps.grid.analysis(values, self.ell_max, averaged), turn)

    def _warn_of_coverage(self, delta: Array, masks: list[Maps], patterns: list[Array]) -> None:
        for mask, pattern in zip(masks, patterns, strict=True):
            found, rms = slope(1 + delta, pattern)
            if found > 0.5 and found * rms > 0.02:
                log.warn(
                    f"{self.name}: the overdensity follows the coverage {mask.name}; give counts, "
                    "which are corrected for it, or give it as a template"
                )


def open_galaxy_maps(
    model: Model, sources: inputs.MapSource, averaged: bool = False, guesses: Guesses | None = None
) -> GalaxyMaps:
    """Checks the maps against the experiment; no pixel is read."""
    files, experiment = inputs.open_all(sources, "galaxies"), model.experiment
    name = ", ".join(dict.fromkeys(maps.name for maps in files))
    for maps in files:
        inputs.check_pixels(maps, experiment.ell_max)
    if (count := sum(map(len, files))) != experiment.n_samples:
        raise InputError(
            f"{name}: {count} maps, but the experiment has {experiment.n_samples} galaxy samples; "
            "choose maps with FILE:COLUMN"
        )
    return GalaxyMaps(name, tuple(files), experiment.ell_max, averaged, guesses or Guesses())


def complete_enough(region: Region, completeness: Array, name: str) -> tuple[Region, Array]:
    """The region less its poorest pixels, and the relative completeness, with ones outside."""
    seen = (region.shares > 0) & (completeness > 0)
    relative = completeness / np.median(completeness[seen])
    poor = seen & (relative < LEAST_COMPLETENESS)
    if poor.any():
        log.inform(f"{name}: {poor.sum() / seen.sum():.1%} is cut as too incomplete")
        region = region.within(~poor, region.output, np.eye(3), name)
    return region, np.where(seen & ~poor, relative, 1)


def mean_coverage(mask: Maps, region: Region) -> Array:
    """A mask's mean over the observed part of each output pixel."""
    weights = mask_weights(mask, region.grid, region.turn(mask)) * region.on()
    return resampled(weights, region.grid, region.output.nside) / np.maximum(region.shares, 1e-9)


def _weights_on(mask: Maps, maps: Maps, region: Region) -> Array:
    return mask_weights(mask, maps.grid, region.turn(maps).T @ region.turn(mask))


def _per_area(counts: Array, grid: Pixelisation) -> Array:
    """The rows of an image differ in area. This overwrites the counts."""
    if not isinstance(grid, Healpix):
        for part in grid.slabs():
            counts[part] *= grid.largest_area / grid.areas(part)
    return counts
