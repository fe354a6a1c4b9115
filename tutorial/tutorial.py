"""From a forecast to a posterior; docs/tutorial.md explains each step.

python tutorial/tutorial.py FOLDER            about five minutes
python tutorial/tutorial.py FOLDER --small    the same steps, on a sky too small to learn from
"""

import argparse
import logging
import os
import sys
from pathlib import Path
from typing import ClassVar

import cobaya
import numpy as np

from recco_like import Experiment, GasModel, Model, Parameter, load_likelihood
from recco_like.cli import main

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="a new folder for the results")
parser.add_argument("--small", action="store_true")
arguments = parser.parse_args()
if arguments.folder.exists():
    parser.error(f"{arguments.folder} exists; name a new folder")
arguments.folder.mkdir(parents=True)
os.chdir(arguments.folder)
# One handler for the commands and for Cobaya, which would otherwise each print every line.
logging.basicConfig(stream=sys.stdout, format="%(levelname)s: %(message)s")
NSIDE, L_MAX = (64, 10) if arguments.small else (1280, 30)
SHORT = {"sampler": {"recco_like.FastSampler": {"max_samples": 150}}} if arguments.small else None


def recco(line):
    """Runs `recco-like LINE`."""
    print(f"\n$ recco-like {line}", flush=True)
    if main(line.split()):
        raise SystemExit(1)


# %% 1. The experiment, and what it should measure.
KEYS = "{instrument: cmb_s4, n_bins: 3, z_min: 0.2, z_max: 0.7, ell_max: %d}"
Path("survey.yaml").write_text(KEYS % (2 * NSIDE))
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


# %% 4. Your own gas: which smoothing of the electrons would explain so low a signal?
class SmoothGas(GasModel):
    parameters: ClassVar = {"gas_width": Parameter(0.5, step=0.05, latex="w_g", uniform=(0, 3))}

    def profile(self, halos, k, bound, values):
        return bound * np.exp(-0.5 * (k * values["gas_width"]) ** 2)


model = Model(Experiment.load("velocity.fits", gas_model=SmoothGas))
ln_L = load_likelihood(model, "velocity.fits", galaxies=True, L_max=L_MAX)
widths = np.linspace(0, 2, 41)
values = np.array([ln_L(gas_width=width) for width in widths])
weights = np.exp(values - values.max())
mean = np.average(widths, weights=weights)
print(f"gas_width = {mean:.2f} ± {np.average((widths - mean) ** 2, weights=weights) ** 0.5:.2f}")

# %% 5. The analysis that we recommend.
recco("input velocity.fits --output run.yaml")
cobaya.run("run.yaml", override=SHORT)
recco("plot chains/run --params b_v_battaglia noise_scale")
