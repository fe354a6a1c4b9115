"""The cost of a survey-size step, and the error of the shortcut

Costs, and the model against itself, on mocks from our own model. One cap of ACT × DESI DR2 with two
channels is fitted by the input of `recco-like input --fnl --cosmology`, which takes the shortcut.
The unit of cost is a CAMB step, timed in the same run. The shifts and the widths compare the
Gaussian approximations of two posteriors of the same bands, with the shortcut and with the full
model; both use the fast cosmology. `--quick` has four bins, and so only tests the input.
"""

import json
import resource
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path

import healpy as hp
import numpy as np
from cobaya import get_model
from cobaya.yaml import yaml_load_file
from common import Figure, python

from recco_like.cli import main
from recco_like.theory.cosmology import camb_solver

COSMOLOGY = ["ombh2", "omch2", "H0", "logA", "ns"]


def write_bands(cap, n_bins, nside):
    """CAP.sacc, on a tenth of the sky around one pole."""
    seed, side = {"ngc": (0, 1), "sgc": (1, -1)}[cap]
    height = side * hp.pix2vec(32, np.arange(12 * 32**2))[2]
    hp.write_map(f"{cap}_mask.fits", 1.0 * (height > 0.8), coord="C", dtype=float)
    mock = f"mock act_desi_dr2_lrg --set channels=[90,150] n_bins={n_bins} --galaxies"
    mock += f" --nside {nside} --seed {seed} --mask {cap}_mask.fits --output {cap}.fits"
    assert main(mock.split()) == 0
    assert main(f"bandpowers {cap}.fits --k-max --output {cap}.sacc".split()) == 0


def written(caps, *flags):
    """The input for those bands, with the shortcut."""
    files = (f"{cap}.sacc" for cap in caps)
    assert main(["input", *files, "--fnl", *flags, "--output", "run.yaml", "--overwrite"]) == 0
    info = yaml_load_file("run.yaml")
    for block in info["theory"].values():
        if "experiment" in (block or {}):
            block["shortcut"] = True
    return info


