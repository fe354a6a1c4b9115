"""Ways to reduce maps to the power in bands, on the full sky and on a cut sky."""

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
        self._sky, self._L_max = sky, L_max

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
    """Pseudo-C_L over w2, taken for the full-sky C_L, as in arXiv:2111.11526. It is biased."""

    def __init__(self, sky: CutSky, L_min: int, L_max: int) -> None:
        super().__init__(sky, L_max)
        self._plain = Bands.of_multipoles(L_min, L_max, sky.f_sky)
        self.bands = replace(self._plain, windows=self.windows(sky))

    def power(self, pseudo: Array) -> Array:
        """See `CutSkyStatistic`."""
        return multipole_power(pseudo, self.bands.L) / self._sky.moment(2)

    def windows(self, sky: CutSky, other: CutSky | None = None) -> Array:
        """See `CutSkyStatistic`."""
        L, spin = self._plain.L[:, None], (sky.spin + (other or sky).spin) / 2
        return self._plain.windows * (L * (L + 1)) ** spin * sky.moment(2) / self._sky.moment(2)


class Coupled(CutSkyStatistic):
    """Bands whose expected power is the theory, coupled through the mask.

    The velocity spectrum is so red that a mask spreads a few large-scale modes over many
    pseudo-C_L, and counting (2L + 1) w2²/w4 modes in each makes the errors too small. So at low L
    the pseudo-modes are combined into uncorrelated ones, which are counted one by one.
    """

    def __init__(self, sky: CutSky, L_min: int, L_max: int, noise: CutSky | None = None) -> None:
        """The modes are those of the sky `noise`, if the noise is not as uniform as the signal."""
        super().__init__(sky, L_max)
        noise = noise or sky
        low = np.arange(L_min, min(L_max, L_DECORRELATED) + 1)
        self._high = np.arange(max(L_min, L_DECORRELATED + 1), L_max + 1)
        self._groups: list[Array] = []
        if low.size:
            ends = np.round(np.cumsum(2 * low + 1) * noise.f_sky).astype(int)
            groups = np.split(noise.modes(L_min, low[-1], max(ends[-1], 1)), ends[:-1])
            groups[-1] = groups[-1][: np.diff(ends, prepend=0)[-1]]
            low, self._groups = low[[len(x) > 0 for x in groups]], [x for x in groups if len(x)]
        high = (2 * self._high + 1) * min(sky.f_sky, noise.f_sky)
        counts = np.append([len(group) for group in self._groups], high)
        if not counts.size:
            raise InputError(f"the mask leaves no modes up to L_max = {L_max}; raise L_max")
        self.bands = Bands(self.windows(sky), counts, np.append(low, self._high))

    def power(self, pseudo: Array) -> Array:
        """See `CutSkyStatistic`."""
        amplitudes = (pseudo[:, : group.shape[1]] @ group.T for group in self._groups)
        low = [a @ a.T / a.shape[1] for a in amplitudes]
        return np.array([*low, *multipole_power(pseudo, self._high) / self._sky.moment(2)])

    def windows(self, sky: CutSky, other: CutSky | None = None) -> Array:
        """See `CutSkyStatistic`."""
        windows = []
        if self._groups:
            each = sky.mode_windows(np.vstack(self._groups), other)
            ends = np.cumsum([len(group) for group in self._groups])
            windows += [part.mean(axis=0) for part in np.split(each, ends[:-1])]
        if self._high.size:
            windows += list(sky.multipole_windows(self._high, other) / self._sky.moment(2))
        return np.array(windows)
