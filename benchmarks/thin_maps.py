"""Maps in thin bins, fitted up to `k_max`

An independent simulation: the skies of the benchmark `spectroscopic`, whose fNL is 0, are
reconstructed in 64 bins at nside 128. Their velocity and galaxy maps are fitted together by
`MaskedLikelihood`, with L from 2 to 120, for b_v, b_g, fNL, `sigma_v` and the two noise scales. The
unit of b_v is each bin's true value. The best fit is found by Fisher scoring, and a pull is its
distance from the truth over the Fisher error. There are 10 skies. The first is also fitted without
`k_max`, which must fail: the sky's clustering is not the linear model's along the line of sight.
The quick run has one sky with 16 bins at nside 32, and L up to 30.
"""

import logging
import tempfile
from pathlib import Path

import numpy as np
from common import Figure
from spectroscopic import JOINT, maker, model_of, true_bias

from recco_like import reconstruct
from recco_like.likelihood.choose import make_fit
from recco_like.likelihood.map_data import LINEAR_K_MAX
from recco_like.theory.model import for_data

#: The next step starts from no lower than these, where the model still has a meaning.
LOWEST = {"shot_noise_scale": 0.1, "sigma_v": 50}


def pulls_and_errors(model, maps, truth, options):
    """Of each parameter of `JOINT`, by name, at the peak of the likelihood."""
    fit = make_fit(maps, options | {"galaxies": True, "L_min": 2})
    fit.use_model(model)
    counts = fit.wishart.bands.counts

    def expected(point):
        return fit.covariances(fit.theory_at(truth | dict(zip(JOINT, point, strict=True))))[1]

    start, steps = np.array(list(JOINT.values()), float).T
    centre = expected(start)
    slopes = np.array([(expected(start + step) - centre) / step.sum() for step in np.diag(steps)])
    point = start
    for _ in range(3):
        inverse = np.linalg.inv(expected(point))
        weighted = inverse @ slopes
        fisher = np.einsum("b,pbij,qbji->pq", counts / 2, weighted, weighted, optimize=True)
        excess = inverse @ fit.data - np.eye(inverse.shape[1])
        score = np.einsum("b,pbij,bji->p", counts / 2, weighted, excess)
        best = point + np.linalg.solve(fisher, score)
        point = np.maximum(best, [LOWEST.get(name, -np.inf) for name in JOINT])
    errors = np.sqrt(np.diag(np.linalg.inv(fisher)))
    return dict(zip(JOINT, zip((best - start) / errors, errors, strict=True), strict=True))


def skies(quick):
    """The model, the maps and the true b_v of each bin, for each sky."""
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(1 if quick else 10):
            sky = maker().make(seed)
            if seed == 0:
                model = model_of(sky, Path(folder), n_bins=16 if quick else 64)
            maps = reconstruct(
                model,
                sky["ksz"] + sky["noise"],
                units="uK",
                beam=Path(folder, "beam.txt"),
                catalogue=sky["galaxies"],
                randoms=sky["randoms"],
                frame="C",
                mask=1.0 * sky["mask"],
                mask_widen=0,
                nside=32 if quick else 128,
                measured_weights=True,
                keep_galaxies=True,
            )
            yield model, maps, true_bias(for_data(model, maps.origin("sky")).engine.fiducial, sky)


def measure(quick):
    logging.getLogger("recco_like").setLevel(logging.ERROR)
    options = {"L_max": 30 if quick else 120}
    results = []
    for model, maps, truth in skies(quick):
        if not results and not quick:
            pull = pulls_and_errors(model, maps, truth, options)["fNL"][0]
            yield Figure("Size of the pull of fNL without k_max, in one sky", abs(pull), low=2)
        results.append(pulls_and_errors(model, maps, truth, options | {"k_max": LINEAR_K_MAX}))
        print(f"  sky {len(results)}: pull of fNL {results[-1]['fNL'][0]:+.2f}", flush=True)
    error = len(results) ** -0.5
    for name in ("fNL", "b_v"):
        pulls, errors = np.transpose([result[name] for result in results])
        yield Figure(f"Error of {name}", errors.mean())
        bound = 3 * error
        aim = "within 0.5" if name == "fNL" else ""
        yield Figure(f"Mean pull of {name}", pulls.mean(), error, -bound, bound, aim)
