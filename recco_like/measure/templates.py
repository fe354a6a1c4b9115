"""Maps t that contaminate the galaxies:  δ → δ - Σ ε t, by least squares in the footprint."""

from dataclasses import dataclass

import numpy as np

from recco_like import log
from recco_like.data.maps import Maps
from recco_like.data.region import Observed, Region, sampled
from recco_like.errors import InputError
from recco_like.measure import inputs
from recco_like.numerics import Array
from recco_like.sky.harmonics import healpix_map, nside_of, truncated
from recco_like.sky.pixels import resampled


@dataclass(frozen=True, eq=False)
class Templates:
    """Each has unit variance in the region, before any band limit."""

    names: list[str]
    alms: list[Array]  #: complex coefficients up to ell_max
    maps: Array  #: (template, output pixel) up to L_max
    L_max: int
    kept: Array  #: (output pixel,) whether it is in the fit

    @property
    def design(self) -> Array:
        """(kept pixel, template + 1), with a constant last."""
        return np.vstack([self.maps[:, self.kept], np.ones(self.kept.sum())]).T

    def amounts(self, alm: Array, sample: int) -> Array:
        """(template,) ε in a sample's complex coefficients."""
        low = _low(alm, self.L_max, nside_of(self.maps))
        amounts = np.linalg.lstsq(self.design, low[self.kept])[0][:-1]
        found = (f"{x:+.2%} of {name}" for x, name in zip(amounts, self.names, strict=True))
        log.inform(f"Sample {sample} had, in rms, {', '.join(found)}")
        return amounts

    def removed(self, alm: Array, sample: int) -> Array:
        """A sample's coefficients without the templates."""
        for amount, template in zip(self.amounts(alm, sample).tolist(), self.alms, strict=True):
            alm = alm - amount * template
        return alm


def open_templates(
    sources: inputs.MapSource | None, observed: Observed, ell_max: int, L_max: int
) -> Templates | None:
    """Reads the maps, if there are any."""
    region, names, alms = observed.region, [], []
    for maps in inputs.open_all(sources, "templates"):
        for column, values in zip(maps.columns.values(), maps, strict=True):
            names.append(f"{maps.name}:{column}" if len(maps) > 1 else maps.name)
            alms.append(region.grid.analysis(_standard(values, maps, region, names[-1]), ell_max))
    if not names:
        return None
    low = np.array([_low(alm, L_max, region.output.nside) for alm in alms])
    templates = Templates(names, alms, low, L_max, observed.footprint.kept > 0)
    if np.linalg.cond(templates.design) > 1e4:
        raise InputError(f"some of the templates {', '.join(names)} repeat the others")
    return templates


def _standard(values: Array, maps: Maps, region: Region, name: str) -> Array:
    """The template on the region's grid. Each pixel is the mean of those in it that have data."""
    inside, known = region.on(), ~np.isnan(values)
    # Column densities are near 1e21, whose square overflows in single precision.
    values = np.nan_to_num(values / (np.max(np.abs(values), where=known, initial=0) or 1))
    total, share = (
        resampled(x, maps.grid, region.grid.nside, region.turn(maps)) for x in (values, known)
    )
    seen = (share > 0) & (True if inside is None else inside)
    if np.count_nonzero(seen) < 0.99 * (seen.size if inside is None else np.count_nonzero(inside)):
        raise InputError(f"{name} has no data in part of the footprint; mask that")
    np.divide(total, share, out=total, where=seen)
    spread = sampled(total, seen).astype(float)
    if not spread.std() > 1e-6 * np.abs(spread).max():
        raise InputError(f"{name}: a template is constant in the footprint")
    standard = (total - float(spread.mean())) / float(spread.std())
    return np.where(seen, standard, 0).astype(np.float32)


def _low(alm: Array, L_max: int, nside: int) -> Array:
    return healpix_map(truncated(alm, L_max).astype(complex), nside)
