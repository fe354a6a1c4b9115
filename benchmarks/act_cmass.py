"""A real reconstruction: the P_gv(k) of ACT DR5 x BOSS CMASS

Real data, fitted by `cobaya-run` from yaml/act_cmass_pgv.yaml. The bands were read off the plots of
a public working notebook, and have no covariance; docs/power-spectra.md says what else they lack.
Each frequency is fitted for b_v and for the gas, with and without the loop. The check is a fit by
hand, of the notebook's own template to its data. That has the bias 2.38 and no distortions, so our
b_v is multiplied by (b + 3f/5) / 2.38 for the comparison. The predictions are those of the gas that
was fitted to DESI's stacks, which are independent data. The last figures compare our unit of b_v
with the tables of hmvec, an independent halo model. The quick size has one chain.
Run as a script, this draws the manual's picture.
"""

import tempfile
from pathlib import Path

import numpy as np
from cobaya.yaml import yaml_dump, yaml_load_file
from common import HERE, Figure, near, outside, python
from getdist import loadMCSamples
from matplotlib.figure import Figure as Picture

from recco_like import Experiment, Model
from recco_like.likelihood.power_fit import PowerSpectrumFit
from recco_like.theory.covariance.derived import DerivedParameters

THEORY = "recco_like.VelocityTheory"
LIKELIHOOD = "recco_like.PowerSpectrumLikelihood"

#: The notebook's b_v and bias.
TEMPLATE = (0.22, 2.38)


def example(frequency, loop):
    """The example's input, for one frequency."""
    info = yaml_load_file(str(HERE.parent / "yaml" / "act_cmass_pgv.yaml"))
    folder = outside("act_dr5_cmass")
    info["theory"][THEORY]["experiment"] |= {
        "channel": frequency,
        "one_loop": loop,
        "reference_power": str(folder / "filter.txt"),
    }
    options = info["likelihood"][LIKELIHOOD]
    options["data"] = str(folder / "pgv.txt")
    for role in ("value", "error", "template"):
        options["columns"][role] = options["columns"][role].replace("150", str(frequency))
    return info


def chain(info, folder, name):
    """The samples of a run of the command, and its least χ²."""
    path = Path(folder, f"{name}.yaml")
    path.write_text(yaml_dump(info | {"output": str(Path(folder, name))}))
    python("-m", "cobaya", "run", path)
    samples = loadMCSamples(str(Path(folder, name)), settings={"ignore_rows": 0.2})
    return samples, samples["chi2"].min()


def by_hand(frequency):
    """b_v and its error, from the amplitude of the notebook's template."""
    table = np.genfromtxt(outside("act_dr5_cmass/pgv.txt"), names=True)
    shape = table[f"model_{frequency}"] / TEMPLATE[0] / table[f"error_{frequency}"]
    pulls = table[f"data_{frequency}"] / table[f"error_{frequency}"]
    return shape @ pulls / (shape @ shape), (shape @ shape) ** -0.5


def predictions(frequency):
    """b_v for the stacks' gas and for gas that is not ejected, and b + 3f/5."""
    info = example(frequency, loop=False)
    fit = PowerSpectrumFit(**info["likelihood"][LIKELIHOOD])
    fit.use_model(Model(Experiment.load(info["theory"][THEORY]["experiment"])))
    stacks = fit.theory_at({})
    bound = fit.theory_at({"gas_log_Mc": 8.0})
    rate = stacks.fields.cone.cosmology.growth_rate(np.array([0.03]), np.array([fit.z])).item()
    return (
        fit.flat_sky.velocity_bias(stacks.fields, stacks.values),
        fit.flat_sky.velocity_bias(bound.fields, bound.values),
        fit.flat_sky.galaxy_bias(stacks.fields, stacks.values) + 3 * rate / 5,
    )


def fit_of_bias(frequency, loop, folder, effective_bias):
    label = f"{frequency} GHz, {'with' if loop else 'without'} the loop"
    info = example(frequency, loop)
    samples, chi2 = chain(info, folder, f"b_v_{frequency}_{loop}")
    b_v = samples.mean("b_v_reference")
    error = samples.std("b_v_reference")
    yield Figure(f"{label}: `b_v_reference`", b_v, error)
    yield Figure(f"{label}: χ² for 17 degrees of freedom", chi2, high=35)
    if not loop:
        expected, expected_error = by_hand(frequency)
        scale = effective_bias / TEMPLATE[1]
        # A mean of 800 samples is uncertain by 0.035σ.
        yield near(
            f"{label}: at the template's bias", b_v * scale, expected, 0.15 * error, error * scale
        )
        yield near(
            f"{label}: that error, over the one by hand", error * scale / expected_error, 1, 0.12
        )


