"""SACC files of velocity and galaxy spectra.

Galaxy samples are the tracers g_0, g_1, ... and velocity estimators are v_0, v_1, ...
"""

import base64
import io
import re
import shutil
import tempfile
import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from recco_like import log
from recco_like.data.bands import K_SPECTRA, BandPowers, Compression, MapName, Wavenumbers, parts
from recco_like.data.filters import Origin
from recco_like.data.record import Record
from recco_like.errors import InputError
from recco_like.io import files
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
_STANDARD = ("cl_00", "cl_0e", "cl_e0", "cl_ee", "galaxy_density_cl")

#: The metadata key of `BandPowers.arrays`, as an .npz archive; in base 64 before format 3.
_ARRAYS = "WEIGHTS"
_LEVEL = "noise_level"

#: The same for the `Compression` of bands in wavenumber, and the tags of their rows.
_COMPRESSION, _K_TAGS = "KWEIGHTS", ("k", "k_min", "k_max")


def is_sacc(source: str | Path) -> bool:
    """Whether this is a FITS or HDF5 file with SACC's tables, compressed or not."""
    path = files.split_choices(source)[0]
    form = files.format_of(path)
    with files.reading(path) as file:
        if form != "hdf5":
            return form == "fits" and b"SACCTYPE" in file.read(400 * 2880)
        import h5py

        with files.damage(path, "the file is damaged"), h5py.File(file) as groups:
            return bool(groups.visititems(lambda _, item: "SACCTYPE" in item.attrs or None))


def read_band_powers(path: str | Path) -> BandPowers:
    """The rows of a SACC file that are our signal, in the file's order."""
    data = _load(path)
    if _COMPRESSION in data.metadata:
        return _in_wavenumber(path, data)
    places = _places(data)
    rows = _signal_rows(path, data, places)
    points = [data.data[row] for row in rows]
    used = {name: places[name] for point in points for name in point.tracers}
    if len(set(used.values())) < len(used):
        raise InputError(f"{path}: two of the tracers {', '.join(used)} are the same sample")
    ell, values = np.array([[point.get_tag("ell"), point.value] for point in points], float).T
    if not (finite := np.isfinite(values + ell)).all():
        raise InputError(f"{path}: row {rows[np.argmin(finite)]} is not a finite number")
    nz = _distributions(path, data, [name for name in used if used[name][0] == "g"])
    covariance = None if data.covariance is None else np.array(data.covariance.dense)
    return BandPowers(
        pairs=[(places[point.tracers[0]], places[point.tracers[1]]) for point in points],
        ell=ell,
        values=values,
        windows=_windows(path, points),
        covariance=None if covariance is None else covariance[np.ix_(rows, rows)],
        nz={places[name][1]: curve for name, curve in nz.items()},
        record=Record.from_cards(data.metadata, path),
        arrays=_unpacked(path, data.metadata),
        noise_levels=np.array([point.get_tag(_LEVEL, 1.0) for point in points], dtype=float),
    )


def read_origin(path: str | Path) -> Origin:
    """How the file was made, without its rows."""
    metadata = _load(path).metadata
    return Origin.of(path, Record.from_cards(metadata, path), _unpacked(path, metadata))


def read_distributions(path: str | Path) -> tuple[dict[str, tuple[Array, Array]], list[str]]:
    """z and dN/dz of every tracer that has them, and the galaxy samples, which come first."""
    data = _load(path)
    places = _places(data)
    galaxies = sorted((name for name in places if places[name][0] == "g"), key=places.__getitem__)
    found = _distributions(path, data, [*galaxies, *sorted(data.tracers, key=_natural)])
    if not found:
        raise InputError(f"{path}: no tracer has an n(z)")
    consecutive = (np.diff([places[name][1] for name in galaxies]) == 1).all()
    return found, galaxies if consecutive and found.keys() >= set(galaxies) else []


