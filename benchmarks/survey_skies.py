"""Small simulated surveys for survey_data.py: the Gaussian simulator's sky, observed by hand."""

import tempfile
from pathlib import Path

import healpy as hp
import numpy as np
from scipy.optimize import minimize

from recco_like import Experiment, Model, load_likelihood, log
from recco_like.constants import ARCMIN, MICROKELVIN
from recco_like.data.record import Record
from recco_like.io.healpix import write_maps
from recco_like.io.images import write_image
from recco_like.simulation.gaussian import Simulator
from recco_like.sky.pixels import Healpix


class Survey:
    """One channel whose white noise equals the CMB at 0.6 ell_max, so the depth matters as it does
    near ℓ = 4000. The true b_v is raised until so few multipoles can measure it.

    Slices of 250 Mpc are cheap, but lose 5% of the velocity's power."""

    def __init__(self, ell_max, b_v, slice_width=250, **keys):
        self._scratch = tempfile.TemporaryDirectory()
        self.folder, self.ell_max, self.b_v = Path(self._scratch.name), ell_max, b_v
        keys = {"n_bins": 3, "z_max": 1.2, "ell_min": ell_max // 6, "foregrounds": []} | keys
        quiet = self._model(1e-3, keys)
        cmb = quiet.fiducial.sky.spectra.temperature[round(0.6 * ell_max)]
        self.white = np.sqrt(cmb) / MICROKELVIN / ARCMIN
        self.model, self.nside = self._model(self.white, keys), ell_max // 2
        self._simulator = Simulator(quiet, self.nside, {"b_v": b_v}, slice_width=slice_width)

    def sky(self, seed):
        """The temperature's coefficients in µK with no noise, and the galaxies' overdensities."""
        sky = self._simulator.run(seed)
        return Healpix(self.nside).analysis(sky.temperature, self.ell_max, steps=3), sky.galaxies

    def write(self, name, values, grid, frame="C", unit=""):
        path, options = self.folder / f"{name}.fits", {"frame": frame, "unit": unit}
        values = np.asarray(values, np.float32)
        if isinstance(grid, Healpix):
            maps = {f"MAP_{i}": x for i, x in enumerate(np.atleast_2d(values))}
            write_maps(path, maps, Record(), overwrite=True, **options)
        else:
            write_image(path, values, grid, Record(), overwrite=True, **options)
        return path

    def fit(self, maps, L_max, truth, galaxies=False):
        """For each parameter of `truth`: the best fit, its error, and the pull ±√(2 Δ ln L)."""
        with log.call(quiet=True):  # these skies lack the terms that real data need
            ln_like = load_likelihood(self.model, maps, L_max=L_max, galaxies=galaxies)
        names, centre = list(truth), np.array(list(truth.values()), float)
        scale = np.array([{"fNL": 100, "b_v": 0.1 * self.b_v}.get(name, 0.03) for name in names])

        def cost(x):
            point = dict(zip(names, centre + scale * x, strict=True))
            point["noise_scale"] = max(point.get("noise_scale", 1), 1e-3)
            return -ln_like(**point)

        best, results = minimize(cost, 0 * centre, method="SLSQP", tol=1e-7), {}
        steps = 0.1 * np.eye(len(names))
        curvature = [
            [
                sum(i * j * cost(best.x + i * a + j * b) for i in (-1, 1) for j in (-1, 1))
                for a in steps
            ]
            for b in steps
        ]
        errors = scale * np.sqrt(np.diag(np.linalg.inv(np.array(curvature) / 0.04)))
        for i, name in enumerate(names):
            held = minimize(
                lambda x, i=i: cost(np.insert(x, i, 0)),
                np.delete(best.x, i),
                method="SLSQP",
                tol=1e-7,
            )
            pull = np.sign(best.x[i]) * np.sqrt(2 * max(held.fun - best.fun, 0))
            results[name] = centre[i] + scale[i] * best.x[i], errors[i], pull
        return results

    def _model(self, white, keys):
        np.savetxt(self.folder / f"{white}.txt", [[150, 0.1, white]])
        instrument = self.folder / f"{white}.txt"
        return Model(
            Experiment.load("so_lsst", ell_max=self.ell_max, instrument_file=instrument, **keys)
        )


def points(densities, edges, rng):
    """A catalogue with Poisson counts in the pixels of RING maps, spread evenly inside each."""
    nside, parts = hp.npix2nside(len(densities[0])), []
    for density, low, high in zip(densities, edges[:-1], edges[1:], strict=True):
        pixels = np.repeat(np.arange(density.size), rng.poisson(np.maximum(density, 0)))
        fine = hp.ring2nest(nside, pixels) * 4**8 + rng.integers(4**8, size=pixels.size)
        ra, dec = hp.pix2ang(nside * 2**8, fine, nest=True, lonlat=True)
        parts.append([ra, dec, rng.uniform(low, high, pixels.size)])
    return dict(zip(("RA", "DEC", "Z"), np.hstack(parts), strict=True))
