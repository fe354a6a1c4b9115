"""Where a fit ends up when the sky is not what it assumes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from recco_like.errors import InputError, UnphysicalError
from recco_like.forecast import fisher, planck
from recco_like.forecast.forecast import Constraints, Forecast
from recco_like.numerics import Array, matrix_root, sandwich, serial_blas, transposed
from recco_like.theory.config import records
from recco_like.theory.config.experiment import COSMOLOGICAL, Experiment
from recco_like.theory.covariance.non_gaussian import SCALES
from recco_like.theory.model import Model, with_sky

#: Flat priors that are wide, but keep a fit among sensible universes.
WIDE_PRIORS = {
    **{"ombh2": (0.015, 0.03), "omch2": (0.06, 0.2), "H0": (55, 85), "logA": (0, 5)},
    **{"ns": (0.3, 1.6), "mnu": (0, 1), "nnu": (2, 5), "w": (-2, -0.4), "wa": (-2, 0.4)},
}

# Derivatives are taken over this share of a parameter's step.
_DERIVATIVE_STEP = 0.02
_MOST_EVALUATIONS = 100

# The fit stops when a step gains less than this share of χ² + _FLOOR. Without the floor, it would
# creep along degenerate valleys for gains of a millionth.
_TOLERANCE, _FLOOR = 1e-4, 100.0

# The solver's first trust region is as large as its starting point, which is so many steps.
_START = 5.0


@dataclass(frozen=True, eq=False)
class BestFit:
    """The fit to a sky without scatter."""

    values: dict[str, float]
    truth: dict[str, float]  #: the fiducial value, where the sky has no such parameter
    constraints: Constraints  #: at the best fit
    chi_squared: float  #: -2 ln L above that of the true sky, without the priors
    at_bounds: list[str]
    converged: bool

    @property
    def shifts(self) -> dict[str, float]:
        """The best fit less the truth, in marginalised errors."""
        errors = self.constraints.errors
        return {p: (value - self.truth[p]) / errors[p] for p, value in self.values.items()}


def true_sky(model: Model, changes: Mapping[str, Any]) -> tuple[Model, dict[str, float]]:
    """The model of another sky, seen with this model's weights; and its parameters.

    `changes` are keys of the experiment, or parameters of the experiment that those make.
    """
    keys = {
        k: v for k, v in changes.items() if k in Experiment.model_fields and k not in COSMOLOGICAL
    }
    if key := min(keys.keys() & records.ANALYSIS_KEYS, default=None):
        raise InputError(f"--truth: {key} is a choice of the analysis, not of the sky; use --set")
    idle = records.idle_keys(model.experiment.model_dump() | keys)
    if key := min(keys.keys() & idle.keys(), default=None):
        raise InputError(f"--truth: {key} has no effect, because {idle[key]}")
    truth = with_sky(model, Experiment.load(model.experiment, **keys)) if keys else model
    parameters = {name: value for name, value in changes.items() if name not in keys}
    truth.engine.complete(parameters)
    if (scales := changes.keys() & SCALES.values()) and not truth.experiment.non_gaussian:
        raise InputError(f"--truth: {min(scales)} has no effect without non_gaussian=true")
    return truth, parameters


def fit_sky(
    forecast: Forecast, truth: Model, parameters: Mapping[str, float], with_planck: bool = False
) -> BestFit:
    """`best_fit` to the sky of `true_sky`."""
    cosmology, values = truth.engine.complete(parameters)
    known = cosmology | values | {"logA": np.log(1e10 * cosmology["As"])}
    true, mean = forecast.covariance(parameters, truth), forecast.mean(parameters, truth)
    return best_fit(forecast, true, known, with_planck, mean)


@serial_blas()
def best_fit(
    forecast: Forecast,
    true: Array,
    truth: Mapping[str, float],
    with_planck: bool = False,
    mean: Array | None = None,
) -> BestFit:
    """Minimises χ² plus the priors' part, where, with μ the eigenvalues of C_true⁻¹ C,

        χ² = Σ_L ν_L Σ (1/μ - 1 + ln μ) + the χ² of the means' difference

    Args:
        forecast: The fit's model, multipoles and free parameters.
        true: (L, map, map) from `Forecast.covariance`.
        truth: The sky's values of any parameters. Planck's prior is centred on them.
        with_planck: Whether to add that prior.
        mean: The sky's, from `Forecast.mean`.
    """
    names = forecast.parameters
    truth = {name: truth.get(name, forecast.values[name]) for name in names}
    misfit = _Misfit(forecast, true, truth, with_planck, mean)
    low, high = misfit.bounds
    found = least_squares(
        misfit.or_infinite,
        np.full(len(names), _START),
        misfit.jacobian,
        (low, high),
        ftol=_TOLERANCE,
        xtol=1e-6,
        max_nfev=_MOST_EVALUATIONS,
    )
    data = found.jac[: -2 * len(names) - 1] / misfit.steps
    precision = data.T @ data + forecast.prior_precision(with_planck)
    gaps = np.minimum(found.x - low, high - found.x)
    return BestFit(
        values=misfit.point(found.x),
        truth=truth,
        constraints=Constraints(names, fisher.parameter_covariance(precision)),
        chi_squared=float(np.sum(found.fun[: len(data)] ** 2)),
        at_bounds=[p for p, gap in zip(names, gaps, strict=True) if gap < _DERIVATIVE_STEP],
        converged=bool(found.success),
    )


class _Misfit:
    """Residuals whose squares sum to χ², the priors' part and _FLOOR. x counts steps."""

    def __init__(
        self,
        forecast: Forecast,
        true: Array,
        truth: Mapping[str, float],
        with_planck: bool,
        mean: Array | None,
    ) -> None:
        self._mean = mean
        self._forecast, self._names = forecast, forecast.parameters
        self._fiducial, self.steps, self._truth = (
            np.array([table[name] for name in self._names])
            for table in (forecast.values, forecast.steps, truth)
        )
        ends = np.transpose([bounds(forecast, name) for name in self._names])
        self.bounds = _START + (ends - self._fiducial) / self.steps
        self._whitening = np.linalg.inv(np.linalg.cholesky(true))
        nuisances = forecast.fiducial.nuisances
        widths = [getattr(nuisances.get(name), "gaussian", None) for name in self._names]
        self._widths = np.array([width or np.inf for width in widths])
        prior = planck.precision(self._names) * (with_planck and forecast.takes_planck)
        self._planck = matrix_root(prior).T
        self._size = self(np.full(self.steps.size, _START)).size

    def point(self, x: Array) -> dict[str, float]:
        values = self._fiducial + self.steps * (x - _START)
        return dict(zip(self._names, values.tolist(), strict=True))

    def __call__(self, x: Array) -> Array:
        point = self.point(x)
        covariance, mean = self._forecast.covariance(point), self._forecast.mean(point)
        mu, vectors = np.linalg.eigh(sandwich(self._whitening, covariance))
        if mu.min() <= 0:
            raise UnphysicalError("the covariance is not positive")
        each = np.maximum(np.log(mu) - (mu - 1) / mu, 0) * self._forecast.counts[:, None]
        root = (vectors * (np.sign(mu - 1) * np.sqrt(each))[:, None]) @ transposed(vectors)
        rows, columns = np.triu_indices(mu.shape[1])
        data = root[:, rows, columns] * np.where(rows == columns, 1, np.sqrt(2))
        if mean is not None or self._mean is not None:
            left = (0 if mean is None else mean) - (0 if self._mean is None else self._mean)
            data = np.append(data, self._forecast.whitened(np.asarray(left), covariance))
        values = np.array(list(point.values()))
        priors = ((values - self._fiducial) / self._widths, self._planck @ (values - self._truth))
        return np.concatenate([data.ravel(), *priors, [_FLOOR**0.5]])

    def or_infinite(self, x: Array) -> Array:
        """The solver then tries a shorter step."""
        try:
            return self(x)
        except UnphysicalError:
            return np.full(self._size, np.inf)

    def jacobian(self, x: Array) -> Array:
        centre, columns = self(x), np.empty((x.size, self._size))
        # The fastest parameters come first, so that they reuse the slower stages.
        known = self._forecast.fiducial.nuisances
        for i in np.argsort([known[p].reshapes_kernel if p in known else 2 for p in self._names]):
            step = _DERIVATIVE_STEP * (1 if x[i] + _DERIVATIVE_STEP < self.bounds[1, i] else -1)
            columns[i] = (self(x + step * (np.arange(x.size) == i)) - centre) / step
        return columns.T


def bounds(forecast: Forecast, name: str) -> tuple[float, float]:
    """The ends of a parameter's prior."""
    if name in WIDE_PRIORS:
        low, high = WIDE_PRIORS[name]
        return min(low, forecast.values[name]), max(high, forecast.values[name])
    nuisance = forecast.fiducial.nuisances[name]
    return nuisance.uniform or nuisance.physical
