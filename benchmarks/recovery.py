"""Is the worked example unbiased? Simulates, reconstructs and fits it for many seeds.

    python benchmarks/recovery.py FOLDER [--skies 40]

The velocity maps go to FOLDER, and those already there are reused. `electron_A` and
`photoz_sigma0` are fitted together on a grid, with flat priors.
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import argparse
from functools import partial
from multiprocessing import Pool
from pathlib import Path

import numpy as np
from common import cobaya_model
from scipy.interpolate import RectBivariateSpline

from recco_like import Experiment, Model, reconstruct, simulate

EXPERIMENT = str(Path(__file__).parents[1] / "yaml/experiments/small_sky.yaml")
TRUTH = {"electron_A": 2.5, "photoz_sigma0": 0.05}
GRIDS = np.linspace(0.3, 4.8, 16), np.linspace(0.034, 0.07, 13)


def pulls(folder, seed):
    """The posterior mean less the truth, over the posterior's standard deviation."""
    path = folder / f"{seed}.fits"
    if not path.exists():
        model = Model(Experiment.load(EXPERIMENT))
        sky = simulate(model, 1536, seed, parameters=TRUTH)
        maps = reconstruct(model, sky.temperature, sky.galaxies, units="uK", measured_weights=True)
        maps.write(path)
    fit = {"class": "recco_like.PCLikelihood", "data": str(path), "L_max": 30}
    likelihood = cobaya_model(EXPERIMENT, fit, TRUTH)
    values = [
        [likelihood.loglike(dict(zip(TRUTH, (x, y), strict=True)))[0] for y in GRIDS[1]]
        for x in GRIDS[0]
    ]
    fine = [np.linspace(grid[0], grid[-1], 200) for grid in GRIDS]
    weights = np.exp(RectBivariateSpline(*GRIDS, values - np.max(values))(*fine))
    offsets = np.reshape(np.meshgrid(*fine, indexing="ij"), (2, -1)).T - list(TRUTH.values())
    mean = np.average(offsets, axis=0, weights=weights.ravel())
    return mean / np.sqrt(np.average((offsets - mean) ** 2, axis=0, weights=weights.ravel()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--skies", type=int, default=40)
    arguments = parser.parse_args()
    seeds, found = range(1, arguments.skies + 1), []
    with Pool(2) as pool:
        for seed, one in enumerate(pool.imap(partial(pulls, arguments.folder), seeds), 1):
            print(f"seed {seed}: {one[0]:+.2f} {one[1]:+.2f}", flush=True)
            found.append(one)
    for name, column in zip(TRUTH, np.transpose(found), strict=True):
        scatter = column.std(ddof=1)
        error = scatter / np.sqrt(column.size)
        print(f"{name}: mean pull {column.mean():+.2f} ± {error:.2f}, scatter {scatter:.2f}")
