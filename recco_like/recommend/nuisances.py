"""Which nuisance parameters a fit frees, where their knots lie, and which the patches share."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from recco_like.parameters import Parameter, Role, with_role
from recco_like.recommend.choices import Choices, as_yaml
from recco_like.recommend.patches import Patch
from recco_like.theory.config import records
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.config.schema import GAS_KEYS

#: The ends of the flat priors of parameters that are fixed by default, and that a fit must free.
PRIORS = {
    "fNL": (-500, 500),
    "b_v": (0, 10),
    "b_g": (0.2, 5),
    "noise_scale": (0.3, 3),
    "shot_noise_scale": (0.1, 4),
    "sigma_v": (0, 1000),
}

_MOST_KNOTS = 4

# The knots span at least this much in redshift.
_LEAST_SPAN = 0.1

# Two patches have the same galaxies if the ends of their redshifts agree to this share of 1 + z.
_SAME_REDSHIFTS = 0.05


def flat_prior(name: str) -> dict[str, Any]:
    """One of the `PRIORS`, in Cobaya's form."""
    low, high = PRIORS[name]
    return {"prior": {"min": low, "max": high}}


def why_biases_differ(experiments: Sequence[Experiment]) -> str | None:
    """Why the patches cannot have one velocity bias; None if they can."""
    if len({experiment.field for experiment in experiments}) > 1:
        return "they measure different velocities"
    ends = np.log1p([_redshift_range(experiment) for experiment in experiments])
    if np.ptp(ends, axis=0).max() > _SAME_REDSHIFTS:
        return "their galaxies lie at different redshifts"
    gas_keys = set()
    for experiment in experiments[1:]:
        differences = records.differing_keys(experiments[0].record(), experiment.record())
        gas_keys |= differences.keys() & GAS_KEYS
    if gas_keys:
        return (
            f"b_v is relative to each one's gas, and they differ in {', '.join(sorted(gas_keys))}; "
            "give them one gas with --set"
        )
    return None


def common_knots(experiments: Sequence[Experiment]) -> list[float] | None:
    """The knots for those of some patches that have none; None if one bin is all they have."""
    existing = {experiment.knots for experiment in experiments if experiment.knots is not None}
    if len(existing) == 1:
        return list(existing.pop())
    count = min(max(experiment.n_bins for experiment in experiments), _MOST_KNOTS)
    if count == 1:
        return None
    ends = np.array([_redshift_range(experiment) for experiment in experiments])
    low = ends.min()
    high = max(ends.max(), low + _LEAST_SPAN)
    return (np.geomspace(1 + low, 1 + high, count) - 1).round(3).tolist()


def knot_keys(
    patch: Patch,
    experiment: Experiment,
    knots: list[float] | None,
    settled: Collection[str],
    choices: Choices,
) -> dict[str, Any]:
    """The keys that let the nuisances vary with redshift, apart from those that are `settled`."""
    keys: dict[str, Any] = {}
    if experiment.knots is None and knots is not None and "knots" not in settled:
        keys["knots"] = knots
        choices.add(
            f"knots: {as_yaml(knots)}, since the nuisances may change with redshift.", patch.name
        )
    has_knots = experiment.knots is not None or "knots" in keys
    is_open = not experiment.galaxy_knots and "galaxy_knots" not in settled
    if "gg" in patch.spectra and has_knots and is_open:
        keys["galaxy_knots"] = True
        choices.add("galaxy_knots: true, since g x g measures the galaxies' bias.", patch.name)
    return keys


def shared_names(tables: Sequence[Mapping[str, Parameter]], share_bias: bool) -> list[str]:
    """The parameters that describe the universe, if every patch declares them alike."""
    names = []
    for name, parameter in tables[0].items():
        is_bias = parameter.role is Role.VELOCITY_BIAS and parameter.scope != "bin"
        is_common = parameter.role.common_to_patches or (is_bias and share_bias)
        if is_common and all(table.get(name) == parameter for table in tables):
            names.append(name)
    return names


def changed_priors(
    patch: Patch,
    experiment: Experiment,
    table: Mapping[str, Parameter],
    one_bias: bool,
    choices: Choices,
) -> dict[str, Any]:
    """The parameters whose defaults will not do, each with its prior or with its fixed value.

    Args:
        patch: The data.
        experiment: As it is fitted.
        table: Its parameters.
        one_bias: Whether the velocity bias is one number, even if the experiment has knots.
        choices: Receives each change.
    """
    params: dict[str, Any] = {}

    def free(name: str, reason: str) -> None:
        params[name] = flat_prior(name)
        low, high = PRIORS[name]
        choices.add(f"{name} is free from {low} to {high}, since {reason}.", patch.name)

    def fix(names: Sequence[str], reason: str) -> None:
        sampled = [name for name in names if table[name].sampled]
        for name in sampled:
            params[name] = table[name].fiducial
        if sampled:
            choices.add(f"Fixed, since {reason}: {', '.join(sampled)}.", patch.name)

    fix(with_role(table, Role.GAS), "the velocity bias allows for any gas")
    if experiment.knots is None or one_bias:
        free("b_v", "the gas is not known")
        # Knots that the data cannot tell apart would add to v x v, and so lower their mean.
        fix(with_role(table, Role.VELOCITY_BIAS, scope="knot"), "bands in k sum over redshift")
    if patch.in_k and experiment.channels is not None:
        knots = with_role(table, Role.FOREGROUND_AMPLITUDE, scope="knot")
        fix(knots, "bands in k see only their sum, which each channel's amplitudes hold")

    if "vv" not in patch.spectra:
        fix(with_role(table, Role.NOISE), "only v x v sees N0")
    elif experiment.channels is None:
        free("noise_scale", "v x v measures N0 better than it can be predicted")

    if "gg" not in patch.spectra:
        unseen = with_role(table, Role.SHOT_NOISE) + with_role(
            table, Role.GALAXY_BIAS, scope="knot"
        )
        fix(unseen, "only g x g can measure them")
    elif not experiment.galaxy_knots:
        free("b_g", "g x g measures it")
        free("shot_noise_scale", "galaxies are not Poisson")

    if experiment.has_thin_bins and not table["sigma_v"].sampled:
        free("sigma_v", "thin bins see the galaxies' random velocities")
    return params


def note_unfitted_truth(
    patch: Patch, table: Mapping[str, Parameter], sampled: Collection[str], choices: Choices
) -> None:
    """Warns of each true value of a simulation that the fit cannot reach."""
    # The velocity bias stands in for the gas.
    covered = {table[name].role for name in sampled} | {Role.GAS}
    for name, value in (patch.record.truth or {}).items():
        parameter = table.get(name)
        if parameter is None or value == parameter.fiducial or name in sampled:
            continue
        if parameter.role not in covered:
            choices.doubt(
                f"the simulated sky has {name} = {value:g}, but the fit holds it at "
                f"{parameter.fiducial:g}; give it a prior or that value in `params`.",
                patch.name,
            )


def _redshift_range(experiment: Experiment) -> tuple[float, float]:
    """The ends of the bins; or for ready-made samples, their lowest and highest mean redshift."""
    if not experiment.survey_kind.separate_samples:
        return experiment.z_min, experiment.z_max
    z, densities = experiment.distribution
    means = np.trapezoid(densities * z, z)
    return means.min(), means.max()
