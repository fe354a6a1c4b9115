"""From a forecast to your own gas model; docs/tutorial.md walks through it.

python tutorial/tutorial.py FOLDER            about seven minutes
python tutorial/tutorial.py FOLDER --small    the same steps, on a sky too small to learn from
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

import cobaya
import numpy as np
from getdist.plots import get_subplot_plotter

from recco_like import Experiment, GasModel, Model, Parameter, reconstruct

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="a new folder for the results")
parser.add_argument("--small", action="store_true")
arguments = parser.parse_args()
if arguments.folder.exists():
    parser.error(f"{arguments.folder} exists; name a new folder")
arguments.folder.mkdir(parents=True)
os.chdir(arguments.folder)
NSIDE, L_MAX = (64, 10) if arguments.small else (1280, 30)


def recco(line):
    """Runs `recco-like LINE`."""
    print(f"\n$ recco-like {line}", flush=True)
    subprocess.run([sys.executable, "-m", "recco_like", *line.split()], check=True)


# %% 1. The experiment, and what it should measure.
KEYS = {"instrument": "cmb_s4", "n_bins": 3, "z_min": 0.2, "z_max": 0.7, "ell_max": 2 * NSIDE}
Path("survey.yaml").write_text("".join(f"{key}: {value}\n" for key, value in KEYS.items()))
recco(f"forecast survey.yaml --f-sky 0.45 --L-max {L_MAX} --galaxies --free b_v b_g noise_scale")

# %% 2. A sky whose kSZ signal is 60% of what the model expects, and its velocity maps.
recco(f"simulate survey.yaml --nside {NSIDE} --param b_v=0.6 --splits 2 --seed 1 --output sky")
RECONSTRUCT = "reconstruct survey.yaml --galaxies sky/galaxies.fits --mask so --nside 32"
RECONSTRUCT += " --measured-weights --temperature"
recco(f"{RECONSTRUCT} sky/temperature.fits --keep-galaxies --output velocity.fits")
recco(f"bandpowers velocity.fits --L-max {L_MAX} --output bands.sacc")

# %% 3. Null tests: two ways to take the signal out.
SPLITS = "sky/temperature_split0.fits sky/temperature_split1.fits"
recco(f"{RECONSTRUCT} {SPLITS} --null difference --output difference.fits")
recco(f"{RECONSTRUCT} sky/temperature.fits --null rotated --output rotated.fits")


# %% 4. A chain, and a getdist plot.
def chain(experiment, data, params, truth, picture):
    fixed = Experiment.load(KEYS).cosmology
    fixed |= {"electron_A": 1, "photoz_sigma0": 0.05, "photoz_bias": 0}
    free = {name: {"prior": {"min": 0.5, "max": 1.5}} for name in ("b_g", "noise_scale")}
    fit = {"data": data, "galaxies": True, "L_max": L_MAX}
    stop = {"max_samples": 40} if arguments.small else {"Rminus1_stop": 0.02}
    info = {
        "theory": {"camb": None, "recco_like.VelocityTheory": {"experiment": experiment}},
        "likelihood": {"recco_like.MaskedLikelihood": fit},
        "params": fixed | params | free,
        "sampler": {"mcmc": {"seed": 1} | stop},
        "debug": 30,
    }
    samples = cobaya.run(info)[1].products(to_getdist=True, skip_samples=0.3)["sample"]
    plotter = get_subplot_plotter(width_inch=5)
    plotter.triangle_plot(samples, [*params, *free], filled=True, markers=truth)
    plotter.export(picture, dpi=100)
    for name in params:
        print(f"{name} = {samples.mean(name):.3f} ± {samples.std(name):.3f}")


bias = {"b_v": {"prior": {"min": -1, "max": 3}, "proposal": 0.05}}
chain(KEYS, "velocity.fits", bias, {"b_v": 0.6, "b_g": 1, "noise_scale": 1}, "bias.png")


# %% 5. Your own gas: which smoothing of the electrons would explain that b_v?
class SmoothGas(GasModel):
    """Battaglia's gas, smoothed with a Gaussian of comoving width `gas_width`, in Mpc."""

    parameters = {"gas_width": Parameter(0.5, step=0.05, latex="w_g", uniform=(0, 3))}  # noqa: RUF012

    def profile(self, halos, k, bound, values):
        return bound * np.exp(-0.5 * (k * values["gas_width"]) ** 2)


# Other gas makes other weights, and maps are always fitted with the weights that made them.
own = KEYS | {"gas_model": "__main__.SmoothGas"}
maps = reconstruct(
    Model(Experiment.load(own)),
    "sky/temperature.fits",
    "sky/galaxies.fits",
    mask="so",
    nside=32,
    measured_weights=True,
    keep_galaxies=True,
)
maps.write("smooth.fits")
chain(own, "smooth.fits", {"gas_width": {"prior": {"min": 0, "max": 3}}}, {}, "gas.png")
