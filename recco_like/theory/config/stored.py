"""An experiment that travels with its data: its record, and the numbers in its files."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from recco_like import log
from recco_like.errors import InputError
from recco_like.io.velocity_files import read_origin
from recco_like.numerics import Array
from recco_like.theory.config import records

#: The keys of which a record has only a digest.
TABLE_KEYS = ("nz_file", "cmb_noise_file", "instrument_file")


def stored_table(source: Any, key: str) -> Array | None:
    """(row, column) if the source is FILE:KEY, a table that one of our data files holds."""
    path, colon, name = str(source).rpartition(":")
    if not (colon and name == key.upper() and Path(path).is_file()):
        return None
    if key not in (tables := read_origin(path).tables):
        raise InputError(
            f"{path} has only a digest of its {key}, as files before format 3 may; give that "
            f"table again, as the key {key}"
        )
    return tables[key]


def recorded_keys(path: Path, replaced: Collection[str]) -> dict[str, Any]:
    """The experiment of a data file, less the keys that the user `replaced`.

    Data must not choose code to run. So users' terms are left out, and their other classes must
    be named again.
    """
    origin = read_origin(path)
    if origin.record.experiment is None:
        raise InputError(
            f"{path} does not record its experiment, as recco_like's velocity maps and band "
            "powers do; give a preset or a YAML file as the experiment"
        )
    options = {k: v for k, v in origin.record.experiment.items() if k not in ("base", *replaced)}
    if terms := options.pop("covariance_terms", None):
        log.warn(f"{path} was made with the covariance_terms {terms}; name them again to use them")
    if classes := records.users_classes(options):
        key, name = next(iter(classes.items()))
        raise InputError(
            f"{path} was made with the {key} {name}, which is not ours, and a data file never "
            f"causes an import; name that class or any other as the key {key}"
        )
    tables = {key: f"{path.absolute()}:{key.upper()}" for key in TABLE_KEYS if options.get(key)}
    is_data = origin.record.content in ("velocity", "spectra")
    return options | tables | {"estimator_file": path.absolute() if is_data else None}
