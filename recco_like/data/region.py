"""The part of the sky that every input has observed, and the output pixels that are kept of it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from recco_like import log
from recco_like.data.maps import Maps
from recco_like.errors import InputError
from recco_like.numerics import Array
from recco_like.sky.frames import rotation
from recco_like.sky.masks import widened
from recco_like.sky.pixels import Healpix, Pixelisation, looked_up, resampled

#: Where sources are masked all over a survey, an output pixel needs this observed share.
HOLED_COVERAGE = 0.8

_SAMPLE = 10**6


@dataclass(frozen=True, eq=False)
class _Cut:
    name: str
    #: Its pixels and their turn, with a bit for each that is kept; or a function of any others.
    place: tuple[Pixelisation, bytes] | None
    keep: Any


@dataclass(frozen=True, eq=False)
class Region:
    """The intersection of masks and footprints, each in its own pixels and frame.

    Every `turn` is the rotation from the frame of some pixels to that of the output.
    """

    grid: Healpix  #: resolves the region's edge
    output: Healpix  #: the pixels of the velocity maps
    frame: str | None
    cuts: tuple[_Cut, ...] = ()
    # The latest result of `on` for each grid. Regions that are cut from this one share it.
    _known: dict[Any, tuple[Array, tuple[_Cut, ...]]] = field(default_factory=dict, repr=False)

    def turn(self, maps: Maps | None) -> Array:
        """For these maps; None stands for equatorial coordinates."""
        return rotation("C" if maps is None else maps.frame, self.frame)

    def where(self, keep: Callable[[Pixelisation, Array], Array], name: str) -> "Region":
        """The part where a function of any pixels and their turn is true."""
        return replace(self, cuts=(*self.cuts, _Cut(name, None, keep)))

    def within(self, keep: Array, own: Pixelisation, turn: Array, name: str) -> "Region":
        """The part where a map is true."""
        place, bits = (own, turn.tobytes()), np.packbits(keep)
        if any(cut.place == place and not (cut.keep & ~bits).any() for cut in self.cuts):
            return self
        return replace(self, cuts=(*self.cuts, _Cut(name, place, bits)))

    def on(self, maps: Maps | None = None) -> Array | None:
        """Whether each pixel of these maps, or of `grid`, is inside. None for the whole sky."""
        if not self.cuts:
            return None
        grid, turn = (self.grid, np.eye(3)) if maps is None else (maps.grid, self.turn(maps))
        inside, done = self._known.pop((grid, turn.tobytes()), (np.array(True), ()))
        if done != self.cuts[: len(done)]:
            inside, done = np.array(True), ()
        # Cuts in the same pixels are looked up together, since that is the slow part.
        joined: dict[tuple[Pixelisation, bytes], Array] = {}
        for cut in self.cuts[len(done) :]:
            if cut.place is None:
                inside = inside & cut.keep(grid, turn)
            else:
                joined[cut.place] = cut.keep & joined.get(cut.place, cut.keep)
        for (own, own_turn), bits in joined.items():
            keep = np.unpackbits(bits, count=own.size).view(bool)
            relative = turn.T @ np.frombuffer(own_turn).reshape(3, 3)
            inside = inside & looked_up(keep, own, grid, relative)
        self._known[grid, turn.tobytes()] = inside, self.cuts
        if not inside.any():
            names = ", ".join(dict.fromkeys(cut.name for cut in self.cuts))
            raise InputError(
                f"no part of the sky is left by {names}; check that they overlap, their frames, "
                "and mask_threshold"
            )
        return inside

    @property
    def area(self) -> float:
        """In sr."""
        return 4 * np.pi * self.shares.mean()

    @cached_property
    def shares(self) -> Array:
        """The share of each output pixel that is inside."""
        if (inside := self.on()) is None:
            return np.ones(self.output.size)
        return resampled(inside, self.grid, self.output.nside).astype(float)


@dataclass(frozen=True, eq=False)
class Footprint:
    """RING maps at the output's nside."""

    shares: Array  #: how much of each pixel was observed
    kept: Array  #: one where the reconstruction can be trusted, and zero elsewhere
    whole: bool  #: whether nothing at all was cut

    @classmethod
    def of(cls, region: Region, min_coverage: float | None, widen: int) -> "Footprint":
        """The pixels that are observed to `min_coverage`, less `widen` pixels at the edge.

        By default they are wholly observed, unless small holes would leave too few of those.
        """
        shares = region.shares
        for least in (1, HOLED_COVERAGE) if min_coverage is None else (min_coverage,):
            kept = widened(1.0 * (shares >= least - 1e-9), widen)
            if kept.mean() >= 0.4 * shares.mean():
                break
        else:
            raise InputError(
                f"only {kept.mean() / shares.mean():.0%} of the mask's area is left at nside "
                f"{region.output.nside}; if the mask has many small holes, lower min_coverage or "
                "mask_widen, and if it is small, raise nside"
            )
        if region.cuts:
            log.inform(
                f"{shares.mean():.1%} of the sky is observed; {kept.mean():.1%} is kept, in pixels "
                f"that are at least {least:.0%} observed"
            )
        return cls(shares, kept, not region.cuts)

    def mean(self, values: Array) -> float:
        """Over the kept pixels."""
        return float(values[self.kept > 0].mean())

    @property
    def f_sky(self) -> float:
        """The share of the sky that is both observed and kept."""
        return float(np.mean(self.kept * self.shares))

    @property
    def coverage(self) -> float:
        """The observed share of the kept pixels."""
        return self.mean(self.shares)


@dataclass(frozen=True, eq=False)
class Completeness:
    """How the galaxies' mean density varies over a region. Patterns are in the output's pixels."""

    pattern: Array | None = None  #: (pixel,) over its median; None if it is uniform
    of_samples: Array | None = None  #: (sample, pixel) what a catalogue's weights are divided by
    mask: Maps | None = None  #: the mask that the galaxies follow, if any
    shot_noise: Array | None = None  #: (sample, pixel) in sr, of counts that follow the mask


@dataclass(frozen=True, eq=False)
class Observed:
    """The sky that the temperature and the galaxies share, and their depths in it."""

    region: Region
    footprint: Footprint
    completeness: Completeness
    variances: tuple[Array, ...]  #: (pixel,) the relative noise variance from each map of ivar
    turn: Array  #: the temperature is turned by this, which only a null test does


def sampled(values: Array, inside: Array | None) -> Array:
    """Up to a million of the values in the region, evenly spread, without NaN."""
    count = values.size if inside is None else np.count_nonzero(inside)
    step = count // _SAMPLE | 1
    values = values[::step] if inside is None else values[::step][inside[::step]]
    return values[~np.isnan(values)]
