"""Imaging weights that were regressed against templates, and the same maps as `--templates`

An independent simulation: the skies of `spectroscopic_sky.py`, with fNL = 0. Ten random maps with
red spectra modulate the galaxies by 1% in all. As DESI does, the counts at 0.4 < z < 0.6 and at
0.6 < z < 0.8 are each regressed against the ten, and a galaxy's weight undoes the fit. That also
removes real clustering. Each sky is reconstructed galaxy by galaxy in 32 bins with measured
weights, compressed to bands in k, and fitted for fNL with b_v and the nuisances free, linearised
about the truth. Every shift is between two analyses of one sky. It is in units of the errors of a
survey of DR2's size, which are 18 for the joint fit and 45 from g x v alone. There are 4 skies. The
quick size has one coarser sky in 8 bins, and only the analyses with templates, in its own errors.
"""

import tempfile
from itertools import pairwise
from pathlib import Path

import healpy as hp
import numpy as np
from common import Figure, near
from spectroscopic import maker, model_of

from recco_like import load_likelihood, log, measure_band_powers
from recco_like import measure as steps

RANGES = (0.4, 0.6, 0.8)
TEMPLATE_NSIDE = 64
SMALL_SKY = {"NSIDE": 192, "ELL_MAX": 384, "CELLS": 160, "CELL": 40.0, "K_MAX": 0.06, "RANDOMS": 1}

#: For each fit: its spectra, the error of fNL at DR2's size, and a step in each free parameter.
GV_STEPS = {"fNL": 1, "b_v": 0.01}
JOINT_STEPS = GV_STEPS | {"b_g": 0.01, "shot_noise_scale": 0.01, "noise_scale": 0.01, "sigma_v": 50}
FITS = {"joint": (["vv", "gv", "gg"], 18, JOINT_STEPS), "g x v": (["gv"], 45, GV_STEPS)}


def random_templates(count):
    """RING maps of unit variance, with C_ℓ ∝ 1 / ℓ² up to ℓ = 100."""
    rng = np.random.default_rng(1)
    ell = hp.Alm.getlm(100)[0]
    maps = []
    for _ in range(count):
        alm = (rng.normal(size=(ell.size, 2)) @ [1, 1j]) / np.maximum(ell, 2)
        maps.append(hp.alm2map(alm, TEMPLATE_NSIDE))
    return np.array(maps) / np.std(maps, axis=1, keepdims=True)


def regressed(sky, templates):
    """The galaxies, with the contamination and the weights that undo it in their column WEIGHT."""
    galaxies = sky["galaxies"]
    pixel = hp.ang2pix(TEMPLATE_NSIDE, galaxies["RA"], galaxies["DEC"], lonlat=True)
    contamination = 1 + 0.01 * templates.sum(axis=0)[pixel] / np.sqrt(len(templates))
    inside = hp.ud_grade(1.0 * sky["mask"], TEMPLATE_NSIDE, order_in="RING") > 0.999
    design = np.vstack([np.ones(inside.size), templates]).T
    weights = contamination.copy()
    for low, high in pairwise(RANGES):
        members = (galaxies["Z"] >= low) & (galaxies["Z"] < high)
        counts = np.bincount(pixel[members], contamination[members], inside.size)
        amounts = np.linalg.lstsq(design[inside], counts[inside] / counts[inside].mean())[0]
        weights[members] /= (design @ amounts)[pixel[members]]
    return galaxies | {"WEIGHT": weights}


def fitted_fnl(model, maps, truth):
    """For each of `FITS`, the best fNL and its error."""
    bands = measure_band_powers(model, maps, k_max=True, parameters=truth)
    results = {}
    for name, (spectra, _, step_of) in FITS.items():
        with log.call(quiet=True):  # these skies lack the terms that real data need
            likelihood = load_likelihood(model, bands, spectra=spectra)
        residuals = likelihood.residuals(**truth)
        slopes = [
            (residuals - likelihood.residuals(**truth | {key: truth[key] + step})) / step
            for key, step in step_of.items()
        ]
        covariance = np.linalg.inv(np.inner(slopes, slopes))
        results[name] = ((covariance @ slopes @ residuals)[0], np.sqrt(covariance[0, 0]))
    return results


