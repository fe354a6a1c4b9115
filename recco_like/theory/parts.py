"""The replaceable parts that an experiment's flat keys stand for, and their parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from recco_like.errors import InputError, unknown_name
from recco_like.parameters import Parameter, Role
from recco_like.plugins import load_class
from recco_like.theory.config.experiment import COSMOLOGICAL, Experiment
from recco_like.theory.covariance.counts import OwnMotion
from recco_like.theory.covariance.galaxies import GalaxyClustering, ShotNoise
from recco_like.theory.covariance.mean import BulkFlow, MeanTerm
from recco_like.theory.covariance.noise import Calibration, GaussianNoise, Lensing, OtherVelocity
from recco_like.theory.covariance.non_gaussian import SCALES, Foregrounds, MomentumNoise
from recco_like.theory.covariance.term import CovarianceTerm
from recco_like.theory.covariance.velocity import IndependentSignals, VelocityPower
from recco_like.theory.halos.gas import (
    MAX_ELECTRON_A,
    EjectedGas,
    GasModel,
    RealSpaceGas,
    gas_class,
)
from recco_like.theory.projection.signals import GROWTH_SCALE, LinearSignal
from recco_like.theory.spectra.halo_model import halo_classes, occupation_parameters
from recco_like.theory.surveys import SURVEYS, GalaxySurvey

_OURS: tuple[type[CovarianceTerm], ...] = (
    *(VelocityPower, GaussianNoise, Calibration, Lensing, OtherVelocity, MomentumNoise),
    *(Foregrounds, IndependentSignals, GalaxyClustering, ShotNoise, OwnMotion, BulkFlow),
)


@dataclass(frozen=True, eq=False)
class Parts:
    """The classes that make up a model."""

    experiment: Experiment
    gas: GasModel
    survey: type[GalaxySurvey]
    noise: tuple[type[CovarianceTerm], ...]  #: the terms that `noise_terms` chooses among
    means: tuple[type[CovarianceTerm], ...]  #: users'
    signals: tuple[LinearSignal, ...]
    parameters: dict[str, Parameter]  #: the union of what the parts declare

    @classmethod
    def of(cls, experiment: Experiment, vary_noise: bool = False) -> "Parts":
        """Imports any classes of the user's that the experiment names."""
        gas, survey = gas_class(experiment.gas_model)(), SURVEYS[experiment.survey]
        own = _users_terms(experiment)
        signals = tuple(one() for one in own if issubclass(one, LinearSignal))
        means = [one for one in own if issubclass(one, MeanTerm)]
        noise: list[type[CovarianceTerm]] = [GaussianNoise, Calibration, Lensing, OtherVelocity]
        if experiment.non_gaussian:
            noise += [MomentumNoise, Foregrounds]
        if any(signal.independent for signal in signals):
            noise.append(IndependentSignals)
        noise += [one for one in own if issubclass(one, CovarianceTerm) and one not in means]
        hod, pressure = halo_classes(experiment)
        declared = [
            _reshaping(_gas_family(experiment), Role.GAS),
            _reshaping(_gas(experiment, gas), Role.GAS),
            _reshaping(survey.parameters(experiment), Role.REDSHIFTS),
            _reshaping(occupation_parameters(experiment), Role.OCCUPATION),
            _reshaping(hod.parameters, Role.OCCUPATION),
            _reshaping(pressure.parameters, Role.FOREGROUND_SOURCE),
        ]
        terms: list[Any] = [VelocityPower, *noise, *_galaxy_terms(experiment), *means]
        declared += [term.declare(experiment) for term in terms]
        if not experiment.non_gaussian:
            declared.append(Foregrounds.declare(experiment))
        declared += [BulkFlow.parameters, {"growth_scale": replace(GROWTH_SCALE, role=Role.GROWTH)}]
        for signal in signals:
            declared.append(
                {p: replace(x, reshapes_kernel=False) for p, x in signal.parameters.items()}
            )
        parameters: dict[str, Parameter] = {}
        for table in declared:
            if twice := table.keys() & {*parameters, *COSMOLOGICAL}:
                raise InputError(f"a class of your own: the parameter name '{min(twice)}' is taken")
            parameters |= table
        for name in SCALES.values() if vary_noise else ():
            parameters[name] = replace(parameters[name], reshapes_kernel=True)
        parameters = {name: _by_spelling(name, x) for name, x in parameters.items()}  # TRANSITIONAL
        return cls(experiment, gas, survey, tuple(noise), tuple(means), signals, parameters)

    @cached_property
    def in_structure(self) -> tuple[str, ...]:
        """The parameters that change the linear fields, and so belong to the slow stage."""
        return ("growth_scale", *(name for signal in self.signals for name in signal.parameters))

    @property
    def in_stack(self) -> set[str]:
        """The parameters that the stacked kSZ signal depends on."""
        galaxies = occupation_parameters(self.experiment) | self.survey.parameters(self.experiment)
        galaxies |= halo_classes(self.experiment)[0].parameters
        return {"electron_A", "growth_scale", *self.gas.parameters, *galaxies}

    def checked(self, noise_terms: Sequence[str] | None) -> tuple[str, ...]:
        """The option `noise_terms`, validated; None selects all."""
        names = [term.name for term in self.noise]
        names[1:1] = ["fine", "cross"]
        if not isinstance(noise_terms, list | tuple | None):
            raise InputError(f"noise_terms must be a list drawn from {', '.join(names)}")
        for term in noise_terms or ():
            if term not in names:
                raise InputError(f"noise_terms: {unknown_name('term', term, names)}")
        return tuple(name for name in names if noise_terms is None or name in noise_terms)

    def terms(
        self, noise_terms: Sequence[str], galaxies: bool, flow: bool = False
    ) -> list[type[CovarianceTerm]]:
        """The one list that is summed."""
        terms: list[Any] = [
            VelocityPower,
            *(term for term in self.noise if term.name in noise_terms),
        ]
        if galaxies:
            terms += _galaxy_terms(self.experiment)
        return [*terms, *self.means, BulkFlow] if flow else [*terms, *self.means]

    def idle(self, summed: Sequence[str], vary_noise: bool) -> set[str]:
        """The parameters that do nothing when only the terms with these names are summed."""
        every = (*self.noise, *_galaxy_terms(self.experiment))
        unused = [term for term in every if term.name not in summed]
        hod, pressure = halo_classes(self.experiment)
        idle = {name for term in unused for name in term.declare(self.experiment)}
        if self.experiment.field == "transverse" and not vary_noise:
            idle |= {"electron_A", *self.gas.parameters}
        if Foregrounds.name not in summed:
            idle |= Foregrounds.declare(self.experiment).keys()
            idle |= pressure.parameters.keys()
        if vary_noise:
            idle -= {*SCALES.values(), *pressure.parameters}
        if "tsz" not in self.experiment.foregrounds:
            idle |= pressure.parameters.keys()
        if self.experiment.linear_bias is not None:
            idle |= hod.parameters.keys()
        if isinstance(self.gas, RealSpaceGas):
            idle.add("electron_A")
        return idle


