"""What measures the amplitude of the velocity power, and what Planck x unWISE can say of b_v.

Fisher forecasts from our own model, so they check nothing about the sky. The first are for
`so_lsst_realistic` at f_sky 0.45 and L ≤ 60, with logA, ns, `noise_scale` and the preset's
nuisances free, and no Planck prior. Each assumption can only lower an error. The first σ(logA) is
finite only because the amplitude also changes the haloes: do not quote it. The limits for
`planck_unwise` are for skies without scatter at f_sky 0.58, with a flat prior on b_v. Bloch and
Johnson (arXiv:2405.00809) find b_v < 1.04. `--quick` makes only the first, with 4 bins.
"""

import numpy as np
from common import Figure
from scipy.integrate import cumulative_trapezoid

from recco_like import Experiment, Model
from recco_like.forecast.constraints import Forecast
from recco_like.forecast.fisher import parameter_covariance


def errors(forecast, fixed=(), priors=None):
    """σ(logA) and σ(ns), with the parameters that start with `fixed` known."""
    names = forecast.parameters
    precision = parameter_covariance(forecast.constraints(False).covariance)
    precision += np.diag([(priors or {}).get(name, 0) for name in names])
    free = [i for i, name in enumerate(names) if not name.startswith(fixed)]
    return np.sqrt(np.diag(parameter_covariance(precision[np.ix_(free, free)])))[:2]


def amplitude(quick):
    keys = {"n_bins": 4, "ell_max": 3000} if quick else {}
    model = Model(Experiment.load("so_lsst_realistic", **keys), cosmology="fast")
    nuisances = [name for name, one in model.fiducial.nuisances.items() if one.sampled]
    free = ["logA", "ns", "noise_scale", *nuisances]
    alone = Forecast(model, f_sky=0.45, parameters=free)
    gas, before = {"gas_log_Mc": 0.3**-2, "gas_theta": 0.2**-2}, (None, None)
    cases = {
        "v x v": errors(alone),
        "v x v, `b_v` knots fixed": errors(alone, ("b_v_knot",)),
        "The same, with log Mc to 0.3 and θ to 0.2": errors(alone, ("b_v_knot",), gas),
        "The same, with the gas known": errors(alone, ("b_v_knot", "gas_")),
    }
    for case, found in cases.items():
        for name, error, high in zip(("logA", "ns"), found, before, strict=True):
            yield Figure(f"{case}: σ({name})", error, high=high)
        before = found
    bias = [f"b_g_{i}" for i in range(model.experiment.n_samples)]
    joint = errors(Forecast(model, f_sky=0.45, parameters=free + bias, galaxies=True))
    for name, error, high in zip(("logA", "ns"), joint, cases["v x v"], strict=True):
        yield Figure(f"All three spectra, each linear bias free: σ({name})", error, high=high)


def planck_unwise():
    forecast = Forecast(Model(Experiment.load("planck_unwise")), f_sky=0.58, parameters=["b_v"])
    yield Figure("Planck x unWISE: σ(b_v) at b_v = 1", forecast.constraints(False).errors["b_v"])
    b_v = np.linspace(0, 8, 401)
    noise = forecast.covariance({"b_v": 0})[:, 0, 0]
    power = noise + b_v[:, None] ** 2 * (forecast.covariance({})[:, 0, 0] - noise)
    for true in (0, 0.3, 1):
        data = forecast.covariance({"b_v": true})[:, 0, 0]
        ln_like = -0.5 * (data / power + np.log(power)) @ forecast.counts
        below = cumulative_trapezoid(np.exp(ln_like - ln_like.max()), b_v, initial=0)
        for level in (0.68, 0.95):
            limit = np.interp(level, below / below[-1], b_v)
            yield Figure(f"Its {level:.0%} upper limit for a true b_v of {true}", limit, low=true)


def fnl():
    model = Model(Experiment.load("so_lsst"))
    free = ["fNL", "b_v", "b_g", "noise_scale"]
    joint, high = Forecast(model, f_sky=0.45, parameters=free, galaxies=True), None
    for spectra in ("gv", "gg", "all"):
        error = joint.constraints(False, spectra).errors["fNL"]
        name = f"`so_lsst` with `b_v`, `b_g` and `noise_scale` free: σ(fNL) from {spectra}"
        yield Figure(name, error, high=high if spectra == "all" else None)
        high = error


def measure(quick):
    yield from amplitude(quick)
    if not quick:
        yield from planck_unwise()
        yield from fnl()
