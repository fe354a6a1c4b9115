"""Band powers of masked maps, their windows, and their Gaussian covariance."""

from dataclasses import replace
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from recco_like.likelihood.bandpowers import pair_covariance
from recco_like.numerics import Array
from recco_like.sky.cut_sky import CutSky, full_sky_modes
from recco_like.sky.harmonics import gradient_scale, mode_degrees

#: Fields drawn for each shell of multipoles that has more modes than this. They give the
#: covariance's diagonal to about 2 / PROBES.
PROBES = 100

#: The ratio of a shell's edges, where no band is narrower. A spectrum is taken to be flat in each.
_SHELL_RATIO = 1.25


class PseudoSpectra:
    """The estimator of Hivon et al. 2002, with the conventions of NaMaster (arXiv:1809.09603):

        Ĉ_b = Σ_b' (B M S)⁻¹_bb' Σ_L B_b'L C̃_L

    C̃ is the spectrum of the weighted maps and M the mask's coupling matrix. B takes the plain mean
    in each band, and S gives each L its band's value. The modes that are projected out of the maps
    are not put back: the windows allow for them.

    Args:
        skies: That of the estimators, of kind 0, and that of the galaxies, of kind 1.
        levels: For each kind, the map that the variance of its noise follows, if any.
        edges: Band b has edges[b] <= L < edges[b + 1].
        kept: The bands to report. The others only take up the power that would leak into them.
        plain: Leaves out (B M S)⁻¹, for bands that are summed afterwards. Their covariance needs
            fewer random fields: from the first of these multipoles on, as many as the second.
    """

    def __init__(
        self,
        skies: tuple[CutSky, CutSky],
        levels: list[Array | None],
        edges: Array,
        kept: Array,
        plain: tuple[int, int] | None = None,
    ) -> None:
        self.skies, self.levels, self._edges = skies, levels, edges
        self._fewer = plain or (0, PROBES)
        self._L = L = np.arange(edges[0], edges[-1])
        inside = (edges[:-1, None] <= L) & (edges[1:, None] > L)
        self._mean = inside / inside.sum(axis=1, keepdims=True)
        self.ell = (self._mean @ L)[kept]
        patterns = any(x is not None for x in (*levels, skies[1].templates))
        self._whole = not (np.ptp(skies[0].weights) or skies[0].spin or patterns or plain)
        #: The worst condition number of B M S. It is large if the mask cannot resolve the bands.
        self.condition = 1.0
        self._decoupling = np.tile(np.eye(len(inside))[kept], (2, 2, 1, 1))
        if plain:
            return
        for i, j in ((0, 0), (0, 1), (1, 1)):
            factor = self._gradient(L, i, j)
            coupling = skies[i].coupling_matrix(L, skies[j], int(L[-1]))[:, L]
            binned = self._mean @ (coupling * factor / factor[:, None]) @ inside.T
            self.condition = max(self.condition, float(np.linalg.cond(binned)))
            self._decoupling[i, j] = self._decoupling[j, i] = np.linalg.pinv(binned)[kept]

    def measure(self, maps: Array, kinds: Array) -> Array:
        """(band, map, map) of RING maps (map, pixel), each of which is of one of the `kinds`."""
        L_max, rows = int(self._L[-1]), []
        for x, sky in zip(maps, (self.skies[kind] for kind in kinds), strict=True):
            if self._whole or sky.spin:
                rows.append(full_sky_modes(x, sky.band_limit, L_max))
            else:
                rows.append(sky.pseudo_modes(x[None], L_max)[0])
        binned = self._binned(np.array(rows), np.array(rows))
        return np.einsum("ijab,bij->aij", self._decoupling[np.ix_(kinds, kinds)], binned)

    def windows(self, i: int, j: int, noise: bool = False) -> Array:
        """(band, L = 1..L_top) for two kinds of map; or for the `noise` in the first."""
        sky, L = replace(self.skies[i], level=self.levels[i] if noise else None), self._L
        if self._whole:
            return self._decoupling[i, j] @ self._mean @ np.eye(sky.L_top)[L - 1]
        other = None if self.skies[i] is self.skies[j] else self.skies[j]
        each = sky.multipole_windows(L, other) / self._gradient(L, i, j)[:, None]
        return self._decoupling[i, j] @ self._mean @ each

    def covariance(self, spectra: Array, noises: list[Array], kinds: Array, pairs: Array) -> Array:
        """(band, pair, band, pair) for Gaussian fields, however red their spectra.

        The sky is a sum of independent fields t, each with a matrix M_t over the maps and a
        covariance K_t over the pseudo-modes. If Ĉ_b = xᵀ Q_b y for two maps x and y,

            Cov(Ĉ_b^pq, Ĉ_b'^rs) = Σ_tu (M_t^pr M_u^qs + M_t^ps M_u^qr) tr(Q_b K_u Q_b' K_t)

        Args:
            spectra: (L = 1..L_top, map, map) without the noises.
            noises: (map, map) for each kind, its white noise. For a potential, the gradient's.
            kinds: (map,)
            pairs: (2, pair) the maps of each spectrum.
        """
        if self._whole:
            spectra, L = self._with_even_noise(spectra, noises), np.arange(1, len(spectra) + 1)
            blocks = [
                sum(w[i] * pair_covariance(spectra[i], *pairs) for i in np.flatnonzero(w > 1e-12))
                for w in self.windows(0, 0) ** 2 / (2 * L + 1)
            ]
            return np.einsum("ab,apq->apbq", np.eye(len(blocks)), blocks)
        # The two kinds need fields of their own only if the mask acts on them differently.
        groups = kinds * self.skies[0].spin
        matrices, noisy = self.fields(spectra, noises)
        return _contracted(matrices, self.traces(noisy, 1 + groups.max()), groups, pairs)

    def fields(self, spectra: Array, noises: list[Array]) -> tuple[Array, list[int]]:
        """M (t, map, map) of `covariance`, and the kinds whose noise is a field of its own."""
        noisy = [kind for kind in (0, 1) if not self._is_even(kind) and noises[kind].any()]
        spectra, matrices = self._with_even_noise(spectra, noises), [noises[i] for i in noisy]
        for low, high in pairwise(self._shells()):
            modes = 2 * np.arange(low, high) + 1
            matrices.append(np.average(spectra[low - 1 : high - 1], axis=0, weights=modes))
        return np.array(matrices), noisy

    def traces(self, noisy: list[int], n_groups: int = 1) -> Array:
        """tr(Q K_u Q' K_t) as (t, u, Q, Q'), where each Q is two groups of maps and a band."""
        fields, top = [], self.skies[0].L_top + 1
        for kind in noisy:
            sky = replace(self.skies[kind], level=self.levels[kind])
            fields.append([self._probes(sky, 1, top, noise=1 + kind)] * n_groups)
        for low, high in pairwise(self._shells()):
            fields.append([self._probes(sky, low, high) for sky in self.skies[:n_groups]])
        size = n_groups**2 * self.ell.size
        traces = np.zeros((len(fields), len(fields), size, size))
        for (t, left), (u, right) in product(enumerate(fields), repeat=2):
            if u < t and n_groups == 1:
                traces[t, u] = traces[u, t]
                continue
            products = np.concatenate(
                [
                    np.tensordot(self._decoupling[i, j], self._binned(left[i].x, right[j].x), 1)
                    for i, j in product(range(n_groups), repeat=2)
                ]
            )
            if t == u and not left[0].exact:
                # A random field times itself holds the mean power, and not its scatter.
                count = len(left[0].x)
                products *= (1 - np.eye(count)) / np.sqrt(1 - 1 / count)
            traces[t, u] = products.reshape(size, -1) @ products.reshape(size, -1).T
        return traces

    def _is_even(self, kind: int) -> bool:
        return self.levels[kind] is None and not self.skies[kind].spin

    def _with_even_noise(self, spectra: Array, noises: list[Array]) -> Array:
        L = np.arange(1, len(spectra) + 1)[:, None, None]
        for kind in filter(self._is_even, (0, 1)):
            spectra = spectra + noises[kind] / (L * (L + 1.0)) ** self.skies[kind].red_noise
        return spectra

    def _gradient(self, L: Array, i: int, j: int) -> Array:
        """The power of the fields that were masked, over that of the maps."""
        return (L * (L + 1.0)) ** ((self.skies[i].spin + self.skies[j].spin) / 2)

    def _binned(self, first: Array, second: Array) -> Array:
        """(band, i, j) the mean C̃_L of two sets of real modes."""
        L = mode_degrees(int(self._L[-1]))
        weighted = first / (2 * L + 1).astype(first.dtype)
        return np.array(
            [
                weighted[:, low**2 : high**2] @ second[:, low**2 : high**2].T / (high - low)
                for low, high in pairwise(self._edges.tolist())
            ]
        )

    def _shells(self) -> list[int]:
        """Edges from 1 to the end of the bands, which fall on those of the reported ones."""
        edges, L_top = [1], int(self._L[-1])
        while (low := edges[-1]) <= L_top:
            high = max(low + 1, round(_SHELL_RATIO * low))
            ahead = self._edges[self._edges >= low + 4]
            if low < self.ell[-1] and ahead.size and ahead[0] <= high + 2:
                high = int(ahead[0])
            edges.append(min(high, L_top + 1))
        return edges

    def _probes(self, sky: CutSky, low: int, high: int, noise: int = 0) -> "_Probes":
        """Of a field with unit power for low <= L < high. Every sky is given the same field."""
        rng, count = np.random.default_rng([low, noise]), high**2 - low**2
        probes = PROBES if low < self._fewer[0] else self._fewer[1]
        L_max, exact = int(self._L[-1]), count <= probes
        scale, rows = 1 if noise else gradient_scale(high - 1), []
        for index in range(min(count, probes)):
            modes, curl = np.zeros((2, high**2))
            signs = rng.choice([-1.0, 1.0], (2, count)) / np.sqrt(probes)
            modes[low**2 :] = np.arange(count) == index if exact else signs[0]
            if sky.spin:
                curl[low**2 :] = signs[1] if noise else 0
                rows.append(sky.potential(modes * scale, curl, L_max))
            else:
                rows.append(sky.pseudo_modes(sky.maps(modes[None]), L_max)[0])
        return _Probes(np.array(rows, dtype=np.float32), exact)


