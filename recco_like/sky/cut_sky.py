"""What a mask does to harmonic modes, with the lowest multipoles and templates projected out."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import eigh
from scipy.special import eval_jacobi

from recco_like.numerics import Array
from recco_like.sky.harmonics import (
    Pixels,
    draw_modes,
    gradient_scale,
    healpix_analysis,
    mode_degrees,
    mode_limit,
    modes_of,
    modes_to_maps,
    nside_of,
    sum_over_m,
    to_complex,
    to_real,
)

if TYPE_CHECKING:
    from recco_like.data.velocity import VelocityMaps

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
    """The pseudo-modes Σ_pixels w Y x of maps x, after the best-fit templates are removed.

    With `spin` 1 the maps are potentials whose gradient was masked in the reconstruction, and the
    pseudo-modes are the gradient modes of that vector field; nothing is removed from them. Methods
    that take an `other` sky then describe the cross spectrum with maps on that sky.
    """

    weights: Array  #: RING map, w
    band_limit: int | None  #: of the maps before masking; None for noise that is white in pixels
    L_top: int  #: the theory stops here, and is continued with the shape of N0
    removed: int = 0  #: multipoles up to this are projected out
    red_noise: bool = False  #: whether N0 falls as 1 / L(L+1)
    spin: int = 0
    templates: Array | None = None  #: (template, pixel) projected out too
    level: Array | None = None  #: RING map that multiplies the variance of the field

    @cached_property
    def nside(self) -> int:
        """Of the maps and the mask."""
        return nside_of(self.weights)

    def moment(self, power: int) -> float:
        """The sky average of w √level to this power."""
        return float(np.mean(self._amplitude**power))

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
            return modes * gradient_scale(L_max)
        inside = self.weights > 0
        # Removing the mean first keeps a large offset from costing any precision.
        centred = np.where(inside, maps - maps[:, inside].mean(axis=1, dtype=float)[:, None], 0)
        centred -= self._products(centred, self.weights) @ self._projected
        return _pixel_sums(self.weights * centred, L_max)

    def draw(self, root: Array, rng: np.random.Generator) -> Array:
        """Maps (map, pixel) for `pseudo_modes`, from roots (L = 1..L_top, map, map) of C_L."""
        L = np.arange(1, (self.band_limit or 3 * self.nside - 1) + 1)
        root = root[np.minimum(L, self.L_top) - 1]
        if self.red_noise:
            falling = np.minimum(self.L_top * (self.L_top + 1) / (L * (L + 1.0)), 1)
            root = root * np.sqrt(falling)[:, None, None]
        modes = draw_modes(root, rng)
        if self.level is not None:
            modes[:, 0] = root[0] @ rng.standard_normal(root.shape[-1])
        if not self.spin:
            return self.maps(modes)
        # The noise is a white vector field: the gradient above, and a curl of the same power.
        white = np.tile(root[-1] * np.sqrt(L[-1] * (L[-1] + 1)), (L.size, 1, 1))
        return self.masked_potential(modes, draw_modes(white, rng))

    def maps(self, modes: Array) -> Array:
        """(map, pixel) of real modes (map, mode), with their variance multiplied by `level`."""
        return modes_to_maps(modes, self.nside) * np.sqrt(1 if self.level is None else self.level)

    def masked_potential(self, modes: Array, curls: Array) -> Array:
        """Maps of the potential of w (∇x + a curl field), from the real modes of x and the curl."""
        lmax = mode_limit(modes)
        pairs = zip(modes * gradient_scale(lmax), curls, strict=True)
        return modes_to_maps(np.array([self.potential(*pair, lmax) for pair in pairs]), self.nside)

    def potential(self, gradient: Array, curl: Array, L_max: int) -> Array:
        """Real modes of the potential of one masked vector field, from those of its two parts."""
        pixels = Pixels.healpix(self.nside)
        field = pixels.synthesis(to_complex(gradient), 1)
        if curl.any():
            field += pixels.synthesis(to_complex(curl), 1)[::-1] * [[-1], [1]]
        masked = to_real(pixels.integrate(field * self._amplitude, L_max, 1))
        return masked / np.maximum(gradient_scale(L_max), 1)

    def multipole_windows(self, L: Array, other: "CutSky | None" = None) -> Array:
        """(L, L' = 1..L_top) the expected pseudo-C_L for unit power at L'."""
        other = other or self
        L_max, reach, skies = int(L.max()), min(self._reach, other._reach), (self, other)
        coupling = self.coupling_matrix(L, other, reach)
        norms = np.full(L.size, self.moment(2))
        low = [sky._images(sky.weights, L_max) for sky in skies]
        high = [sky._images(sky._amplitude, reach) for sky in skies]
        spreads = [_Multiplier(sky._amplitude, L_max, reach, sky.spin) for sky in skies]
        overlaps = np.array([sum_over_m(one * high[1]) for one in high[0]])
        squared, gram = self._template_gram(L_max)
        for row, one in enumerate(L):
            own = [x * (mode_degrees(L_max) == one) for x in low]
            change = np.tensordot(own[0] @ own[1].T, overlaps) if overlaps.size else 0
            for i, times in [(0, 2)] if other is self else [(0, 1), (1, 1)]:
                for o, h in zip(own[i], high[i], strict=True):
                    change = change - times * sum_over_m(spreads[1 - i](o) * h)
            coupling[row] += change / (2 * one + 1)
            lost = 2 * np.sum(own[0] * squared) - np.sum(own[0] @ own[0].T * gram)
            norms[row] -= lost / (2 * one + 1)
        return self._folded(coupling, norms, other)

    def modes(self, L_min: int, L_max: int, count: int | None) -> Array:
        """(mode, real mode) combinations of the pseudo-modes from L_min to L_max, smoothest first.

        They are uncorrelated both for white noise and for a red spectrum. Only the `count` best
        concentrated in the footprint are used, or else all that are not numerically null.
        """
        L = mode_degrees(L_max)
        coupling = self._gram(self.weights, L_max)
        binary = np.array_equal(self.weights, self._amplitude**2)
        noise = coupling.copy() if binary else self._gram(self._amplitude**2, L_max)
        images, (squared, gram) = self._images(self.weights, L_max), self._template_gram(L_max)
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

    def mode_windows(self, modes: Array, other: "CutSky | None" = None) -> Array:
        """(mode, L = 1..L_top) the variance of each of `modes` for unit power at L."""
        other = other or self
        reach = min(self._reach, other._reach)
        rows = self._responses(modes, reach)
        if other is self:
            power = np.array([sum_over_m(row**2) for row in rows])
        else:
            pairs = zip(rows, other._responses(modes, reach), strict=True)
            power = np.array([sum_over_m(ours * theirs) for ours, theirs in pairs])
        norms = np.sum(modes * self._white(modes) if self._white_beyond else power, axis=1)
        return self._folded(power, norms, other)

    def mode_covariances(self, modes: Array, basis: Array) -> Array:
        """(term, mode, mode) the covariance of `modes` for each spectrum in `basis` (L, term)."""
        responses = np.array(list(self._responses(modes, self._reach)))
        unit = np.eye(self._reach + 2)
        spectra = self._folded(unit[:, :-1], unit[:, -1], self) @ basis
        covariances = np.zeros((basis.shape[1], len(modes), len(modes)))
        for L, spectrum in enumerate(spectra[: self._reach + 1 + self._white_beyond]):
            rows = responses[:, modes_of(L)]
            overlap = rows @ rows.T if self._reach >= L else modes @ self._white(modes).T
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

    @cached_property
    def _amplitude(self) -> Array:
        """What multiplies a uniform field."""
        return self.weights if self.level is None else self.weights * np.sqrt(self.level)

    @cached_property
    def _projected(self) -> Array:
        """(template, pixel) all that is removed, made orthonormal under w."""
        if self.spin:
            return np.zeros((0, self.weights.size))
        maps = modes_to_maps(np.eye((self.removed + 1) ** 2), self.nside)
        maps = maps if self.templates is None else np.vstack([maps, self.templates])
        values, vectors = eigh(maps * self.weights @ maps.T * 4 * np.pi / self.weights.size)
        keep = values > 1e-12 * values[-1]
        return (vectors[:, keep] / np.sqrt(values[keep])).T @ maps

    def _products(self, maps: Array, weights: Array) -> Array:
        """(map, template) integrals against what is removed."""
        return maps * weights @ self._projected.T * 4 * np.pi / weights.size

    def _images(self, weights: Array, L_max: int) -> Array:
        """(template, real mode) the pseudo-modes of what is removed."""
        return _pixel_sums(weights * self._projected, L_max)

    def _template_gram(self, L_max: int) -> tuple[Array, Array]:
        """The templates' pseudo-modes, and their products with each other, under w² level."""
        squared = self._amplitude**2
        return self._images(squared, L_max), self._products(self._projected, squared)

    def _folded(self, power: Array, norms: Array, other: "CutSky") -> Array:
        """Windows over L = 1..L_top, from those over 0..reach and the response to white noise."""
        L = np.arange(power.shape[1])
        top, slope = min(self.L_top, L[-1]), (self.red_noise + other.red_noise) / 2
        windows = np.zeros((len(power), self.L_top))
        windows[:, :top] = power[:, 1 : top + 1]
        if self.level is not None:
            # Uneven noise has a monopole like its other modes, which no longer is a constant.
            windows[:, 0] += power[:, 0]
        falling = (top * (top + 1) / (L[top + 1 :] * (L[top + 1 :] + 1.0))) ** slope
        windows[:, top - 1] += power[:, top + 1 :] @ falling
        if self._white_beyond and other is self:
            windows[:, -1] += norms - power.sum(axis=1)
        L = np.arange(1, self.L_top + 1)
        return windows * (L * (L + 1)) ** ((self.spin + other.spin) / 2)

    def _responses(self, modes: Array, reach: int) -> Iterator[Array]:
        """Each combination of pseudo-modes as a combination of the sky's own real modes."""
        L_max = mode_limit(modes)
        spread = _Multiplier(self._amplitude, L_max, reach, self.spin)
        low, high = self._images(self.weights, L_max), self._images(self._amplitude, reach)
        return (spread(row) - (low @ row) @ high for row in modes)

    def _white(self, modes: Array) -> Array:
        """The covariance of each of `modes` with every pseudo-mode, for unit white noise."""
        L_max = mode_limit(modes)
        multiply = _Multiplier(self._amplitude**2, L_max, L_max, self.spin)
        images, (squared, gram) = self._images(self.weights, L_max), self._template_gram(L_max)
        along = modes @ images.T
        plain = np.array([multiply(row) for row in modes])
        return plain - along @ squared - (modes @ squared.T - along @ gram) @ images

    def _gram(self, weights: Array, L_max: int) -> Array:
        multiply = _Multiplier(weights, L_max, L_max, self.spin)
        return np.array([multiply(row) for row in np.eye((L_max + 1) ** 2)])

    def coupling_matrix(self, L: Array, other: "CutSky", reach: int) -> Array:
        """(L, L' = 0..reach) of Hivon et al. 2002, as an integral over the mask's correlation."""
        degree = int(L.max()) + reach
        masks = _pixel_sums(np.array([self._amplitude, other._amplitude]), degree)
        mu, weights = np.polynomial.legendre.leggauss(degree + 1)
        weights *= np.polynomial.legendre.legval(mu, sum_over_m(masks.prod(axis=0))) / (4 * np.pi)
        every, spin = np.arange(reach + 1), max(self.spin, other.spin)
        order = np.maximum(every - spin, 0)[:, None]
        coupling = 0.0
        # Wigner's d^L_{s,s'} and d^L_{s,-s'}; if a spin is 0 they are one and the same.
        for x in (mu, -mu):
            if self.spin == other.spin:
                d = ((1 + x) / 2) ** spin * eval_jacobi(order, 0, 2 * spin, x)
            else:
                scale = np.sqrt((order + 2) / (order + 1) * (1 - x**2) / 4)
                d = scale * eval_jacobi(order, 1, 1, x)
            d[:spin] = 0
            parity = np.where(x is mu, 1, (-1.0) ** every)[:, None]
            coupling = coupling + (d[L] * parity[L] * weights) @ (d * parity).T / 2
        return coupling * (every + 0.5)


def skies(
    maps: "VelocityMaps | None",
    weights: Array,
    band_limit: int | None,
    L_top: int,
    transverse: bool,
    removed: int = 0,
) -> tuple[CutSky, CutSky]:
    """The sky of the estimators and that of the galaxies. For the radial field they are one."""
    templates = None if maps is None else maps.templates
    plain = CutSky(weights, band_limit, L_top, removed, templates=templates)
    premasked = maps is not None and maps.footprint is not None
    return replace(plain, red_noise=True, spin=int(premasked)) if transverse else plain, plain


def _pixel_sums(maps: Array, L_max: int) -> Array:
    """(map, real mode); there may be no maps."""
    rows = [to_real(healpix_analysis(x, L_max, 0)) for x in maps]
    return np.reshape(rows, (len(maps), (L_max + 1) ** 2))


def full_sky_modes(values: Array, band_limit: int | None, L_max: int) -> Array:
    """Real modes up to L_max of a complete RING map, exact if it has a band limit below 3 nside."""
    nside = nside_of(values)
    # Far below the pixel scale, modes that are left out of the fit do not leak into it.
    lmax = max(L_max, min(band_limit or 2 * nside, 3 * nside - 1, 8 * L_max + 400))
    centred = values - values.mean(dtype=float)
    return to_real(healpix_analysis(centred, lmax, ANALYSIS_ITERATIONS))[: (L_max + 1) ** 2]
