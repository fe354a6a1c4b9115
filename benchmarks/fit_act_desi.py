"""Fits the HOD and the ejected gas of `act_desi_lrg_realistic` to ACT x DESI.

The HOD is fitted to the galaxies' measured C_ℓ, and then the gas to the stacked kSZ signal. Neither
measurement has our cluster cut. Needs the outside data of docs/validation.md; about two minutes.
"""

import json

import numpy as np
from common import OUTSIDE
from scipy.optimize import least_squares, minimize

from recco_like import Experiment, Model
from recco_like.likelihood.stack_fit import StackFit

DATA = OUTSIDE / "desi_act"
PRESET = "act_desi_lrg_realistic"
PLAIN = {"cluster_mass_cut": None, "non_gaussian": False, "knots": None}
HOD = [f"{name}_{i}" for name in ("hod_completeness", "hod_satellites") for i in range(4)]

# The published b_v are for weights made with no ejection, over these multipoles.
PUBLISHED_WEIGHTS = {"gas_log_Mc": 8, "ell_min": 2000, "ell_max": 9000}


def clustering_ratios(model):
    """The model's C_ℓ over the measured one (ℓ, sample), as a function of the parameters."""
    measured = json.loads((DATA / "combined_cls.json").read_text())
    ell = np.array(measured["ell"][1:]).astype(int)
    data = np.array([measured["cls_fid"][f"s0{i + 1}"][1:] for i in range(4)]).T

    def ratios(parameters):
        fields = model.fields(parameters)
        galaxies = fields.galaxies(fields.samples.windows)
        power = fields.spectrum(galaxies, galaxies) + fields.limber.correction(galaxies, galaxies)
        power = model.fiducial.sky.every_ell(np.diagonal(power, axis1=1, axis2=2))
        return ((power[ell] + power[ell + 1]) / 2 + fields.samples.shot_noise) / data

    return ratios


def fit_hod():
    ratios = clustering_ratios(Model(Experiment.load(PRESET, **PLAIN, ell_max=1200)))

    def residuals(x):
        # The data come without errors. We allow 2% for each point, and ask that the satellites
        # stay within about 30% of the threshold model's, which breaks their near degeneracy.
        misfit = np.log(ratios(dict(zip(HOD, x, strict=True)))).ravel()
        return np.append(misfit / 0.02, np.log(x[4:]) / 0.3)

    bounds = ([0.05] * 8, [1] * 4 + [5] * 4)
    best = least_squares(residuals, [0.6] * 4 + [1] * 4, bounds=bounds, diff_step=1e-3, ftol=1e-4)
    print("hod_completeness", best.x[:4].round(2), "hod_satellites", best.x[4:].round(2))
    preset = clustering_ratios(Model(Experiment.load(PRESET, ell_max=1200)))({})
    for name, found in (
        ("best fit", ratios(dict(zip(HOD, best.x, strict=True)))),
        ("preset", preset),
    ):
        print(f"  largest error of C_gg, {name}:", np.abs(found - 1).max(axis=0).round(3))


def fit_gas(title, files, **keys):
    model = Model(Experiment.load(PRESET, **PLAIN, **PUBLISHED_WEIGHTS, **keys))
    fit = StackFit(files, 1.6)
    fit.prepare(model.fiducial)

    def chi_squared(x):
        fields = model.fields({"gas_log_Mc": x[0], "gas_theta": x[1]})
        return fit.chi_squared(fit.profiles(fields)).sum()

    starts = ([15.5, 1.5], [14.5, 5])
    bounds = [(8, 18), (0.5, 10)]
    best = min((minimize(chi_squared, x, bounds=bounds) for x in starts), key=lambda one: one.fun)
    point = {"gas_log_Mc": best.x[0], "gas_theta": best.x[1]}
    print(f"{title}: χ² = {best.fun:.1f} at log Mc, θ = {best.x.round(2)}")
    print(f"  with no ejection {chi_squared([8, 1]):.0f}")
    preset = Experiment.load(PRESET)
    print(f"  with the preset's gas {chi_squared([preset.gas_log_Mc, preset.gas_theta]):.1f}")
    print("  response_i", model.fiducial.kernel(model.fields(point)).sum(axis=1).round(3))


if __name__ == "__main__":
    fit_hod()
    photometric = [DATA / f"photometric_profile_bin{i}.npz" for i in (1, 2, 3, 4)]
    fit_gas("Photometric stacks", photometric)
    table = DATA / "main_lrg_pz_dndz_iron_v0.4_dz_0.02.txt"
    fit_gas("The same with the real dN/dz", photometric, nz_file=table, nz_columns=[3, 4, 5, 6])
    # One sample of all the LRGs, with the four samples' mean HOD.
    four = Experiment.load(PRESET)
    fit_gas(
        "Spectroscopic stack",
        [DATA / "spectroscopic_profile.npz"],
        nz_file=table,
        nz_columns=[2],
        galaxy_density=0.16686,
        hod_completeness=np.average(four.hod_completeness, weights=four.galaxy_density),
        hod_satellites=np.average(four.hod_satellites, weights=four.galaxy_density),
    )
