"""A small sky that takes nothing from the package, for comparing two reconstructions of it.

Poisson galaxies follow a smooth field, and each carries a kSZ profile times that same field. The
multipoles are scaled to `ell_max`, as if that were 9000 and the instrument were ACT.
"""

import ducc0
import healpy as hp
import numpy as np

from recco_like import Experiment, Model
from recco_like.sky.cut_sky import CutSky
from recco_like.theory.model import for_data

WHITE = 3000.0  # µK arcmin


class PointSky:
    """Beamed coefficients of the `signal` and the `noise` in dT/T, and the `catalogue`."""

    def __init__(self, ell_max, n_galaxies, folder, seed=0, field="radial", contrast=0.3):
        self.ell_max = ell_max
        self.nside = ell_max // 2
        self.fwhm = 1.6 * 9000 / ell_max
        self.model = self._model(folder, field)
        rng = np.random.default_rng(seed)
        ell = np.arange(ell_max + 1)
        beam = hp.gauss_beam(np.radians(self.fwhm / 60), ell_max)

        flow = gaussian_alm(np.append(0, np.ones(6)), rng)
        flow *= contrast / hp.alm2map(flow, 8).std()
        angles = np.column_stack(hp.vec2ang(rng.normal(size=(2 * n_galaxies, 3))))
        options = {"epsilon": 1e-5, "spin": 0}
        density = 1 + ducc0.sht.synthesis_general(alm=flow[None], loc=angles, lmax=6, **options)[0]
        angles = angles[2 * rng.random(density.size) < density]
        self.catalogue = {"RA": np.degrees(angles[:, 1]), "DEC": 90 - np.degrees(angles[:, 0])}
        self.catalogue["Z"] = rng.uniform(0.2, 0.35, len(angles))

        profile = (ell > 20) / np.hypot(1, 5 * ell / ell_max)
        if field == "transverse":
            options |= {"spin": 1, "mode": "GRAD_ONLY"}
            profile = profile / np.maximum(ell, 1)
        motion = ducc0.sht.synthesis_general(alm=flow[None], loc=angles, lmax=6, **options)
        points = ducc0.sht.adjoint_synthesis_general(
            map=motion, loc=angles, lmax=ell_max, **options
        )
        self.signal = hp.almxfl(points[0], profile * beam)
        self.signal *= 1e-5 / hp.alm2map(self.signal, self.nside).std()

        red = (ell_max / 2 / np.maximum(ell, 0.1 * ell_max)) ** 5 * beam**2
        white = (np.radians(WHITE / 60) / 2.7255e6) ** 2
        self.noise = gaussian_alm(white * (1 + red), rng)

    def holes(self, share, arcmin, seed=0):
        """A RING mask that lacks this share of the sky, in discs that have this radius at ACT's
        scale. With no radius they are single pixels."""
        rng = np.random.default_rng(seed)
        mask = np.ones(12 * self.nside**2)
        if not arcmin:
            return 1.0 * (rng.random(mask.size) > share)
        radius = np.radians(arcmin / 60) * 9000 / self.ell_max
        for centre in rng.normal(size=(round(-np.log(1 - share) * 4 / radius**2), 3)):
            mask[hp.query_disc(self.nside, centre / np.linalg.norm(centre), radius)] = 0
        return mask

    def _model(self, folder, field):
        path = folder / "point_sky.txt"
        np.savetxt(path, [[150, self.fwhm, WHITE, self.ell_max / 2, 5]])
        keys = {"survey": "spectroscopic", "n_bins": 3, "z_min": 0.2, "z_max": 0.35}
        keys |= {"nz_smail": [0.0, 4.0, 0.8], "galaxy_density": 0.002, "linear_bias": [1, 0]}
        keys |= {"ell_min": max(72, round(self.ell_max * 2 / 9)), "ell_max": self.ell_max}
        return Model(Experiment.load(keys, field=field, foregrounds=[], instrument_file=path))


def gaussian_alm(spectrum, rng):
    ell, m = hp.Alm.getlm(spectrum.size - 1)
    white = rng.normal(size=(ell.size, 2)) @ [1, 1j] / np.sqrt(2)
    return np.where(m == 0, np.sqrt(2) * white.real, white) * np.sqrt(spectrum[ell])


def amplitude_ratio(maps, reference):
    """The g x v of some maps over that of others, in the pixels that the first keep."""
    sky = CutSky(maps.weights, maps.record.band_limit, 12)

    def cross_power(result):
        modes = sky.pseudo_modes(result.maps, 12)
        velocity = modes[result.index.velocity_rows].mean(axis=0)
        return velocity @ modes[result.index.galaxy_rows].mean(axis=0)

    return cross_power(maps) / cross_power(reference)


def stated_over_actual_noise(model, maps):
    """The N0 that a fit would take, over the power that the velocity maps have through its mask."""
    limit = maps.record.band_limit
    weights = np.ones(maps.maps.shape[1]) if maps.footprint is None else maps.weights
    sky = CutSky(weights, limit, limit, level=maps.noise_level)
    L = np.arange(2, 3 * limit // 4)
    per_unit_noise = (2 * L + 1) @ sky.multipole_windows(L).sum(axis=1)
    modes = sky.pseudo_modes(maps.maps[maps.index.velocity_rows], L[-1])[:, 4:]
    n0 = for_data(model, maps.origin("")).engine.fiducial.n0
    return np.trace(n0) * per_unit_noise / np.sum(modes**2)


def fourier_filtered(values, grid, x, y):
    """An image without the modes that have |ℓ_x| < x or |ℓ_y| < y."""
    ell_y, ell_x = (
        2 * np.pi * np.abs(np.fft.fftfreq(size, np.radians(step)))
        for size, step in zip(grid.shape, grid.step, strict=True)
    )
    kept = (ell_y[:, None] >= y) & (ell_x >= x)
    return np.fft.ifft2(np.fft.fft2(values.reshape(grid.shape)) * kept).real.ravel()
