"""Small holes in the footprint, and a Fourier filter of the temperature

An independent simulation. Poisson galaxies follow a smooth field, and each carries a kSZ profile
that is not the model's. Multipoles up to 512 stand for ACT's up to 9000, and the radii of the holes
are quoted at ACT's scale. b_v is the amplitude of g x v in a sky without noise, over that of the
same sky with no holes or no filter, in the same pixels. N0 is the one that a fit takes from a
reconstruction of noise with measured weights, over the power of its maps; the same ratio without
holes takes out most of the sample variance. The filter is applied to an image of the declinations
from -60° to 20°, and takes twice as much of the signal as ACT's usual one. There are four skies,
or one with fewer cases at the quick size.
"""

import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import healpy as hp
import numpy as np
from common import HERE, Figure, near

from recco_like import log, reconstruct
from recco_like.data.record import Record
from recco_like.io.images import write_image
from recco_like.sky.pixels import Cylinder

sys.path.append(str(HERE.parent / "tests" / "measure"))
from point_sky import PointSky, amplitude_ratio, fourier_filtered, stated_over_actual_noise

#: Halfway between the wavenumbers that the image has, so that it loses just this much.
CUT = (12.5, 6.75)

#: The holes' radius in arcmin, and `min_coverage`.
FEW_HOLES = {"of one pixel": (0, None), "of 1.5'": (1.5, None), "of 3', whole pixels": (3, 1)}
MANY_HOLES = {"of one pixel": 0, "of 3'": 3}


def one_sky(seed, folder, quick):
    """Each figure of one sky, by its name, and how far from one its mean may lie."""
    sky = PointSky(512, 300000, folder, seed)
    signal, noise = (hp.alm2map(alm, sky.nside) for alm in (sky.signal, sky.noise))

    def run(temperature, **options):
        usual = {"units": "dT/T", "beam": sky.fwhm, "nside": 32, "frame": "C"}
        with log.call(quiet=True):  # a sky without noise is not what the model expects
            return reconstruct(
                sky.model,
                temperature,
                catalogue=sky.catalogue,
                keep_galaxies=True,
                **usual,
                **options,
            )

    whole = run(signal)
    for name, (radius, coverage) in list(FEW_HOLES.items())[2 * quick :]:
        holed = run(signal, mask=sky.holes(0.03, radius, seed), min_coverage=coverage)
        yield f"b_v with 3% of the area in holes {name}", amplitude_ratio(holed, whole), 0.007

    reference = stated_over_actual_noise(sky.model, run(noise, measured_weights=True))
    for name, radius in list(MANY_HOLES.items())[quick:]:
        mask = sky.holes(0.25, radius, seed)
        holed = run(noise, mask=mask, min_coverage=0.5, measured_weights=True)
        ratio = stated_over_actual_noise(sky.model, holed) / reference
        yield f"N0 with 25% of the area in holes {name}", ratio, 0.06 if quick else 0.03

    grid = Cylinder.band(720, -60, 20)
    image = grid.synthesis(sky.signal)
    write_image(folder / "whole.fits", image, grid, Record(), overwrite=True)
    cut_image = fourier_filtered(image, grid, *CUT)
    write_image(folder / "cut.fits", cut_image, grid, Record(), overwrite=True)
    whole = run(folder / "whole.fits")
    corrected = run(folder / "cut.fits", fourier_cut=CUT)
    yield "b_v with the filter and `fourier_cut`", amplitude_ratio(corrected, whole), 0.007
    if not quick:
        yield "b_v with the filter alone", amplitude_ratio(run(folder / "cut.fits"), whole), None


def measure(quick):
    ratios = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(1 if quick else 4):
            for name, ratio, tolerance in one_sky(seed, Path(folder), quick):
                ratios[name, tolerance].append(ratio)
    for (name, tolerance), values in ratios.items():
        error = None if quick else np.std(values, ddof=1) / np.sqrt(len(values))
        if tolerance is None:
            yield Figure(name, np.mean(values), error, high=0.97)
        else:
            yield near(name, np.mean(values), 1, tolerance, error)
