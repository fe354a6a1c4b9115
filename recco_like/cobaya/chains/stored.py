"""The files that `cobaya-run` wrote: its input, its samples, its best fit and its evidence."""

import glob
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.yaml import InputSyntaxError, yaml_load_file

from recco_like import log
from recco_like.errors import InputError
from recco_like.numerics import Array

# The share of a random walk that is cut by default.
_BURN_IN = 0.3

_NESTED_SAMPLERS = re.compile("polychord|nest|nautilus|nessai", re.IGNORECASE)

#: Some rows of a chain's file: each column (row,), by its name.
Columns = dict[str, Array]


@dataclass(frozen=True)
class Evidence:
    """The natural logarithm of the Bayesian evidence, and its error."""

    logZ: float
    logZstd: float


class StoredChain:
    """A chain at temperature one and without its burn-in.

    By default that is the first 0.3. Nothing is cut of a nested sampler's points, of FastSampler's,
    which start at the peak, or of a chain from which `post` has skipped some.

    Attributes:
        name: The prefix, for messages.
        info: Cobaya's updated input.
        sampler_options: Those of the sampler that drew the samples, also after `post`.
        is_nested: Whether the samples are a nested sampler's, and so independent.
        lengths: The number of rows in each of its files, with the burn-in.
        columns: The kept rows of all those files.
        walkers: (row,) the number of the file that each is from.
        weights: (row,).
    """

    def __init__(self, prefix: str | Path, burn_in: float | None) -> None:
        self.name = re.sub(r"\.?updated\.yaml$", "", str(prefix))
        # With `output: folder/`, the files in the folder have no prefix at all.
        in_folder = Path(self.name, "updated.yaml").is_file()
        self.is_folder = in_folder and not Path(f"{self.name}.updated.yaml").is_file()
        if self.is_folder:
            self.name = os.path.join(self.name, "")  # noqa: PTH118
        settings = self._path("updated.yaml")
        if not settings.is_file():
            raise InputError(f"{settings}: no such file; give the chain's prefix, its `output`")
        if burn_in is not None and not 0 <= burn_in < 1:
            raise InputError(f"the burn-in must be at least 0 and below 1, not {burn_in}")
        self.info = _read_yaml(settings)
        if not isinstance(self.info.get("params"), dict):
            raise InputError(f"{settings} lists no params, so it is not the record of a chain")

        # `post` records its own block and the sampler's only among its inputs.
        self.lineage = [self.name]  #: this chain's prefix, then those that `post` made it from
        while ".post." in Path(self.lineage[-1]).name:
            self.lineage.append(self.lineage[-1].rpartition(".post.")[0])
        inputs = [self.info, *(_read_yaml(self._path("input.yaml", x)) for x in self.lineage)]
        samplers: dict[str, Any] = next((x["sampler"] for x in inputs if x.get("sampler")), {})
        sampler_name, options = next(iter(samplers.items()), ("", None))
        self.sampler_options: dict[str, Any] = options or {}
        kind = f"{sampler_name} {self.sampler_options.get('class')}"
        self.is_nested = _NESTED_SAMPLERS.search(kind) is not None

        if self.is_nested and burn_in:
            log.warn(f"{self.name}: a nested sampler has no burn-in, so none is cut")
        if self.is_nested or burn_in is None:
            was_skipped = any((x.get("post") or {}).get("skip") for x in inputs)
            needs_none = self.is_nested or was_skipped or "FastSampler" in kind
            burn_in = 0.0 if needs_none else _BURN_IN
        self._read_samples(burn_in)

    @property
    def sampled(self) -> list[str]:
        """The names of the sampled parameters."""
        return [name for name in self.info["params"] if "prior" in self.declaration(name)]

    def declaration(self, name: str) -> dict[str, Any]:
        """A parameter's block in the input. It is empty for a column such as chi2."""
        declaration = self.info["params"].get(name)
        if isinstance(declaration, int | float):
            return {"value": declaration}
        return declaration or {}

    def components(self, kind: str, option: str) -> dict[str, dict[str, Any]]:
        """The blocks of our own theories or likelihoods that have this option, by their names."""
        blocks = self.info.get(kind) or {}
        return {
            name: block
            for name, block in blocks.items()
            if isinstance(block, dict) and {option, "checksum"} <= block.keys()
        }

    @property
    def files(self) -> list[Path]:
        """Those that `cobaya-run` wrote."""
        if self.is_folder:
            pattern = re.compile(r"(\d+|minimum)\.txt|.*\.yaml|logZ|\..*")
            return [path for path in Path(self.name).iterdir() if pattern.fullmatch(path.name)]
        prefix = Path(self.name)
        return list(prefix.parent.glob(f"{glob.escape(prefix.name)}.*"))

    def checkpoints(self) -> dict[str, dict[str, Any]]:
        """The sampler's last state, by the prefix of each chain of the lineage that has one."""
        states = {}
        for prefix in self.lineage:
            samplers = _read_yaml(Path(f"{prefix}.checkpoint")).get("sampler") or {}
            for state in samplers.values():
                states[prefix] = state or {}
        return states

    def evidence(self) -> Evidence | None:
        """That of a nested run which has converged."""
        # In a bare folder, PolyChord's file keeps the dot that would follow a prefix.
        stored = _read_yaml(self._path("logZ")) or _read_yaml(Path(f"{self.name}.logZ"))
        if "logZ" not in stored or not self.is_nested:
            return None
        return Evidence(float(stored["logZ"]), float(stored.get("logZstd", np.nan)))

    def best_fit(self) -> tuple[dict[str, float], bool]:
        """The row of highest posterior, and whether it is a maximum and not merely a sample."""
        row = int(np.argmin(_minus_log_posterior(self.columns)))
        best_sample = {name: float(column[row]) for name, column in self.columns.items()}
        minimum_file = self._path("minimum.txt")
        if not minimum_file.is_file():
            return best_sample, False
        minimum = _read_columns(minimum_file)
        needed = {*self.sampled, *(name for name in self.columns if name.startswith("chi2"))}
        if not needed <= minimum.keys() or minimum["weight"].size != 1:
            return best_sample, False
        if _minus_log_posterior(minimum)[0] > _minus_log_posterior(self.columns)[row] + 0.01:
            return best_sample, False
        return {name: float(column[0]) for name, column in minimum.items()}, True

    def _path(self, ending: str, prefix: str | None = None) -> Path:
        prefix = prefix or self.name
        if prefix.endswith(os.sep):
            return Path(prefix, ending)
        return Path(f"{prefix}.{ending}")

    def _read_samples(self, burn_in: float) -> None:
        start = "" if self.is_folder else f"{Path(self.name).name}."
        pattern = re.compile(re.escape(start) + r"\d+\.txt")
        paths = [path for path in sorted(self.files) if pattern.fullmatch(path.name)]
        tables = [_read_columns(path) for path in paths]
        tables = [table for table in tables if table and table["weight"].size]
        if not tables:
            raise InputError(f"{self.name}: cannot load the samples, since no file has any yet")
        if any(table.keys() != tables[0].keys() for table in tables):
            raise InputError(f"{self.name}: its files have different columns; are some stale?")
        self.lengths = [table["weight"].size for table in tables]
        walkers = np.repeat(np.arange(len(tables)), self.lengths)
        columns = {name: np.concatenate([x[name] for x in tables]) for name in tables[0]}
        weights = columns["weight"]

        # `post` has cooled its samples, and lists no sampler.
        temperature = self.sampler_options.get("temperature") or 1
        if temperature != 1 and self.info.get("sampler"):
            tempered = columns["minuslogpost"]
            weights = weights * np.exp((1 - temperature) * (tempered - tempered.min()))
            columns["minuslogpost"] = temperature * tempered

        kept = np.concatenate([np.arange(n) >= round(burn_in * n) for n in self.lengths])
        kept &= weights > 1e-30 * weights.max()
        if not kept.any():
            raise InputError(f"{self.name}: the chain is too short, with no row after its burn-in")
        self.columns = {name: column[kept] for name, column in columns.items()}
        self.walkers = walkers[kept]
        self.weights = weights[kept]


