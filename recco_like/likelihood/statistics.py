"""Ways to reduce maps to the power in bands, on the full sky and on a cut sky.

Here w2 and w4 are the means over the sky of the mask's square and of its fourth power, which
`CutSky.moment` gives. A mask multiplies the power of white noise by w2.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from recco_like.errors import InputError
from recco_like.likelihood.wishart import Bands, multipole_power
from recco_like.numerics import Array
from recco_like.sky.cut_sky import CutSky, full_sky_modes

#: Up to this L, the coupled method uses uncorrelated cut-sky modes in place of pseudo-C_L.
L_DECORRELATED = 30


class FullSky:
    """The power at each L of complete maps."""

    def __init__(self, L_min: int, L_max: int, band_limit: int | None, f_sky: float = 1.0) -> None:
        self.bands = Bands.of_multipoles(L_min, L_max, f_sky)
        self._band_limit = band_limit

    def measure(self, maps: Array) -> Array:
        """The power (band, map, map) of RING maps (map, pixel)."""
        modes = np.array([full_sky_modes(x, self._band_limit, self.bands.L[-1]) for x in maps])
        return multipole_power(modes, self.bands.L)


class CutSkyStatistic(ABC):
    """Bands of pseudo-modes, which can give their windows on any sky with the same mask."""

    bands: Bands

    def __init__(self, sky: CutSky, L_max: int) -> None:
        self._sky = sky
        self._L_max = L_max

    def measure(self, maps: Array) -> Array:
        """The power (band, map, map) of RING maps (map, pixel)."""
        return self.power(self._sky.pseudo_modes(maps, self._L_max))

    @abstractmethod
    def power(self, pseudo: Array) -> Array:
        """(band, map, map) of pseudo-modes (map, real mode)."""

    @abstractmethod
    def windows(self, sky: CutSky, other: CutSky | None = None) -> Array:
        """(band, L = 1..L_top) for maps on this sky, crossed with maps on the other."""


class Rescaled(CutSkyStatistic):
    """Pseudo-C_L over w2, taken for the full-sky C_L, as in arXiv:2111.11526.

    It is biased, since the mask moves the power of the lowest multipoles to higher ones.
    """

    def __init__(self, sky: CutSky, L_min: int, L_max: int) -> None:
        super().__init__(sky, L_max)
        self._uncoupled = Bands.of_multipoles(L_min, L_max, sky.f_sky)
        self.bands = replace(self._uncoupled, windows=self.windows(sky))

    def power(self, pseudo: Array) -> Array:
        """See `CutSkyStatistic`."""
        return multipole_power(pseudo, self.bands.L) / self._sky.moment(2)

    def windows(self, sky: CutSky, other: CutSky | None = None) -> Array:
        """See `CutSkyStatistic`. A field of spin one is a gradient, which brings √(L (L + 1))."""
        L = self._uncoupled.L[:, None]
        mean_spin = (sky.spin + (other or sky).spin) / 2
        level = sky.moment(2) / self._sky.moment(2)
        return self._uncoupled.windows * (L * (L + 1)) ** mean_spin * level


class Coupled(CutSkyStatistic):
    """Bands whose expected power is the theory, coupled through the mask.

    The velocity spectrum is so red that a mask spreads a few large-scale modes over many
    pseudo-C_L, and counting (2L + 1) w2²/w4 modes in each makes the errors too small. So at low L
    the pseudo-modes are combined into uncorrelated ones, which are counted one by one.
    """

    def __init__(self, sky: CutSky, L_min: int, L_max: int, noise: CutSky | None = None) -> None:
        """The modes are those of the sky `noise`, if the noise is not as uniform as the signal."""
        super().__init__(sky, L_max)
        if noise is None:
            noise = sky
        groups = _uncorrelated_groups(noise, L_min, min(L_max, L_DECORRELATED))
        self._groups = list(groups.values())
        self._high_L = np.arange(max(L_min, L_DECORRELATED + 1), L_max + 1)
        low_counts = [len(group) for group in self._groups]
        high_counts = (2 * self._high_L + 1) * min(sky.f_sky, noise.f_sky)
        if not low_counts and not high_counts.size:
            raise InputError(f"the mask leaves no modes up to L_max = {L_max}; raise L_max")
        self.bands = Bands(
            windows=self.windows(sky),
            counts=np.append(low_counts, high_counts),
            L=np.array([*groups, *self._high_L]),
        )

    def power(self, pseudo: Array) -> Array:
        """See `CutSkyStatistic`."""
        powers = []
        for group in self._groups:
            amplitudes = pseudo[:, : group.shape[1]] @ group.T
            powers.append(amplitudes @ amplitudes.T / len(group))
        powers.extend(multipole_power(pseudo, self._high_L) / self._sky.moment(2))
        return np.array(powers)

    def windows(self, sky: CutSky, other: CutSky | None = None) -> Array:
        """See `CutSkyStatistic`."""
        windows: list[Array] = []
        if self._groups:
            of_modes = sky.mode_windows(np.vstack(self._groups), other)
            ends = np.cumsum([len(group) for group in self._groups])
            windows.extend(part.mean(axis=0) for part in np.split(of_modes, ends[:-1]))
        if self._high_L.size:
            windows.extend(sky.multipole_windows(self._high_L, other) / self._sky.moment(2))
        return np.array(windows)


def _uncorrelated_groups(sky: CutSky, L_min: int, L_max: int) -> dict[int, Array]:
    """The cut sky's modes (mode, pseudo-mode), by the multipole that they stand for.

    They come from the largest scale down, and each L takes the next (2L + 1) f_sky of them. On a
    small patch, the lowest multipoles get none.
    """
    L = np.arange(L_min, L_max + 1)
    if not L.size:
        return {}
    ends = np.round(np.cumsum(2 * L + 1) * sky.f_sky).astype(int)
    modes = sky.modes(L_min, L_max, max(ends[-1], 1))
    groups = np.split(modes, ends)[:-1]
    pairs = zip(L.tolist(), groups, strict=True)
    return {multipole: group for multipole, group in pairs if len(group)}
