"""Forecasts for ACT x DESI, beside the published detections

The signal-to-noise ratio of g x v in our own model, with every parameter fixed. It is that of a
detection, so the variance is taken without the signal's own. The published figures
are from the abstracts of arXiv:2604.04867 and 2506.21657. The areas, the masks and the gas are
uncertain, so each forecast must be within a factor of 1.5 of its detection. A missing factor of two
in the signal would break that. The quick size has 16 bins.
"""

import numpy as np
from common import Figure

from recco_like import Experiment, Model

#: The preset, the square degrees and the published ratio.
SURVEYS = (("act_desi_dr2_lrg", 5500, 17.0), ("act_desi_ls_lrg", 3442, 11.7))


def ratio(model, area, L_max):
    with_signal, without = model.predict(L_max), model.predict(L_max, b_v=0.0)
    signal = with_signal.galaxy_velocity - without.galaxy_velocity
    left = np.linalg.solve(with_signal.galaxy, signal)
    right = np.linalg.solve(with_signal.total, signal.swapaxes(1, 2))
    modes = (2 * with_signal.L + 1) * (with_signal.L > 1) * area / 41253
    return np.sqrt(modes @ np.einsum("lab,lba->l", left, right))


def measure(quick):
    for preset, area, published in SURVEYS[quick:]:
        keys = {"n_bins": 16} if quick else {}
        model = Model(Experiment.load(preset, **keys))
        name = f"`{preset}`, {area} square degrees"
        yield Figure(
            name,
            ratio(model, area, 120),
            low=published / 1.5,
            high=published * 1.5,
            aim=f"published: {published}",
        )
        if not quick:
            plain = Model(Experiment.load(preset, non_gaussian=False))
            yield Figure("The same without the haloes' terms", ratio(plain, area, 120))
            fiducial = model.engine.fiducial
            unit = fiducial.kernel(fiducial.sky.fields).sum(axis=1) / fiducial.battaglia_response
            yield Figure("Its gas, as the mean of b_v_battaglia_i", unit.mean())
