"""The cosmology of a recommended input: its values, its prior and its Boltzmann code."""

from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np

from recco_like.constants import SPEED_OF_LIGHT
from recco_like.errors import InputError
from recco_like.forecast import planck
from recco_like.recommend.choices import Choices
from recco_like.recommend.patches import Patch
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.config.schema import COSMOLOGICAL
from recco_like.theory.cosmology import camb_solver

_LABELS = {
    "ombh2": r"\Omega_\mathrm{b} h^2",
    "omch2": r"\Omega_\mathrm{c} h^2",
    "H0": "H_0",
    "logA": r"\log(10^{10} A_\mathrm{s})",
    "ns": r"n_\mathrm{s}",
}

# A sampled parameter's flat prior reaches this many of Planck's errors to each side.
_PRIOR_REACH = 10


def common_values(
    patches: Sequence[Patch],
    experiments: Sequence[Experiment],
    given: Mapping[str, Any],
    choices: Choices,
) -> dict[str, float]:
    """The one cosmology of the fit: a simulation's own, or else that of the experiments.

    Args:
        patches: The data.
        experiments: Theirs.
        given: The cosmological parameters of `--set`, which go before all others.
        choices: Receives what was chosen.
    """
    checked = Experiment.load(**given).cosmology
    candidates = [_of_patch(*pair) for pair in zip(patches, experiments, strict=True)]
    values = {}
    disputed = []
    for name in COSMOLOGICAL:
        distinct = sorted({candidate[name] for candidate in candidates})
        if name in given:
            values[name] = checked[name]
        elif len(distinct) == 1:
            values[name] = distinct[0]
        else:
            values[name] = float(f"{np.mean(distinct):.6g}")
            disputed.append(f"{name} ({', '.join(f'{value:g}' for value in distinct)})")
    if disputed:
        choices.doubt(
            f"The patches have different cosmologies: {'; '.join(disputed)}. The fit takes the "
            "mean of each; choose another with --set."
        )
    return values


def fixed_cosmology(
    values: Mapping[str, float], simulated: bool, given: Mapping[str, Any], choices: Choices
) -> dict[str, Any]:
    """Cobaya's `params` for a cosmology that is not sampled."""
    origin = "the simulated sky's" if simulated else "the experiment's"
    if given:
        origin += f", with your {', '.join(given)}"
    choices.add(f"The cosmology is fixed at {origin}; --cosmology frees it.")
    return dict(values)


def sampled_cosmology(
    values: Mapping[str, float], simulated: bool, given: Mapping[str, Any], choices: Choices
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Cobaya's `params` for a free ΛCDM, and the likelihood that is its prior."""
    sampled = sorted(given.keys() & {*planck.MEANS, "As"})
    if sampled:
        raise InputError(f"--cosmology samples {sampled[0]}, so --set cannot fix it; give only one")
    means = dict(planck.MEANS)
    centre = ""
    if simulated:
        true = {**values, "logA": float(np.log(1e10 * values["As"]))}
        means = {name: true[name] for name in planck.MEANS}
        centre = ", centred on the simulated sky"
    choices.add(
        f"{', '.join(means)} are free, with Planck 2018 as a prior{centre}. That prior is for "
        f"ΛCDM: replace it if you free any of {', '.join(planck.FIXED)}."
    )
    extensions = planck.extensions_among(values)
    if extensions:
        settings = ", ".join(f"{name} = {values[name]:g}" for name in extensions)
        choices.doubt(
            f"Planck's prior is for ΛCDM, but this fit has {settings}, with which Planck would "
            "give other values; replace the likelihood `planck`."
        )

    params: dict[str, Any] = {name: value for name, value in values.items() if name != "As"}
    errors = np.sqrt(np.diag(planck.COVARIANCE))
    for (name, mean), error in zip(means.items(), errors, strict=True):
        params[name] = {
            "prior": {
                "min": _rounded(mean - _PRIOR_REACH * error, 4),
                "max": _rounded(mean + _PRIOR_REACH * error, 4),
            },
            "ref": mean,
            "proposal": _rounded(error, 4),
            "latex": _LABELS[name],
        }
    params["As"] = {"value": "lambda logA: 1e-10 * np.exp(logA)", "derived": False}
    prior = {
        "class": "gaussian",
        "input_params": list(means),
        "mean": list(means.values()),
        "cov": [[_rounded(entry, 6) for entry in row] for row in planck.COVARIANCE],
    }
    return params, prior


def solver_block(values: Mapping[str, float], sampled: bool, choices: Choices) -> dict[str, Any]:
    """The theory that gives the linear power."""
    is_lambda = values["w"] == -1 and values["wa"] == 0
    if sampled and is_lambda and find_spec("emu_pk"):
        choices.add("FastCosmology stands in for CAMB, since every step needs a new cosmology.")
        return {"recco_like.FastCosmology": None}
    if values["wa"] != 0:
        # CAMB's default fluid cannot cross w = -1.
        return {"camb": {"extra_args": {"dark_energy_model": "ppf"}}}
    return {"camb": None}


def _of_patch(patch: Patch, experiment: Experiment) -> dict[str, float]:
    """The true cosmology of simulated data, or else the one that the filters assumed."""
    truth = patch.record.truth or {}
    values = {name: truth.get(name, value) for name, value in experiment.cosmology.items()}
    if "cosmomc_theta" in truth:
        inputs = {name: value for name, value in values.items() if name != "H0"}
        solved = camb_solver.solve(inputs | {"cosmomc_theta": truth["cosmomc_theta"]})
        values["H0"] = _rounded(solved.hubble_constant * SPEED_OF_LIGHT, 6)
    return values


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
