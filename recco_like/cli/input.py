"""Write the Cobaya input that fits files of velocity maps or band powers."""

import argparse
import re
import textwrap
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from recco_like import log
from recco_like.cli import options
from recco_like.data.record import FORMAT_LINE, Record
from recco_like.data.velocity import VelocityMaps
from recco_like.errors import InputError
from recco_like.forecast import planck
from recco_like.io import sacc_files
from recco_like.io.files import check_outputs, writing
from recco_like.numerics import Array
from recco_like.parameters import Parameter, family
from recco_like.sky.masks import MOST_OVERLAP, coarse_sky, shared_share
from recco_like.theory.config.experiment import Experiment, plain
from recco_like.theory.config.records import idle_keys
from recco_like.theory.parts import Parts

#: What patches of one sky have in common, if they declare it alike.
_SHARED = re.compile(r"fNL|gas_.*|electron_A|b_v(_knot_\d+)?|pressure_scale|cib_scale|growth_scale")

_LABELS = {"ombh2": r"\Omega_\mathrm{b} h^2", "omch2": r"\Omega_\mathrm{c} h^2", "H0": "H_0"}
_LABELS |= {"logA": r"\log(10^{10} A_\mathrm{s})", "ns": r"n_\mathrm{s}"}


@dataclass(frozen=True, eq=False)
class _Data:
    """A file, and the likelihood that suits it."""

    path: str
    record: Record
    likelihood: dict[str, Any]
    spectra: set[str]  #: of "vv", "gv" and "gg"
    area: Array | None  #: its `coarse_sky`
    in_k: bool = False  #: whether it has bands in wavenumber, which sum over the redshifts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", nargs="+", help="from reconstruct, bandpowers or mock; one for each patch of sky")
    add("--output", type=Path, required=True, help="NAME.yaml; the chain goes to chains/NAME")
    add("--fnl", action="store_true", help="sample fNL")
    add("--cosmology", action="store_true", help="sample ΛCDM, with Planck 2018 as a prior")
    options.add_assignments(parser, "--set", "change keys of the sky, such as gas_model=ejected")


