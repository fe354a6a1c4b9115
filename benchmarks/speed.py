"""The cost of each kind of step, in CAMB steps timed in the same run.

python benchmarks/speed.py            # the table for SO x LSST, and the likelihood ratios
python benchmarks/speed.py --scaling  # time and memory against bins and L_max
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import json
import resource
import subprocess
import sys
import time

import numpy as np

STEPS = {"H0": 0.1, "electron_A": 1e-3, "photoz_sigma0": 1e-5, "b_v": 1e-3, "noise_scale": 1e-4}
TARGETS = {"H0": 0.4, "electron_A": 0.02, "photoz_sigma0": 0.02, "b_v": 0.005, "noise_scale": 0.005}
MASKED = {"class": "recco_like.MaskedLikelihood", "mask": "so"}


def clocked(component):
    """A list that gets the CPU time of each calculation of a Cobaya component."""
    times, calculate = [], component.calculate

    def timed(*args, **kwargs):
        start = time.process_time()
        result = calculate(*args, **kwargs)
        times.append(time.process_time() - start)
        return result

    component.calculate = timed
    return times


def measure(experiment, likelihood, repeats):
    """Median CPU seconds for each kind of step in this process, which must be a fresh one."""
    from common import cobaya_model

    point = {"H0": 68.0, "electron_A": 1.0, "b_v": 1.0, "noise_scale": 1.0}
    if experiment["base"] == "so_lsst":
        point["photoz_sigma0"] = 0.05
    model = cobaya_model(experiment, {"data": "asimov"} | likelihood, point)
    model.loglike(point)
    result = {"start-up": time.process_time()}
    solver = [clocked(model.theory[name]) for name in ("camb", "camb.transfers")]
    fit = clocked(model.likelihood["fit"])
    # The kinds take turns, so that a slow spell of the machine falls on all of them alike.
    steps = {name: [] for name in point}
    for _ in range(repeats):
        for name in point:
            for _ in range(1 if name == "H0" else 5):
                point[name] += STEPS[name]
                start = time.process_time()
                model.loglike(point)
                steps[name].append(time.process_time() - start)
    steps["H0"] -= np.sum(solver, axis=0)
    result |= {name: np.median(times) for name, times in steps.items()}
    result["camb"], result["likelihood"] = np.median(np.sum(solver, axis=0)), np.median(fit)
    result["GB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return result


def cold(experiment, likelihood, repeats=11):
    """`measure`, in a process of its own."""
    task = json.dumps([experiment, likelihood, repeats])
    output = subprocess.run([sys.executable, __file__, "--task", task], check=True, stdout=-1)
    return json.loads(output.stdout.splitlines()[-1])


def table():
    masked = cold({"base": "so_lsst"}, MASKED)
    print(f"One CAMB step: {masked['camb']:.3f} s. Peak memory: {masked['GB']:.2f} GB.\n")
    print("| What changes | Seconds | CAMB steps | Target |\n|---|---|---|---|")
    for name, target in (TARGETS | {"start-up": 30}).items():
        print(f"| {name} | {masked[name]:.3g} | {masked[name] / masked['camb']:.3g} | {target} |")
    plain = cold({"base": "so_lsst"}, {"class": "recco_like.PCLikelihood"})
    exact = cold({"base": "so_unwise"}, MASKED | {"method": "exact"})
    print(
        f"\ncoupled over PCLikelihood: {masked['likelihood'] / plain['likelihood']:.2f} (target 2)"
    )
    print(f"exact for unWISE: {exact['likelihood'] / exact['camb']:.3f} CAMB steps (target 0.1),")
    print(f"  after a start-up of {exact['start-up']:.0f} s and with {exact['GB']:.2f} GB")


def scaling():
    columns = ["H0", "electron_A", "b_v", "start-up"]
    print("| Bins | L_max | " + " | ".join(columns) + " | GB |\n" + "|---" * 7 + "|")
    for n_bins, L_max in [(8, 30), (64, 60), (128, 60), (32, 300), (128, 300)]:
        result = cold({"base": "so_lsst", "n_bins": n_bins}, MASKED | {"L_max": L_max}, 3)
        cells = " | ".join(f"{result[name] / result['camb']:.2g}" for name in columns)
        print(f"| {n_bins} | {L_max} | {cells} | {result['GB']:.2f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scaling", action="store_true")
    parser.add_argument("--task", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.task:
        print(json.dumps(measure(*json.loads(arguments.task))))
    else:
        (scaling if arguments.scaling else table)()
