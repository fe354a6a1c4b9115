"""FastSampler against a random walk and a quadrature

Independent calculation of the same posteriors. Each figure is the worst over the parameters, in
units of the reference's standard deviation, with the sampling error of both sides. The worst of
many lies far out by chance, so the rms of all the changes over their errors is given too.

- `yaml/so_lsst.yaml` on `FastCosmology`, against `chains/reference`, which is `mcmc` on CAMB.
  `python benchmarks/reference_chain.py` makes that chain again.
- `yaml/so_lsst_realistic.yaml` and a noisy mock of it, against `mcmc` with tuned blocks.
  `python benchmarks/reference_chain.py walks` runs those chains again, and stores their summaries.
- `yaml/fnl.yaml` with a prior of fNL ≥ 0, at which it piles up, against `mcmc`.
- The bent ridge of `yaml/act_desi_gas.yaml`, with its real data, against a grid over the prior.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import known_posteriors as known
import numpy as np
from cobaya import run
from cobaya.yaml import yaml_load_file
from common import Figure
from sampling import ROOT, sampled

from recco_like.cli import main
from recco_like.cobaya.chains import load_chain

REFERENCE, WALKS = ROOT / "chains/reference/so_lsst", ROOT / "chains/reference/realistic.json"

#: The blocks of the realistic random walk, slowest first, and how often each is repeated.
BLOCKS = {("ombh2", "omch2", "H0", "logA", "ns"): 1, "gas": 2, "photoz": 2, "foreground": 2}
BLOCKS |= {"b_v": 3, ("pressure", "cib", "noise"): 5}

#: A chain is cut into so many pieces, whose scatter gives the sampling error.
PIECES = 20


def example(name):
    return yaml_load_file(str(ROOT / f"yaml/{name}.yaml"))


def steps(chain, names):
    """(step, parameter)."""
    columns = np.transpose([chain.samples[name] for name in names])
    return np.repeat(columns, chain.samples.weights.astype(int), axis=0)


def summary(values):
    """The means, the widths and the 95% limits, (4, parameter), and their jackknife errors."""

    pieces = np.array_split(np.arange(len(values)), PIECES)
    left_out = [known.quoted(np.delete(values, piece, axis=0)) for piece in pieces]
    return known.quoted(values), np.std(left_out, axis=0) * np.sqrt(PIECES - 1)


def compared(label, values, reference):
    """A figure fails if it is beyond both its target and 3.5 times its sampling error.

    `values` is (step, parameter), and `reference` is a `summary`.
    """
    measured, measured_errors = summary(values)
    expected, expected_errors = reference
    shifts = (measured - expected) / expected[1]
    errors = np.hypot(measured_errors, expected_errors) / expected[1]
    for what, rows, target in (("mean", 0, 0.1), ("width", 1, 0.05), ("95% limit", [2, 3], 0.1)):
        worst = np.abs(shifts[rows]).argmax()
        shift, error = abs(shifts[rows].flat[worst]), errors[rows].flat[worst]
        yield Figure(f"{label}: change of a {what}, σ", shift, error, high=max(target, 3.5 * error))
    rms = np.sqrt(np.mean((shifts / errors) ** 2))
    yield Figure(f"{label}: rms of the changes over their errors", rms, aim="1")


def gas(folder):
    chain, spent = sampled(known.gas_example(), f"{folder}/gas", seed=1)
    yield Figure("The gas: CPU-minutes", spent / 60)
    on_a_grid = known.stacks().truth
    yield from compared("The gas", steps(chain, chain.sampled), (on_a_grid, 0 * on_a_grid))


def realistic(folder):
    """The two inputs, by name."""
    noisy, mock = example("so_lsst_realistic"), f"{folder}/mock.fits"
    command = f"mock so_lsst_realistic --nside 32 --mask so --seed 1 --output {mock}"
    assert main(command.split()) == 0
    noisy["likelihood"]["recco_like.MaskedLikelihood"]["data"] = mock
    return {"so_lsst_realistic": example("so_lsst_realistic"), "Its mock": noisy}


def measure(quick):
    with tempfile.TemporaryDirectory() as folder:
        info = example("fnl")
        info["params"]["fNL"] |= {"prior": {"min": 0, "max": 100}, "ref": 0.3}
        if quick:
            info["theory"]["recco_like.VelocityTheory"]["experiment"] = {"n_bins": 4, "z_max": 2}
            info["likelihood"]["recco_like.PCLikelihood"]["L_max"] = 15
        chain, _ = sampled(info, f"{folder}/fnl", seed=1, effective_samples=300 if quick else 2000)
        walk = {"covmat": f"{folder}/fnl.covmat", "max_samples": 1500 if quick else 6000, "seed": 1}
        walk |= {"Rminus1_stop": 0, "measure_speeds": False, "learn_every": 1000}
        run(info | {"sampler": {"mcmc": walk}, "output": f"{folder}/walk", "debug": 40})
        walked = summary(steps(load_chain(f"{folder}/walk", burn_in=0.02), chain.sampled))
        yield from compared("fNL ≥ 0", steps(chain, chain.sampled), walked)
        if quick:
            return
        chain, spent = sampled(example("so_lsst"), f"{folder}/so_lsst", seed=1)
        yield Figure("so_lsst: CPU-minutes", spent / 60)
        walked = summary(steps(load_chain(REFERENCE, burn_in=0), chain.sampled))
        yield from compared("so_lsst", steps(chain, chain.sampled), walked)
        for i, (label, info) in enumerate(realistic(folder).items()):
            chain, _ = sampled(info, f"{folder}/realistic{i}", seed=1)
            stored = json.loads(WALKS.read_text())[label]
            walked = np.moveaxis([stored[name] for name in chain.sampled], 0, 2)
            yield from compared(label, steps(chain, chain.sampled), walked)
        yield from gas(folder)


def store():
    """Replaces the reference by a new random walk on CAMB, thinned."""
    info = example("so_lsst")
    info["theory"] = {"camb": None} | {k: x for k, x in info["theory"].items() if "Fast" not in k}
    walk = {"covmat": str(ROOT / "data/so_lsst.covmat"), "Rminus1_stop": 0.03, "seed": 1}
    with tempfile.TemporaryDirectory() as folder:
        run(info | {"sampler": {"mcmc": walk}, "output": f"{folder}/so_lsst"})
        for path in REFERENCE.parent.glob("so_lsst.*.txt"):
            path.unlink()
        shutil.copy(f"{folder}/so_lsst.updated.yaml", REFERENCE.parent)
        head, *lines = Path(folder, "so_lsst.1.txt").read_text().splitlines()
    rows = np.loadtxt(lines)
    rows = np.repeat(rows, rows[:, 0].astype(int), axis=0)
    rows[:, 0] = 1
    np.savetxt(f"{REFERENCE}.1.txt", rows[len(rows) // 20 :: 3], fmt="%.9g", header=head[1:])
    main(["plot", str(REFERENCE), "--burn-in", "0", "--overwrite"])


def store_walks(folder):
    """Replaces the summaries of the realistic random walks."""
    covmat, stored = ROOT / "data/so_lsst_realistic.covmat", {"format": 1}
    names = covmat.read_text().split("\n")[0].split()[1:]
    blocks = [[n, [p for p in names if p.startswith(stem)]] for stem, n in BLOCKS.items()]
    walk = {"covmat": str(covmat), "blocking": blocks, "proposal_scale": 1.8, "seed": 1}
    walk |= {"Rminus1_stop": 0, "learn_proposal": False}
    for i, (label, info) in enumerate(realistic(folder).items()):
        options = walk | {"max_samples": (40000, 24000)[i]}
        run(info | {"sampler": {"mcmc": options}, "output": f"{folder}/walk{i}"})
        values = steps(load_chain(f"{folder}/walk{i}", burn_in=0.05), names)
        stored[label] = dict(zip(names, np.moveaxis(summary(values), 2, 0).tolist(), strict=True))
    WALKS.write_text(json.dumps(stored) + "\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        store_walks(scratch) if sys.argv[1:] == ["walks"] else store()
