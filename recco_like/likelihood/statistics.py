"""Ways to reduce maps to the power in bands, on the full sky and on a cut sky."""

from itertools import pairwise
from typing import Protocol

import numpy as np

from recco_like.errors import InputError
from recco_like.likelihood.cut_sky import CutSky, full_sky_modes
from recco_like.likelihood.wishart import Bands, multipole_power
from recco_like.numerics import Array

#: Up to this L, the coupled method uses uncorrelated cut-sky modes in place of pseudo-C_L.
L_DECORRELATED = 30


class Statistic(Protocol):
    """Bands, and how to measure them."""

    bands: Bands

    def measure(self, maps: Array) -> Array:
        """The power (band, map, map) of RING maps (map, pixel)."""


class FullSky:
    """The power at each L of complete maps."""

    def __init__(self, L_min: int, L_max: int, band_limit: int | None, f_sky: float = 1.0) -> None:
        self.bands = Bands.of_multipoles(L_min, L_max, f_sky)
        self._band_limit = band_limit

    def measure(self, maps: Array) -> Array:
        """See `Statistic`."""
        modes = np.array([full_sky_modes(x, self._band_limit, self.bands.L[-1]) for x in maps])
        return multipole_power(modes, self.bands.L)


class Rescaled:
    """Pseudo-C_L over w2, taken for the full-sky C_L, as in arXiv:2111.11526. It is biased."""

    def __init__(self, sky: CutSky, L_min: int, L_max: int) -> None:
        self.bands = Bands.of_multipoles(L_min, L_max, sky.f_sky)
        self._sky = sky

    def measure(self, maps: Array) -> Array:
        """See `Statistic`."""
        L = self.bands.L
        power = multipole_power(self._sky.pseudo_modes(maps, L[-1]), L) / self._sky.moment(2)
        return power / ((L * (L + 1)) ** self._sky.spin)[:, None, None]


class Coupled:
    """Bands whose expected power is the theory, coupled through the mask.

    The velocity spectrum is so red that a mask spreads a few large-scale modes over many
    pseudo-C_L, and counting (2L + 1) w2²/w4 modes in each makes the errors too small. So at low L
    the pseudo-modes are combined into uncorrelated ones, which are counted one by one.
    """

    def __init__(self, sky: CutSky, L_min: int, L_max: int) -> None:
        self._sky = sky
        self._L_max = L_max
        low = np.arange(L_min, min(L_max, L_DECORRELATED) + 1)
        self._high = np.arange(max(L_min, L_DECORRELATED + 1), L_max + 1)
        windows, counts, multipoles = [], [], []
        self._groups: list[Array] = []
        if low.size:
            ends = np.round(np.cumsum(2 * low + 1) * sky.f_sky).astype(int)
            modes = sky.modes(L_min, low[-1], max(ends[-1], 1))
            mode_windows = sky.mode_windows(modes)
            for L, (start, end) in zip(
                low, pairwise([0, *np.minimum(ends, len(modes))]), strict=True
            ):
                if end > start:
                    self._groups.append(modes[start:end])
                    windows.append(mode_windows[start:end].mean(axis=0))
                    counts.append(end - start)
                    multipoles.append(L)
        if self._high.size:
            windows += list(sky.multipole_windows(self._high) / sky.moment(2))
            counts += list((2 * self._high + 1) * sky.f_sky)
            multipoles += list(self._high)
        if not counts:
            raise InputError(f"the mask leaves no modes up to L_max = {L_max}; raise L_max")
        self.bands = Bands(np.array(windows), np.array(counts, dtype=float), np.array(multipoles))

    def measure(self, maps: Array) -> Array:
        """See `Statistic`."""
        pseudo = self._sky.pseudo_modes(maps, self._L_max)
        amplitudes = (pseudo[:, : group.shape[1]] @ group.T for group in self._groups)
        low = [a @ a.T / a.shape[1] for a in amplitudes]
        return np.array([*low, *multipole_power(pseudo, self._high) / self._sky.moment(2)])
