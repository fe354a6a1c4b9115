"""Data with a Gaussian distribution and a fixed covariance: band powers, stacks and P(k)."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from recco_like.errors import InputError
from recco_like.likelihood.fit import Fit, Theory
from recco_like.likelihood.goodness import GoodnessOfFit, PValueOptions, chi_squared_test
from recco_like.likelihood.wishart import finite
from recco_like.numerics import Array, outer_products


class Gaussian:
    """Measured values (row,) with a fixed covariance (row, row).

    If that was estimated from `n_simulations`, the likelihood is the multivariate t of Sellentin
    & Heavens 2016 (arXiv:1511.05969), which marginalises over the true covariance.
    """

    def __init__(self, values: Array, covariance: Array, n_simulations: int | None = None) -> None:
        if n_simulations is not None and n_simulations < values.size + 3:
            raise InputError(
                f"n_simulations is {n_simulations}, too few to estimate the covariance of "
                f"{values.size} band powers; use more simulations or tighter cuts"
            )
        variance = np.diag(covariance)
        if not np.isfinite(covariance).all() or (variance <= 0).any():
            raise InputError("the covariance has entries that are not finite, or not positive")
        self.values = values
        self.errors = np.sqrt(variance)  #: (row,)
        self.n_simulations = n_simulations
        # The rows differ by many orders of magnitude, so it is their correlation that is factored.
        correlation = covariance / outer_products(self.errors)
        if not np.allclose(correlation, correlation.T, atol=1e-6):
            raise InputError("the covariance is not symmetric")
        try:
            self._factor = np.asfortranarray(np.linalg.cholesky(correlation))
        except np.linalg.LinAlgError:
            raise InputError("the covariance is not positive definite") from None

    def residuals(self, model: Array) -> Array:
        """(row,) whitened, so that their squares sum to χ²."""
        pulls = (self.values - model) / self.errors
        return solve_triangular(self._factor, pulls, lower=True, check_finite=False)

    def chi_squared(self, model: Array) -> float:
        """(data - model) C⁻¹ (data - model)."""
        residuals = self.residuals(model)
        return float(residuals @ residuals)

    def log_likelihood(self, model: Array) -> float:
        """ln L, which is zero for a perfect fit."""
        chi2 = self.chi_squared(model)
        if self.n_simulations is None:
            return finite(-chi2 / 2)
        return finite(-self.n_simulations / 2 * np.log1p(chi2 / (self.n_simulations - 1)))

    def test(self, model: Array, fitted: float = 0.0) -> GoodnessOfFit:
        """The goodness of a model's fit, after so many parameters were `fitted`."""
        chi2 = self.chi_squared(model)
        return chi_squared_test(chi2, self.values.size, fitted, self.n_simulations)

    def only(self, rows: Array) -> "Gaussian":
        """The distribution of some of the rows, whatever the others are."""
        factor = self._factor[rows] * self.errors[rows, None]
        return Gaussian(self.values[rows], factor @ factor.T, self.n_simulations)


class GaussianFit(Fit[Theory]):
    """A fit in which only the mean depends on the parameters. A subclass gives the `prediction`."""

    gaussian: Gaussian

    @property
    def data(self) -> Array:
        """(row,)."""
        return self.gaussian.values

    def residuals(self, theory: Theory) -> Array:
        """See `Fit`. `FastSampler` learns from them."""
        return self.gaussian.residuals(self.prediction(theory))

    def log_likelihood(self, theory: Theory) -> float:
        """-χ² / 2, or its counterpart for a covariance from simulations."""
        return self.gaussian.log_likelihood(self.prediction(theory))

    def goodness_of_fit(self, theory: Theory, calibration: PValueOptions) -> GoodnessOfFit:
        """See `Fit`. Its parts are the `groups`."""
        model = self.prediction(theory)
        parts = {}
        for label, rows in self.groups().items():
            parts[label] = self._marginals[label].test(model[rows])
        return replace(self.gaussian.test(model, calibration.fitted), parts=parts)

    def groups(self) -> dict[str, Array]:
        """The rows of each part of the data that deserves a χ² of its own, by its name."""
        return {}

    @cached_property
    def _marginals(self) -> dict[str, Gaussian]:
        return {label: self.gaussian.only(rows) for label, rows in self.groups().items()}
