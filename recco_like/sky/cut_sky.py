"""What a mask does to harmonic modes, with the lowest multipoles and templates projected out.

A map x on a sky with the weights w has the pseudo-modes

    x̃_LM = ∫ w Y_LM [x - Σ_t t ∫ w t x]

where the templates t are orthonormal under w. That is linear in x, so the covariance of the
pseudo-modes follows from the sky's spectrum through fixed windows, which `CutSky` computes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import eigh

from recco_like.numerics import Array
from recco_like.sky.coupling import MapProduct, coupling_matrix, pixel_sums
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

#: Iterations that take the analysis of a low-resolution map to rounding error.
ANALYSIS_ITERATIONS = 50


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
            modes = np.array([full_sky_modes(values, self.band_limit, L_max) for values in maps])
            return modes * gradient_scale(L_max)
        inside = self.weights > 0
        # Removing the mean first keeps a large offset from costing any precision.
        means = maps[:, inside].mean(axis=1, dtype=float)
        centred = np.where(inside, maps - means[:, None], 0)
        centred -= self._template_integrals(centred, self.weights) @ self._orthonormal_templates
        return pixel_sums(self.weights * centred, L_max)

    def draw(self, root: Array, rng: np.random.Generator) -> Array:
        """Maps (map, pixel) for `pseudo_modes`, from roots (L = 1..L_top, map, map) of C_L."""
        L = np.arange(1, self._highest_L + 1)
        root = root[np.minimum(L, self.L_top) - 1]
        if self.red_noise:
            falling = np.minimum(self.L_top * (self.L_top + 1) / (L * (L + 1.0)), 1)
            root = root * np.sqrt(falling)[:, None, None]
        modes = draw_modes(root, rng)
        if self.level is not None:
            # Times an uneven level, the monopole is no constant, and so it is not projected out.
            modes[:, 0] = root[0] @ rng.standard_normal(root.shape[-1])
        if not self.spin:
            return self.maps(modes)
        # The noise is a white vector field: the gradient above, and a curl of the same power.
        white_root = np.tile(root[-1] * np.sqrt(L[-1] * (L[-1] + 1)), (L.size, 1, 1))
        return self.masked_potential(modes, draw_modes(white_root, rng))

    def maps(self, modes: Array) -> Array:
        """(map, pixel) of real modes (map, mode), with their variance multiplied by `level`."""
        maps = modes_to_maps(modes, self.nside)
        if self.level is None:
            return maps
        return maps * np.sqrt(self.level)

    def masked_potential(self, modes: Array, curls: Array) -> Array:
        """Maps of the potential of w (∇x + a curl field), from the real modes of x and the curl."""
        lmax = mode_limit(modes)
        gradients = modes * gradient_scale(lmax)
        potentials = [
            self.potential(gradient, curl, lmax)
            for gradient, curl in zip(gradients, curls, strict=True)
        ]
        return modes_to_maps(np.array(potentials), self.nside)

    def potential(self, gradient: Array, curl: Array, L_max: int) -> Array:
        """Real modes of the potential of one masked vector field, from those of its two parts."""
        pixels = Pixels.healpix(self.nside)
        field = pixels.synthesis(to_complex(gradient), 1)
        if curl.any():
            # A curl field is a gradient field that is turned by 90° at every point.
            field += pixels.synthesis(to_complex(curl), 1)[::-1] * [[-1], [1]]
        masked = to_real(pixels.integrate(field * self._amplitude, L_max, 1))
        return masked / np.maximum(gradient_scale(L_max), 1)

    def coupling_matrix(self, L: Array, other: "CutSky", reach: int) -> Array:
        """(L, L' = 0..reach) the matrix of Hivon et al. 2002, as if nothing were projected out."""
        masks = np.array([self._amplitude, other._amplitude])
        return coupling_matrix(masks, (self.spin, other.spin), L, reach)

    def multipole_windows(self, L: Array, other: "CutSky | None" = None) -> Array:
        """(L, L' = 1..L_top) the expected pseudo-C_L for unit power at L'."""
        other = other or self
        reach = min(self._reach, other._reach)
        coupling = self.coupling_matrix(L, other, reach)
        coupling += self._coupling_of_templates(L, other, reach)
        return self._folded(coupling, self._white_pseudo_spectrum(L), other)

    def modes(self, L_min: int, L_max: int, count: int | None) -> Array:
        """(mode, real mode) combinations of the pseudo-modes from L_min to L_max, smoothest first.

        They are uncorrelated both for white noise and for a red spectrum. Only the `count` best
        concentrated in the footprint are used, or else all that are not numerically null.
        """
        coupling, noise = self._mode_matrices(L_max)
        L = mode_degrees(L_max)
        used = L_min <= L
        variances, vectors = eigh(noise[np.ix_(used, used)], driver="evd")
        kept = np.flatnonzero(variances > 1e-9 * variances[-1])
        if count:
            kept = kept[-count:]
        whitening = (vectors[:, kept] / np.sqrt(variances[kept])).T
        # Any rotation of these keeps the noise white. Take the one that makes 1 / L² diagonal too.
        red_response = whitening @ coupling[used] / np.maximum(L, 1)
        rotation = eigh(red_response @ red_response.T, driver="evd")[1][:, ::-1]
        return np.pad(rotation.T @ whitening, ((0, 0), (L_min**2, 0)))

    def mode_windows(self, modes: Array, other: "CutSky | None" = None) -> Array:
        """(mode, L = 1..L_top) the variance of each of `modes` for unit power at L."""
        other = other or self
        reach = min(self._reach, other._reach)
        responses = self._responses(modes, reach)
        if other is self:
            power = np.array([sum_over_m(response**2) for response in responses])
        else:
            pairs = zip(responses, other._responses(modes, reach), strict=True)
            power = np.array([sum_over_m(first * second) for first, second in pairs])
        if self._white_beyond:
            white_variances = np.sum(modes * self._white_covariance(modes), axis=1)
        else:
            white_variances = power.sum(axis=1)
        return self._folded(power, white_variances, other)

    def mode_covariances(self, modes: Array, basis: Array) -> Array:
        """(term, mode, mode) the covariance of `modes` for each spectrum in `basis` (L, term)."""
        responses = np.array(list(self._responses(modes, self._reach)))
        # Each term is a sum of unit power at each L up to the reach, and then of white noise.
        unit = np.eye(self._reach + 2)
        amounts = self._folded(unit[:, :-1], unit[:, -1], self) @ basis
        covariances = np.zeros((basis.shape[1], len(modes), len(modes)))

        def add(covariance: Array, amount_in_terms: Array) -> None:
            for term in np.flatnonzero(amount_in_terms):
                covariances[term] += amount_in_terms[term] * covariance

        for L in range(self._reach + 1):
            at_L = responses[:, modes_of(L)]
            add(at_L @ at_L.T, amounts[L])
        if self._white_beyond:
            add(modes @ self._white_covariance(modes).T, amounts[-1])
        return covariances

    @property
    def _white_beyond(self) -> bool:
        """Whether the noise goes on past every band limit."""
        return bool(self.spin) or (self.band_limit is None and not self.red_noise)

    @property
    def _highest_L(self) -> int:
        """The highest multipole that the maps hold."""
        if self.band_limit is None:
            return 3 * self.nside - 1
        return self.band_limit

    @property
    def _reach(self) -> int:
        """The highest multipole that is coupled explicitly."""
        if self._white_beyond:
            return self.L_top
        return self._highest_L

    @cached_property
    def _amplitude(self) -> Array:
        """(pixel,) what multiplies a uniform field: w √level."""
        if self.level is None:
            return self.weights
        return self.weights * np.sqrt(self.level)

    @cached_property
    def _orthonormal_templates(self) -> Array:
        """(template, pixel) all that is removed, made orthonormal under w."""
        if self.spin:
            return np.zeros((0, self.weights.size))
        maps = modes_to_maps(np.eye((self.removed + 1) ** 2), self.nside)
        if self.templates is not None:
            maps = np.vstack([maps, self.templates])
        norms, vectors = eigh(maps * self.weights @ maps.T * 4 * np.pi / self.weights.size)
        kept = norms > 1e-12 * norms[-1]
        return (vectors[:, kept] / np.sqrt(norms[kept])).T @ maps

    def _template_integrals(self, maps: Array, weights: Array) -> Array:
        """(map, template) the integrals of weights × map × template."""
        return maps * weights @ self._orthonormal_templates.T * 4 * np.pi / weights.size

    def _template_modes(self, weights: Array, L_max: int) -> Array:
        """(template, real mode) the modes of weights × template."""
        return pixel_sums(weights * self._orthonormal_templates, L_max)

    def _template_noise(self, L_max: int) -> tuple[Array, Array]:
        """For unit white noise, the covariance of the templates' fitted amounts with the plain
        pseudo-modes (template, real mode), and with each other (template, template)."""
        variance = self._amplitude**2
        with_modes = self._template_modes(variance, L_max)
        return with_modes, self._template_integrals(self._orthonormal_templates, variance)

    def _coupling_of_templates(self, L: Array, other: "CutSky", reach: int) -> Array:
        """(L, L' = 0..reach) what removing the templates adds to `coupling_matrix`.

        A pseudo-mode is the plain one less a fitted part. The product of two has the product of
        their fitted parts, less each one's fitted part times the other's plain part.
        """
        L_max = int(L.max())
        pair = (self, other)
        # The pseudo-modes of a template, and the sky's modes that its fitted amount responds to.
        removed = [sky._template_modes(sky.weights, L_max) for sky in pair]
        fitted = [sky._template_modes(sky._amplitude, reach) for sky in pair]
        masked = [MapProduct(sky._amplitude, L_max, reach, sky.spin) for sky in pair]
        fitted_power = np.array([sum_over_m(template * fitted[1]) for template in fitted[0]])

        def fitted_times_plain(side: int, removed_at_L: Array) -> Array:
            total = np.zeros(reach + 1)
            for removed_modes, fitted_modes in zip(removed_at_L, fitted[side], strict=True):
                total += sum_over_m(masked[1 - side](removed_modes) * fitted_modes)
            return total

        change = np.zeros((L.size, reach + 1))
        for row, multipole in enumerate(L):
            first, second = (np.where(mode_degrees(L_max) == multipole, x, 0) for x in removed)
            if fitted_power.size:
                change[row] = np.tensordot(first @ second.T, fitted_power)
            if other is self:
                change[row] -= 2 * fitted_times_plain(0, first)
            else:
                change[row] -= fitted_times_plain(0, first) + fitted_times_plain(1, second)
        return change / (2 * L + 1)[:, None]

    def _white_pseudo_spectrum(self, L: Array) -> Array:
        """(L,) the pseudo-C_L of unit white noise: ⟨w² level⟩, less what the templates take."""
        L_max = int(L.max())
        removed = self._template_modes(self.weights, L_max)
        with_modes, with_each_other = self._template_noise(L_max)
        lost = np.sum(removed * (2 * with_modes - with_each_other @ removed), axis=0)
        return self.moment(2) - sum_over_m(lost)[L] / (2 * L + 1)

    def _mode_matrices(self, L_max: int) -> tuple[Array, Array]:
        """(real mode, real mode) the pseudo-modes' response to the sky's modes, and their
        covariance for unit white noise."""
        coupling = self._product_matrix(self.weights, L_max)
        if np.array_equal(self.weights, self._amplitude**2):
            noise = coupling.copy()
        else:
            noise = self._product_matrix(self._amplitude**2, L_max)
        removed = self._template_modes(self.weights, L_max)
        with_modes, with_each_other = self._template_noise(L_max)
        coupling -= removed.T @ removed
        half_lost = removed.T @ (with_modes - with_each_other @ removed / 2)
        noise -= half_lost + half_lost.T
        return coupling, noise

    def _folded(self, power: Array, white: Array, other: "CutSky") -> Array:
        """Windows (row, L = 1..L_top) on the theory's spectrum.

        Args:
            power: (row, L = 0..reach) the response to unit power at each L.
            white: (row,) the response to white noise at all L.
            other: The second sky of a cross spectrum.
        """
        reach = power.shape[1] - 1
        top = min(self.L_top, reach)
        windows = np.zeros((len(power), self.L_top))
        windows[:, :top] = power[:, 1 : top + 1]
        if self.level is not None:
            # Uneven noise has a monopole like its other modes, which no longer is a constant.
            windows[:, 0] += power[:, 0]

        # Above the theory's last multipole, the spectrum goes on from there with the shape of N0.
        beyond = np.arange(top + 1, reach + 1)
        slope = np.mean([self.red_noise, other.red_noise])
        falling = (top * (top + 1) / (beyond * (beyond + 1.0))) ** slope
        windows[:, top - 1] += power[:, top + 1 :] @ falling
        if self._white_beyond and other is self:
            windows[:, -1] += white - power.sum(axis=1)

        # The theory gives a potential's spectrum, and it was the gradient that was masked.
        L = np.arange(1, self.L_top + 1)
        return windows * (L * (L + 1)) ** ((self.spin + other.spin) / 2)

    def _responses(self, modes: Array, reach: int) -> Iterator[Array]:
        """Each combination of pseudo-modes as a combination of the sky's own real modes."""
        L_max = mode_limit(modes)
        masked = MapProduct(self._amplitude, L_max, reach, self.spin)
        removed = self._template_modes(self.weights, L_max)
        fitted = self._template_modes(self._amplitude, reach)
        return (masked(row) - (removed @ row) @ fitted for row in modes)

    def _white_covariance(self, modes: Array) -> Array:
        """(mode, real mode) the covariance of `modes` with every pseudo-mode, for white noise."""
        L_max = mode_limit(modes)
        times_variance = MapProduct(self._amplitude**2, L_max, L_max, self.spin)
        plain = np.array([times_variance(row) for row in modes])
        removed = self._template_modes(self.weights, L_max)
        with_modes, with_each_other = self._template_noise(L_max)
        along_templates = modes @ removed.T
        with_amounts = modes @ with_modes.T - along_templates @ with_each_other
        return plain - along_templates @ with_modes - with_amounts @ removed

    def _product_matrix(self, weights: Array, L_max: int) -> Array:
        """(real mode, real mode) ∫ weights Y Y'."""
        product = MapProduct(weights, L_max, L_max, self.spin)
        return np.array([product(row) for row in np.eye((L_max + 1) ** 2)])


class _Reconstructed(Protocol):
    """Velocity maps, as far as their sky depends on them."""

    @property
    def footprint(self) -> Array | None:
        """(pixel,) where they are valid, if they were reconstructed on a mask."""

    @property
    def templates(self) -> Array | None:
        """(template, pixel) that were fitted out of the galaxies."""


def skies(
    maps: _Reconstructed | None,
    weights: Array,
    band_limit: int | None,
    L_top: int,
    transverse: bool,
    removed: int = 0,
) -> tuple[CutSky, CutSky]:
    """The sky of the estimators and that of the galaxies. For the radial field they are one."""
    templates = None if maps is None else maps.templates
    galaxy_sky = CutSky(weights, band_limit, L_top, removed, templates=templates)
    if not transverse:
        return galaxy_sky, galaxy_sky
    gradient_was_masked = maps is not None and maps.footprint is not None
    return replace(galaxy_sky, red_noise=True, spin=int(gradient_was_masked)), galaxy_sky


def full_sky_modes(values: Array, band_limit: int | None, L_max: int) -> Array:
    """Real modes up to L_max of a complete RING map, exact if it has a band limit below 3 nside."""
    nside = nside_of(values)
    # Far below the pixel scale, modes that are left out of the fit do not leak into it.
    lmax = max(L_max, min(band_limit or 2 * nside, 3 * nside - 1, 8 * L_max + 400))
    centred = values - values.mean(dtype=float)
    return to_real(healpix_analysis(centred, lmax, ANALYSIS_ITERATIONS))[: (L_max + 1) ** 2]
