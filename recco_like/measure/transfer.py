"""What a beam and a map-maker's filters leave of the sky's amplitude at each ℓ.

The estimator's response is proportional to that amplitude. So whatever is lost and not divided
out lowers b_v by as much.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import healpy as hp
import numpy as np

from recco_like import log
from recco_like.constants import ARCMIN
from recco_like.data.maps import Maps
from recco_like.data.region import Observed
from recco_like.errors import InputError
from recco_like.io.curves import read_beam, read_transfer_function
from recco_like.numerics import Array
from recco_like.sky.harmonics import band_limit
from recco_like.sky.pixels import Cylinder

#: A Gaussian's FWHM in arcmin, or a table. None is no beam.
Beam = float | str | Path | None

#: The estimator starts at the ℓ from which a map's filters keep this share of the amplitude.
LEAST_TRANSFER = 0.25

_SMALLEST_BEAM = 1e-6


def beam_window(beam: Beam, weights: Array, ell_min: int) -> Array:
    """(ℓ,) b_ℓ. It may fade where the map's `weights` (ℓ,) do, and is zero beyond those."""
    ell = np.arange(weights.size)
    last = ell[np.abs(weights) > _SMALLEST_BEAM].max(initial=2)
    if isinstance(beam, str | Path):
        window = read_beam(beam, int(last), ell_min)
    else:
        sigma = (beam or 0) * ARCMIN / np.sqrt(8 * np.log(2))
        window = np.exp(-ell * (ell + 1) * sigma**2 / 2)[: last + 1]
        if not (sigma >= 0 and np.all(window > _SMALLEST_BEAM * np.abs(weights[: last + 1]))):
            raise InputError(f"a beam of {beam} arcmin cannot be removed up to ell_max = {ell[-1]}")
    return np.pad(window, (0, ell[-1] - last))


def read_transfer(source: str | Path, ell_max: int) -> Array:
    """(ℓ,) a table of a transfer function, which can be divided out from its `first_multipole`."""
    transfer = read_transfer_function(source, ell_max)
    start = first_multipole(transfer)
    if transfer[start:].min(initial=1) <= _SMALLEST_BEAM:
        raise InputError(
            f"{source}: the transfer function is not positive at ℓ = "
            f"{start + np.argmax(transfer[start:] <= _SMALLEST_BEAM)}; keep ell_min and ell_max on "
            "one side of that"
        )
    return transfer


def first_multipole(transfer: Array) -> int:
    """The lowest ℓ at which a transfer function reaches `LEAST_TRANSFER`; ell_max + 1 if none."""
    return int(np.flatnonzero(transfer >= LEAST_TRANSFER).min(initial=transfer.size))


def inverse_transfer(transfer: Array) -> Array:
    """(ℓ,) 1 / t_ℓ. Below the `first_multipole`, which the estimator leaves out, it is level."""
    bounded = transfer.copy()
    bounded[: first_multipole(transfer)] = LEAST_TRANSFER
    return 1 / bounded


@dataclass(frozen=True)
class FourierCut:
    """The modes of an image with |ℓ_x| < `x` or |ℓ_y| < `y`, which were removed from it.

    ℓ_x and ℓ_y are conjugate to the image's own coordinates in radians. At a latitude δ, a step in
    longitude is cos δ times as long on the sky, so the cut is at x / cos δ there. Each strip takes
    four arcs from the ring of radius ℓ, which keeps the share

        t_ℓ = 1 - (2/π) [asin(x / (ℓ cos δ)) + asin(y / ℓ)]

    The kSZ around a galaxy has no preferred direction, so its amplitude falls by that share.
    """

    x: float
    y: float

    @classmethod
    def of(cls, limits: Sequence[float], maps: Sequence[Maps]) -> "FourierCut":
        """From the option `fourier_cut`, once it is known to suit these maps."""
        try:
            x, y = (float(limit) for limit in limits)
        except (TypeError, ValueError):
            x = y = np.nan
        if isinstance(limits, str) or not (0 <= x < np.inf and 0 <= y < np.inf and x + y > 0):
            raise InputError(
                f"fourier_cut takes two multipoles, LX and LY, of which one may be zero: {limits}"
            )
        for image in maps:
            if not isinstance(image.grid, Cylinder):
                raise InputError(
                    f"{image.name} is a HEALPix map, and a Fourier cut (fourier_cut) is along the "
                    "axes of a CAR or CEA image; give the image that was filtered, or the cut's "
                    "effect at each ℓ as a table with --transfer-function"
                )
        if len({image.frame for image in maps}) > 1:
            raise InputError(
                "fourier_cut needs images in one frame; give each a table with --transfer-function"
            )
        return cls(x, y)

    def __str__(self) -> str:
        return f"the Fourier cut (fourier_cut) of |ℓ_x| < {self.x:g} and |ℓ_y| < {self.y:g}"

    def kept_share(self, image: Maps, observed: Observed) -> Array:
        """(ℓ,) t_ℓ, as a mean over the footprint."""
        assert isinstance(image.grid, Cylinder)
        footprint = observed.footprint
        grid = observed.region.output
        pole = observed.turn @ observed.region.turn(image) @ [0, 0, 1]
        heights = np.abs(grid.vectors(slice(0, grid.size)) @ pole)
        latitudes = np.arcsin(np.minimum(heights, 1))
        areas, edges = np.histogram(latitudes, 90, weights=footprint.kept * footprint.shares)
        cosines = np.cos((edges[1:] + edges[:-1]) / 2)[:, None]

        ell = np.maximum(np.arange(observed.ell_max + 1), 1)
        along_x = self.x / cosines
        along_y = np.full(cosines.shape, self.y)
        if image.grid.equal_area is not None:
            # The rows of CEA are evenly spaced in sin δ / λ.
            along_y *= cosines / image.grid.equal_area
        arcs = np.arcsin(np.minimum(along_x / ell, 1)) + np.arcsin(np.minimum(along_y / ell, 1))
        return np.average(np.maximum(1 - 2 / np.pi * arcs, 0), axis=0, weights=areas)


def warn_of_fourier_cut(alm: Array, cut: FourierCut | None, ell_min: int, name: str) -> None:
    """Warns if an image's coefficients lack the cut that is stated, or have one that is not.

    Along a row, ℓ_x is the order m. So a cut shows as low m with little power, beside higher m at
    the same ℓ. A mask refills them a little. ℓ_y has no such counterpart, and is not checked.
    """
    ell_max = band_limit(alm)
    lowest = max(ell_min, ell_max // 2)
    removed = 3 if cut is None else int(cut.x / 2)
    reference = lowest // 4 if cut is None else max(int(1.5 * cut.x), lowest // 4)
    if removed < 2 or not 4 <= reference <= lowest // 2:
        return
    ell = np.arange(lowest, ell_max + 1)

    def power(orders: Array) -> Array:
        return np.mean(np.abs(alm[hp.Alm.getidx(ell_max, ell, orders[:, None])]) ** 2, axis=0)

    low = power(np.arange(removed))
    higher = power(np.unique(np.linspace(reference, 2 * reference, 30).astype(int)))
    ratio = np.sum(low) / np.sum(higher)
    if cut is None and ratio < 0.15:
        log.warn(
            f"{name}: the lowest ℓ_x have {ratio:.0%} of the power of the others, as if they had "
            "been filtered out, which lowers b_v; give --fourier-cut or --transfer-function"
        )
    if cut is not None and ratio > 0.6:
        log.warn(
            f"{name} still has {ratio:.0%} of its power in {cut}, so b_v will be too high; that "
            "option corrects for a filter that the map has had, and does not apply one"
        )
