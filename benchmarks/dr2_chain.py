"""A chain the size of ACT × DESI DR2

A cost, on mocks from our own model: 64 spectroscopic bins, two channels and two caps at nside 128.
Their bands in wavenumber are fitted by the input of `recco-like input --fnl --cosmology`, with
three seeds, and again with the cosmology fixed. Times are those on the clock for the whole command,
on two MPI ranks, so the machine must be idle. The fit is then repeated once with `camb`, to a
quarter of the samples, and one step is timed with 128 bins. `--quick` has four bins and one cap,
and only tests the input.
"""

import shutil
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path

from cobaya import get_model
from common import Figure, Unavailable
from sampling import sampled, sizes
from shortcut import figures, write_bands, written

CAPS = ("ngc", "sgc")
SEEDS = (1, 2, 3)


def timed(name, info, mpirun, seeds, aim="", **options):
    """Of chains that differ only in their seeds."""
    minutes = []
    for seed in seeds:
        start = time.perf_counter()
        prefix = Path.cwd() / f"{name.split()[0]}_{seed}"
        chain, _ = sampled(info, prefix, Path.cwd(), [mpirun, "-n", "2"], seed=seed, **options)
        minutes.append((time.perf_counter() - start) / 60)
    yield Figure(f"{name}: minutes, at least", min(minutes))
    yield Figure(f"{name}: minutes, at most", max(minutes), aim=aim)
    yield Figure(f"{name}: sampled parameters", len(chain.sampled))
    least = 0.75 * options["effective_samples"]
    yield Figure(f"{name}: effective samples of the slowest", sizes(chain).min(), low=least)
    for parameter, truth in (("b_v", 1), ("fNL", 0)):
        error = chain.samples.std(parameter)
        mean = chain.samples.mean(parameter)
        yield Figure(f"{name}: {parameter}", mean, error, truth - 3 * error, truth + 3 * error)


def near_the_truth():
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        write_bands("ngc", n_bins=4, nside=32)
        info = written(["ngc"])
        model = get_model({key: x for key, x in info.items() if key not in ("sampler", "output")})
        chi2 = -2 * model.loglike(model.prior.reference(random_state=1), return_derived=False)
    return Figure("χ² near the truth", chi2, low=0, high=100)


def measure(quick):
    if quick:
        yield near_the_truth()
        return
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or shutil.which("mpirun")
    if mpirun is None:
        raise Unavailable("it needs mpirun, and the extra `mpi`")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for cap in CAPS:
            write_bands(cap, n_bins=64, nside=128)
        info = written(CAPS)
        yield from timed("Fixed cosmology", info, mpirun, SEEDS, "under 2", effective_samples=800)
        info = written(CAPS, "--cosmology")
        yield from timed("Free cosmology", info, mpirun, SEEDS, "under 8", effective_samples=800)
        del info["theory"]["recco_like.FastCosmology"]
        info["theory"]["camb"] = None
        yield from timed("CAMB", info, mpirun, [1], effective_samples=200, Rminus1_stop=0.1)
    yield from figures(n_bins=128, compare=False)
