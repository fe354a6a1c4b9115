"""Low-resolution velocity maps: what mocks and reconstructions make, and fits read."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from recco_like.data.filters import Filters, MapSpectra, Origin
from recco_like.data.record import Record
from recco_like.errors import InputError
from recco_like.numerics import Array
from recco_like.sky.harmonics import nside_of

if TYPE_CHECKING:
    from recco_like.theory.config.experiment import Experiment


@dataclass(frozen=True, eq=False)
class VelocityMaps:
    """RING maps with NaN where there is no data. Velocities are in units of c."""

    maps: Array  #: (map, pixel): the estimators, then perhaps the galaxy overdensities
    record: Record
    frame: str | None = None
    footprint: Array | None = None  #: (pixel,) where a masked reconstruction is valid
    measured: MapSpectra | None = None  #: the spectra in the weights, if not the model's
    noise_level: Array | None = None  #: (pixel,) the local N0 over that of those spectra
    shot_level: Array | None = None  #: (pixel,) the same for the galaxies' shot noise
    templates: Array | None = None  #: (template, pixel) were fitted out of the galaxies
    tables: dict[str, Array] = field(default_factory=dict)  #: those in the experiment's files
    filters: Filters | None = None  #: that made the maps

    @property
    def weights(self) -> Array | None:
        """(pixel,) in a fit; see `fit_weights`."""
        return None if self.footprint is None else fit_weights(self.footprint, self.noise_level)

    @property
    def null(self) -> dict[str, Any] | None:
        """The result of a null test: its `kind`, `chi2`, `dof`, `p_value` and `parts`."""
        return self.record.null

    @property
    def has_patterns(self) -> bool:
        """Whether there is uneven noise, or any template."""
        return any(x is not None for x in (self.noise_level, self.shot_level, self.templates))

    @property
    def nside(self) -> int:
        """Of every map."""
        return nside_of(self.maps)

    def origin(self, name: object) -> Origin:
        """How the maps were made; `name` is for messages."""
        return Origin(str(name), self.record, self.measured, self.filters, self.tables)

    @classmethod
    def read(cls, path: str | Path) -> "VelocityMaps":
        """Reads our own files, and any HEALPix file with a column for each estimator."""
        from recco_like.io.velocity_files import read_velocity_maps

        return read_velocity_maps(path)

    def write(self, path: str | Path, overwrite: bool = False) -> None:
        """Writes a FITS file that the likelihoods and healpy read."""
        from recco_like.io.velocity_files import write_velocity_maps

        write_velocity_maps(path, self, overwrite)

    def selected(self, experiment: "Experiment", galaxies: bool, path: object) -> "VelocityMaps":
        """The maps that a likelihood uses, once their number is known to fit the experiment."""
        n, found = experiment.n_estimators, len(self.maps)
        wanted = n + galaxies * experiment.n_samples
        # Only our own files are known to keep their galaxy maps after the velocities.
        if found != wanted and not (found > wanted and self.record.experiment is not None):
            extra = f" and {experiment.n_samples} galaxy samples" if galaxies else ""
            raise InputError(f"{path} has {found} maps, but the experiment has {n} bins{extra}")
        return replace(self, maps=self.maps[:wanted])


def fit_weights(footprint: Array, noise_level: Array | None) -> Array:
    """1 / √level in the footprint, up to one: between the best weights for signal and for noise."""
    weights = footprint if noise_level is None else footprint / np.sqrt(noise_level)
    return weights / weights.max()
