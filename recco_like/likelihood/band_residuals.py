"""Compares the measured power of a set of components with one model's covariance."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from recco_like.errors import UnphysicalError
from recco_like.likelihood.goodness import (
    GoodnessOfFit,
    chi_squared_test,
    normal_deviates,
    simulated_test,
)
from recco_like.likelihood.panels import Panel, Series
from recco_like.numerics import Array, diagonals, sandwich

# The number of velocity components that get a panel.
_COMPONENTS_SHOWN = 4


class BandResiduals:
    """Residuals of the power Ĉ (band, component, component), for a model with the covariance C.

    In any basis in which C is the unit matrix, the modes of the different components are
    independent. The power of each is then an independent χ² of ν degrees of freedom, which
    `normal_deviates` turns into a unit Gaussian. Those are the residuals.

    Args:
        covariance: C, with unit variance for absent components.
        present: (band, component) which components each band has.
        counts: (band,) the number of modes, ν.
        n_velocities: How many of the components are of the velocity. The rest are of the galaxies.
    """

    def __init__(self, covariance: Array, present: Array, counts: Array, n_velocities: int) -> None:
        self._covariance = covariance
        self._present = present
        self._counts = counts
        self._v = slice(None, n_velocities)
        self._g = slice(n_velocities, None)
        self._n_velocities = n_velocities
        self._has_galaxies = covariance.shape[1] > n_velocities

        # This whitens the velocities and the galaxies apart, and leaves their correlation.
        self._separate = np.zeros_like(covariance)
        for block in (self._v, self._g):
            self._separate[:, block, block] = _whitening(covariance[:, block, block])
        self._correlation = sandwich(self._separate, covariance)
        self._joint = np.zeros_like(covariance)
        for band, kept in enumerate(present):
            correlation = self._correlation[band][np.ix_(kept, kept)]
            self._joint[band, kept] = (
                _sums_and_differences(correlation) @ self._separate[band, kept]
            )

    def residuals(self, power: Array) -> Array:
        """(residual,) one for each component of each band."""
        ratios = np.sum((self._joint @ power) * self._joint, axis=2)
        return normal_deviates(ratios, self._counts[:, None])[self._present]

    def goodness_of_fit(
        self, power: Array, simulated: Iterable[Array] | None, fitted: float
    ) -> GoodnessOfFit:
        """Of a measured power. If the bands are correlated, `simulated` powers calibrate it."""
        chi2 = self._chi_squared(power)
        if simulated is None:
            sizes = self._present.sum(axis=0)
            total = chi_squared_test(chi2[0], sizes.sum(), fitted)
            parts = [chi_squared_test(x, size) for x, size in zip(chi2[1:], sizes, strict=True)]
        else:
            drawn = np.transpose([self._chi_squared(sky) for sky in simulated])
            total = simulated_test(chi2[0], drawn[0], fitted)
            parts = [simulated_test(x, skies) for x, skies in zip(chi2[1:], drawn[1:], strict=True)]
        return replace(total, parts=dict(zip(self._labels(), parts, strict=True)))

    def panels(self, power: Array, L: Array) -> list[Panel]:
        """The leading velocity components; and with galaxies, their power and g x v."""
        measured = diagonals(power)
        expected = diagonals(self._covariance)
        panels = []
        for component in range(min(_COMPONENTS_SHOWN, self._n_velocities)):
            kept = self._present[:, component]
            series = _power_series(
                L[kept], measured[kept, component], expected[kept, component], self._counts[kept]
            )
            title = f"velocity component {component + 1}"
            panels.append(Panel(title, "$L$", "power over the noise", [series], True, True))
        if self._has_galaxies:
            whitened = sandwich(self._separate, power)
            panels += [self._galaxy_panel(whitened, L), self._cross_panel(whitened, L)]
        return panels

    def _chi_squared(self, power: Array) -> Array:
        """(1 + component,) of all the residuals, and then of each component's own power."""
        ratios = diagonals(power) / diagonals(self._covariance)
        deviates = np.where(self._present, normal_deviates(ratios, self._counts[:, None]), 0)
        return np.append(np.sum(self.residuals(power) ** 2), np.sum(deviates**2, axis=0))

    def _labels(self) -> list[str]:
        n_galaxies = self._present.shape[1] - self._n_velocities
        labels = [f"component {number + 1}" for number in range(self._n_velocities)]
        return labels + [f"galaxies {number + 1}" for number in range(n_galaxies)]

    def _galaxy_panel(self, whitened: Array, L: Array) -> Panel:
        sizes = self._present[:, self._g].sum(axis=1)
        kept = sizes > 0
        ratio = diagonals(whitened)[kept, self._g].sum(axis=1) / sizes[kept]
        series = _power_series(L[kept], ratio, np.ones_like(ratio), (self._counts * sizes)[kept])
        return Panel("galaxies, all bins", "$L$", "power over the model's", [series], log_x=True)

    def _cross_panel(self, whitened: Array, L: Array) -> Panel:
        """The measured correlation of all pairs (g, v), projected on the model's, X.

        With the unit matrix U = X / |X|, the projection tr(U^T X̂) has the mean |X|, and by Wick's
        theorem the variance (1 + |U^T X|²) / ν.
        """
        model = self._correlation[:, self._g, self._v]
        strength = np.linalg.norm(model, axis=(1, 2))
        kept = strength > 0
        unit = model[kept] / strength[kept, None, None]
        variance = 1 + np.linalg.norm(np.swapaxes(unit, 1, 2) @ model[kept], axis=(1, 2)) ** 2
        series = Series(
            label="data",
            x=L[kept],
            data=np.sum(unit * whitened[kept][:, self._g, self._v], axis=(1, 2)),
            errors=np.sqrt(variance / self._counts[kept]),
            model=strength[kept],
        )
        y_label = "correlation, added in quadrature"
        return Panel("galaxies × velocity, all pairs", "$L$", y_label, [series], log_x=True)


def _power_series(L: Array, measured: Array, expected: Array, counts: Array) -> Series:
    return Series(
        label="data",
        x=L,
        data=measured,
        errors=expected * np.sqrt(2 / counts),
        model=expected,
        deviates=normal_deviates(measured / expected, counts),
    )


def _whitening(covariance: Array) -> Array:
    """W with W C W^T = 1, for one matrix or a stack."""
    try:
        return np.linalg.inv(np.linalg.cholesky(covariance))
    except np.linalg.LinAlgError:
        raise UnphysicalError("the covariance is not positive definite") from None


def _sums_and_differences(correlation: Array) -> Array:
    """A whitening whose components are the sums and the differences of correlated pairs.

    Their powers are 1 + r and 1 - r times those of the pair, so they test g x v, which the power
    of each field alone does not. A slight tilt of the diagonal orders components that have no
    partner, whose basis would otherwise be left to rounding errors.
    """
    tilt = np.diag(np.linspace(0, 0.01, len(correlation)))
    rotation = np.linalg.eigh(correlation + tilt)[1].T
    return _whitening(sandwich(rotation, correlation)) @ rotation
