"""The model's covariance at one parameter point, term by term."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from recco_like.errors import InputError
from recco_like.numerics import Array, sandwich, transposed

#: R counts as singular above this condition number: its inverse would amplify the model's own
#: numerical errors to order one.
MAX_CONDITION = 1e4


@dataclass(frozen=True, eq=False)
class Prediction:
    """Angular spectra of the estimators, with c = 1. A positive velocity recedes."""

    L: Array  #: 1 to L_max
    z_edges: Array  #: (bin + 1,) in observed redshift
    velocity: Array  #: (L, bin, bin) C^vv of the top-hat bins
    response: Array  #: (L, estimator, bin) ΓR
    noise: dict[str, Array]  #: the chosen noise terms, each (L, estimator, estimator)
    chi: Array  #: (χ,) in Mpc
    kernel: Array  #: (estimator, χ) K, per Mpc
    _fiducial_response: Array = field(repr=False)
    _make_galaxies: Callable[[], tuple[Array, Array]] = field(repr=False)

    @cached_property
    def signal(self) -> Array:
        """(L, estimator, estimator) response @ velocity @ response^T."""
        return sandwich(self.response, self.velocity)

    @cached_property
    def total(self) -> Array:
        """(L, estimator, estimator) the signal plus every noise term."""
        return sum(self.noise.values(), self.signal)

    @property
    def galaxy(self) -> Array:
        """(L, sample, sample) linear C^gg, with shot noise and the calibration field."""
        return self._galaxies[0]

    @property
    def galaxy_velocity(self) -> Array:
        """(L, sample, estimator) C^{g v̂}."""
        return self._galaxies[1]

    def debiased(self) -> "Prediction":
        """The prediction for maps that were multiplied by the inverse of the fiducial R."""
        condition = np.linalg.cond(self._fiducial_response)
        if not condition < MAX_CONDITION:
            raise InputError(
                f"R is singular: its condition number is {condition:.3g}, above {MAX_CONDITION:g}; "
                "use fewer bins, or principal components, which need no inverse"
            )
        inverse = np.linalg.inv(self._fiducial_response)
        return replace(
            self,
            response=inverse @ self.response,
            noise={name: sandwich(inverse, term) for name, term in self.noise.items()},
            kernel=inverse @ self.kernel,
            _fiducial_response=np.eye(len(inverse)),
            _make_galaxies=lambda: (self.galaxy, self.galaxy_velocity @ inverse.T),
        )

    @cached_property
    def _galaxies(self) -> tuple[Array, Array]:
        return self._make_galaxies()


def joint_covariance(prediction: Prediction) -> Array:
    """(L, map, map) of the estimators followed by the galaxy samples."""
    cross = prediction.galaxy_velocity
    return np.block([[prediction.total, transposed(cross)], [cross, prediction.galaxy]])


def velocity_and_noise(prediction: Prediction) -> tuple[Array, Array]:
    """All the velocity power, K C K^T, and the noise that has nothing to do with it."""
    terms = (prediction.noise[name] for name in ("fine", "cross") if name in prediction.noise)
    velocity = sum(terms, prediction.signal)
    return velocity, prediction.total - velocity
