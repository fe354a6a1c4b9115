"""The nuisance parameters of an experiment: values, priors, labels and physical ranges."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from recco_like.config.experiment import COSMOLOGICAL, Experiment
from recco_like.errors import InputError, UnphysicalError, unknown_name
from recco_like.numerics import Array

#: The gas tables reach this value of `electron_A`.
MAX_ELECTRON_A = 10.0

#: Cosmological inputs that take the place of H0 or As.
ALTERNATIVES = {"logA": "As", "cosmomc_theta": "H0"}


@dataclass(frozen=True)
class Nuisance:
    """A parameter is sampled by default if it has a prior, and is otherwise held at `fiducial`."""

    fiducial: float
    step: float  #: a typical error, for proposals and numerical derivatives
    latex: str
    reshapes_kernel: bool = False  #: or else it only scales terms of the covariance
    uniform: tuple[float, float] | None = None
    gaussian: float | None = None  #: standard deviation about the fiducial value
    physical: tuple[float, float] = (-math.inf, math.inf)

    @property
    def sampled(self) -> bool:
        """Whether it has a default prior."""
        return self.uniform is not None or self.gaussian is not None


def nuisances(experiment: Experiment) -> dict[str, Nuisance]:
    """Every nuisance parameter of this experiment."""
    gas_prior = (0.0, max(3.0, experiment.electron_A)) if experiment.field == "radial" else None
    table = {
        "electron_A": Nuisance(
            experiment.electron_A, 0.1, "A_e", True, gas_prior, physical=(0, MAX_ELECTRON_A)
        )
    }
    if experiment.survey == "photoz":
        sigma = experiment.photoz_sigma0
        table["photoz_sigma0"] = Nuisance(
            sigma, 0.002, r"\sigma_0", True, (0.0, max(0.1, 2 * sigma)), physical=(0, 0.5)
        )
        table["photoz_bias"] = Nuisance(
            experiment.photoz_bias, 0.002, "b_z", True, gaussian=0.003, physical=(-0.5, 0.5)
        )
    else:
        free = experiment.survey == "tomographic"
        for i in range(experiment.n_samples):
            table[f"nz_shift_{i}"] = Nuisance(
                0.0, 0.005, rf"\Delta z_{{{i}}}", True, gaussian=0.01 if free else None
            )
            table[f"nz_stretch_{i}"] = Nuisance(
                1.0, 0.02, f"s_{{z,{i}}}", True, None, 0.05 if free else None, (1e-3, math.inf)
            )
    table["b_v"] = Nuisance(1.0, 0.02, "b_v")
    for i in range(experiment.n_bins):
        table[f"b_v_{i}"] = Nuisance(1.0, 0.1, f"b_{{v,{i}}}", experiment.survey == "single")
    table["noise_scale"] = Nuisance(1.0, 0.005, "A_N", physical=(1e-12, math.inf))
    table["cal_variance"] = Nuisance(
        experiment.cal_variance,
        0.1 * experiment.cal_variance or 1e-5,
        r"\sigma^2_c",
        physical=(0, math.inf),
    )
    table["fNL"] = Nuisance(0.0, 2.0, r"f_{\rm NL}")
    table["b_g"] = Nuisance(1.0, 0.005, "b_g")
    table |= {f"b_g_{i}": Nuisance(1.0, 0.02, f"b_{{g,{i}}}") for i in range(experiment.n_samples)}
    return table


def is_galaxy_parameter(name: str) -> bool:
    """Whether this nuisance enters only the spectra that involve galaxies."""
    return name == "fNL" or name.startswith("b_g")


def check_physical(table: Mapping[str, Nuisance], values: Mapping[str, float]) -> None:
    """Raises `UnphysicalError` if a value lies outside its parameter's range."""
    for name, value in values.items():
        low, high = table[name].physical
        if not low <= value <= high:
            raise UnphysicalError(f"{name} = {value} is outside its range, {low:g} to {high:g}")


def split_parameters(
    experiment: Experiment, given: Mapping[str, float]
) -> tuple[dict[str, float], dict[str, float]]:
    """Complete cosmological and nuisance parameters; those not given are fiducial."""
    table = nuisances(experiment)
    cosmology = experiment.cosmology
    values = {name: nuisance.fiducial for name, nuisance in table.items()}
    for name, value in given.items():
        if not isinstance(value, int | float | np.number) or not math.isfinite(value):
            raise InputError(f"{name} must be a finite number, not {value!r}")
        if ALTERNATIVES.get(name) in given:
            raise InputError(f"give {name} or {ALTERNATIVES[name]}, not both")
        if name in table:
            values[name] = float(value)
        elif name == "logA":
            cosmology["As"] = 1e-10 * math.exp(value)
        elif name in COSMOLOGICAL or name in ALTERNATIVES:
            cosmology.pop(ALTERNATIVES.get(name, name))
            cosmology[name] = float(value)
        elif name == "omk":
            if value:
                raise InputError("omk: the model is for a flat universe only")
        else:
            known = [*COSMOLOGICAL, *ALTERNATIVES, *table]
            raise InputError(unknown_name("parameter for this experiment,", name, known))
    check_physical(table, values)
    return cosmology, values


def per_index(values: Mapping[str, float], stem: str, count: int) -> Array:
    """The values of stem_0, stem_1, ..."""
    return np.array([values[f"{stem}_{i}"] for i in range(count)])
