"""The growth rate

Fisher forecasts of the fractional error of fσ8, from `growth_scale`, for joint fits of the galaxies
and the velocities at L = 1 to 60. The cosmology is fixed. `b_g`, `noise_scale` and the preset's
default nuisances are free, and so is `b_v` unless a row says otherwise.

More data or fewer parameters can only lower an error, which bounds each figure by another. And the
velocity is proportional to the growth rate, so from v x v alone `growth_scale` must have the error
of `b_v`.
"""

from common import Figure, near

from recco_like import Experiment, Model
from recco_like.forecast.constraints import Forecast
from recco_like.theory.model import with_sky


def error(model, f_sky, free_bias=True, spectra="all"):
    sampled = [name for name, one in model.engine.fiducial.nuisances.items() if one.sampled]
    free = ["growth_scale", "b_g", "noise_scale", *sampled, *["b_v"] * free_bias]
    forecast = Forecast(model, f_sky=f_sky, parameters=free, galaxies=True)
    return 100 * forecast.constraints(False, spectra).errors["growth_scale"]


def measure(quick):
    keys = {"n_bins": 4, "ell_max": 2000} if quick else {}
    ksz, lens = (
        Model(Experiment.load("so_lsst", field=x, **keys)) for x in ("radial", "transverse")
    )
    name = "`so_lsst`, f_sky = 0.45: {} (%)".format
    alone = error(ksz, 0.45, spectra="gg")
    yield Figure(name("the galaxies' distortions alone"), alone)
    yield Figure(name("with the kSZ"), error(ksz, 0.45), high=alone)
    with_lens = error(lens, 0.45)
    yield Figure(name("with the moving lens"), with_lens, high=alone)
    fixed_bias = error(lens, 0.45, free_bias=False)
    yield Figure(name("with the moving lens, whose b_v is fixed"), fixed_bias, high=with_lens)
    real_space = with_sky(lens, Experiment.load(lens.experiment, redshift_space=False))
    yield Figure(name("the same without the distortions"), error(real_space, 0.45, False))
    growth, bias = (
        Forecast(ksz, parameters=[free]).constraints(with_planck=False).errors[free]
        for free in ("growth_scale", "b_v")
    )
    yield near(
        "From v x v alone: the error of the growth, over that of b_v", growth / bias, 1, 0.02
    )
    if not quick:
        desi = Model(Experiment.load("act_desi_dr2_lrg"))
        yield Figure("`act_desi_dr2_lrg`, f_sky = 0.13: with the kSZ (%)", error(desi, 0.133))
