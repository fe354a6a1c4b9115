"""The chain of yaml/so_lsst.yaml against chains/reference, which was made with CAMB.

python benchmarks/reference_chain.py run      # on two ranks; times it, then compares
python benchmarks/reference_chain.py compare  # a chain that is already in chains/so_lsst
python benchmarks/reference_chain.py store    # makes that chain the reference; run it with camb
"""

import argparse
import os
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np

from recco_like.cli import main
from recco_like.cobaya.chains import Chain

BURN_IN, THIN = 0.05, 3
SOURCE, TARGET, COVMAT = Path("chains"), Path("chains/reference"), Path("data/so_lsst.covmat")

#: Each rank's chain is cut into so many pieces, whose scatter gives the sampling error.
PIECES = 10


def run():
    start, command = time.perf_counter(), ["mpirun", "-n", "2", "cobaya-run", "yaml/so_lsst.yaml"]
    subprocess.run(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, check=True)
    wall, cpu = time.perf_counter() - start, sum(os.times()[2:4])
    print(f"{wall / 60:.1f} minutes, and {cpu / 120:.1f} CPU-minutes on each rank")
    compare()


def moments(samples, name):
    """The mean and the standard deviation of a parameter, and their sampling errors."""
    values = np.repeat(samples[name], samples.weights.astype(int))
    pieces = np.array_split(values - values.mean(), 2 * PIECES)
    scatter = np.std([[x.mean(), np.mean(x**2) / (2 * values.std())] for x in pieces], 0, ddof=1)
    return values.mean(), values.std(), *scatter / np.sqrt(len(pieces))


def compare():
    new, old = Chain(SOURCE / "so_lsst", BURN_IN).samples, Chain(TARGET / "so_lsst", 0).samples
    names = COVMAT.read_text().split("\n")[0].split()[1:]
    print("| Parameter | Shift, σ | Width over CAMB's | Width over the forecast |")
    print("|---" * 4 + "|")
    for name, forecast in zip(names, np.sqrt(np.diag(np.loadtxt(COVMAT))), strict=True):
        a, b = moments(new, name), moments(old, name)
        errors = np.hypot(a[2:], b[2:]) / b[1]
        print(
            f"| `{name}` | {(a[0] - b[0]) / b[1]:+.2f} ± {errors[0]:.2f} |",
            f"{a[1] / b[1]:.3f} ± {errors[1]:.3f} | {a[1] / forecast:.3f} |",
        )


def store():
    TARGET.mkdir(exist_ok=True)
    shutil.copy(SOURCE / "so_lsst.updated.yaml", TARGET)
    for path in SOURCE.glob("so_lsst.[0-9]*.txt"):
        rows = np.loadtxt(path)
        rows = np.repeat(rows, rows[:, 0].astype(int), axis=0)
        rows = rows[round(BURN_IN * len(rows)) :: THIN]
        rows[:, 0] = 1
        header = " ".join(path.read_text().partition("\n")[0].split()[1:])
        np.savetxt(TARGET / path.name, rows, fmt="%.9g", header=header)
    main(["plot", str(TARGET / "so_lsst"), "--burn-in", "0", "--overwrite"])


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (run, compare, store)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=jobs)
    jobs[parser.parse_args().job]()
