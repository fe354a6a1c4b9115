"""`cobaya_input`: from data to the Cobaya input that fits them safely."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from recco_like import log
from recco_like.errors import InputError
from recco_like.parameters import Parameter, Role, with_role
from recco_like.recommend import cosmology as cosmologies
from recco_like.recommend import nuisances
from recco_like.recommend.choices import Choices, as_yaml
from recco_like.recommend.patches import Patch, likelihood_block, open_patches, prefixes
from recco_like.recommend.result import CobayaInput, chain_prefix, is_input_name
from recco_like.recommend.sky_keys import load_quietly, recommended_keys
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.config.schema import COSMOLOGICAL
from recco_like.theory.covariance.summaries import derived_parameters
from recco_like.theory.parts import Parts

_THEORY = "recco_like.VelocityTheory"


@dataclass(frozen=True, eq=False)
class _PatchModel:
    """A patch, and the keys with which its own experiment is fitted."""

    patch: Patch
    keys: dict[str, Any]

    @cached_property
    def experiment(self) -> Experiment:
        return load_quietly(self.patch, self.keys)

    @cached_property
    def table(self) -> dict[str, Parameter]:
        return Parts.of(self.experiment).parameters


@log.call()
def cobaya_input(
    data: Any,
    *,
    fnl: bool = False,
    cosmology: bool = False,
    set: Mapping[str, Any] | None = None,
    output: str | Path | None = None,
) -> CobayaInput:
    """The Cobaya input that we recommend for some data, as the command `input` writes it.

    It chooses the likelihood, switches on the physics that the data have, and frees the nuisances
    that they need. Keys that you stated in the experiment are kept.

    Args:
        data: Velocity maps or band powers, as a file or as what `reconstruct`, `make_mock` or
            `measure_band_powers` returned. For several patches of sky, give a list of them; or a
            dictionary, whose keys go before the names of each patch's own parameters.
        fnl: Samples fNL.
        cosmology: Samples ΛCDM, with Planck 2018 as a prior.
        set: Keys of the sky to change, such as {"gas_model": "ejected"}; or values of the fixed
            cosmological parameters.
        output: The prefix of the chain's files, such as "chains/run". NAME.yaml stands for
            chains/NAME, as in the command. Without it, Cobaya keeps the chain in memory.

    Returns:
        The dictionary that `cobaya.run` takes. Print it to see each choice and its reason. Data in
        memory appear in it under a name that only this process knows.
    """
    given_cosmology = {}
    given_keys = {}
    for name, value in (set or {}).items():
        if name in COSMOLOGICAL:
            given_cosmology[name] = value
        else:
            given_keys[name] = value
    patches = open_patches(data)
    if fnl and not any(patch.has_galaxies for patch in patches):
        raise InputError("--fnl needs the galaxies; reconstruct with --keep-galaxies")

    choices = Choices()
    # Sorted, so that nothing depends on the order in which they were given.
    patches.sort(key=lambda patch: patch.source)
    models = [_with_physics(patch, given_keys, choices) for patch in patches]
    models, share_bias = _with_knots(models, given_keys, choices)
    blocks = _cosmology_blocks(models, given_cosmology, cosmology, choices)
    quoted = []
    if fnl:
        blocks["params"]["fNL"] = nuisances.flat_prior("fNL")
        quoted.append("fNL")
        for patch in patches:
            _note_protection(patch, choices)
    quoted += _add_patches(blocks, models, share_bias, choices)

    blocks["sampler"] = {"recco_like.FastSampler": None}
    if output is not None:
        blocks["output"] = chain_prefix(output) if is_input_name(output) else str(output)
    return CobayaInput(blocks, choices.lines(len(patches)), quoted)


def _with_physics(patch: Patch, given: Mapping[str, Any], choices: Choices) -> _PatchModel:
    """With the effects that the data have, and the keys of `--set`."""
    experiment = Experiment.load(patch.source, **given)
    keys = recommended_keys(patch, experiment, given, choices)
    plain_values = experiment.model_dump(mode="json")
    for key in given:
        keys[key] = plain_values[key]
        choices.add(f"{key}: {as_yaml(keys[key])}, as you set it.", patch.name)
    return _PatchModel(patch, keys)


def _with_knots(
    models: Sequence[_PatchModel], given: Mapping[str, Any], choices: Choices
) -> tuple[list[_PatchModel], bool]:
    """The same with splines in redshift, and whether the patches share the velocity bias.

    Patches that share it need the same knots, even if their redshifts differ a little.
    """
    experiments = [model.experiment for model in models]
    obstacle = nuisances.why_biases_differ(experiments)
    knotted = []
    for model in models:
        knots = nuisances.common_knots(experiments if obstacle is None else [model.experiment])
        settled = {*given, *(model.patch.record.stated or ())}
        keys = nuisances.knot_keys(model.patch, model.experiment, knots, settled, choices)
        knotted.append(_PatchModel(model.patch, model.keys | keys))

    all_in_k = all(model.patch.in_k for model in models)
    same_knots = len({model.experiment.knots for model in knotted}) == 1
    if obstacle is None and not same_knots and not all_in_k:
        obstacle = "their knots differ; give them the same with --set"
    if obstacle is not None:
        choices.doubt(f"The patches do not share b_v, since {obstacle}.")
    elif len(models) > 1:
        choices.add(
            "The patches share b_v, as they have one gas and like redshifts. If they hold "
            "different kinds of galaxy, take it out of `shared`."
        )
    return knotted, obstacle is None


def _cosmology_blocks(
    models: Sequence[_PatchModel], given: Mapping[str, Any], sampled: bool, choices: Choices
) -> dict[str, Any]:
    """The blocks `theory`, `likelihood` and `params`, with only the cosmology in them."""
    patches = [model.patch for model in models]
    experiments = [model.experiment for model in models]
    values = cosmologies.common_values(patches, experiments, given, choices)
    simulated = all(patch.is_simulated for patch in patches)
    if not simulated and any(patch.is_simulated for patch in patches):
        choices.doubt("Some of the patches are simulated and some are real, yet they share a fit.")

    likelihood = {}
    if sampled:
        params, prior = cosmologies.sampled_cosmology(values, simulated, given, choices)
        likelihood["planck"] = prior
    else:
        params = cosmologies.fixed_cosmology(values, simulated, given, choices)
    theory = cosmologies.solver_block(values, sampled, choices)
    return {"theory": theory, "likelihood": likelihood, "params": params}


def _note_protection(patch: Patch, choices: Choices) -> None:
    """Says what keeps errors of the imaging out of fNL. Both are largest on large scales."""
    if patch.is_simulated or not patch.has_galaxies:
        return
    if patch.drops_angular_modes:
        choices.add("--drop-angular keeps patterns in the imaging out of fNL.", patch.name)
    elif patch.has_templates:
        choices.add(
            "fNL is safe only from the patterns in the imaging that were given as templates; "
            "check it with `bandpowers --k-max --drop-angular`.",
            patch.name,
        )
    else:
        choices.doubt(
            "nothing protects fNL from errors of the imaging. A 2% pattern in the galaxies can "
            "raise it by 100, and a survey's regression weights lower it; give their maps to "
            "`reconstruct --templates`, or use `bandpowers --k-max --drop-angular`.",
            patch.name,
        )


def _add_patches(
    blocks: dict[str, Any], models: Sequence[_PatchModel], share_bias: bool, choices: Choices
) -> list[str]:
    """Adds each patch's theory, likelihood and parameters; returns the biases to quote."""
    shared = nuisances.shared_names([model.table for model in models], share_bias)
    names = [{*model.table, *derived_parameters(model.experiment)} for model in models]
    patches = [model.patch for model in models]
    unprefixed = {*shared, *blocks["params"]}
    quoted = []
    for model, prefix in zip(models, prefixes(patches, names, unprefixed), strict=True):
        patch = model.patch
        theory: dict[str, Any] = {"experiment": {"base": patch.source} | model.keys}
        likelihood = likelihood_block(patch, model.experiment, choices)
        if prefix:
            choices.add(f"The parameters of {patch.name} alone start with {prefix}.")
            theory = {"class": _THEORY, **theory, "prefix": prefix, "shared": list(shared)}
            blocks["theory"][f"{prefix}theory"] = theory
            blocks["likelihood"][f"{prefix}fit"] = likelihood | {"prefix": prefix}
        else:
            blocks["theory"][_THEORY] = theory
            blocks["likelihood"][likelihood.pop("class")] = likelihood

        one_bias = all(other.in_k for other in patches) if share_bias else patch.in_k
        changes = nuisances.changed_priors(patch, model.experiment, model.table, one_bias, choices)
        for name, setting in changes.items():
            blocks["params"][name if name in shared else prefix + name] = setting
        sampled = _sampled_names(model.table, blocks["params"], prefix, shared)
        if _takes_shortcut(model, sampled):
            theory["shortcut"] = True
            choices.add("shortcut: true, which predicts bands in k far faster.", patch.name)
        nuisances.note_unfitted_truth(patch, model.table, sampled, choices)

        biases = _bias_declarations(model.experiment, prefix)
        blocks["params"] |= biases
        if patch.spectra != {"gg"}:
            quoted.append(next(iter(biases)))
    return quoted