def write_band_powers(path: str | Path, bands: BandPowers, overwrite: bool) -> None:
    """Writes a file that the plain `sacc` package opens."""
    import sacc

    data = sacc.Sacc()
    data.metadata.update(bands.record.to_cards())
    if bands.wavenumbers is not None:
        _add_wavenumbers(data, bands.wavenumbers, bands.values)
        # Many bins make large filters, of which single precision changes no result.
        small = {k: x.astype(np.float32) for k, x in bands.arrays.items() if x.size > 10**5}
        bands = replace(bands, values=np.zeros(0), arrays=bands.arrays | small)
    if bands.arrays:
        data.metadata[_ARRAYS] = _packed(bands.arrays)
    for index, (z, n) in bands.nz.items():
        data.add_tracer("NZ", f"g_{index}", z, n, quantity="galaxy_density")
    for index in sorted({i for pair in bands.pairs for kind, i in pair if kind == "v"}):
        data.add_tracer("Misc", f"v_{index}", quantity="generic")
    tags: list[dict[str, object]] = [{} for _ in bands.pairs]
    if bands.windows is not None:
        distinct, which = np.unique(bands.windows, axis=0, return_inverse=True)
        window = sacc.BandpowerWindow(np.arange(distinct.shape[1]), distinct.T)
        tags = [{"window": window, "window_ind": int(i)} for i in which.ravel()]
    if bands.noise_levels is not None:
        tags = [tag | {_LEVEL: float(x)} for tag, x in zip(tags, bands.noise_levels, strict=True)]
    for pair, ell, value, tag in zip(bands.pairs, bands.ell, bands.values, tags, strict=True):
        names = tuple(f"{kind}_{index}" for kind, index in pair)
        data.add_data_point("cl_00", names, float(value), ell=float(ell), **tag)
    if bands.covariance is not None:
        data.add_covariance(bands.covariance)
    with files.writing(path, overwrite) as scratch:
        data.save_fits(str(scratch))


def _load(path: str | Path) -> "sacc.Sacc":
    import sacc

    if not is_sacc(path):
        raise InputError(f"{path}: not a SACC file in FITS or HDF5 format")
    form = files.format_of(path)
    # The library goes by a file's name, so it is given a copy whose name tells the truth.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", "File may have been truncated")
        copy = Path(folder, f"copy.{form}")
        with files.reading(path) as source, copy.open("wb") as target:
            shutil.copyfileobj(source, target)
        try:
            return (sacc.Sacc.load_fits if form == "fits" else sacc.Sacc.load_hdf5)(str(copy))
        except (ImportError, RuntimeError) as error:
            raise InputError(f"{path}: the sacc package cannot read it: {error}") from None
        except (OSError, ValueError, LookupError, TypeError, Warning) as error:
            raise InputError(f"{path}: the SACC file is damaged: {error}") from None


def _add_wavenumbers(data: "sacc.Sacc", rows: Wavenumbers, values: Array) -> None:
    data.metadata[_COMPRESSION] = _packed(rows.compression.arrays)
    for key, band, k, value in zip(rows.keys, rows.bands, rows.k.T.tolist(), values, strict=True):
        kind, channels = parts(key)
        tracers = ["galaxies" if c < 0 else f"velocity_{c}" for c in channels]
        for name in sorted(set(tracers) - data.tracers.keys()):
            data.add_tracer("Misc", name, quantity="generic")
        tags = dict(zip(_K_TAGS, k, strict=True), band=int(band), z=rows.z)
        with warnings.catch_warnings(action="ignore"):  # sacc knows no such type
            data.add_data_point(f"pk_{kind}", tracers, float(value), **tags)


