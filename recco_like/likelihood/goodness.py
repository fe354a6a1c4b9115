"""Goodness of fit: how often data that were drawn from the model would fit it worse."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from recco_like.numerics import Array

# The smallest probability that is told from zero. It stands for a departure of 37σ.
_RAREST = 1e-300


@dataclass(frozen=True)
class GoodnessOfFit:
    """A χ², and the probability that the model's own data would have a larger one.

    Attributes:
        chi2: The sum of the squares of the likelihood's `residuals`.
        dof: The number of degrees of freedom, which is the χ² that the right model has on average.
            It is the number of residuals, less the parameters that were fitted to them. On a cut
            sky, where neighbouring multipoles are correlated, it is the mean over simulations. A
            covariance from n simulations raises the average χ² by (n - 1) / (n - dof - 2).
        p_value: The probability of a larger χ². It is uniform from 0 to 1 if the model is right.
        parts: The same for each component, spectrum or sample alone, by its name. These allow
            for no fitted parameter, and they need not be independent.
        simulations: The number of skies behind the p-value, or 0 if its distribution is known.
    """

    chi2: float
    dof: float
    p_value: float
    parts: Mapping[str, "GoodnessOfFit"] = field(default_factory=dict, repr=False)
    simulations: int = 0

    def __str__(self) -> str:
        summary = f"p = {self.p_value:.3g}, for χ² = {self.chi2:.1f} with {self.dof:.4g} degrees"
        if self.simulations:
            return f"{summary} of freedom, from {self.simulations} simulations"
        return f"{summary} of freedom"


@dataclass(frozen=True)
class PValueOptions:
    """How a χ² is turned into a p-value."""

    simulations: int = 200  #: the number of skies that are drawn, if the sky is cut
    seed: int = 0  #: of those skies
    #: How far fitting has lowered χ² on average: one for each parameter that the data constrain.
    fitted: float = 0.0


def chi_squared_test(
    chi2: float, size: int, fitted: float = 0.0, covariance_skies: int | None = None
) -> GoodnessOfFit:
    """The test of a sum of squares of `size` independent Gaussians of unit variance.

    A covariance that was estimated from `covariance_skies` simulations is itself noisy, which
    raises χ² and widens its distribution. It then follows Hotelling's T², which is a scaled F.
    """
    # As many parameters as data leave nothing to test, and a χ² of nearly zero.
    dof = max(float(size - fitted), 0.1)
    if covariance_skies is None:
        return GoodnessOfFit(float(chi2), dof, float(special.chdtrc(dof, chi2)))
    # Fitting leaves `dof` directions, and it is in those that the covariance is estimated.
    spare = covariance_skies - dof
    ratio = chi2 * spare / (dof * (covariance_skies - 1))
    return GoodnessOfFit(float(chi2), dof, float(special.fdtrc(dof, spare, ratio)))


def simulated_test(chi2: float, simulated: Array, fitted: float = 0.0) -> GoodnessOfFit:
    """The test of a χ² against those of simulations (sky,), to which nothing was fitted.

    The data count as one more sky, so the p-value is never zero.
    """
    expected = simulated - fitted
    p_value = (1 + np.count_nonzero(expected >= chi2)) / (1 + simulated.size)
    return GoodnessOfFit(
        chi2=float(chi2),
        dof=float(expected.mean()),
        p_value=float(p_value),
        simulations=simulated.size,
    )


def normal_deviates(ratio: Array, counts: Array) -> Array:
    """The unit Gaussians that are as rare as these ratios of measured to expected power.

    The power of ν Gaussian modes is a χ² of ν degrees of freedom, over ν. That is very skewed at
    low L: the three modes of L = 1 exceed three times their mean in 3% of skies, where a Gaussian
    of the same variance does so in 0.7%. Matching the probabilities removes the skew.
    """
    chi2 = counts * ratio
    below = np.maximum(special.chdtr(counts, chi2), _RAREST)
    above = np.maximum(special.chdtrc(counts, chi2), _RAREST)
    return np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
