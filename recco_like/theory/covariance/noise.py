"""The Gaussian noise of the estimators, and other fields that they mistake for velocity."""

import math
from dataclasses import replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import ClassVar

import numpy as np

from recco_like.numerics import Array, outer_products
from recco_like.parameters import Parameter, Role, Values
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.covariance.term import CovarianceTerm, EstimatorState

_CALIBRATION_SCALE = 10.0


def calibration_power(L: Array) -> Array:
    """C_L ∝ exp(-L²/100) of a calibration field with unit variance (arXiv:2111.11526, III E)."""
    every = np.arange(20 * _CALIBRATION_SCALE)
    variance = np.sum((2 * every + 1) * np.exp(-((every / _CALIBRATION_SCALE) ** 2))) / (4 * np.pi)
    return np.exp(-((L / _CALIBRATION_SCALE) ** 2)) / variance


class GaussianNoise(CovarianceTerm):
    """N0 of `Estimator.noise`: white for the radial velocity, and ∝ 1 / L(L+1) for Υ."""

    name = "n0"
    parameters: ClassVar = {
        "noise_scale": Parameter(1.0, 0.005, "A_N", physical=(1e-12, math.inf), role=Role.NOISE)
    }

    @classmethod
    def declare(cls, experiment: Experiment) -> dict[str, Parameter]:
        """The scale of all of it, and of its block for each channel and each pair of them."""
        like = replace(cls.parameters["noise_scale"], gaussian=0.1)
        pairs = combinations_with_replacement(range(len(experiment.channels or ())), 2)
        table = {
            f"noise_scale_{c}_{d}": replace(like, latex=f"A_N^{{({c},{d})}}", channels=(c, d))
            for c, d in pairs
        }
        return cls.parameters | table

    def basis(self, L: Array) -> Array:
        """See `CovarianceTerm`."""
        return 1 / self.fiducial.coupling.gradient_power(L)[:, None]

    def matrices(self, prepared: EstimatorState, values: Values) -> Array:
        """See `CovarianceTerm`."""
        n0, experiment = values["noise_scale"] * prepared.n0[None], self.fiducial.experiment
        if experiment.channels is None:
            return n0
        every = range(experiment.n_channels)
        scales = [[values[f"noise_scale_{min(c, d)}_{max(c, d)}"] for d in every] for c in every]
        return n0 * np.kron(scales, np.ones((experiment.n_bins, experiment.n_bins)))


class Calibration(CovarianceTerm):
    """A calibration error c turns the galaxies into (1 + c)(1 + δ) - 1.

        C_L = cal_variance C_L^cc r_L r_Lᵀ

    For a galaxy map r is one. For an estimator it is the response to c, through C^Tg.
    """

    name = "cal"

    @classmethod
    def declare(cls, experiment: Experiment) -> dict[str, Parameter]:
        """The variance of c."""
        level, label = experiment.cal_variance, r"\sigma^2_c"
        return {
            "cal_variance": Parameter(
                level,
                0.1 * level or 1e-5,
                label,
                physical=(0, math.inf),
                role=Role.GALAXY_CALIBRATION,
            )
        }

    def basis(self, L: Array) -> Array:
        """C^cc falls too steeply to interpolate, so only r rᵀ is."""
        return calibration_power(L)[:, None] * self.layout.interpolation[:, : len(self._products)]

    def matrices(self, prepared: EstimatorState, values: Values) -> Array:
        """See `CovarianceTerm`."""
        return values["cal_variance"] * self._products

    @cached_property
    def _products(self) -> Array:
        layout = self.layout
        needed = (calibration_power(layout.L) > 1e-14) @ np.abs(layout.interpolation) > 0
        response = np.ones((needed.sum(), layout.n_maps))
        at_nodes = self.fiducial.contamination(layout.nodes[needed].tolist())
        for row, one in zip(response, at_nodes, strict=True):
            row[: one.calibration.size] = one.calibration
        return outer_products(response)


class Lensing(CovarianceTerm):
    """The primary CMB at L, lensed by the surveyed matter. It stays at its fiducial value."""

    name = "lensing"

    def matrices(self, prepared: EstimatorState, values: Values) -> Array:
        """See `CovarianceTerm`."""
        return self._fixed

    @cached_property
    def _fixed(self) -> Array:
        at_nodes = self.fiducial.contamination(self.layout.nodes.tolist())
        return np.array([getattr(one, self.name) for one in at_nodes])


class OtherVelocity(Lensing):
    """The response to the velocity component that is not the target; likewise fixed."""

    name = "other_velocity"
