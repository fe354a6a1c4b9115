"""Unknown patterns in the galaxies, with and without `--drop-angular`

Each pattern has an rms of 2% over the footprint: one with C_L ∝ 1/L², one that is smooth on the
scale of L = 10, and a red one that grows threefold from the nearest redshift to the farthest. Bands
in k are fitted with the parameters and the priors of `input --fnl`, linearised about the truth.

One part is a calculation in our own model, for `act_desi_dr2_realistic` on a tenth of the
sky, with the ranges 0.4, 0.6, 0.8 and 1.1. It gives the cost in the errors, and the mean shifts.

The other is an independent simulation: a sky of [the spectroscopic benchmark](#spectroscopic) in
32 bins, with the ranges 0.4, 0.6 and 0.8. The patterns multiply the weights of its galaxies, and so
do regression weights against ten templates that the sky does not have. Each shift is from the same
sky without them.

A shift must be under 0.2 of the error of an unprotected DR2-size fit, which is 18, or 45 from g x v
alone. A pattern also multiplies a sky's own clustering and noise, which moves the fit of one sky by
chance. The quick size has only our own model, with 16 bins and one channel.
"""

import logging
import tempfile
from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np
from common import Figure
from spectroscopic import maker, model_of, through

from recco_like import (
    Experiment,
    Model,
    cobaya_input,
    load_likelihood,
    make_mock,
    measure_band_powers,
    reconstruct,
)
from recco_like.sky.harmonics import draw_modes, modes_to_maps

RMS = 0.02
L = np.arange(1, 61)

#: Each pattern's spectrum, and its factor at the nearest and at the farthest redshift.
PATTERNS = {
    "red": (L**-2.0, (1, 1)),
    "smooth": (np.exp(-((L / 10) ** 2)), (1, 1)),
    "growing": (L**-2.0, (0.5, 1.5)),
}

#: The largest mean shift of fNL that each fit may have.
LIMITS = {"jointly": 0.2 * 18, "g x v alone": 0.2 * 45}


class LinearFit:
    """The fit that `input --fnl` recommends for some bands, linearised about its fiducial point."""

    def __init__(self, bands, **keys):
        info = cobaya_input(bands, fnl=True, set=keys)
        model = Model(Experiment.load(info["theory"]["recco_like.VelocityTheory"]["experiment"]))
        likelihood = load_likelihood(model, bands)
        self._bands = bands
        self._names = []
        slopes = []
        widths = []
        centre = likelihood.prediction()
        for name, parameter in model.engine.fiducial.nuisances.items():
            setting = info["params"].get(name)
            if isinstance(setting, dict):
                widths.append(np.ptp(list(setting["prior"].values())) / np.sqrt(12))
            elif setting is None and parameter.sampled:
                widths.append(parameter.gaussian or np.ptp(parameter.uniform) / np.sqrt(12))
            else:
                continue
            moved = likelihood.prediction(**{name: parameter.fiducial + parameter.step})
            self._names.append(name)
            slopes.append((moved - centre) / parameter.step)
        self._slopes = np.array(slopes)
        self._prior = np.diag(np.array(widths) ** -2.0)

    def solve(self, change, fit):
        """The shifts that a change of the bands causes, and the errors, each by name."""
        rows = np.full(change.size, True) if fit == "jointly" else self._bands.pair_kinds == "gv"
        slopes = self._slopes[:, rows]
        weighted = np.linalg.solve(self._bands.covariance[np.ix_(rows, rows)], slopes.T).T
        covariance = np.linalg.inv(weighted @ slopes.T + self._prior)
        shifts = dict(zip(self._names, covariance @ weighted @ change[rows], strict=True))
        return shifts, dict(zip(self._names, np.sqrt(np.diag(covariance)), strict=True))


def pattern_map(spectrum, inside, seed):
    """A Gaussian map with no mean and an rms of one, in the footprint."""
    modes = draw_modes(np.sqrt(spectrum)[:, None, None], np.random.default_rng(seed))
    values = modes_to_maps(modes, hp.npix2nside(inside.size))[0]
    return (values - values[inside].mean()) / values[inside].std()


def shift_figures(title, fits, changes):
    """Of one sky. `fits` and `changes` are without and with the flag."""
    for fit, limit in LIMITS.items():
        plain = fits[0].solve(changes[0], fit)[0]["fNL"]
        yield Figure(f"{title}, {fit}: shift of fNL without the flag", plain)
        dropped = fits[1].solve(changes[1], fit)[0]["fNL"]
        yield Figure(f"{title}, {fit}: shift of fNL with it", dropped, low=-limit, high=limit)


