"""TRANSITIONAL: see band_powers.py and compression.py."""

from typing import Any

import numpy as np

from recco_like.data import compression
from recco_like.data.index import MapIndex
from recco_like.io.band_powers import MultipoleBands

MapName = tuple[str, int]
K_SPECTRA = tuple(compression.K_SPECTRA)


def _from_pairs(pairs: Any, **fields: Any) -> MultipoleBands:
    index = MapIndex.of_keys(fields["record"].experiment)
    positions = [[i + index.n_velocities * (kind == "g") for kind, i in pair] for pair in pairs]
    return MultipoleBands(index=index, positions=np.array(positions), **fields)


BandPowers: Any = _from_pairs
Wavenumbers = Any
