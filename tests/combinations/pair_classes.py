"""A user's classes, as docs/extending.md describes them. Each matters at ℓ of about 100."""

from typing import ClassVar

import numpy as np

from recco_like import CovarianceTerm, GasModel, LinearSignal, Parameter


class SmoothGas(GasModel):
    parameters: ClassVar = {"gas_width": Parameter(3.0, step=0.3, latex="w_g", uniform=(0, 10))}

    def profile(self, halos, k, bound, values):
        return bound * np.exp(-0.5 * (k * values["gas_width"]) ** 2)


class RedNoise(CovarianceTerm):
    name = "red_noise"
    parameters: ClassVar = {"red_level": Parameter(0.1, step=0.05, latex="A_r", uniform=(0, 5))}

    def basis(self, L):
        return (5 / L[:, None]) ** 2

    def matrices(self, prepared, values):
        return values["red_level"] * prepared.n0[None]


class Isocurvature(LinearSignal):
    parameters: ClassVar = {"A_cip": Parameter(5.0, step=0.3, latex="A", uniform=(-50, 50))}

    def galaxies(self, modes, values):
        return -values["A_cip"] * (0.16 + 0.2 * modes.z)
