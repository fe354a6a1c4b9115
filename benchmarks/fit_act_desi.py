"""The HOD and the ejected gas of `act_desi_lrg_realistic`, fitted to ACT x DESI.

Real data. The HOD is fitted to the C_ℓ of Zhou et al. 2023 (arXiv:2309.06443) for ℓ = 100 to 1000,
and then the gas to the stacked kSZ signal of arXiv:2407.07152 (36 points) and arXiv:2503.19870
(9 points), with a 1.6' Gaussian beam. Neither measurement has our cluster cut. A best χ² must have
a probability above 1%. The responses are for weights that assume no ejection, over ℓ = 2000 to
9000. The stacks are fitted again with `gas_diffuse`, which gives the gas of
`act_desi_dr2_realistic`. `--quick` only evaluates the presets.
"""

import json

import numpy as np
from common import Figure, outside
from scipy.optimize import least_squares, minimize
from scipy.stats import chi2

from recco_like import Experiment, Model
from recco_like.constants import ARCMIN
from recco_like.likelihood.stack_fit import StackFit

PRESET = "act_desi_lrg_realistic"
PLAIN = {"cluster_mass_cut": None, "non_gaussian": False, "knots": None}
HOD = [f"{name}_{i}" for name in ("hod_completeness", "hod_satellites") for i in range(4)]

# The published b_v are for weights made with no ejection, over these multipoles.
PUBLISHED_WEIGHTS = {"gas_log_Mc": 8, "ell_min": 2000, "ell_max": 9000}


def clustering_ratios(model):
    """The model's C_ℓ over the measured one (ℓ, sample), as a function of the parameters."""
    measured = json.loads(outside("desi_act/combined_cls.json").read_text())
    ell = np.array(measured["ell"][1:]).astype(int)
    data = np.array([measured["cls_fid"][f"s0{i + 1}"][1:] for i in range(4)]).T

    def ratios(parameters):
        power = np.diagonal(model.spectrum("galaxies", "galaxies", **parameters), axis1=1, axis2=2)
        return (
            (power[ell] + power[ell + 1]) / 2
            + ARCMIN**2 / np.array(model.experiment.galaxy_density)
        ) / data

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
    yield from map(Figure, (f"`{name}`" for name in HOD), best.x)


def fit_gas(title, files, points, quick=False, gas_of=PRESET, **keys):
    model = Model(Experiment.load(PRESET, **PLAIN, **PUBLISHED_WEIGHTS, **keys))
    fit = StackFit(files, 1.6)
    fit.use_model(model)

    def chi_squared(x):
        fields = model.engine.fields({"gas_log_Mc": x[0], "gas_theta": x[1]})
        return fit.chi_squared(fit.profiles(fields)).sum()

    preset = Experiment.load(gas_of)
    highest = chi2.isf(0.01, points - 2)
    at_preset = chi_squared([preset.gas_log_Mc, preset.gas_theta])
    yield Figure(
        f"{title}: χ² of the preset's gas", at_preset, high=highest if points > 9 else None
    )
    yield Figure(f"{title}: χ² with no ejection", chi_squared([8, 1]), low=highest)
    if quick:
        return
    starts = ([15.5, 1.5], [14.5, 5])
    bounds = [(8, 18), (0.5, 10)]
    fits = [minimize(chi_squared, start, bounds=bounds) for start in starts]
    best = min(fits, key=lambda result: result.fun)
    point = {"gas_log_Mc": best.x[0], "gas_theta": best.x[1]}
    yield Figure(f"{title}: best χ²", best.fun, high=highest)
    yield from (Figure(f"{title}: best `{name}`", value) for name, value in point.items())
    for i, response in enumerate(
        model.engine.fiducial.kernel(model.engine.fields(point)).sum(axis=1)
    ):
        yield Figure(f"{title}: response of sample {i}", response)


def measure(quick):
    ratios = clustering_ratios(Model(Experiment.load(PRESET, ell_max=1200)))({})
    yield Figure("Largest relative error of the preset's C_gg", np.abs(ratios - 1).max(), high=0.07)
    photometric = [outside(f"desi_act/photometric_profile_bin{i}.npz") for i in (1, 2, 3, 4)]
    yield from fit_gas("Photometric", photometric, 36, quick)
    diffuse = {"gas_of": "act_desi_dr2_realistic", "gas_diffuse": True}
    yield from fit_gas("Photometric, diffuse gas", photometric, 36, quick, **diffuse)
    if quick:
        return
    yield from fit_hod()
    table = outside("desi_act/main_lrg_pz_dndz_iron_v0.4_dz_0.02.txt")
    # One sample of all the LRGs, with the four samples' mean HOD.
    four = Experiment.load(PRESET)
    yield from fit_gas(
        "Spectroscopic",
        [outside("desi_act/spectroscopic_profile.npz")],
        9,
        nz_file=table,
        nz_columns=[2],
        galaxy_density=0.16686,
        hod_completeness=np.average(four.hod_completeness, weights=four.galaxy_density),
        hod_satellites=np.average(four.hod_satellites, weights=four.galaxy_density),
    )