def one_sky(model, sky, folder, nside, analyses):
    """The `fitted_fnl` of each analysis, by whether it has the weights and the templates."""
    maps_of_templates = random_templates(10)
    # The sky's own mask is at an nside of 768, whose pixels do not nest in the templates'.
    centres = hp.pix2vec(4 * TEMPLATE_NSIDE, np.arange(12 * (4 * TEMPLATE_NSIDE) ** 2))
    coarse = sky | {"mask": sky["mask"][hp.vec2pix(maker().NSIDE, *centres)]}
    catalogues = {False: sky["galaxies"], True: regressed(coarse, maps_of_templates)}
    surveys = {key: steps.open_catalogues(model, table) for key, table in catalogues.items()}

    temperature = sky["ksz"] + sky["noise"]
    cmb = steps.open_temperature(model, temperature, units="uK", beam=folder / "beam.txt")
    observed = steps.find_footprint(cmb, surveys[False], nside=nside, other_masks=1.0 * sky["mask"])
    alms = steps.temperature_alms(cmb, observed)
    templates = steps.open_templates(list(maps_of_templates), observed, ell_max=4 * nside)
    galaxies = {key: steps.list_galaxies(model, each, observed) for key, each in surveys.items()}

    results = {}
    for weighted, cleaned in analyses:
        estimate = steps.estimate_by_galaxy(
            model,
            observed,
            cmb,
            alms,
            galaxies[weighted],
            templates if cleaned else None,
            measured_weights=True,
        )
        maps = steps.velocity_maps(model, estimate, keep_galaxies=True)
        b_v = np.mean(sky["blob"] / maker().T_CMB @ estimate.estimator.response_weights)
        truth = {"fNL": 0, "b_v": b_v, "b_g": 1, "noise_scale": 1}
        truth |= {"shot_noise_scale": 1.4, "sigma_v": 300}
        results[weighted, cleaned] = fitted_fnl(model, maps, truth)
    return results


def measure(quick):
    analyses = [(False, False), (True, False), (False, True), (True, True)]
    skies = []
    if quick:
        vars(maker()).update(SMALL_SKY)
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(1 if quick else 4):
            sky = maker().make(seed)
            if not skies:
                model = model_of(sky, Path(folder), n_bins=8 if quick else 32)
            nside = 16 if quick else 64
            skies.append(one_sky(model, sky, Path(folder), nside, analyses[2 * quick :]))

    for name, (_, dr2_error, _) in FITS.items():
        best, errors = {}, {}
        for analysis in skies[0]:
            best[analysis], errors[analysis] = np.transpose([sky[analysis][name] for sky in skies])

        unit = errors[True, True] if quick else dr2_error

        def shift(analysis, reference, best=best, unit=unit):
            shifts = (best[analysis] - best[reference]) / unit
            return shifts.mean(), None if quick else shifts.std(ddof=1) / np.sqrt(shifts.size)

        mean, error = shift((True, True), (False, True))
        label = f"{name}: shift of fNL by the weights, with the templates, in σ"
        yield near(label, mean, 0, 0.2, error)
        if quick:
            continue
        mean, error = shift((True, False), (False, False))
        yield Figure(f"{name}: the same without the templates", mean, error, high=-0.2)
        mean, error = shift((True, True), (False, False))
        label = f"{name}: weights and templates together, against neither"
        yield near(label, mean, 0, 0.2 + 3 * error, error)
        yield Figure(f"{name}: error of fNL without templates", errors[False, False].mean())
        cost = np.mean(errors[True, True] / errors[False, False])
        yield Figure(f"{name}: error with the templates, over that", cost, low=1, high=1.5)