def _in_wavenumber(path: str | Path, data: "sacc.Sacc") -> BandPowers:
    names = ([x.data_type[3:], *re.findall(r"\d+", " ".join(x.tracers))] for x in data.data)
    keys = np.array([":".join(name) for name in names])
    try:
        compression = Compression.of(_unpacked(path, data.metadata, _COMPRESSION))
        *k, bands, z = np.array([[x.tags[t] for x in data.data] for t in (*_K_TAGS, "band", "z")])
        if not all(0 <= b < len(compression.scales[x]) for x, b in zip(keys, bands, strict=True)):
            raise KeyError("band")
    except KeyError as error:
        raise InputError(
            f"{path}: its bands in wavenumber are damaged at {error}; keep only the rows of "
            f"{', '.join(f'pk_{kind}' for kind in K_SPECTRA)} that `bandpowers` wrote"
        ) from None
    if not keys.size or not np.isfinite(data.mean).all():
        raise InputError(f"{path}: there must be rows, and each must be a finite number")
    covariance = None if data.covariance is None else np.array(data.covariance.dense)
    origin = Record.from_cards(data.metadata, path), _unpacked(path, data.metadata)
    bare = BandPowers([], np.zeros(0), data.mean, None, covariance, {}, *origin)
    rows = Wavenumbers(keys, bands.astype(int), np.array(k), float(z[0]), compression)
    return replace(bare, wavenumbers=rows)


def _packed(arrays: dict[str, Any]) -> Array:
    """The bytes of an archive. As text, they would take astropy seconds for each megabyte."""
    archive = io.BytesIO()
    np.savez_compressed(archive, **arrays)
    return np.frombuffer(archive.getvalue(), np.uint8)


def _unpacked(path: str | Path, metadata: dict[str, Any], key: str = _ARRAYS) -> dict[str, Array]:
    if "RECCOFMT" not in metadata or key not in metadata:
        return {}
    with files.damage(path, "the metadata are damaged"):
        packed = metadata[key]
        raw = base64.b64decode(packed) if isinstance(packed, str) else np.asarray(packed).tobytes()
        arrays = dict(np.load(io.BytesIO(raw), allow_pickle=False))
    # In files that an earlier release wrote with NumPy 2.0, this keyword became an array.
    arrays.pop("allow_pickle", None)
    return {name: x.astype(float) if x.dtype == np.float32 else x for name, x in arrays.items()}