def _sampled_names(
    table: Mapping[str, Parameter], params: Mapping[str, Any], prefix: str, shared: Sequence[str]
) -> list[str]:
    """Those of a patch's parameters that have a prior, by default or in `params`."""
    names = []
    for name, parameter in table.items():
        setting = params.get(name if name in shared else prefix + name)
        if isinstance(setting, Mapping) or (setting is None and parameter.sampled):
            names.append(name)
    return names


def _takes_shortcut(model: _PatchModel, sampled: Sequence[str]) -> bool:
    """Whether the theory's quick route to bands in k applies. It holds the foregrounds' shape."""
    if not (model.patch.in_k and model.patch.has_galaxies) or model.experiment.covariance_terms:
        return False
    foreground_knots = with_role(model.table, Role.FOREGROUND_AMPLITUDE, scope="knot")
    return not any(name in sampled for name in foreground_knots)


def _bias_declarations(experiment: Experiment, prefix: str) -> dict[str, Any]:
    """The derived velocity biases that the chain should record, the one to quote first."""
    table = derived_parameters(experiment)
    tag = ""
    if prefix:
        tag = r"\,[\mathrm{" + prefix.strip("_").replace("_", r"\,") + "}]"
    declarations = {}
    for name in ("b_v_reference", "b_v_battaglia"):
        if name in table:
            declarations[prefix + name] = {"derived": True, "latex": table[name].latex + tag}
    return declarations
