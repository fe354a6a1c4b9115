"""When FastSampler says "converged"

Closed forms, exact draws and grids. Each posterior of `benchmarks/known_posteriors.py` is sampled
with 16 seeds, to 400 effective samples. Among the runs that claim convergence, the errors of the
means, the widths and the 95% limits are divided by those that the manual states, and the table has
the largest of their three rms values. For the real stacks of `yaml/act_desi_gas.yaml`, an
interpolation of their residuals stands in for the model, in the chains and in the grid alike.
`--quick` has two seeds of two posteriors, and half the samples.
"""

import known_posteriors as known
import numpy as np
from cobaya import run
from common import Figure

from recco_like.sampling.diagnostics import gaussian_errors

#: Each posterior, and whether every run of it must converge.
POSTERIORS = {
    "A pile-up at a bound": (known.pile_up, True),
    "Two peaks in 2 dimensions": (lambda: known.two_peaks(2, 0.15), False),
    "An L-shaped ridge": (known.l_shaped_ridge, False),
    "A funnel": (known.funnel, True),
    "A Gaussian in 30 dimensions": (known.gaussian, True),
    "Heavy tails": (known.heavy_tails, False),
    "Two peaks in 10 dimensions": (lambda: known.two_peaks(10, 0.55), False),
    "A banana": (known.banana, False),
    "The real stacks": (known.stacks, False),
}
MAX_SAMPLES = 50_000


def misses(posterior, seed, size):
    """(4, parameter) a chain's errors in units of the true widths, or None if it is unconverged."""
    options = {"seed": seed, "effective_samples": size, "max_samples": MAX_SAMPLES}
    sampler = run(posterior.info("FastSampler", **options))[1]
    if not sampler.converged:
        return None
    table = sampler.samples().data
    quoted = known.quoted(table[posterior.names].to_numpy(float), table["weight"].to_numpy(float))
    return (quoted - posterior.truth) / posterior.truth[1]


def figures(name, must_converge, runs, size):
    """From the `misses` of each seed."""
    converged = np.array([errors for errors in runs if errors is not None])
    most = 0 if must_converge else len(runs) // 4
    yield Figure(f"{name}: unconverged runs of {len(runs)}", len(runs) - len(converged), high=most)
    pulls = converged / (gaussian_errors(0.95)[:, None] / np.sqrt(size))
    rms = [np.sqrt(np.mean(pulls[:, rows] ** 2)) for rows in ([0], [1], [2, 3])]
    print(f"  {name}: means, widths, limits {np.round(rms, 2)}", flush=True)
    # A few seeds measure an rms only roughly, and a few samples a width.
    full = len(runs) >= 16
    yield Figure(f"{name}: rms error over the stated one", max(rms), high=1.3 if full else 2.5)
    worst = np.abs(converged[:, 1]).max()
    yield Figure(f"{name}: worst error of a width", worst, high=0.15 if full else 0.25)


def measure(quick):
    size = 200 if quick else 400
    seeds = range(1, 3 if quick else 17)
    for name, (make, must_converge) in list(POSTERIORS.items())[: 2 if quick else None]:
        posterior = make()
        runs = [misses(posterior, seed, size) for seed in seeds]
        yield from figures(name, must_converge, runs, size)
