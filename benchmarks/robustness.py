"""How far a wrong astrophysical model moves ns and fNL, in the plain and the realistic preset.

The skies come from our own model with inputs that the fit cannot express, so they test the
nuisances, and not the model's form. They have no scatter, f_sky 0.45, L ≤ 60 and `accuracy: 0.5`.
logA, ns, `noise_scale` and the preset's nuisances are free, with no Planck prior. For fNL the
galaxies are added, with every `b_g_i` free. The realistic preset must stay within 0.5σ. `--quick`
fits only the last sky, with 6 bins, for ns in that preset.
"""

from dataclasses import replace

import numpy as np
from common import Figure

from recco_like import Experiment, Model
from recco_like.forecast import shifts
from recco_like.forecast.constraints import Forecast
from recco_like.theory.halos.gas import EjectedGas

F_SKY, L_MAX = 0.45, 60


class EvolvingEjection(EjectedGas):
    """Mc falls as (1 + z)^-2 about z = 0.7, and the gas travels less far at early times."""

    def profile(self, halos, k, bound, values):
        stretch = ((1 + halos.z) / 1.7)[:, None, None]
        log_Mc = values["gas_log_Mc"] - 2 * np.log10(stretch)
        moved = {"gas_log_Mc": log_Mc, "gas_theta": values["gas_theta"] / np.sqrt(stretch)}
        return super().profile(halos, k, bound, {**values, **moved})


# Far more knots than the fit has, so that the scatter is a straight line from z = 0 to 5.
KNOTS = np.expm1(np.linspace(0, np.log(6), 16))
GAS = {"gas_profile": "SH", "gas_model": EvolvingEjection}
HOD = {"hod_completeness": 0.5, "hod_satellites": 0.7}
PHOTOZ = {"photoz_outliers": 0.05, "knots": KNOTS} | {
    f"photoz_sigma_knot_{i}": (0.04 + 0.03 * z / 5) / 0.05 for i, z in enumerate(KNOTS)
}
FOREGROUNDS = {"non_gaussian": True, "tilt": True}
ROWS = {
    "SH profile": {"gas_profile": "SH"},
    "Evolving ejection": {"gas_model": EvolvingEjection},
    "Another HOD": HOD,
    "Growing scatter, 5% outliers": PHOTOZ,
    "Tilted foregrounds": FOREGROUNDS,
    "All at once": GAS | HOD | PHOTOZ | FOREGROUNDS,
}


def true_covariance(model, row, L_top, galaxies):
    """C_L of a row's sky, and its parameters."""
    changes = {key: value for key, value in row.items() if key != "tilt"}
    if "tilt" in row:
        changes["pressure_scale"] = 0.66 if model.experiment.pressure_scale < 1 else 0.6
    truth, parameters = shifts.true_sky(model, changes)
    pipeline, values = truth.engine.pipeline(L_top, galaxies), truth.engine.complete(parameters)[1]
    structure = pipeline.structure(truth.engine.fiducial.cosmology)
    if "tilt" in row:
        tilt_foregrounds(structure.halo_model)
    return pipeline.covariance(pipeline.response(structure, values), values), values


def tilt_foregrounds(haloes):
    """Multiplies every halo's tSZ and CIB by (M / 3e14)^0.15 (1 + z)^-0.5."""
    tilt = (haloes.halos.mass / 3e14) ** 0.15 / np.sqrt(1 + haloes.halos.z[:, None])

    def tilted(old):
        return replace(old, point=old.point * tilt, extended=old.extended * tilt[..., None])

    pressure = haloes.pressure
    haloes.pressure, haloes.infrared = lambda at: tilted(pressure(at)), tilted(haloes.infrared)
    own = haloes.dusty_galaxies.of_satellites
    haloes.dusty_galaxies.of_satellites = lambda centrals: own(centrals) * tilt


def forecast(model, galaxies):
    nuisances = [name for name, one in model.engine.fiducial.nuisances.items() if one.sampled]
    free = ["logA", "ns", "noise_scale", *nuisances]
    if galaxies:
        free += ["fNL", *(f"b_g_{i}" for i in range(model.experiment.n_samples))]
        free += [] if model.experiment.knots else ["b_v"]
    return Forecast(model, 1, L_MAX, F_SKY, free, galaxies)


def table(model, names, rows, limit):
    for name in names:
        fit = forecast(model, galaxies=name == "fNL")
        label = "`so_lsst_realistic`" if limit else "`so_lsst`"
        yield Figure(f"{label}: σ({name})", fit.constraints(False).errors[name])
        for title in rows:
            true, values = true_covariance(model, ROWS[title], L_MAX, fit.galaxies)
            best = shifts.best_fit(fit, fit.reduced(true), values)
            shift = best.shifts[name] if best.converged or not limit else np.nan
            yield Figure(
                f"{label}, {title}: shift of {name} in σ", shift, None, limit and -limit, limit
            )


def measure(quick):
    keys, rows = ({"n_bins": 6, "ell_max": 3000}, ["All at once"]) if quick else ({}, ROWS)
    for preset, limit in [("so_lsst_realistic", 0.5), ("so_lsst", None)][: 1 if quick else 2]:
        model = Model(Experiment.load(preset, **keys), cosmology="fast", accuracy=0.5)
        yield from table(model, ["ns"] if quick else ["ns", "fNL"], rows, limit)