def _natural(name: str) -> list[str]:
    return [part.zfill(9) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _other_probe(tracer: Any) -> bool:
    quantity = str(tracer.quantity)
    return quantity != "galaxy_density" and bool(_OTHER_PROBE.search(f"{quantity} {tracer.name}"))


def _places(data: "sacc.Sacc") -> dict[str, MapName]:
    """The tracers that are ours. A survey's own clustering samples count in their order."""
    matches = {name: _TRACER_NAME.fullmatch(name) for name in data.tracers}
    places = {name: (match[1].lower(), int(match[2])) for name, match in matches.items() if match}
    if all(kind == "v" for kind, _ in places.values()):
        others = [t for t in data.tracers.values() if hasattr(t, "nz") and t.name not in places]
        samples = [t for t in others if t.quantity == "galaxy_density"]
        names = [t.name for t in samples or others if not _other_probe(t)]
        if len({re.sub(r"\d+", "", name) for name in names}) == 1:
            places |= {name: ("g", i) for i, name in enumerate(sorted(names, key=_natural))}
    return places


def _signal_rows(path: str | Path, data: "sacc.Sacc", places: dict[str, MapName]) -> list[int]:
    """Leaves out B modes, null tests, other statistics and other probes."""
    kinds: dict[tuple[str, ...], dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    passed = set()
    for row, point in enumerate(data.data):
        strangers = [name for name in point.tracers if name not in places]
        if len(point.tracers) != 2 or point.get_tag("ell") is None:
            passed.add(f"{point.data_type}, which is not an angular power spectrum")
        elif _NOT_SIGNAL.search(point.data_type):
            passed.add(f"{point.data_type}, which is not signal")
        elif any(
            _NOT_SIGNAL.search(name) or (name in data.tracers and _other_probe(data.tracers[name]))
            for name in strangers
        ):
            passed.add(f"the tracer {strangers[-1]}")
        elif strangers:
            raise InputError(
                f"{path}: cannot place the tracer '{strangers[0]}'; name galaxy samples g_0, g_1, "
                "... and velocity estimators v_0, v_1, ..., or remove its rows"
            )
        else:
            kinds[tuple(sorted(point.tracers))][point.data_type].append(row)
    rows = []
    for pair, types in kinds.items():
        standard = [name for name in types if name in _STANDARD] or list(types)
        if len({name.replace("e0", "0e") for name in standard}) > 1:
            raise InputError(
                f"{path}: {' x '.join(pair)} has rows of the types {', '.join(types)}; keep only "
                "the one that is the signal"
            )
        for name in types.keys() - standard:
            log.warn(f"{path}: {standard[0]} is read as the signal, and not {name}; remove one")
        rows += [row for name in standard for row in types[name]]
    account = f"; passed over: {'; '.join(sorted(passed))}" if passed else ""
    if not rows:
        raise InputError(f"{path}: the file holds no spectra of galaxies or velocities{account}")
    log.inform(f"{path}: {len(rows)} rows, for {len(kinds)} pairs of tracers{account}")
    return sorted(rows)


def _distributions(
    path: str | Path, data: "sacc.Sacc", names: list[str]
) -> dict[str, tuple[Array, Array]]:
    found = {}
    for name in names:
        if getattr(tracer := data.tracers[name], "nz", None) is not None:
            z, n = np.array([tracer.z, tracer.nz], dtype=float)[:, np.argsort(tracer.z)]
            if z.size < 2 or not np.isfinite(z).all():
                raise InputError(f"{path}: the tracer {name} needs several redshifts, all finite")
            found[name] = z, n
    return found


def _windows(path: str | Path, points: list[Any]) -> Array | None:
    missing = [point.get_tag("window") is None for point in points]
    if all(missing):
        return None
    if any(missing):
        raise InputError(f"{path}: every row needs a window, or none may have one")
    rows = [_window(path, point) for point in points]
    dense = np.zeros((len(rows), int(max(ell[-1] for ell, _ in rows)) + 1))
    for row, (ell, weights) in enumerate(rows):
        dense[row, ell.astype(int)] = weights
    if not np.isfinite(dense).all():
        raise InputError(f"{path}: a window has weights that are not finite")
    return dense


def _window(path: str | Path, point: Any) -> tuple[Array, Array]:
    """A row's multipoles and weights, from a matrix of bands, a curve of its own or a top-hat."""
    import sacc

    window, where = point.get_tag("window"), f"{path}: the window at ℓ = {point.get_tag('ell'):g}"
    if isinstance(window, sacc.TopHatWindow):
        logarithmic = isinstance(window, sacc.LogTopHatWindow)
        ell = np.arange(max(np.ceil(window.min), logarithmic), min(window.max, 1e5))
        weights = 1 / ell if logarithmic else np.ones(ell.size)
        weights = weights / weights.sum()
    else:
        ell, weights = np.asarray(window.values), np.asarray(window.weight)
    if weights.ndim == 2:
        # Some versions of the format keep a row for each band, and others a column.
        weights = weights if len(weights) == ell.size else weights.T
        index = point.get_tag("window_ind")
        if index is None:
            centres = ell @ np.abs(weights) / np.abs(weights).sum(axis=0)
            index = np.argmin(np.abs(centres - point.get_tag("ell")))
        if not 0 <= index < weights.shape[1]:
            raise InputError(f"{where} is number {index} of only {weights.shape[1]}")
        weights = weights[:, int(index)]
    if not ell.size or not np.array_equal(ell, abs(int(ell[0])) + np.arange(weights.size)):
        raise InputError(f"{where} must be given at every integer multipole")
    if weights.max() == 1 and weights.sum() > 1.5:
        log.warn(f"{path}: windows peak at one, so bands are sums; for means, normalise them")
    return ell, weights
