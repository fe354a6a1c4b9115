"""What the benchmark scripts share."""

import os
from pathlib import Path

from cobaya import get_model

from recco_like import Experiment
from recco_like.parts import nuisances

#: Outside data, which is not part of the project; docs/validation.md lists its sources.
OUTSIDE = Path(os.environ.get("RECCO_LIKE_DATA", Path(__file__).parents[2] / "shared" / "data"))


def cobaya_model(experiment, likelihood, free):
    """A Cobaya model at the experiment's fiducial point, with flat priors on `free`."""
    loaded = Experiment.load(experiment)
    params = loaded.cosmology | {name: n.fiducial for name, n in nuisances(loaded).items()}
    params |= {name: {"prior": {"min": -1e3, "max": 1e3}} for name in free}
    return get_model(
        {
            "theory": {
                "camb": None,
                "recco_like.VelocityTheory": {"experiment": experiment},
            },
            "likelihood": {"fit": likelihood},
            "params": params,
            "debug": 30,
        }
    )