def _minus_log_posterior(columns: Columns) -> Array:
    """At temperature one, whatever that of the run was."""
    if "chi2" in columns and "minuslogprior" in columns:
        return columns["chi2"] / 2 + columns["minuslogprior"]
    return columns["minuslogpost"]


def _read_yaml(path: Path) -> dict[str, Any]:
    """Empty if there is no such file."""
    if not path.is_file():
        return {}
    try:
        content = yaml_load_file(str(path))
    except InputSyntaxError as error:
        raise InputError(f"{path} is damaged: {error}") from None
    return content if isinstance(content, dict) else {}


def _read_columns(path: Path) -> Columns:
    """A file of Cobaya's samples. A chain that is running may have half a row at its end."""
    header, _, body = path.read_text().partition("\n")
    names = header.removeprefix("#").split()
    if not names:
        return {}
    if names[:2] != ["weight", "minuslogpost"]:
        raise InputError(f"{path}: cannot load the samples, since Cobaya's header is missing")
    whole_lines = body.split("\n")[:-1]
    rows = [line.split() for line in whole_lines if line.strip() and not line.startswith("#")]
    try:
        table = np.array(rows, dtype=float).reshape(len(rows), len(names))
    except ValueError:
        raise InputError(
            f"{path}: cannot load the samples, since some rows are not {len(names)} numbers"
        ) from None
    return dict(zip(names, table.T, strict=True))