def run(arguments: argparse.Namespace) -> None:
    output = check_outputs([arguments.output], arguments.data, arguments.overwrite)[0]
    files = [_read(path) for path in arguments.data]
    for one, other in combinations(files, 2):
        if one.area is None or other.area is None:
            log.warn(f"{one.path} and {other.path} do not both record their sky; keep them apart")
        if (share := shared_share(one.area, other.area)) > MOST_OVERLAP or one.path == other.path:
            raise InputError(
                f"{one.path} and {other.path} overlap on {share:.0%} of their sky, so they are not "
                "independent; mask the overlap, or reconstruct frequencies together with `channels`"
            )
    if arguments.fnl and not any(one.spectra - {"vv"} for one in files):
        raise InputError("--fnl needs the galaxies; reconstruct with --keep-galaxies")
    text, quoted = _text(files, options.assignments(arguments.set), arguments)
    with writing(output, arguments.overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8")
    print(f"Wrote {output}. Run `cobaya-run {output}` in this folder, and quote {quoted}.")


def _read(path: str) -> _Data:
    if not sacc_files.is_sacc(path):
        maps = VelocityMaps.read(path)
        keys, seen = maps.record.experiment or {}, np.isfinite(maps.maps.sum(axis=0))
        whole = maps.footprint is None and seen.all()
        galaxies = len(maps.maps) > keys.get("n_bins", 0) * len(keys.get("channels") or [None])
        L_max = min(60, maps.record.band_limit or 2 * maps.nside, keys.get("ell_max", 600) // 10)
        kind = "PCLikelihood" if whole else "MaskedLikelihood"
        chosen = {"class": kind, "L_min": 2, "L_max": max(L_max, 2), "galaxies": galaxies}
        area = coarse_sky(seen * (1 if maps.footprint is None else maps.footprint), maps.frame)
        return _Data(path, maps.record, chosen, {"vv", "gv", "gg"} if galaxies else {"vv"}, area)
    bands = sacc_files.read_band_powers(path)
    spectra, chosen = {kind[:2] for kind in bands.kinds.tolist()}, {"class": "BandpowerLikelihood"}
    if bands.wavenumbers is None:
        chosen |= {"L_min": 1, "L_max": int(np.ceil(bands.ell.max()))}
    if bands.covariance is None:
        chosen |= {"class": "PCLikelihood", "galaxies": spectra != {"vv"}}
        chosen["f_sky"] = bands.record.f_sky or 1.0
    return _Data(
        path, bands.record, chosen, spectra, bands.arrays.get("sky"), bands.wavenumbers is not None
    )


def _keys(data: _Data, given: dict[str, Any]) -> dict[str, Any]:
    """The keys that make a file's own experiment safe to fit."""
    own, keys = Experiment.load(data.path, **given), {}
    # A simulated file says what physics it has. Real data have all of it.
    if data.record.truth is None:
        keys = {"non_gaussian": True, "relativistic": data.spectra != {"vv"}}
        keys["one_loop"] = "one_loop" not in idle_keys(own.model_dump())
    if own.knots is None and own.n_bins > 1:
        z, n = own.distribution
        ends = (
            np.trapezoid(n * z, z) if own.survey == "tomographic" else np.r_[own.z_min, own.z_max]
        )
        knots = np.geomspace(
            1 + ends.min(), 1 + max(ends.max(), ends.min() + 0.1), min(own.n_bins, 4)
        )
        keys["knots"] = (knots - 1).round(3).tolist()
    if "gg" in data.spectra and (own.knots or "knots" in keys):
        keys["galaxy_knots"] = True
    return {key: x for key, x in keys.items() if x and x != getattr(own, key)} | given


def _priors(data: _Data, experiment: Experiment, one_bias: bool) -> dict[str, Any]:
    """The parameters whose defaults will not do: a number fixes one, and a pair frees it."""
    parts, spectra = Parts.of(experiment), data.spectra
    table = parts.parameters
    changes: dict[str, tuple[float, float]] = {}
    # The bias allows for any gas, so the gas's own parameters would only be degenerate with it.
    fixed = {"electron_A", *parts.gas.parameters}
    if experiment.knots is None or one_bias:
        changes["b_v"] = (0, 10)
        fixed |= set(family(table, "b_v_knot"))
    if data.in_k and experiment.channels is not None:
        # The bands see only the sum of these knots, which is each channel's `foreground_scale`.
        fixed |= set(family(table, "foreground_knot"))
    if "vv" not in spectra:
        fixed |= {name for name in table if name.startswith("noise_scale")}
    elif experiment.channels is None:
        changes["noise_scale"] = (0.3, 3)
    if "gg" in spectra and not experiment.galaxy_knots:
        changes |= {"b_g": (0.2, 5), "shot_noise_scale": (0.1, 4)}
    elif "gg" not in spectra:
        fixed |= {name for name in table if name.startswith(("shot_noise_scale", "b_g_knot"))}
    if experiment.survey == "spectroscopic" and not table["sigma_v"].sampled:
        changes["sigma_v"] = (0, 1000)
    priors = {name: {"prior": {"min": low, "max": high}} for name, (low, high) in changes.items()}
    return priors | {name: table[name].fiducial for name in sorted(fixed) if table[name].sampled}


def _cosmology(first: _Data, experiment: Experiment, free: bool) -> tuple[dict[str, Any], Any]:
    """The parameters, and the prior if they are free. A simulation's is about its own values."""
    params: dict[str, Any] = experiment.cosmology
    if not free:
        return params, None
    true = params | (first.record.truth or {})
    true["logA"] = np.log(1e10 * true["As"])
    means = (
        planck.MEANS if first.record.truth is None else {p: float(true[p]) for p in planck.MEANS}
    )
    for (name, mean), error in zip(means.items(), np.diag(planck.COVARIANCE) ** 0.5, strict=True):
        low, high, step = (float(f"{x:.4g}") for x in (mean - 10 * error, mean + 10 * error, error))
        params[name] = {"prior": {"min": low, "max": high}, "ref": mean, "proposal": step}
        params[name]["latex"] = _LABELS[name]
    del params["As"]
    params["As"] = {"value": "lambda logA: 1e-10 * np.exp(logA)", "derived": False}
    prior = {"class": "gaussian", "input_params": [*means], "mean": [*means.values()]}
    return params, prior | {"cov": [[float(f"{x:.6g}") for x in row] for row in planck.COVARIANCE]}


def _text(files: list[_Data], given: dict[str, Any], flags: argparse.Namespace) -> tuple[str, str]:
    """The input, and the parameters to quote."""
    stems = [re.sub(r"\W", "_", Path(one.path).name.split(".")[0]) for one in files]
    if len({*stems}) < len(stems) or not all(map(str.isidentifier, stems)):
        stems = [f"patch{i}" for i in range(len(files))]
    prefixes = [f"{stem}_" for stem in stems] if len(files) > 1 else [""]
    keys = [_keys(one, given) for one in files]
    experiments = [Experiment.load(files[0].path, **keys[0])]
    for one, own in zip(files[1:], keys[1:], strict=True):
        # Every patch has the gas of the first.
        theirs = Experiment.load(one.path, **own)
        common = (key for key in Experiment.model_fields if key.startswith(("gas_", "electron_")))
        own |= {
            k: plain(x) for k in common if (x := getattr(experiments[0], k)) != getattr(theirs, k)
        }
        experiments.append(Experiment.load(one.path, **own))
    tables: list[dict[str, Parameter]] = [Parts.of(one).parameters for one in experiments]
    shared = [
        p
        for p, x in tables[0].items()
        if _SHARED.fullmatch(p) and all(t.get(p) == x for t in tables)
    ]
    if any(one.knots != experiments[0].knots for one in experiments):
        shared = [name for name in shared if not name.startswith("b_v")]

    cosmology, prior = _cosmology(files[0], experiments[0], flags.cosmology)
    fast = flags.cosmology and find_spec("emu_pk") and (cosmology["w"], cosmology["wa"]) == (-1, 0)
    theory: dict[str, Any] = {"recco_like.FastCosmology" if fast else "camb": None}
    likelihood: dict[str, Any] = {} if prior is None else {"planck": prior}
    params: dict[str, Any] = {"fNL": {"prior": {"min": -500, "max": 500}}} if flags.fnl else {}
    for data, prefix, own, experiment in zip(files, prefixes, keys, experiments, strict=True):
        block: dict[str, Any] = {"experiment": {"base": data.path} | own}
        fit = {"data": data.path} | data.likelihood
        kind = f"recco_like.{fit.pop('class')}"
        if prefix:
            block = {"class": "recco_like.VelocityTheory"} | block | {"prefix": prefix}
            block["shared"], fit = [*shared], {"class": kind} | fit | {"prefix": prefix}
        theory[f"{prefix}theory" if prefix else "recco_like.VelocityTheory"] = block
        likelihood[f"{prefix}fit" if prefix else kind] = fit
        # Knots that the data cannot tell apart would add to v x v, and so lower their mean.
        priors = _priors(data, experiment, one_bias=all(one.in_k for one in files))
        params |= {(p if p in shared else prefix + p): x for p, x in priors.items()}
        params[f"{prefix}b_v_battaglia"] = {"derived": True, "latex": r"b_v^{\rm B}" + _tag(prefix)}
        if experiment.survey == "spectroscopic" and "L_max" in fit:
            log.warn(
                f"{data.path}: thin bins hold non-linear modes; cut them with bandpowers --k-max"
            )

    quoted = " and ".join(["fNL"] * flags.fnl + [f"{prefix}b_v_battaglia" for prefix in prefixes])
    simulated = files[0].record.truth is not None
    sections = [
        (
            f"Fits {', '.join(one.path for one in files)}. Paths are relative to the folder in "
            f"which you run `cobaya-run {flags.output}`. Quote {quoted}. b_v_battaglia is the b_v "
            "of the literature: the response, over that of the same filters to Battaglia's gas.",
            None,
        ),
        (
            "A file holds its own experiment and filters. The keys after `base` change only the "
            "sky that is fitted."
            + " These data are simulated, so no physics that they lack is added." * simulated
            + " If the patches hold different kinds of galaxy, do not share b_v."
            * (len(files) > 1),
            {"theory": theory},
        ),
        ("The model is linear on large scales, which limits L_max.", {"likelihood": likelihood}),
        (
            "The velocity bias, the foregrounds and the errors of the redshifts are sampled by "
            "default, at each of the `knots` if there are any. The bias allows for any gas, so the "
            "gas's own parameters are fixed. The chain's .updated.yaml lists every prior.",
            {"params": cosmology | params},
        ),
        (
            "It finds its own proposal. Write `mcmc:` for Cobaya's random walk.",
            {"sampler": {"recco_like.FastSampler": None}, "output": f"chains/{flags.output.stem}"},
        ),
    ]
    lines = [FORMAT_LINE]
    for comment, content in sections:
        lines.append(textwrap.fill(comment, 100, initial_indent="# ", subsequent_indent="# "))
        lines.append(
            yaml.dump(content, Dumper=_Dumper, sort_keys=False, width=100) if content else ""
        )
    return "\n".join(lines), quoted


def _tag(prefix: str) -> str:
    return r"\,[\mathrm{" + prefix.strip("_").replace("_", r"\,") + "}]" if prefix else ""


class _Dumper(yaml.SafeDumper):
    """Keeps a list of numbers or names on one line."""

    def represent_sequence(self, tag: str, sequence: Any, flow_style: Any = None) -> Any:
        return super().represent_sequence(
            tag, sequence, not any(isinstance(x, list) for x in sequence)
        )
