"""What a mock takes over from the data file that is its experiment, besides the filters.

A reconstruction's noise is its filters' N0 times a map, which holds both the pattern of the depth
and any overall excess over the model. Mocks that lacked it would give too small a covariance.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from recco_like.io import in_memory
from recco_like.io.band_powers import BandPowers, MultipoleBands, WavenumberBands
from recco_like.io.masks import load_mask, mask_frame
from recco_like.io.sacc_files import is_sacc
from recco_like.io.velocity_maps import VelocityMaps
from recco_like.numerics import Array
from recco_like.sky.harmonics import nside_of
from recco_like.sky.pixels import Healpix, resampled
from recco_like.theory.model import Model

Data = VelocityMaps | BandPowers

# A mean level that is this close to one is that of the model.
_SAME_LEVEL = 1e-6


@dataclass(frozen=True, eq=False)
class SurveyPatterns:
    """Where a mock has data, and how noisy they are. All are RING maps at its nside."""

    frame: str | None = None
    seen: Array | None = None  #: (pixel,) booleans; None for the whole sky
    noise_level: Array | None = None  #: (pixel,) multiplies N0
    shot_level: Array | None = None  #: (pixel,) multiplies the galaxies' shot noise
    templates: Array | None = None  #: (template, pixel) are fitted out of the galaxies
    #: Whether the maps are potentials whose gradient was masked, as the transverse estimator's are.
    premasked: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether the mock is an even sky, with at most a mask over it."""
        patterns = (self.noise_level, self.shot_level, self.templates)
        return all(pattern is None for pattern in patterns) and not self.premasked


def data_of(model: Model) -> Data | None:
    """The velocity maps or the band powers that the model's experiment was loaded from, if any."""
    path = model.experiment.estimator_file
    if path is None:
        return None
    if in_memory.is_in_memory(path):
        return in_memory.recall(path)
    # A model that serves several files of one experiment has the estimator of the latest.
    latest = Path(model.engine.fiducial.origin.name)
    if latest.is_file():
        path = latest
    return BandPowers.read(path) if is_sacc(path) else VelocityMaps.read(path)


def survey_patterns(
    data: Data | None, nside: int, mask: str | Path | None, transverse: bool
) -> SurveyPatterns:
    """Those of the data, with any `mask` in place of their footprint."""
    patterns = SurveyPatterns()
    if isinstance(data, VelocityMaps):
        patterns = _patterns_of_maps(data, nside, transverse)
    elif data is not None:
        # Band powers keep only the mean levels.
        noise, shot_noise = mean_levels(data)
        patterns = SurveyPatterns(
            noise_level=_even_map(noise, nside),
            shot_level=_even_map(shot_noise, nside),
            premasked=transverse and (noise, shot_noise) != (1, 1),
        )
    if mask is None:
        return patterns
    # Patterns are tied to their frame, so the mask is turned into that.
    frame = patterns.frame
    if patterns.is_plain or frame is None:
        frame = mask_frame(mask)
    return replace(patterns, frame=frame, seen=load_mask(mask, nside, frame) > 0)


def mean_levels(data: Data | None) -> tuple[float, float]:
    """The factors by which the data's N0 and shot noise exceed those of their filters."""
    levels = [1.0, 1.0]
    if isinstance(data, VelocityMaps) and data.weights is not None:
        for number, level in enumerate((data.noise_level, data.shot_level)):
            if level is not None:
                # Spectra see each pixel with the square of its weight.
                levels[number] = np.average(level, weights=data.weights**2)
    elif isinstance(data, MultipoleBands) and data.noise_levels is not None:
        for number, kind in enumerate(("vv", "gg")):
            if kind in data.kinds:
                levels[number] = data.noise_levels[data.kinds == kind].mean()
    elif isinstance(data, WavenumberBands):
        even, noise, shot_noise = data.compression.windows.sum(axis=(1, 2))
        levels = [noise / even, shot_noise / even]
    noise, shot_noise = (1.0 if abs(level - 1) < _SAME_LEVEL else float(level) for level in levels)
    return noise, shot_noise


def _patterns_of_maps(maps: VelocityMaps, nside: int, transverse: bool) -> SurveyPatterns:
    seen = np.isfinite(maps.maps[0])
    if maps.footprint is not None:
        seen &= maps.footprint > 0

    def level_map(level: Array | None) -> Array | None:
        if level is None:
            return None
        # Nothing is known outside the footprint, so a mask that reaches there gets the mean.
        return _at_nside(np.where(seen, level, level[seen].mean()), nside)

    templates = None
    if maps.templates is not None:
        templates = np.array([_at_nside(template, nside) for template in maps.templates])
    return SurveyPatterns(
        frame=maps.frame,
        seen=_at_nside(seen.astype(float), nside) > 0.5,
        noise_level=level_map(maps.noise_level),
        shot_level=level_map(maps.shot_level),
        templates=templates,
        premasked=transverse and maps.footprint is not None,
    )


def _even_map(level: float, nside: int) -> Array | None:
    return None if level == 1 else np.full(Healpix(nside).size, level)


def _at_nside(values: Array, nside: int) -> Array:
    if nside_of(values) == nside:
        return values
    return resampled(values, Healpix(nside_of(values)), nside).astype(float)
