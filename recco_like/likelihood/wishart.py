"""The likelihood of groups of Gaussian modes that share a covariance."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.lapack import dpotrf, dtrtrs

from recco_like.errors import UnphysicalError
from recco_like.numerics import Array, diagonals, matrix_root, sandwich, transposed
from recco_like.sky.harmonics import modes_of

if TYPE_CHECKING:
    from recco_like.likelihood.fit import Request
    from recco_like.theory.covariance.pipeline import Pipeline


@dataclass(frozen=True, eq=False)
class Bands:
    """Groups of angular modes. The expected power of a band is windows @ C_L."""

    windows: Array  #: (band, L = 1..L_top)
    counts: Array  #: (band,) the number of independent modes, ν
    L: Array  #: (band,) the multipole that each band stands for

    @classmethod
    def of_multipoles(cls, L_min: int, L_max: int, f_sky: float = 1.0) -> "Bands":
        """One band for each L, with (2L + 1) f_sky modes."""
        L = np.arange(L_min, L_max + 1)
        return cls(windows=np.eye(L_max)[L - 1], counts=(2 * L + 1) * f_sky, L=L)

    def mixed(self, basis: Array) -> Array:
        """(band, column) from the theory's basis (L, column)."""
        return self.windows @ basis[: self.windows.shape[1]]


def multipole_power(modes: Array, L: Array) -> Array:
    """(L, map, map) the mean of a a^T over the real modes (map, mode) of each L."""
    powers = []
    for multipole in L:
        amplitudes = modes[:, modes_of(multipole)]
        powers.append(amplitudes @ amplitudes.T / (2 * multipole + 1))
    return np.array(powers)


@dataclass(frozen=True, eq=False)
class Mixing:
    """The expected power in bands, as sums of the theory's terms."""

    matrix: Array  #: (band, column)
    #: If the galaxies have windows of their own: their first map, and their matrices for g x v
    #: and for g x g.
    galaxies: tuple[int, Array, Array] | None = None

    def __call__(self, terms: Array) -> Array:
        """(band, map, map) from (column, map, map)."""
        power = (self.matrix @ terms.reshape(len(terms), -1)).reshape(-1, *terms.shape[1:])
        if self.galaxies is not None:
            first, cross, auto = self.galaxies
            v = slice(None, first)
            g = slice(first, None)
            power[:, g, v] = np.tensordot(cross, terms[:, g, v], 1)
            power[:, v, g] = transposed(power[:, g, v])
            power[:, g, g] = np.tensordot(auto, terms[:, g, g], 1)
        return power


@dataclass(frozen=True, eq=False)
class Mean:
    """The mean of map a is Σ_t m_ta P_t, with fixed patterns P and amplitudes m.

    The patterns are measured once, as if they were more maps: in front of the estimators and as
    those are, and again behind the galaxies. The power of the maps less any mean then follows from
    that one matrix, with no further harmonic transform.
    """

    columns: Array  #: (pattern,) the theory's terms that have m on their diagonals
    patterns: Array  #: (pattern, pixel) for the estimators
    for_galaxies: Array  #: the same for the galaxies, whose mask may act in another way
    n_estimators: int
    removed: Array | float = 0.0  #: the m that the data have already lost

    @classmethod
    def of(
        cls, pipeline: "Pipeline", request: "Request", patterns: Array, for_galaxies: Array
    ) -> "Mean":
        """The mean of a pipeline's terms. Asimov data are a power about their fiducial mean."""
        index = pipeline.fiducial.experiment.index
        removed: Array | float = 0.0
        if not request.origins:
            n_maps = len(index) if request.galaxies else index.n_velocities
            total, _ = pipeline.fiducial_terms
            removed = pipeline.mean_amplitudes(total)[:, :n_maps]
        return cls(
            columns=pipeline.mean_columns,
            patterns=patterns,
            for_galaxies=for_galaxies,
            n_estimators=index.n_velocities,
            removed=removed,
        )

    def of_both(self, terms: Array) -> Array:
        """(map, 2 pattern) the m that the data have yet to lose, for the two sets of patterns."""
        amplitudes = (diagonals(terms)[self.columns] - self.removed).T
        return block_diag(amplitudes[: self.n_estimators], amplitudes[self.n_estimators :])


