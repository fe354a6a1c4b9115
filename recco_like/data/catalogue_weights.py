"""What a catalogue says about its own samples: their weights, redshift errors and shot noise."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from recco_like.numerics import Array

_STEM = "selection_"


@dataclass(frozen=True, eq=False)
class CatalogueWeights:
    """The weights of a catalogue's galaxies, summed by observed redshift and by its error.

    Each galaxy has one weight in the density and one in the velocity. The theory makes its windows
    from these sums. Samples that come with their own dN/dz have no steps.
    """

    z_edges: Array  #: (step + 1,) observed redshifts, with as many steps in each bin
    errors: Array  #: (class,) the rms of σ_z / (1 + z); zero if the catalogue does not give it
    density: Array  #: (class, step) the density's weights; their sum in a bin is arbitrary
    velocity: Array  #: (class, step) the same for the velocity
    density_noise: Array  #: (sample,) the galaxies' shot noise with those weights, in sr
    velocity_noise: Array  #: (sample,)
    random_noise: Array  #: (sample, sample) what the randoms add to the density's

    @property
    def tables(self) -> dict[str, Array]:
        """The arrays by name, for a file."""
        return {_STEM + name: array for name, array in vars(self).items() if array.size}

    @classmethod
    def of(cls, tables: Mapping[str, Array]) -> "CatalogueWeights | None":
        """The one among a file's tables, if there is any."""
        if _STEM + "density_noise" not in tables:
            return None
        return cls(*(tables.get(_STEM + one.name, np.zeros(0)) for one in fields(cls)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CatalogueWeights) and all(
            map(np.array_equal, vars(self).values(), vars(other).values())
        )
