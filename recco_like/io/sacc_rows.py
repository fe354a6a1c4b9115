"""Which rows and tracers of any program's SACC file are our signal, and what their windows are."""

import re
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from recco_like import log
from recco_like.errors import InputError
from recco_like.numerics import Array

if TYPE_CHECKING:
    import sacc

_TRACER_NAME = re.compile(r"(v|g)(?:el|elocity|al|alaxy|alaxies)?_*(\d+)", re.IGNORECASE)
_OTHER_PROBE = re.compile(
    r"shear|source|src|wl|kappa|convergence|cmb|cluster(?!ing)", re.IGNORECASE
)
_NOT_SIGNAL = re.compile(
    r"cl_(b|[0e]b)|null|curl|noise|random|shuffl|jack|diff|odd|_b(_?modes?)?$", re.IGNORECASE
)
_STANDARD_TYPES = ("cl_00", "cl_0e", "cl_e0", "cl_ee", "galaxy_density_cl")


class MapNumber(NamedTuple):
    """What a tracer's name says of its map."""

    letter: str  #: "v" or "g"
    number: int  #: among the maps of that kind


def natural_order(name: str) -> list[str]:
    """A key for sorting, by which lens2 comes before lens10."""
    return [part.zfill(9) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def map_numbers(data: "sacc.Sacc") -> dict[str, MapNumber]:
    """The tracers that are our maps. A survey's own clustering samples count in their order."""
    numbers = {}
    for name in data.tracers:
        match = _TRACER_NAME.fullmatch(name)
        if match:
            numbers[name] = MapNumber(match[1].lower(), int(match[2]))
    if any(letter == "g" for letter, _ in numbers.values()):
        return numbers

    candidates = [
        tracer
        for tracer in data.tracers.values()
        if hasattr(tracer, "nz") and tracer.name not in numbers
    ]
    stated_samples = [tracer for tracer in candidates if tracer.quantity == "galaxy_density"]
    if stated_samples:
        candidates = stated_samples
    names = [tracer.name for tracer in candidates if not _is_other_probe(tracer)]
    # Samples of two families, such as lens0 and red0, have no one order.
    families = {re.sub(r"\d+", "", name) for name in names}
    if len(families) == 1:
        for number, name in enumerate(sorted(names, key=natural_order)):
            numbers[name] = MapNumber("g", number)
    return numbers


def signal_rows(path: str | Path, data: "sacc.Sacc", numbers: dict[str, MapNumber]) -> list[int]:
    """The rows that are left without B modes, null tests, other statistics and other probes."""
    by_pair: dict[tuple[str, ...], dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    passed_over = set()
    for row, point in enumerate(data.data):
        reason = _why_not_signal(path, data, point, numbers)
        if reason is None:
            by_pair[tuple(sorted(point.tracers))][point.data_type].append(row)
        else:
            passed_over.add(reason)

    rows = []
    for pair, by_type in by_pair.items():
        for data_type in _signal_types(path, pair, list(by_type)):
            rows += by_type[data_type]
    account = ""
    if passed_over:
        account = f"; passed over: {'; '.join(sorted(passed_over))}"
    if not rows:
        raise InputError(f"{path}: the file holds no spectra of galaxies or velocities{account}")
    log.inform(f"{path}: {len(rows)} rows, for {len(by_pair)} pairs of tracers{account}")
    return sorted(rows)


def distributions(
    path: str | Path, data: "sacc.Sacc", names: list[str]
) -> dict[str, tuple[Array, Array]]:
    """z and dN/dz, in rising z, of those of these tracers that have them."""
    curves = {}
    for name in names:
        tracer = data.tracers[name]
        if getattr(tracer, "nz", None) is None:
            continue
        z, density = np.array([tracer.z, tracer.nz], dtype=float)[:, np.argsort(tracer.z)]
        if z.size < 2 or not np.isfinite(z).all():
            raise InputError(f"{path}: the tracer {name} needs several redshifts, all finite")
        curves[name] = (z, density)
    return curves


def windows(path: str | Path, points: list[Any]) -> Array | None:
    """(point, L = 0, 1, ...) the windows of some data points; None if they have none."""
    missing = [point.get_tag("window") is None for point in points]
    if all(missing):
        return None
    if any(missing):
        raise InputError(f"{path}: every row needs a window, or none may have one")
    curves = [_window(path, point) for point in points]
    highest = int(max(ell[-1] for ell, _ in curves))
    dense = np.zeros((len(curves), highest + 1))
    for row, (ell, weights) in enumerate(curves):
        dense[row, ell.astype(int)] = weights
    if not np.isfinite(dense).all():
        raise InputError(f"{path}: a window has weights that are not finite")
    return dense


def _is_other_probe(tracer: Any) -> bool:
    quantity = str(tracer.quantity)
    return quantity != "galaxy_density" and bool(_OTHER_PROBE.search(f"{quantity} {tracer.name}"))


def _why_not_signal(
    path: str | Path, data: "sacc.Sacc", point: Any, numbers: dict[str, MapNumber]
) -> str | None:
    """Why a data point is passed over; None if it is kept. One that is in doubt is refused."""
    if len(point.tracers) != 2 or point.get_tag("ell") is None:
        return f"{point.data_type}, which is not an angular power spectrum"
    if _NOT_SIGNAL.search(point.data_type):
        return f"{point.data_type}, which is not signal"
    strangers = [name for name in point.tracers if name not in numbers]
    for name in strangers:
        is_other_probe = name in data.tracers and _is_other_probe(data.tracers[name])
        if is_other_probe or _NOT_SIGNAL.search(name):
            return f"the tracer {strangers[-1]}"
    if strangers:
        raise InputError(
            f"{path}: cannot place the tracer '{strangers[0]}'; name galaxy samples g_0, g_1, "
            "... and velocity estimators v_0, v_1, ..., or remove its rows"
        )
    return None


def _signal_types(path: str | Path, pair: tuple[str, ...], types: list[str]) -> list[str]:
    """Those of one pair's data types that are its signal. A standard type goes before others."""
    chosen = [name for name in types if name in _STANDARD_TYPES]
    if not chosen:
        chosen = types
    if len({name.replace("e0", "0e") for name in chosen}) > 1:
        raise InputError(
            f"{path}: {' x '.join(pair)} has rows of the types {', '.join(types)}; keep only "
            "the one that is the signal"
        )
    for name in types:
        if name not in chosen:
            log.warn(f"{path}: {chosen[0]} is read as the signal, and not {name}; remove one")
    return chosen


def _window(path: str | Path, point: Any) -> tuple[Array, Array]:
    """A row's multipoles and weights, from a matrix of bands, a curve of its own or a top-hat."""
    import sacc

    window = point.get_tag("window")
    where = f"{path}: the window at ℓ = {point.get_tag('ell'):g}"
    if isinstance(window, sacc.LogTopHatWindow):
        ell = np.arange(max(np.ceil(window.min), 1), min(window.max, 1e5))
        weights = 1 / ell / np.sum(1 / ell)
    elif isinstance(window, sacc.TopHatWindow):
        ell = np.arange(max(np.ceil(window.min), 0), min(window.max, 1e5))
        weights = np.ones(ell.size) / ell.size
    else:
        ell = np.asarray(window.values)
        weights = np.asarray(window.weight)
    if weights.ndim == 2:
        weights = _band_of_matrix(where, point, ell, weights)
    if not ell.size or not np.array_equal(ell, abs(int(ell[0])) + np.arange(weights.size)):
        raise InputError(f"{where} must be given at every integer multipole")
    if weights.max() == 1 and weights.sum() > 1.5:
        log.warn(f"{path}: windows peak at one, so bands are sums; for means, normalise them")
    return ell, weights


def _band_of_matrix(where: str, point: Any, ell: Array, matrix: Array) -> Array:
    """(L,) the band that a data point names, or else the one whose middle is nearest to its ℓ."""
    # Some versions of the format keep a row for each band, and others a column.
    if len(matrix) != ell.size:
        matrix = matrix.T
    band = point.get_tag("window_ind")
    if band is None:
        centres = ell @ np.abs(matrix) / np.abs(matrix).sum(axis=0)
        band = np.argmin(np.abs(centres - point.get_tag("ell")))
    if not 0 <= band < matrix.shape[1]:
        raise InputError(f"{where} is number {band} of only {matrix.shape[1]}")
    return matrix[:, int(band)]
