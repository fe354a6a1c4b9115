"""One simulated sky, and its files."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from recco_like import log
from recco_like.data.record import Record
from recco_like.errors import InputError
from recco_like.io import fits_maps
from recco_like.io.catalogue import write_catalogue
from recco_like.io.files import check_outputs
from recco_like.io.healpix import write_maps
from recco_like.io.images import write_image
from recco_like.numerics import Array
from recco_like.sky.pixels import Cylinder

_NAMES = re.compile(r"(temperature|ivar)(_[\d.]+)?(_split\d+)?|catalogue|randoms")


@dataclass(frozen=True, eq=False)
class SimulatedSky:
    """RING maps; NaN marks masked pixels.

    With `car`, the temperature, its splits and `ivar` have rows and columns in place of pixels.
    With `channels`, they have an axis of channels before that.
    """

    temperature: Array  #: (pixel,) in µK; a cleaned map is de-beamed, and a channel is not
    galaxies: list[Array]  #: overdensity of each sample
    velocity: Array  #: (bin, pixel) true bin averages, at nside 64
    expected: Array  #: (estimator, pixel) ∫ K v dχ: the reconstruction without its noise
    record: Record
    frame: str | None
    ivar: Array | None = None  #: (pixel,) in 1/µK², and zero where nothing is observed
    splits: Array | None = None  #: (split, pixel) maps whose mean is the temperature
    catalogue: dict[str, Array] | None = None  #: RA, DEC, Z, SAMPLE, WEIGHT; V_R with haloes
    randoms: dict[str, Array] | None = None  #: the same without V_R
    image: Cylinder | None = None  #: the CAR pixels

    def write(self, folder: str | Path, overwrite: bool = False) -> None:
        """Writes the FITS files that docs/simulations.md lists. With `overwrite`, what is left of
        an earlier sky in the folder is removed, since it would pass for part of this one."""
        paths, stale = outputs(Path(folder), self.record, overwrite)
        for path in stale:
            log.inform(f"Removing {path}, which belongs to an earlier sky")
            path.unlink()
        size = self.galaxies[0].size if self.image is None else self.image.size
        rows = [self.temperature, self.splits, self.ivar]
        planes = (one for x in rows if x is not None for one in enumerate(x.reshape(-1, size)))
        for name, path in paths.items():
            if name in ("catalogue", "randoms"):
                record = replace(self.record, content=name)
                write_catalogue(path, getattr(self, name), record, overwrite)
            elif name == "galaxies":
                maps = {f"GALAXY_{i}": one for i, one in enumerate(self.galaxies)}
                record = replace(self.record, content="galaxy")
                write_maps(path, maps, record, frame=self.frame, overwrite=overwrite)
            elif name == "velocity":
                self._write_velocity(path, overwrite)
            else:
                self._write_plane(path, name.split("_")[0], *next(planes), overwrite)

    def _write_plane(
        self, path: Path, content: str, row: int, values: Array, overwrite: bool
    ) -> None:
        record, unit = replace(self.record, content=content), "uK_CMB"
        if bands := record.extra.get("channels"):
            frequency, beam = bands[row % len(bands)]
            record = record.with_options({"frequency": frequency, "beam": beam})
        if content == "ivar":
            record, unit = replace(record, band_limit=None), "uK-2"
        if self.image is None:
            maps = {content.upper(): values}
            write_maps(path, maps, record, unit=unit, frame=self.frame, overwrite=overwrite)
        else:
            write_image(path, values, self.image, record, unit=unit, overwrite=overwrite)

    def _write_velocity(self, path: Path, overwrite: bool) -> None:
        limit = self.record.extra["velocity_band_limit"]
        write_maps(
            path,
            {f"VELOCITY_{i}": one for i, one in enumerate(self.velocity)},
            replace(self.record, content="true velocity", band_limit=limit),
            frame=self.frame,
            extensions={"EXPECTED": self.expected},
            overwrite=overwrite,
        )


def file_names(record: Record) -> list[str]:
    """The files of a realisation, without ".fits", in the order in which they are written."""
    options = record.extra
    ends = [f"_{frequency:03g}" for frequency, _ in options.get("channels", ())] or [""]
    names = [f"temperature{end}" for end in ends]
    names += [f"{name}_split{i}" for i in range(options.get("splits", 0)) for name in names]
    if "depth" in options:
        names += [f"ivar{end}" for end in ends]
    if "catalogue" in options and options.get("max_galaxies") != 0:
        names += ["catalogue"] if options.get("randoms") == 0 else ["catalogue", "randoms"]
    return [*names, "galaxies", "velocity"]


def outputs(
    folder: Path, record: Record, overwrite: bool, inputs: Iterable[Any] = ()
) -> tuple[dict[str, Path], list[Path]]:
    """The checked paths of a realisation, and the files of earlier skies that those leave over."""
    names = file_names(record)
    stale = [
        path
        for path in sorted(folder.expanduser().glob("*.fits"))
        if _NAMES.fullmatch(path.stem) and path.stem not in names and _is_simulated(path)
    ]
    paths = check_outputs([*(folder / f"{name}.fits" for name in names), *stale], inputs, overwrite)
    return dict(zip(names, paths, strict=False)), stale


def _record_of(path: Path) -> Record:
    with fits_maps.opened(path) as hdus:
        return Record.from_cards(fits_maps.keywords(hdus, min(1, len(hdus) - 1)), path)


def _is_simulated(path: Path) -> bool:
    with suppress(InputError):
        return "realisation" in _record_of(path).extra
    return False


def is_finished(folder: Path, record: Record) -> bool:
    """Whether this very realisation is all there. Files of any other are refused."""
    paths = [folder / f"{name}.fits" for name in file_names(record)]
    for path in filter(Path.exists, paths):
        found = _record_of(path)
        extra = {key: x for key, x in found.extra.items() if key != "frequency"}
        found = replace(found, content=record.content, band_limit=record.band_limit, extra=extra)
        if replace(found, beam=record.beam) != record:
            raise InputError(
                f"{path} is from another simulation; choose another folder or pass --overwrite"
            )
    return all(path.exists() for path in paths)
