"""Signal-to-noise and Fisher errors of an experiment."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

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

#: Steps of the numerical derivatives.
COSMOLOGICAL_STEPS = {"ombh2": 4e-4, "omch2": 2e-3, "H0": 1.0, "logA": 0.02, "ns": 0.01}
_OTHER_STEPS = {"mnu": 0.03, "nnu": 0.1, "w": 0.05, "wa": 0.1}


@dataclass(frozen=True, eq=False)
class Constraints:
    """A parameter covariance."""

    names: list[str]
    covariance: Array

    @property
    def errors(self) -> dict[str, float]:
        """Marginalised standard deviations."""
        return dict(zip(self.names, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))


class Forecast:
    """An experiment at its fiducial point, with (2L + 1) f_sky modes at each L."""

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
        nuisances = self.fiducial.nuisances
        self.steps = COSMOLOGICAL_STEPS | _OTHER_STEPS | {p: n.step for p, n in nuisances.items()}
        default = [*COSMOLOGICAL_STEPS, *(p for p, n in nuisances.items() if n.sampled)]
        default += ["noise_scale", "b_v", "b_g", "fNL"] if galaxies else ["noise_scale"]
        self.parameters = list(dict.fromkeys(parameters or default))
        for name in self.parameters:
            if name not in self.steps:
                raise InputError(unknown_name("forecast parameter", name, self.steps))
            if name in galaxy_parameters(model.experiment) and not galaxies:
                raise InputError(f"{name} enters only the galaxy spectra; add --galaxies")
        if L_min > 1 and names_flow(self.parameters):
            raise InputError("a bulk_flow is a dipole, so it needs L_min = 1")
        experiment = model.experiment
        self.values = (
            experiment.cosmology | {"logA": np.log(1e10 * experiment.As)} | self.fiducial.values
        )
        self.prediction = model.predict(L_max)

    @property
    def takes_planck(self) -> bool:
        """Planck's prior is for ΛCDM, and would be far too tight with any extension free."""
        return not _OTHER_STEPS.keys() & set(self.parameters)

    def components(self, fine_as_noise: bool = False) -> tuple[Array, Array]:
        """Signal-to-noise per mode (L, component), and the coefficients (L, component, estimator).

        The signal is all the velocity power; or, as in the paper, that of the bin averages, with
        the fine modes counted as noise and no cross term.
        """
        signal, noise = velocity_and_noise(self.prediction)
        if fine_as_noise:
            signal, noise = self.prediction.signal, noise + self.prediction.noise.get("fine", 0)
        return principal_components(signal[self.L - 1], noise[self.L - 1], self.fiducial.directions)

    def total(self, fine_as_noise: bool = False) -> float:
        """The paper's total: the signal-to-noise ratio in power, summed over all modes."""
        return float(self.counts @ self.components(fine_as_noise)[0].sum(axis=1))

    def significance(self) -> float:
        """The velocity power's amplitude over its error, cosmic variance included."""
        ratio = self.components()[0]
        return float(np.sqrt(self.counts / 2 @ np.sum((ratio / (1 + ratio)) ** 2, axis=1)))

    def constraints(self, with_planck: bool, spectra: str = "all") -> Constraints:
        """Errors with the default nuisance priors, from "all" spectra, or "vv", "gv" or "gg"."""
        covariance, derivatives, slopes = self._whitened
        n = len(self.fiducial.directions)
        if spectra == "gv":
            matrix = fisher.cross_fisher_matrix(covariance, derivatives, self.counts, n)
        else:
            keep = {"all": slice(None), "vv": slice(n), "gg": slice(n, None)}[spectra]
            own = covariance[:, keep, keep]
            matrix = fisher.fisher_matrix(own, derivatives[..., keep, keep], self.counts)
            white = np.array([self.whitened(one[keep], own) for one in slopes.values()])
            matrix[np.ix_([*slopes], [*slopes])] += white @ white.T
        matrix = matrix + self.prior_precision(with_planck)
        return Constraints(self.parameters, fisher.parameter_covariance(matrix))

    def prior_precision(self, with_planck: bool) -> Array:
        """The priors' inverse covariance; a flat one counts with its variance."""
        matrix = np.diag([self._prior_width(name) ** -2 for name in self.parameters])
        if with_planck and self.takes_planck:
            return matrix + planck.precision(self.parameters)
        return matrix

    def covariance(self, parameters: Values, model: Model | None = None) -> Array:
        """(L, direction, direction) at a point, of this model or of one with the same weights."""
        model, L_top = model or self.model, int(self.L[-1])
        point = model.engine.evaluate(L_top, self.galaxies, parameters)
        return self.reduced(model.engine.pipeline(L_top, self.galaxies).covariance(*point))

    def mean(self, parameters: Values, model: Model | None = None) -> Array | None:
        """(direction, real mode) the maps' mean in the same way; None if they have none."""
        mean = (model or self.model).engine.mean(int(self.L[-1]), self.galaxies, parameters)
        return None if mean is None else self._directions @ mean

    def whitened(self, mean: Array, covariance: Array) -> Array:
        """A vector whose squared length is the χ² of a `mean`, given a `covariance`."""
        roots = zip(self.L.tolist(), np.linalg.cholesky(covariance / self.f_sky), strict=True)
        return np.hstack([np.linalg.solve(root, mean[:, modes_of(L)]).ravel() for L, root in roots])

    def reduced(self, covariance: Array) -> Array:
        """The fitted L of a covariance from L = 1, without the null directions."""
        return sandwich(self._directions, covariance[self.L - 1])

    def cleaning_gain(self) -> Array:
        """(estimator,) N0 from cleaning after the reconstruction, over that from cleaning first."""
        return diagnostics.cleaning_after_reconstruction(self.fiducial.estimator, self.fiducial.sky)

    def n1_over_n0(self) -> Array:
        """(estimator,) the paper's estimate of N1 for the radial estimator, over N0."""
        wide = self.model.engine.prediction(min(MAX_L // 3, self.model.experiment.ell_max), {})
        variance = (2 * wide.L + 1) / (4 * np.pi) @ diagonals(velocity_and_noise(wide)[0])
        return diagnostics.n1_bias(self.fiducial.estimator, variance) / np.diag(self.fiducial.n0)

    def _prior_width(self, name: str) -> float:
        """With no prior, a width so large that it matters only if the data say nothing."""
        nuisance = self.fiducial.nuisances.get(name)
        if nuisance is not None and nuisance.uniform is not None:
            return float(np.ptp(nuisance.uniform) / np.sqrt(12))
        return (nuisance and nuisance.gaussian) or 1e4 * self.steps[name]

    @cached_property
    def _directions(self) -> Array:
        galaxies = np.diag(self.fiducial.sky.samples.shot_noise**-0.5)
        directions = self.fiducial.directions
        return block_diag(directions, galaxies) if self.galaxies else directions

    @cached_property
    def _whitened(self) -> tuple[Array, Array, dict[int, Array]]:
        """The covariance, its derivatives, and those of the mean by the parameter's index."""
        derivatives, slopes = [], {}
        for i, name in enumerate(tqdm(self.parameters, "Derivatives", disable=None, leave=False)):
            nuisance = self.fiducial.nuisances.get(name)
            allowed = nuisance.physical if nuisance else (0 if name == "mnu" else -np.inf, np.inf)
            ends = np.clip(self.values[name] + self.steps[name] * np.array([-1, 1]), *allowed)
            low, high = (self.covariance({name: x}) for x in ends)
            derivatives.append((high - low) / (ends[1] - ends[0]))
            below, above = (self.mean({name: x}) for x in ends)
            if below is not None and above is not None:
                slopes[i] = (above - below) / (ends[1] - ends[0])
        return self.covariance({}), np.array(derivatives), slopes
