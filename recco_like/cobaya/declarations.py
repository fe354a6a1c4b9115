"""An experiment's parameters in Cobaya's form.

Cobaya resumes a chain only if every declaration is unchanged, down to its label. So an experiment
that release 49b7039 could describe declares exactly what it did then, and its newer parameters
are taken on request.
"""

import fnmatch
import inspect
import re
from collections.abc import Collection, Mapping
from itertools import combinations
from typing import Any

from cobaya.input import merge_params_info
from cobaya.output import Output

from recco_like.errors import InputError, unknown_name
from recco_like.parameters import Parameter
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.covariance.summaries import derived_parameters
from recco_like.theory.parts import nuisances

_ON_REQUEST = (
    *("hod_", "photoz_outliers", "pressure_scale", "cib_scale"),
    *("b_phi_p", "magnification_slope", "response_"),
)


def derived_labels(experiment: Experiment) -> dict[str, str]:
    """The derived parameters."""
    return {name: x.latex for name, x in derived_parameters(experiment).items()}


def full_names(experiment: Experiment, prefix: str, shared: Any) -> dict[str, str]:
    """The name in the input of each parameter, derived ones too."""
    table, patterns = nuisances(experiment), [shared] if isinstance(shared, str) else shared or []
    if patterns and not prefix:
        raise InputError("shared needs a prefix, since without one every parameter is shared")
    names = {name: prefix + name for name in (*table, *derived_labels(experiment))}
    for pattern in map(str, patterns):
        if not (matches := [name for name in table if fnmatch.fnmatchcase(name, pattern)]):
            raise InputError(f"shared: {unknown_name('parameter', pattern, table)}")
        names |= {name: name for name in matches}
    return names


def degenerate(table: Collection[str], sampled: Collection[str]) -> list[tuple[str, str]]:
    """The pairs of sampled amplitudes, or of whole families of them, that only scale each other."""
    pairs: list[tuple[str, str]] = []
    for stem in ("b_v", "b_g", "noise_scale", "shot_noise_scale"):
        families = {
            stem + end: fnmatch.filter(table, stem + end) for end in ("", "_[0-9]*", "_knot_*")
        }
        whole = [name for name, every in families.items() if every and {*every} <= {*sampled}]
        pairs += combinations([name.replace("[0-9]", "") for name in whole], 2)
    return pairs


def declarations(
    experiment: Experiment, prefix: str, shared: Any, *overrides: Any
) -> dict[str, Any]:
    """The `params` of a theory, updated by those of a subclass and of the input's own block."""
    table, names = nuisances(experiment), full_names(experiment, prefix, shared)
    ours = {name: _declaration(one) for name, one in table.items()}
    ours |= {p: {"derived": True, "latex": x} for p, x in derived_labels(experiment).items()}
    if prefix:
        tag, recorded = re.sub(r"[\W_]+", r"\\,", prefix.strip("_")), _resumed_parameters()
        for name, one in ours.items():
            if names[name] != name and recorded.get(names[name], {}).get("latex") != one["latex"]:
                one["latex"] += rf"\,[\mathrm{{{tag}}}]"
    params = {
        names[name]: one
        for name, one in ours.items()
        if (experiment.extended or not name.startswith(_ON_REQUEST))
        and not name.startswith("b_v_battaglia")
        and (name not in table or table[name].listed or table[name].sampled)
    }
    for override in filter(None, overrides):
        for name, info in (override if isinstance(override, Mapping) else {}).items():
            known = params.get(name) or ours.get(name.removeprefix(prefix))
            changed = known is not None and info not in (None, known)
            merged = merge_params_info([{name: known}, {name: info}])[name] if changed else None
            params[name] = merged or known or info
    return params


def _declaration(parameter: Parameter) -> dict[str, Any]:
    """Fixed parameters keep a ref and a proposal, for when they are freed."""
    declaration: dict[str, Any] = {
        "ref": {"dist": "norm", "loc": parameter.fiducial, "scale": parameter.step / 2},
        "proposal": parameter.step,
        "latex": parameter.latex,
    }
    if parameter.uniform is not None:
        return declaration | {"prior": dict(zip(("min", "max"), parameter.uniform, strict=True))}
    if parameter.gaussian is not None:
        prior = {"dist": "norm", "loc": parameter.fiducial, "scale": parameter.gaussian}
        return declaration | {"prior": prior}
    return declaration | {"value": parameter.fiducial}


def _resumed_parameters() -> dict[str, Any]:
    """The parameters of the chain that is being resumed, whose labels may lack the prefix.

    Cobaya does not pass its output to a component's defaults, so it is found among the callers.
    """
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        output = frame.f_locals.get("out") if frame.f_code.co_name == "run" else None
        if isinstance(output, Output) and output.is_resuming():
            return (output.get_updated_info() or {}).get("params", {})
    return {}