def nuisances(experiment: Experiment) -> dict[str, Parameter]:
    """Every nuisance parameter of this experiment."""
    return Parts.of(experiment).parameters


def galaxy_parameters(experiment: Experiment) -> set[str]:
    """The nuisances that enter only the spectra that involve galaxies."""
    return {name for term in _galaxy_terms(experiment) for name in term.declare(experiment)}


def _reshaping(table: dict[str, Parameter], role: Role) -> dict[str, Parameter]:
    """The parameters of a part that shapes the kernel K. Those without a role get the part's."""
    declared = {}
    for name, parameter in table.items():
        if parameter.role is Role.OTHER:
            declared[name] = replace(parameter, reshapes_kernel=True, role=role)
        else:
            declared[name] = replace(parameter, reshapes_kernel=True)
    return declared


def _by_spelling(name: str, parameter: Parameter) -> Parameter:  # TRANSITIONAL
    """Until every declaring file sets its own roles."""
    roles = {
        "b_v": Role.VELOCITY_BIAS,
        "b_g": Role.GALAXY_BIAS,
        "calibration": Role.CHANNEL_GAIN,
        "velocity_damping": Role.VELOCITY_DAMPING,
        "fNL": Role.FNL,
        "shot_noise_scale": Role.SHOT_NOISE,
        "nz_shift": Role.REDSHIFTS,
        "nz_stretch": Role.REDSHIFTS,
    }
    counts = ("b_phi_p", "magnification_slope", "evolution_bias", "own_speed")
    roles |= dict.fromkeys(counts, Role.NUMBER_COUNTS)
    stem = name.rstrip("0123456789").removesuffix("_").removesuffix("_knot")
    if stem not in roles:
        return parameter
    parameter = replace(parameter, role=roles[stem])
    if stem == name or parameter.knot is not None:
        return parameter
    number = int(name.rpartition("_")[2])
    if stem == "calibration":
        return replace(parameter, bin=None, channels=(number,))
    return replace(parameter, bin=number)


def _galaxy_terms(experiment: Experiment) -> list[type[CovarianceTerm]]:
    terms: list[type[CovarianceTerm]] = [GalaxyClustering, ShotNoise]
    return [*terms, OwnMotion] if experiment.relativistic else terms


def _users_terms(experiment: Experiment) -> list[Any]:
    """The classes of `covariance_terms`."""
    taken, found = {"", "fine", "cross", *(term.name for term in _OURS)}, []
    for path in experiment.covariance_terms:
        found.append(term := load_class("covariance_terms", path, CovarianceTerm, LinearSignal))
        if issubclass(term, CovarianceTerm):
            if getattr(term, "name", "") in taken:
                raise InputError(f"covariance_terms: '{path}' needs a `name` of its own")
            taken.add(term.name)
    return found


def _gas_family(experiment: Experiment) -> dict[str, Parameter]:
    """`electron_A` is sampled where it is the only freedom of gas that the estimator sees."""
    A = experiment.electron_A
    free = experiment.field == "radial" and experiment.gas_model == "battaglia"
    prior = (0.0, max(3.0, A)) if free else None
    return {"electron_A": Parameter(A, 0.1, "A_e", uniform=prior, physical=(0, MAX_ELECTRON_A))}


def _gas(experiment: Experiment, gas: GasModel) -> dict[str, Parameter]:
    """The gas model's parameters; those that are keys too start from the key."""
    table = dict(gas.parameters)
    for name in table.keys() & EjectedGas.parameters.keys():
        if experiment.changed(name):
            table[name] = table[name].about(getattr(experiment, name))
    return table if experiment.field == "radial" else {p: x.fixed() for p, x in table.items()}