class _Probes(NamedTuple):
    """Pseudo-modes x (probe, mode) with K = xᵀ x: exactly, or else on average."""

    x: Array
    exact: bool


def _contracted(matrices: Array, traces: Array, groups: Array, pairs: Array) -> Array:
    """The sum over t and u in `PseudoSpectra.covariance`."""
    member = groups == np.arange(groups.max() + 1)[:, None]
    n, n_maps, n_groups = len(matrices), groups.size, len(member)
    split = np.einsum("tpr,gp,hr->tghpr", matrices, member, member).reshape(-1, n_maps**2)
    n_bands = traces.shape[-1] // n_groups**2
    traces = traces.reshape(n, n, *2 * (n_groups, n_groups, n_bands))
    traces = np.einsum("tuijaklb->abtikujl", traces).reshape(n_bands, n_bands, len(split), -1)
    (p, q), (r, s) = pairs[:, :, None], pairs[:, None, :]
    covariance = np.zeros((n_bands, p.size, n_bands, p.size))
    for a, b in product(range(n_bands), repeat=2):
        full = (split.T @ traces[a, b] @ split).reshape(4 * [n_maps])
        covariance[a, :, b] = full[p, r, q, s] + full[p, s, q, r]
    return (covariance + covariance.transpose(2, 3, 0, 1)) / 2
