"""Tells whether two chains fitted the same numbers, without which no Δχ² has a meaning."""

from typing import Any

from recco_like.cobaya.chains.best_fit import our_likelihoods
from recco_like.cobaya.chains.stored import StoredChain
from recco_like.errors import InputError
from recco_like.io.velocity_files import read_origin
from recco_like.likelihood.map_data import FROM_FILE
from recco_like.likelihood.source import ASIMOV

# The options that do not change what a likelihood fits.
_BOOKKEEPING = {"class", "python_path", "prefix", "speed", "stop_at_error", "type", "version"}
_BOOKKEEPING |= {"input_params", "output_params", "params"}

# The options whose files are in the checksum, so that their paths do not matter.
_FILES = ("data", "mask", "beam")

# The options of a theory that shape Asimov data, and components that are taken from the theory.
_THEORY = ("checksum", "noise_terms", "vary_noise", "accuracy")


def fingerprints(stored: StoredChain) -> dict[str, str]:
    """For each likelihood by name, a text that is the same if it fits the same numbers."""
    of_package = our_likelihoods(stored)
    prints = {}
    for name, block in (stored.info.get("likelihood") or {}).items():
        block = block or {}
        options = {
            key: value
            for key, value in block.items()
            if key not in _BOOKKEEPING and value is not None
        }
        if name not in of_package:
            options["class"] = block.get("class") or name
        else:
            options |= {key: _beyond_checksum(options[key]) for key in _FILES if key in options}
            if _depends_on_theory(block):
                options["theory"] = _theory_options(stored, block["prefix"])
        prints[name] = repr(sorted(options.items()))
    return prints


def _beyond_checksum(value: Any) -> Any:
    """What an option says apart from the contents of its files: a number, a preset or a column."""
    if isinstance(value, int | float) or value in ("so", ASIMOV):
        return value
    if isinstance(value, str):
        return value.partition(":")[2]
    return ""


def _depends_on_theory(block: dict[str, Any]) -> bool:
    """Whether the fitted experiment chose what is fitted, or the constant in ln L."""
    if "n_components" not in block:
        return False
    if block["data"] == ASIMOV or block.get("components_from") != FROM_FILE:
        return True
    if block["n_components"] is None and block.get("method") != "exact":
        return False
    try:
        return read_origin(block["data"]).record.experiment is None
    except InputError:
        return True


def _theory_options(stored: StoredChain, prefix: str) -> list[Any]:
    for block in stored.components("theory", "experiment").values():
        if block["prefix"] == prefix:
            return [block.get(key) for key in _THEORY]
    return []
