"""What measures the amplitude of the velocity power, and what Planck x unWISE can say of b_v."""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from recco_like import Experiment, Model
from recco_like.forecast.fisher import parameter_covariance
from recco_like.forecast.forecast import Forecast


def errors(forecast, fixed=(), priors=None):
    """σ(logA) and σ(ns), with the parameters that start with `fixed` known."""
    names = forecast.parameters
    precision = parameter_covariance(forecast.constraints(False).covariance)
    precision += np.diag([(priors or {}).get(name, 0) for name in names])
    free = [i for i, name in enumerate(names) if not name.startswith(fixed)]
    return np.sqrt(np.diag(parameter_covariance(precision[np.ix_(free, free)])))[:2].round(3)


def amplitude():
    model = Model(Experiment.load("so_lsst_realistic"), cosmology="fast")
    nuisances = [name for name, one in model.fiducial.nuisances.items() if one.sampled]
    free = ["logA", "ns", "noise_scale", *nuisances]
    alone = Forecast(model, f_sky=0.45, parameters=free)
    bias = [f"b_g_{i}" for i in range(model.experiment.n_samples)]
    joint = Forecast(model, f_sky=0.45, parameters=free + bias, galaxies=True)
    # These change the precision of the knots' priors from 1 to 1/100.
    wider = {name: -0.99 for name in nuisances if name.startswith("b_v_knot")}
    print("σ(logA) and σ(ns)")
    print("v x v, b_v knots free:", errors(alone))
    print("  with their priors ten times as wide:", errors(alone, priors=wider))
    print("  b_v knots fixed, gas free:", errors(alone, ("b_v_knot",)))
    gas = {"gas_log_Mc": 0.3**-2, "gas_theta": 0.2**-2}
    print("  b_v knots fixed, gas with a prior:", errors(alone, ("b_v_knot",), gas))
    print("  both fixed:", errors(alone, ("b_v_knot", "gas_")))
    print("With g x v and g x g, b_v knots and b_g_i free:", errors(joint))
    print("  with the knots' priors ten times as wide:", errors(joint, priors=wider))


def planck_unwise(f_sky=0.58):
    for title, terms in (("N0 alone", ["n0", "fine", "cross"]), ("Every term", None)):
        model = Model(Experiment.load("planck_unwise"), noise_terms=terms)
        forecast = Forecast(model, f_sky=f_sky, parameters=["b_v"])
        print(f"{title}: σ(b_v) = {forecast.constraints(False).errors['b_v']:.2f} at b_v = 1")
        b_v, limits = np.linspace(0, 8, 401), []
        noise = forecast.covariance({"b_v": 0})[:, 0, 0]
        power = noise + b_v[:, None] ** 2 * (forecast.covariance({})[:, 0, 0] - noise)
        for true in (0, 0.3, 1):
            data = forecast.covariance({"b_v": true})[:, 0, 0]
            ln_like = -0.5 * (data / power + np.log(power)) @ forecast.counts
            below = cumulative_trapezoid(np.exp(ln_like - ln_like.max()), b_v, initial=0)
            limits.append(np.interp([0.68, 0.95], below / below[-1], b_v).round(2))
        print("  68% and 95% upper limits for a true 0, 0.3 and 1:", *limits)


if __name__ == "__main__":
    planck_unwise()
    amplitude()
