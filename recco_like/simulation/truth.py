"""What simulated data record of how they were made, and the checks that all three kinds share."""

import os
import resource
from collections.abc import Mapping
from typing import Any

import numpy as np

from recco_like.data.record import NEWEST_VERSION, Record, SkyKind, SkyRecord
from recco_like.errors import InputError
from recco_like.theory.model import Model

MAX_NSIDE = 8192

# Files of format 1 list the true values that start so even when they are fiducial. It is a fact
# about that format, and not a role.
_ALWAYS_RECORDED = ("electron_A", "photoz_sigma0", "photoz_bias", "nz_", "b_v_")


def truth_record(model: Model, kind: SkyKind, parameters: Mapping[str, float]) -> Record:
    """The header of simulated data. Nuisances that it does not list are fiducial."""
    cosmology, values = model.engine.complete(parameters)
    truth = dict(cosmology)
    for name, parameter in model.engine.fiducial.nuisances.items():
        always = parameter.reshapes_kernel and name.startswith(_ALWAYS_RECORDED)
        if always or name in parameters:
            truth[name] = values[name]
    experiment = model.experiment
    return Record(
        experiment=experiment.record(),
        truth=truth,
        version=NEWEST_VERSION,
        index=experiment.index,
        sky=SkyRecord.of(kind, experiment.record()),
        stated=experiment.stated_keys,
    )


def check_whole(name: str, value: Any, lowest: int, highest: float = np.inf) -> None:
    """Refuses an option that is not a whole number in its range."""
    is_whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not is_whole or not lowest <= value <= highest:
        allowed = f"from {lowest} to {highest}" if np.isfinite(highest) else f"of at least {lowest}"
        raise InputError(f"{name} must be a whole number {allowed}, not {value!r}")


def check_memory(what: str, n_bytes: float, remedy: str) -> None:
    """Refuses work that needs more than the machine's memory, or than `ulimit -v` allows."""
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit != resource.RLIM_INFINITY:
        memory = min(memory, limit)
    if n_bytes > memory:
        raise InputError(
            f"{what} needs over {1e-9 * n_bytes:.3g} GB, but this machine has "
            f"{1e-9 * memory:.3g} GB of memory; {remedy}"
        )