def in_our_model(quick):
    keys = {"n_bins": 16, "ell_max": 4000, "channel": 90, "non_gaussian": False} if quick else {}
    experiment = Experiment.load("act_desi_dr2_realistic", **keys)
    model = Model(experiment)
    nside = 16 if quick else 128
    inside = hp.pix2vec(nside, np.arange(12 * nside**2))[2] > 0.8
    maps = replace(make_mock(model, nside=nside, seed=1, galaxies=True), footprint=1.0 * inside)
    bands = [
        measure_band_powers(model, maps, k_max=True, drop_angular=ranges).bands
        for ranges in (None, [0.4, 0.6, 0.8, 1.1])
    ]
    fits = [LinearFit(choice) for choice in bands]
    for fit in LIMITS:
        plain, dropped = (linear.solve(0 * bands[0].values, fit)[1] for linear in fits)
        for name in ("fNL", "b_v"):
            yield Figure(f"DR2 size, {fit}: error of {name} without the flag", plain[name])
            yield Figure(
                f"DR2 size, {fit}: error of {name} with it", dropped[name], low=plain[name]
            )

    edges = model.predict(2).z_edges
    centres = (edges[1:] + edges[:-1]) / 2
    for seed, (name, (spectrum, ends)) in enumerate(PATTERNS.items()):
        alone = np.zeros_like(maps.maps)
        growth = np.interp(centres, edges[[0, -1]], ends)
        alone[maps.index.galaxy_rows] = RMS * np.outer(growth, pattern_map(spectrum, inside, seed))
        changes = [through(choice, replace(maps, maps=alone)) for choice in bands]
        # A pattern that is independent of the velocity changes only g x g, on average.
        plain = fits[0].solve(changes[0], "jointly")[0]["fNL"]
        dropped = fits[1].solve(changes[1], "jointly")[0]["fNL"]
        title = f"DR2 size, the {name} pattern: mean shift of fNL"
        limit = LIMITS["jointly"]
        yield Figure(f"{title} without the flag", plain, low=limit)
        yield Figure(f"{title} with it", dropped, low=-limit, high=limit)


def regression_weights(sky, inside, ranges):
    """Those that null the galaxies' correlation with ten templates, in each range of redshift."""
    nside = hp.npix2nside(inside.size)
    templates = np.array([pattern_map(L**-2.0, inside, 10 + number) for number in range(10)])
    galaxies = sky["galaxies"]
    pixels = hp.ang2pix(nside, galaxies["RA"], galaxies["DEC"], lonlat=True)
    random_pixels = hp.ang2pix(nside, sky["randoms"]["RA"], sky["randoms"]["DEC"], lonlat=True)
    at_randoms = templates[:, random_pixels]
    templates -= at_randoms.mean(axis=1)[:, None]
    weights = np.ones(pixels.size)
    for number in range(1, len(ranges)):
        rows = np.digitize(galaxies["Z"], ranges) == number
        at_galaxies = templates[:, pixels[rows]]
        slopes = np.linalg.solve(np.cov(at_randoms), at_galaxies.mean(axis=1))
        weights[rows] = 1 / (1 + slopes @ at_galaxies)
    return weights


def on_an_independent_sky(folder):
    ranges = [0.4, 0.6, 0.8]
    sky = maker().make(0)
    model = model_of(sky, folder, n_bins=32)
    galaxies = {name: sky["galaxies"][name] for name in ("RA", "DEC", "Z")}
    inside = hp.pix2vec(128, np.arange(12 * 128**2))[0] > 1 - 2 * maker().F_SKY

    def reconstructed(weights):
        return reconstruct(
            model,
            sky["ksz"] + sky["noise"],
            units="uK",
            beam=folder / "beam.txt",
            frame="C",
            catalogue=galaxies | {"WEIGHT": weights},
            randoms=sky["randoms"],
            mask=1.0 * sky["mask"],
            measured_weights=True,
            keep_galaxies=True,
            nside=64,
        )

    clean = reconstructed(np.ones(galaxies["Z"].size))
    bands = [
        measure_band_powers(model, clean, k_max=True, drop_angular=choice).bands
        for choice in (None, ranges)
    ]
    fits = [LinearFit(choice, non_gaussian=False, foregrounds=[]) for choice in bands]
    for linear, words in zip(fits, ("without the flag", "with it"), strict=True):
        errors = linear.solve(0 * bands[0].values, "jointly")[1]
        yield Figure(f"Independent sky, jointly: error of fNL {words}", errors["fNL"])

    pixels = hp.ang2pix(128, galaxies["RA"], galaxies["DEC"], lonlat=True)
    cases = {"regression weights": regression_weights(sky, inside, ranges)}
    for seed, (name, (spectrum, ends)) in enumerate(PATTERNS.items()):
        growth = np.interp(galaxies["Z"], [ranges[0], ranges[-1]], ends)
        cases[f"the {name} pattern"] = (
            1 + RMS * growth * pattern_map(spectrum, inside, seed)[pixels]
        )
    for name, weights in cases.items():
        maps = reconstructed(weights)
        changes = [through(choice, maps) - through(choice, clean) for choice in bands]
        yield from shift_figures(f"Independent sky, {name}", fits, changes)


def measure(quick):
    logging.getLogger("recco_like").setLevel(logging.ERROR)
    if not quick:
        with tempfile.TemporaryDirectory() as folder:
            yield from on_an_independent_sky(Path(folder))
    yield from in_our_model(quick)
