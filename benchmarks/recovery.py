"""Are the photo-z errors recovered without bias? Simulates, reconstructs and fits many skies.

    python benchmarks/recovery.py FOLDER [--skies 200]

The experiment is the worked example's, with ell_max cut from 3072 to 512 to make it cheap, and with
40 times the electrons, which restores the example's error on `photoz_sigma0`. Those multipoles
hardly see the gas profile, so `b_v` takes the place of `electron_A` as the free amplitude. Both are
fitted on a grid, with flat priors. The velocity maps go to FOLDER, and those there are reused.
"""

import argparse
from functools import cache
from pathlib import Path

import numpy as np
from scipy.interpolate import RectBivariateSpline

from recco_like import Experiment, Model, load_likelihood, reconstruct
from recco_like.simulation.gaussian import Simulator

EXPERIMENT = Path(__file__).parents[1] / "yaml/experiments/small_sky.yaml"
GAS = {"electron_A": 2.5}
TRUTH = {"photoz_sigma0": 0.05, "b_v": 1.0}
GRIDS = np.linspace(0.032, 0.072, 9), np.linspace(0.65, 1.45, 7)


@cache
def simulator(model):
    return Simulator(model, 256, GAS)


def posterior(model, path, seed):
    """(2, parameter) the posterior mean less the truth, and the standard deviation."""
    if not path.exists():
        sky = simulator(model).run(seed)
        maps = reconstruct(model, sky.temperature, sky.galaxies, units="uK", measured_weights=True)
        maps.write(path)
    likelihood = load_likelihood(model, path, L_max=30)
    values = [[likelihood(photoz_sigma0=x, b_v=y, **GAS) for y in GRIDS[1]] for x in GRIDS[0]]
    fine = [np.linspace(grid[0], grid[-1], 200) for grid in GRIDS]
    weights = np.exp(RectBivariateSpline(*GRIDS, values - np.max(values))(*fine)).ravel()
    offsets = np.reshape(np.meshgrid(*fine, indexing="ij"), (2, -1)).T - list(TRUTH.values())
    mean = np.average(offsets, axis=0, weights=weights)
    return mean, np.sqrt(np.average((offsets - mean) ** 2, axis=0, weights=weights))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--skies", type=int, default=200)
    arguments = parser.parse_args()
    model = Model(Experiment.load(EXPERIMENT, ell_max=512, electron_fraction=40.0))
    seeds = range(1, arguments.skies + 1)
    found = [posterior(model, arguments.folder / f"{seed}.fits", seed) for seed in seeds]
    for name, (offsets, errors) in zip(TRUTH, np.transpose(found), strict=True):
        pulls, shares, root = offsets / errors, offsets / TRUTH[name], np.sqrt(offsets.size)
        print(
            f"{name}: error {errors.mean():.2g}, "
            f"offset {shares.mean():+.2%} ± {shares.std() / root:.2%}, "
            f"mean pull {pulls.mean():+.2f} ± {pulls.std() / root:.2f}, scatter {pulls.std():.2f}"
        )
