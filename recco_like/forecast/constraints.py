"""The signal-to-noise ratio and the Fisher errors of an experiment."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from tqdm import tqdm

from recco_like.errors import InputError, unknown_name
from recco_like.forecast import fisher, planck
from recco_like.likelihood.fit import check_f_sky
from recco_like.numerics import Array, diagonals, sandwich
from recco_like.parameters import Values
from recco_like.sky.harmonics import modes_of
from recco_like.theory.covariance.mean import names_flow
from recco_like.theory.covariance.pipeline import MAX_L, check_multipoles
from recco_like.theory.covariance.prediction import velocity_and_noise
from recco_like.theory.estimator import diagnostics
from recco_like.theory.estimator.principal import principal_components
from recco_like.theory.model import Model
from recco_like.theory.parts import galaxy_parameters

#: The steps of the numerical derivatives for the parameters of ΛCDM.
COSMOLOGICAL_STEPS = {"ombh2": 4e-4, "omch2": 2e-3, "H0": 1.0, "logA": 0.02, "ns": 0.01}

# Likewise for its extensions.
_EXTENSION_STEPS = {"mnu": 0.03, "nnu": 0.1, "w": 0.05, "wa": 0.1}

# A parameter without a prior gets one of this many steps, which matters only if the data say
# nothing of it, and keeps the Fisher matrix invertible.
_STEPS_WITHOUT_PRIOR = 1e4


@dataclass(frozen=True, eq=False)
class Constraints:
    """A covariance of parameters."""

    names: list[str]
    covariance: Array

    @property
    def errors(self) -> dict[str, float]:
        """The marginalised standard deviations."""
        return dict(zip(self.names, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))


class _Derivatives(NamedTuple):
    """Of the model, at the fiducial point."""

    covariance: Array  #: (parameter, L, direction, direction)
    mean: dict[int, Array]  #: (direction, real mode), by the number of each parameter that has one


class Forecast:
    """An experiment at its fiducial point, with (2L + 1) f_sky modes at each L.

    Matrices are over "directions": the combinations of the velocity maps that have unit noise,
    without any that are null, and then the galaxy maps in units of their shot noise.

    Attributes:
        L: The multipoles.
        counts: (L,) the number of modes at each.
        parameters: The names of those that are free.
        values: The fiducial value of every parameter.
        steps: The step of every parameter's numerical derivative.
    """

    def __init__(
        self,
        model: Model,
        L_min: int = 1,
        L_max: int = 60,
        f_sky: float = 1.0,
        parameters: Sequence[str] | None = None,
        galaxies: bool = False,
    ) -> None:
        check_multipoles(L_min, L_max)
        check_f_sky(f_sky)
        self.model = model
        self.fiducial = model.engine.fiducial
        self.galaxies = galaxies
        self.f_sky = f_sky
        self.L = np.arange(L_min, L_max + 1)
        self.counts = (2 * self.L + 1) * f_sky
        self.steps = COSMOLOGICAL_STEPS | _EXTENSION_STEPS
        for name, nuisance in self.fiducial.nuisances.items():
            self.steps[name] = nuisance.step
        self.parameters = list(dict.fromkeys(parameters or self._usual_parameters()))
        self._check_parameters()
        self.values = model.experiment.cosmology | self.fiducial.values
        self.values["logA"] = np.log(1e10 * model.experiment.As)
        self.prediction = model.predict(L_max)

    @property
    def takes_planck(self) -> bool:
        """Planck's prior is for ΛCDM, and would be far too tight with any extension free."""
        return _EXTENSION_STEPS.keys().isdisjoint(self.parameters)

    def components(self, fine_as_noise: bool = False) -> tuple[Array, Array]:
        """Signal-to-noise per mode (L, component), and the coefficients (L, component, estimator).

        The signal is all the velocity power; or, as in the paper, that of the bin averages, with
        the fine modes counted as noise and no cross term.
        """
        signal, noise = velocity_and_noise(self.prediction)
        if fine_as_noise:
            signal = self.prediction.signal
            noise = noise + self.prediction.noise.get("fine", 0)
        return principal_components(signal[self.L - 1], noise[self.L - 1], self.fiducial.directions)

    def total(self, fine_as_noise: bool = False) -> float:
        """The paper's total: the signal-to-noise ratio in power, summed over all modes."""
        ratios, _ = self.components(fine_as_noise)
        return float(self.counts @ ratios.sum(axis=1))

    def significance(self) -> float:
        """The velocity power's amplitude over its error, cosmic variance included.

        A mode whose signal is s times its noise measures 1 + s to a fraction √2, so it adds
        s² / 2(1 + s)² to the amplitude's Fisher information.
        """
        ratios, _ = self.components()
        return float(np.sqrt(self.counts / 2 @ np.sum((ratios / (1 + ratios)) ** 2, axis=1)))

    def constraints(self, with_planck: bool, spectra: str = "all") -> Constraints:
        """Errors with the default nuisance priors, from "all" spectra, or "vv", "gv" or "gg"."""
        precision = self._fisher_matrix(spectra) + self.prior_precision(with_planck)
        return Constraints(self.parameters, fisher.parameter_covariance(precision))

    def prior_precision(self, with_planck: bool) -> Array:
        """The priors' inverse covariance; a flat one counts with its variance."""
        precision = np.diag([self._prior_width(name) ** -2 for name in self.parameters])
        if with_planck and self.takes_planck:
            return precision + planck.precision(self.parameters)
        return precision

    def covariance(self, parameters: Values, model: Model | None = None) -> Array:
        """(L, direction, direction) at a point, of this model or of one with the same weights."""
        engine = (model or self.model).engine
        L_top = int(self.L[-1])
        prepared, values = engine.evaluate(L_top, self.galaxies, parameters)
        return self.reduced(engine.pipeline(L_top, self.galaxies).covariance(prepared, values))

    def mean(self, parameters: Values, model: Model | None = None) -> Array | None:
        """(direction, real mode) the maps' mean in the same way; None if they have none."""
        engine = (model or self.model).engine
        mean = engine.mean(int(self.L[-1]), self.galaxies, parameters)
        if mean is None:
            return None
        return self._directions @ mean

    def whitened(self, mean: Array, covariance: Array) -> Array:
        """A vector whose squared length is the χ² of a `mean`, given a `covariance`."""
        roots = np.linalg.cholesky(covariance / self.f_sky)
        parts = []
        for L, root in zip(self.L.tolist(), roots, strict=True):
            parts.append(np.linalg.solve(root, mean[:, modes_of(L)]).ravel())
        return np.concatenate(parts)

    def reduced(self, covariance: Array) -> Array:
        """(L, direction, direction) from a covariance (L = 1.., map, map)."""
        return sandwich(self._directions, covariance[self.L - 1])

    def cleaning_gain(self) -> Array:
        """(estimator,) N0 from cleaning after the reconstruction, over that from cleaning first."""
        return diagnostics.cleaning_after_reconstruction(self.fiducial.estimator, self.fiducial.sky)

    def n1_over_n0(self) -> Array:
        """(estimator,) the paper's estimate of N1 for the radial estimator, over N0."""
        L_top = min(MAX_L // 3, self.model.experiment.ell_max)
        prediction = self.model.engine.prediction(L_top, {})
        velocity, _ = velocity_and_noise(prediction)
        variance = (2 * prediction.L + 1) / (4 * np.pi) @ diagonals(velocity)
        return diagnostics.n1_bias(self.fiducial.estimator, variance) / np.diag(self.fiducial.n0)

    def _usual_parameters(self) -> list[str]:
        names = list(COSMOLOGICAL_STEPS)
        names += [name for name, nuisance in self.fiducial.nuisances.items() if nuisance.sampled]
        names.append("noise_scale")
        if self.galaxies:
            names += ["b_v", "b_g", "fNL"]
        return names

    def _check_parameters(self) -> None:
        for name in self.parameters:
            if name not in self.steps:
                raise InputError(unknown_name("forecast parameter", name, self.steps))
            if name in galaxy_parameters(self.model.experiment) and not self.galaxies:
                raise InputError(f"{name} enters only the galaxy spectra; add --galaxies")
        if self.L[0] > 1 and names_flow(self.parameters):
            raise InputError("a bulk_flow is a dipole, so it needs L_min = 1")

    def _fisher_matrix(self, spectra: str) -> Array:
        """That of the data alone."""
        covariance = self._fiducial_covariance
        derivatives = self._derivatives
        n_velocities = len(self.fiducial.directions)
        if spectra == "gv":
            return fisher.cross_fisher_matrix(
                covariance, derivatives.covariance, self.counts, n_velocities
            )
        choices = {"all": slice(None), "vv": slice(n_velocities), "gg": slice(n_velocities, None)}
        kept = choices[spectra]
        covariance = covariance[:, kept, kept]
        matrix = fisher.fisher_matrix(
            covariance, derivatives.covariance[..., kept, kept], self.counts
        )
        numbers = list(derivatives.mean)
        slopes = np.array([self.whitened(derivatives.mean[i][kept], covariance) for i in numbers])
        matrix[np.ix_(numbers, numbers)] += slopes @ slopes.T
        return matrix

    def _prior_width(self, name: str) -> float:
        nuisance = self.fiducial.nuisances.get(name)
        if nuisance is not None and nuisance.uniform is not None:
            return float(np.ptp(nuisance.uniform) / np.sqrt(12))
        if nuisance is not None and nuisance.gaussian is not None:
            return nuisance.gaussian
        return _STEPS_WITHOUT_PRIOR * self.steps[name]

    def _physical_range(self, name: str) -> tuple[float, float]:
        if name in self.fiducial.nuisances:
            return self.fiducial.nuisances[name].physical
        if name == "mnu":
            return 0, np.inf
        return -np.inf, np.inf

    @cached_property
    def _directions(self) -> Array:
        """(direction, map)."""
        if not self.galaxies:
            return self.fiducial.directions
        galaxies = np.diag(self.fiducial.sky.samples.shot_noise**-0.5)
        return block_diag(self.fiducial.directions, galaxies)

    @cached_property
    def _fiducial_covariance(self) -> Array:
        return self.covariance({})

    @cached_property
    def _derivatives(self) -> _Derivatives:
        """Central differences, or one-sided ones at the end of a parameter's range."""
        of_covariance = []
        of_mean = {}
        progress = tqdm(self.parameters, "Derivatives", disable=None, leave=False)
        for number, name in enumerate(progress):
            ends = self.values[name] + self.steps[name] * np.array([-1, 1])
            low, high = np.clip(ends, *self._physical_range(name))
            change = self.covariance({name: high}) - self.covariance({name: low})
            of_covariance.append(change / (high - low))
            below = self.mean({name: low})
            above = self.mean({name: high})
            if below is not None and above is not None:
                of_mean[number] = (above - below) / (high - low)
        return _Derivatives(np.array(of_covariance), of_mean)