class Wishart:
    """-2 ln L = Σ ν [tr(Ĉ C⁻¹) + ln det C] in the kept components, summed over the bands.

    That is the Gaussian density of ν independent modes with the covariance C, which depends on the
    modes only through their mean power Ĉ. Here Ĉ is that of the maps less their mean. ln det Ĉ
    never appears, so a band may have fewer modes than components.

    Args:
        bands: The groups of modes.
        basis: (L, column), which gives C_L from the theory's terms; or that with the windows in it.
        components: (band, component, map). A row of zeros stands for no component.
        power: The measured Ĉ (band, map, map), with the patterns of any `mean` among its maps.
        mean: The maps' mean, if the theory has one.
    """

    def __init__(
        self,
        bands: Bands,
        basis: Array | Mixing,
        components: Array,
        power: Array,
        mean: Mean | None = None,
    ) -> None:
        self.bands = bands
        self.components = components
        self.present = np.abs(components).max(axis=2) > 0  #: (band, component)
        self._mean = mean
        self._mixing = basis if isinstance(basis, Mixing) else Mixing(bands.mixed(basis))
        self._transposed = np.ascontiguousarray(transposed(components))
        self._absent = np.nonzero(~self.present)
        if mean is None:
            self.power = sandwich(components, power)  #: (band, component, component)
            roots = matrix_root(self.power)
        else:
            n_patterns = len(mean.columns)
            unit = np.eye(n_patterns)
            with_patterns = np.array([block_diag(unit, weights, unit) for weights in components])
            joint_power = sandwich(with_patterns, power)
            joint_roots = matrix_root(joint_power)
            maps = slice(n_patterns, -n_patterns)
            self.power = joint_power[:, maps, maps]
            roots = joint_roots[:, maps]
            self._pattern_roots = np.delete(joint_roots, maps, axis=1)
        self._roots = [np.asfortranarray(root) for root in roots]

    def roots(self, terms: Array) -> Any:
        """(band, component, n) matrices F with F F^T = Ĉ."""
        if self._mean is None:
            return self._roots
        return self._roots - self._roots_of_mean(self._mean, terms)

    def covariance(self, terms: Array) -> Array:
        """C (band, component, component) from the theory's terms (column, map, map).

        An absent component has unit variance and no data, and so adds nothing to ln L.
        """
        covariance = self.components @ self._mixing(terms) @ self._transposed
        band, component = self._absent
        covariance[band, component, component] = 1
        return covariance

    def expected_power(self, terms: Array) -> Array:
        """(band, component, component) the mean of `power`: C, plus the power of the maps' mean."""
        expected = self.components @ self._mixing(terms) @ self._transposed
        if self._mean is not None:
            roots = self._roots_of_mean(self._mean, terms)
            expected += roots @ transposed(roots)
        return expected

    def log_likelihood(self, terms: Array) -> float:
        """ln L, without the factors of 2π.

        With C = T T^T and Ĉ = F F^T, tr(Ĉ C⁻¹) = |T⁻¹ F|². So a band costs one Cholesky factor and
        one triangular solve, and the factor's diagonal also gives ln det C.
        """
        covariance = self.covariance(terms)
        traces = np.empty(len(covariance))
        for band, (matrix, root) in enumerate(zip(covariance, self.roots(terms), strict=True)):
            whitened = dtrtrs(cholesky_in_place(matrix), root, lower=True)[0].ravel("K")
            traces[band] = whitened @ whitened
        # Each matrix now holds its Cholesky factor.
        log_det = 2 * np.log(diagonals(covariance)).sum(axis=1)
        return finite(-0.5 * self.bands.counts @ (traces + log_det))

    def _roots_of_mean(self, mean: Mean, terms: Array) -> Array:
        return self.components @ mean.of_both(terms) @ self._pattern_roots


def cholesky_in_place(covariance: Array) -> Array:
    """The lower Cholesky factor, in the memory of the matrix; its upper triangle is left over."""
    factor, failed = dpotrf(covariance.T, lower=True, clean=False, overwrite_a=True)
    if failed:
        raise UnphysicalError("the covariance is not positive definite")
    return factor


def finite(log_likelihood: float) -> float:
    """A sampler would reject NaN without a word, so it is an error here."""
    if not np.isfinite(log_likelihood):
        raise FloatingPointError("the likelihood is not a finite number")
    return float(log_likelihood)
