"""The evidences of NestedSampler

Closed forms and grids, for posteriors of `benchmarks/known_posteriors.py`, with one seed, 500
live points and two networks. The real stacks are interpolated, as for the stopping rule. Each
figure is ln Z less its true value, with the error that the sampler states. The errors of the means,
the widths and the limits are in units of the stated ones. `--quick` has one posterior, and fewer
live points.
"""

import known_posteriors as known
import numpy as np
from cobaya import run
from common import Figure, near

from recco_like.sampling.diagnostics import gaussian_errors

POSTERIORS = {
    "Two peaks": lambda: known.two_peaks(2, 0.15),
    "The real stacks": known.stacks,
    "A pile-up at a bound": known.pile_up,
    "A Gaussian in 4 dimensions": lambda: known.gaussian(4),
}


def measure(quick):
    options = {"n_live": 200, "n_networks": 1} if quick else {"n_live": 500, "n_networks": 2}
    pulls = []
    for name, make in list(POSTERIORS.items())[: 1 if quick else None]:
        posterior = make()
        sampler = run(posterior.info("NestedSampler", seed=1, **options))[1]
        assert sampler.converged
        yield near(f"{name}: ln Z", sampler.logZ - posterior.log_evidence, 0, 0.1, sampler.logZstd)
        table = sampler.samples().data
        quoted = known.quoted(table[posterior.names].to_numpy(), table["weight"].to_numpy())
        stated = np.outer(gaussian_errors(0.95), posterior.truth[1]) / np.sqrt(800)
        pulls.extend(np.ravel((quoted - posterior.truth) / stated))
    rms = np.sqrt(np.mean(np.square(pulls)))
    yield Figure("Means, widths and limits: rms error over the stated one", rms, high=1.3)
