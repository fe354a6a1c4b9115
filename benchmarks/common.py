"""What the benchmark scripts share."""

import os
from pathlib import Path

import numpy as np
from cobaya import get_model

from recco_like import Experiment
from recco_like.estimator.wigner import full_sums, map_normalisation
from recco_like.parts import nuisances

#: Outside data, which is not part of the project; docs/validation.md lists its sources.
OUTSIDE = Path(os.environ.get("RECCO_LIKE_DATA", Path(__file__).parents[2] / "shared" / "data"))


def cobaya_model(experiment, likelihood, free, solver="camb"):
    """A Cobaya model at the experiment's fiducial point, with flat priors on `free`."""
    loaded = Experiment.load(experiment)
    params = loaded.cosmology | {name: n.fiducial for name, n in nuisances(loaded).items()}
    params |= {name: {"prior": {"min": -1e3, "max": 1e3}} for name in free}
    return get_model(
        {
            "theory": {
                solver: {"extra_args": {"dark_energy_model": "ppf"}} if "wa" in free else None,
                "recco_like.VelocityTheory": {"experiment": experiment},
            },
            "likelihood": {"fit": likelihood},
            "params": params,
            "debug": 30,
        }
    )


def full_over_squeezed(model, L_top):
    """(L = 1..L_top, estimator) the response of our maps by the full 3j sums."""
    estimator = model.fiducial.estimator
    sums = {L: full_sums(estimator, L) for L in range(1, L_top + 1)}
    return np.array([map_normalisation(estimator, s, L) * s.information for L, s in sums.items()])