def fit_of_gas(frequency, loop, folder):
    label = f"{frequency} GHz, {'with' if loop else 'without'} the loop"
    info = example(frequency, loop)
    info["params"] |= {"b_v": 1, "gas_log_Mc": {"prior": {"min": 8, "max": 18}}}
    samples, _ = chain(info, folder, f"gas_{frequency}_{loop}")
    mass = samples.mean("gas_log_Mc")
    error = samples.std("gas_log_Mc")
    yield near(f"{label}: `gas_log_Mc` (the stacks give 15.2)", mass, 15.2, 3 * error, error)


def units():
    """Battaglia's gas on our HOD, against hmvec's tables of the same gas on its own HOD."""
    table = outside("desi_act/hmvec_reference.txt")
    cmass = example(150, loop=False)["theory"][THEORY]["experiment"]
    desi = {"base": "act_desi_dr2_lrg", "n_bins": 4, "non_gaussian": False, "one_loop": False}
    samples = {"cmass": cmass, "dr2": desi, "ls": desi | {"base": "act_desi_ls_lrg"}}
    for name, keys in samples.items():
        engine = Model(Experiment.load(keys, reference_power=f"{table}:{name}")).engine
        point = engine.evaluate(20, False, {})
        for own_maps, whose in ((True, "our"), (False, "the reference's")):
            derived = DerivedParameters(engine.pipeline(20), np.arange(2, 21), own_maps)
            if own_maps:
                values = derived(*point, ["b_v_battaglia", "b_v_reference"])
                ratio = values["b_v_battaglia"] / values["b_v_reference"]
            else:
                bound = engine.evaluate(20, False, {"gas_log_Mc": 8.0})
                ratio = 1 / derived(*bound, ["b_v_reference"])["b_v_reference"]
            title = f"hmvec's P_ge over ours for `{name}`, through {whose} filter"
            yield Figure(title, ratio, low=1.05, high=1.5)


def measure(quick):
    with tempfile.TemporaryDirectory() as folder:
        for frequency in (150,) if quick else (90, 150):
            stacks, bound, effective_bias = predictions(frequency)
            yield Figure(f"{frequency} GHz: b_v by hand, from the template", *by_hand(frequency))
            yield Figure(f"{frequency} GHz: our b + 3f/5", effective_bias)
            yield Figure(
                f"{frequency} GHz: b_v that the stacks' gas predicts", stacks, low=0.15, high=0.25
            )
            yield Figure(f"{frequency} GHz: b_v with no gas ejected", bound, low=0.65, high=0.9)
            for loop in (False,) if quick else (False, True):
                yield from fit_of_bias(frequency, loop, folder, effective_bias)
                if not quick:
                    yield from fit_of_gas(frequency, loop, folder)
    if not quick:
        yield from units()


def draw(path):
    """Each frequency's bands, with the best fit and with what two kinds of gas predict."""
    figure = Picture(figsize=(9.5, 3.8), layout="constrained")
    for axes, frequency in zip(figure.subplots(1, 2, sharey=True), (90, 150), strict=True):
        info = example(frequency, loop=True)
        fit = PowerSpectrumFit(**info["likelihood"][LIKELIHOOD])
        fit.use_model(Model(Experiment.load(info["theory"][THEORY]["experiment"])))
        k = (fit.table.k_min + fit.table.k_max) / 2
        errors = fit.gaussian.errors
        stacks = fit.theory_at({})
        shape = fit.prediction(stacks) / errors
        best = fit.theory_at({"b_v": shape @ (fit.data / errors) / (shape @ shape)})
        curves = {
            "best fit": (best, "C1", "-"),
            "gas of DESI's stacks": (stacks, "C2", "--"),
            "no gas ejected": (fit.theory_at({"gas_log_Mc": 8.0}), "0.5", ":"),
        }
        axes.axhline(0, color="0.8", linewidth=0.8)
        axes.errorbar(k, k * fit.data, k * errors, fmt="o", color="C0", markersize=4, label="data")
        for label, (point, color, style) in curves.items():
            b_v = fit.flat_sky.velocity_bias(point.fields, point.values)
            label = rf"{label}: $b_v^{{\rm ref}} = {b_v:.2f}$"
            axes.plot(k, k * fit.prediction(point), style, color=color, label=label)
        axes.set(title=f"ACT DR5 at {frequency} GHz × BOSS CMASS", xlabel="$k$ [1/Mpc]")
        axes.legend(frameon=False, loc="upper right", fontsize=9)
    figure.axes[0].set(ylabel="$k\\,P_{gv}$ [Mpc$^2$]", ylim=(-0.5, 5.5))
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    draw(HERE.parent / "docs" / "images" / "act_cmass_fit.png")
