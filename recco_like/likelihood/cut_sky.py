"""What a mask does to harmonic modes, with the monopole or the dipole projected out."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh
from scipy.special import eval_jacobi

from recco_like.numerics import Array
from recco_like.sphere import (
    Pixels,
    draw_modes,
    healpix_analysis,
    mode_degrees,
    modes_of,
    modes_to_maps,
    nside_of,
    sum_over_m,
    to_complex,
    to_real,
)

#: Iterations that take the analysis of a low-resolution map to rounding error.
ANALYSIS_ITERATIONS = 50


class _Multiplier:
    """Multiplication by a HEALPix map, from real modes up to one L to those up to another.

    Sums over pixels are reproduced exactly, aliasing included, whatever the nside: they depend on
    the map only through its own pixel sums against harmonics up to the sum of the two limits.
    """

    def __init__(self, weights: Array, L_in: int, L_out: int, spin: int) -> None:
        self._grid = Pixels.gauss_legendre(2 * (L_in + L_out))
        self._weights = self._grid.synthesis(healpix_analysis(weights, L_in + L_out, 0))
        self._L_out, self._spin = L_out, spin

    def __call__(self, modes: Array) -> Array:
        field = self._grid.synthesis(to_complex(modes), self._spin)
        return to_real(self._grid.integrate(field * self._weights, self._L_out, self._spin))


@dataclass(frozen=True, eq=False)
class CutSky:
    """The pseudo-modes Σ_pixels w Y x of maps x, after the best-fit lowest multipoles are removed.

    With `spin` 1 the maps are potentials whose gradient was masked in the reconstruction, and the
    pseudo-modes are the gradient modes of that vector field.
    """

    weights: Array  #: RING map, w
    band_limit: int | None  #: of the maps before masking; None for noise that is white in pixels
    L_top: int  #: the theory stops here, and is continued with the shape of N0
    removed: int = 0  #: multipoles up to this are projected out
    red_noise: bool = False  #: whether N0 falls as 1 / L(L+1)
    spin: int = 0

    @cached_property
    def nside(self) -> int:
        """Of the maps and the mask."""
        return nside_of(self.weights)

    def moment(self, power: int) -> float:
        """The sky average of w to this power."""
        return float(np.mean(self.weights**power))

    @property
    def f_sky(self) -> float:
        """The share of the modes that the mask leaves, w2² / w4."""
        return self.moment(2) ** 2 / self.moment(4)

    @property
    def n_coupled_modes(self) -> int:
        """How many modes of the sky are coupled explicitly."""
        return (self._reach + 1) ** 2

    def pseudo_modes(self, maps: Array, L_max: int) -> Array:
        """(map, real mode) up to L_max. Pixels outside the footprint may hold anything."""
        if self.spin:
            modes = np.array([full_sky_modes(one, self.band_limit, L_max) for one in maps])
            L = mode_degrees(L_max)
            return modes * np.sqrt(L * (L + 1))
        inside = self.weights > 0
        # Removing the mean first keeps a large offset from costing any precision.
        centred = np.where(inside, maps - maps[:, inside].mean(axis=1, dtype=float)[:, None], 0)
        modes = np.array([to_real(healpix_analysis(self.weights * x, L_max, 0)) for x in centred])
        templates, images = self._templates(L_max)
        return modes - (modes[:, : templates.shape[1]] @ templates.T) @ images

    def draw(self, root: Array, rng: np.random.Generator) -> Array:
        """Maps (map, pixel) for `pseudo_modes`, from roots (L = 1..L_top, map, map) of C_L."""
        L = np.arange(1, (self.band_limit or 3 * self.nside - 1) + 1)
        shape = np.minimum(self.L_top * (self.L_top + 1) / (L * (L + 1.0)), 1) ** (
            self.red_noise / 2
        )
        root = root[np.minimum(L, self.L_top) - 1] * shape[:, None, None]
        modes = draw_modes(root, rng)
        if not self.spin:
            return modes_to_maps(modes, self.nside)
        # The noise is a white vector field: the gradient above, and a curl of the same power.
        white = np.tile(root[-1] * np.sqrt(L[-1] * (L[-1] + 1)), (L.size, 1, 1))
        return self.masked_potential(modes, draw_modes(white, rng))

    def masked_potential(self, modes: Array, curls: Array) -> Array:
        """Maps of the potential of w (∇x + a curl field), from the real modes of x and the curl."""
        lmax = round(np.sqrt(modes.shape[1])) - 1
        scale = np.sqrt(mode_degrees(lmax) * (mode_degrees(lmax) + 1.0))
        pixels, masked = Pixels.healpix(self.nside), []
        for gradient, curl in zip(to_complex(modes * scale), to_complex(curls), strict=True):
            field = pixels.synthesis(gradient, 1) + pixels.synthesis(curl, 1)[::-1] * [[-1], [1]]
            masked.append(to_real(pixels.integrate(field * self.weights, lmax, 1)))
        return modes_to_maps(np.array(masked) / np.maximum(scale, 1), self.nside)

    def multipole_windows(self, L: Array) -> Array:
        """(L, L' = 1..L_top) the expected pseudo-C_L for unit power at L'."""
        L_max = int(L.max())
        coupling = self._coupling_matrix(L)
        norms = np.full(L.size, self.moment(2))
        if not self.spin:
            low = self._templates(L_max)[1]
            high = self._templates(self._reach)[1]
            overlaps = sum_over_m(high[:, None] * high)
            spread = _Multiplier(self.weights, L_max, self._reach, 0)
            squared, gram = self._template_gram(L_max)
            for row, one in enumerate(L):
                own = low * (mode_degrees(L_max) == one)
                crossed = sum(sum_over_m(spread(o) * h) for o, h in zip(own, high, strict=True))
                coupling[row] += (np.tensordot(own @ own.T, overlaps) - 2 * crossed) / (2 * one + 1)
                norms[row] += (np.sum(own @ own.T * gram) - 2 * np.sum(own * squared)) / (
                    2 * one + 1
                )
        return self._folded(coupling, norms)

    def modes(self, L_min: int, L_max: int, count: int | None) -> Array:
        """(mode, real mode) combinations of the pseudo-modes from L_min to L_max, smoothest first.

        They are uncorrelated both for white noise and for a red spectrum. Only the `count` best
        concentrated in the footprint are used, or else all that are not numerically null.
        """
        L = mode_degrees(L_max)
        coupling = self._gram(self.weights, L_max)
        binary = np.array_equal(self.weights, self.weights**2)
        noise = coupling.copy() if binary else self._gram(self.weights**2, L_max)
        if not self.spin:
            images = self._templates(L_max)[1]
            squared, gram = self._template_gram(L_max)
            coupling -= images.T @ images
            mixed = images.T @ (squared - gram @ images / 2)
            noise -= mixed + mixed.T
        used = L_min <= L
        values, vectors = eigh(noise[np.ix_(used, used)], driver="evd")
        keep = np.flatnonzero(values > 1e-9 * values[-1])[-(count or values.size) :]
        white = (vectors[:, keep] / np.sqrt(values[keep])).T
        response = white @ coupling[used] / np.maximum(L, 1)
        rotation = eigh(response @ response.T, driver="evd")[1][:, ::-1]
        return np.pad(rotation.T @ white, ((0, 0), (L_min**2, 0)))

    def mode_windows(self, modes: Array) -> Array:
        """(mode, L = 1..L_top) the variance of each of `modes` for unit power at L."""
        power = np.array([sum_over_m(row**2) for row in self._responses(modes)])
        return self._folded(power, np.ones(len(modes)))

    def mode_covariances(self, modes: Array, basis: Array) -> Array:
        """(term, mode, mode) the covariance of `modes` for each spectrum in `basis` (L, term)."""
        responses = np.array(list(self._responses(modes)))
        unit = np.eye(self._reach + 2)
        spectra = self._folded(unit[:, :-1], unit[:, -1]) @ basis
        covariances = np.zeros((basis.shape[1], len(modes), len(modes)))
        for L, spectrum in enumerate(spectra):
            rows = responses[:, modes_of(L)]
            overlap = rows @ rows.T if self._reach >= L else np.eye(len(modes))
            for term in np.flatnonzero(spectrum):
                covariances[term] += spectrum[term] * overlap
        return covariances

    @property
    def _white_beyond(self) -> bool:
        """Whether the noise goes on past every band limit."""
        return bool(self.spin) or (self.band_limit is None and not self.red_noise)

    @property
    def _reach(self) -> int:
        """The highest multipole that is coupled explicitly."""
        if self._white_beyond:
            return self.L_top
        return 3 * self.nside - 1 if self.band_limit is None else self.band_limit

    def _folded(self, power: Array, norms: Array) -> Array:
        """Windows over L = 1..L_top, from those over 0..reach and the response to white noise."""
        L = np.arange(power.shape[1])
        top = min(self.L_top, self._reach)
        windows = np.zeros((len(power), self.L_top))
        windows[:, :top] = power[:, 1 : top + 1]
        falling = (top * (top + 1) / (L[top + 1 :] * (L[top + 1 :] + 1.0))) ** self.red_noise
        windows[:, top - 1] += power[:, top + 1 :] @ falling
        if self._white_beyond:
            windows[:, -1] += norms - power.sum(axis=1)
        L = np.arange(1, self.L_top + 1)
        return windows * (L * (L + 1)) ** self.spin

    def _responses(self, modes: Array) -> Iterator[Array]:
        """Each combination of pseudo-modes as a combination of the sky's own real modes."""
        L_max = round(np.sqrt(modes.shape[1])) - 1
        spread = _Multiplier(self.weights, L_max, self._reach, self.spin)
        if not self.spin:
            templates, images = self._templates(L_max)
            modes = modes.copy()
            modes[:, : templates.shape[1]] -= modes @ images.T @ templates
        return (spread(row) for row in modes)

    def _gram(self, weights: Array, L_max: int) -> Array:
        multiply = _Multiplier(weights, L_max, L_max, self.spin)
        return np.array([multiply(row) for row in np.eye((L_max + 1) ** 2)])

    def _templates(self, L_max: int) -> tuple[Array, Array]:
        """The removed harmonics, made orthonormal under w, and their pseudo-modes up to L_max."""
        multiply = _Multiplier(self.weights, self.removed, max(L_max, self.removed), 0)
        images = np.array([multiply(row) for row in np.eye((self.removed + 1) ** 2)])
        templates = np.linalg.inv(np.linalg.cholesky(images[:, : len(images)]))
        return templates, templates @ images

    def _template_gram(self, L_max: int) -> tuple[Array, Array]:
        """The templates' pseudo-modes under w², and their products with each other under w²."""
        templates = self._templates(self.removed)[0]
        multiply = _Multiplier(self.weights**2, self.removed, L_max, 0)
        squared = np.array([multiply(row) for row in templates])
        return squared, squared[:, : len(templates)] @ templates.T

    def _coupling_matrix(self, L: Array) -> Array:
        """(L, L' = 0..reach) of Hivon et al. 2002, as an integral over the mask's correlation."""
        degree = int(L.max()) + self._reach
        mask_power = sum_over_m(to_real(healpix_analysis(self.weights, degree, 0)) ** 2)
        mu, weights = np.polynomial.legendre.leggauss(degree + 1)
        weights = weights * np.polynomial.legendre.legval(mu, mask_power) / (4 * np.pi)
        every = np.arange(self._reach + 1)
        coupling = 0.0
        # Wigner's d^L_{s,s} and d^L_{s,-s}; for spin 0 they are one and the same.
        for x in (mu, -mu):
            d = ((1 + x) / 2) ** self.spin * eval_jacobi(
                np.maximum(every - self.spin, 0)[:, None], 0, 2 * self.spin, x
            )
            d[: self.spin] = 0
            parity = np.where(x is mu, 1, (-1.0) ** every)[:, None]
            coupling = coupling + (d[L] * parity[L] * weights) @ (d * parity).T / 2
        return coupling * (every + 0.5)


def full_sky_modes(values: Array, band_limit: int | None, L_max: int) -> Array:
    """Real modes up to L_max of a complete RING map, exact if it has a band limit below 3 nside."""
    nside = nside_of(values)
    # Far below the pixel scale, modes that are left out of the fit do not leak into it.
    lmax = max(L_max, min(band_limit or 2 * nside, 3 * nside - 1, 8 * L_max + 400))
    centred = values - values.mean(dtype=float)
    return to_real(healpix_analysis(centred, lmax, ANALYSIS_ITERATIONS))[: (L_max + 1) ** 2]
