"""A chain the size of ACT × DESI DR2

A cost, on mocks from our own model: 64 spectroscopic bins, two channels and two caps at nside 128.
Their bands in wavenumber are fitted by the input that `recco-like input` writes. Times are those on
the clock for the whole command, on two MPI ranks, so the machine must be idle. The fit is repeated
with `camb` and five free cosmological parameters, to a quarter of the samples. `--quick` has four
bins and one cap, and only tests the input.
"""

import shutil
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path

import healpy as hp
import numpy as np
from cobaya import get_model
from cobaya.yaml import yaml_load_file
from common import Figure, Unavailable
from sampling import sampled, sizes

from recco_like.cli import main


def write_bands(caps, keys, nside):
    for seed, (cap, side) in enumerate(caps.items()):
        height = side * hp.pix2vec(32, np.arange(12 * 32**2))[2]
        hp.write_map(f"{cap}_mask.fits", 1.0 * (height > 0.8), coord="C", dtype=float)
        mock = f"mock act_desi_dr2_lrg --set {keys} --galaxies --nside {nside} --seed {seed}"
        assert main(f"{mock} --mask {cap}_mask.fits --output {cap}.fits".split()) == 0
        assert main(f"bandpowers {cap}.fits --k-max --output {cap}.sacc".split()) == 0


def written(caps, *flags):
    """The input for those bands."""
    files = (f"{cap}.sacc" for cap in caps)
    assert main(["input", *files, *flags, "--output", "run.yaml", "--overwrite"]) == 0
    return yaml_load_file("run.yaml")


def timed(name, info, mpirun, aim="", **options):
    start = time.perf_counter()
    chain, _ = sampled(info, Path.cwd() / name, Path.cwd(), [mpirun, "-n", "2"], seed=1, **options)
    yield Figure(f"{name}: minutes", (time.perf_counter() - start) / 60, aim=aim)
    yield Figure(f"{name}: sampled parameters", len(chain.sampled))
    least = 0.75 * options["effective_samples"]
    yield Figure(f"{name}: effective samples of the slowest", sizes(chain).min(), low=least)
    b_v, error = chain.samples.mean("b_v"), chain.samples.std("b_v")
    yield Figure(f"{name}: b_v", b_v, error, 1 - 3 * error, 1 + 3 * error)


def measure(quick):
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or shutil.which("mpirun")
    if not (quick or mpirun):
        raise Unavailable("it needs mpirun, and the extra `mpi`")
    caps = {"ngc": 1} if quick else {"ngc": 1, "sgc": -1}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        write_bands(
            caps, "channels=[90,150]" + (" n_bins=4" if quick else ""), 32 if quick else 128
        )
        info = written(caps)
        if quick:
            model = get_model({k: x for k, x in info.items() if k not in ("sampler", "output")})
            chi2 = -2 * model.loglike(model.prior.reference(random_state=1), return_derived=False)
            yield Figure("χ² near the truth", chi2, low=0, high=100)
            return
        yield from timed("Fixed", info, mpirun, "under 10", effective_samples=800)
        info = written(caps, "--cosmology")
        info["theory"] = {"camb": None} | {k: x for k, x in info["theory"].items() if x}
        yield from timed("CAMB", info, mpirun, effective_samples=200, Rminus1_stop=0.1)