class Posterior:
    """The Cobaya model of one cap."""

    def __init__(self, info):
        info = {key: x for key, x in info.items() if key not in ("sampler", "output")}
        self.model = get_model(info | {"debug": 30})
        self.theory = self.model.theory["recco_like.VelocityTheory"]
        self.likelihood = self.model.likelihood["recco_like.BandpowerLikelihood"]
        self.planck = info["likelihood"]["planck"]
        sampled = self.model.parameterization.sampled_params_info()
        self.names = list(sampled)
        fiducial = self.theory.pipeline.fiducial
        truth = fiducial.values | fiducial.experiment.cosmology
        truth["logA"] = np.log(1e10 * truth["As"])
        self.truth = np.array([truth[name] for name in self.names])
        self.steps = np.array([0.3 * sampled[name]["proposal"] for name in self.names])

    def step_seconds(self, moved, repeats):
        """The median, of steps in some parameters. The first steps also fill caches."""
        rng = np.random.default_rng(0)
        times = []
        for _ in range(repeats):
            shift = np.isin(self.names, moved) * self.steps * rng.normal(size=len(self.names))
            start = time.process_time()
            assert np.isfinite(self.model.logposterior(self.truth + shift).logpost)
            times.append(time.process_time() - start)
        return np.median(times[repeats // 2 :])

    def gaussian(self, point, exact):
        """The mean and the widths, by one Gauss-Newton step. Flat priors act as Gaussians."""
        self.theory.set_exact(exact)
        self.model.set_cache_size(1)
        centre = self._residuals(point)
        slopes = [
            (self._residuals(point + shift) - centre) / step
            for shift, step in zip(np.diag(self.steps), self.steps, strict=True)
        ]
        priors = self.model.prior.pdf
        precision = np.diag([1 / prior.var() for prior in priors])
        is_normal = [prior.dist.name == "norm" for prior in priors]
        means = np.where(is_normal, [prior.mean() for prior in priors], self.truth)
        rows = [self.names.index(name) for name in self.planck["input_params"]]
        precision[np.ix_(rows, rows)] = np.linalg.inv(self.planck["cov"])
        means[rows] = self.planck["mean"]
        covariance = np.linalg.inv(np.inner(slopes, slopes) + precision)
        gradient = np.dot(slopes, centre) + precision @ (point - means)
        return point - covariance @ gradient, np.sqrt(np.diag(covariance))

    def _residuals(self, point):
        self.model.logposterior(point)
        return self.likelihood.whitened_residuals()


def camb_seconds(cosmology):
    """The linear power to 2/Mpc at our redshifts, as Cobaya's camb computes it for us."""
    start = time.process_time()
    camb_solver._linear_tables(tuple(cosmology.items()))
    return time.process_time() - start


def peak_gigabytes():
    """Of this program alone. On Linux, `ru_maxrss` starts from its parent's."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9  # macOS counts bytes.
    return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1e6


def study(compare, quick):
    """Of the bands in the working folder. The process must be fresh, for its memory to count."""
    posterior = Posterior(written(["ngc"], "--cosmology"))
    nuisances = [name for name in posterior.names if name not in COSMOLOGY]
    kinds = {
        "every parameter": (posterior.names, 4 if quick else 16),
        "every nuisance": (nuisances, 4 if quick else 24),
        "b_v and fNL": (["b_v", "fNL"], 60),
    }
    cosmology = posterior.theory.model.experiment.cosmology
    seconds = {}
    camb = []
    for kind, (moved, repeats) in kinds.items():
        seconds[kind] = posterior.step_seconds(moved, repeats)
        camb.append(camb_seconds(cosmology))
    results = {"costs": {kind: x / np.median(camb) for kind, x in seconds.items()}}
    results["GB"] = peak_gigabytes()
    if compare:
        best = posterior.truth
        for _ in range(2):
            best = posterior.gaussian(best, exact=False)[0]
        mean, width = posterior.gaussian(best, exact=False)
        full_mean, full_width = posterior.gaussian(best, exact=True)
        results["shifts"] = dict(zip(posterior.names, (mean - full_mean) / full_width, strict=True))
        results["widths"] = dict(zip(posterior.names, width / full_width - 1, strict=True))
    return results


def figures(n_bins, compare, quick=False):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        write_bands("ngc", n_bins, 16 if quick else 128)
        output = python(Path(__file__).resolve(), folder, json.dumps([compare, quick]))[0]
    results = json.loads(output.splitlines()[-1])
    targets = {"every parameter": 0.2, "every nuisance": 0.1, "b_v and fNL": 1 / 400}
    for kind, cost in results["costs"].items():
        # A busy machine makes short steps dearer, so the bound is twice the target.
        bounds = {"high": 2 * targets[kind], "aim": f"{targets[kind]:g} at most"}
        name = f"{n_bins} bins: a step of {kind}, in CAMB steps"
        yield Figure(name, cost, **(bounds if n_bins == 64 else {"high": 1}))
    yield Figure(f"{n_bins} bins: peak memory, in GB", results["GB"], aim="under 2")
    if not compare:
        return
    shifts = results["shifts"]
    groups = {
        "b_v and fNL": ["b_v", "fNL"],
        "the cosmology": COSMOLOGY,
        "the other nuisances": shifts.keys() - {"b_v", "fNL", *COSMOLOGY},
    }
    for group, names in groups.items():
        largest = max(abs(shifts[name]) for name in names)
        yield Figure(f"Largest shift of {group}, in σ", largest, high=0.1, aim="0.05 at most")
    widths = np.abs(list(results["widths"].values()))
    yield Figure("Largest relative change of a width", widths.max(), high=0.03)


def measure(quick):
    if quick:
        yield from figures(4, compare=False, quick=True)
        return
    yield from figures(64, compare=True)
    yield from figures(32, compare=False)


if __name__ == "__main__":
    with chdir(sys.argv[1]):
        print(json.dumps(study(*json.loads(sys.argv[2]))))
