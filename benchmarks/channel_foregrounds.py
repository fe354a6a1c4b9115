"""A foreground at 150 GHz that is 60% of that at 90

A noiseless sky that our model cannot make. It has the velocities, galaxies and noise of
`act_desi_dr2_realistic`. Its foreground at 90 GHz is the model's, and that at 150 GHz is the same
map times 0.6, where the model has a tSZ and a CIB that nearly cancel. All the spectra of the
velocities and the galaxies are fitted on 10% of the sky, over the velocity bias, the galaxies' bias
and shot noise, and the amplitudes of the noise and the foregrounds. The χ² is that above the true
sky's, so a perfect fit has zero. It must be under one, which no test could detect. The
fit with one amplitude for each channel is shown beside it.
"""

import numpy as np
from common import Figure, near

from recco_like import Experiment, Model
from recco_like.forecast.constraints import Forecast
from recco_like.forecast.shifts import best_fit
from recco_like.parameters import Role, with_role

RATIO = 0.6
F_SKY = 0.1


def true_covariance(model, L_max):
    """(L, map, map) of the sky whose second channel has RATIO times the first one's foreground."""
    index = model.experiment.index
    first = index.of_channel(0)
    second = index.of_channel(1)
    pipeline = model.engine.pipeline(L_max, True)
    prepared, values = model.engine.evaluate(L_max, True, {})

    def covariance(foreground, only=(), **changes):
        """With the first channel's foreground times a factor, and none in the second."""
        for source in model.experiment.foregrounds:
            changes |= {f"{source}_amplitude_0": foreground, f"{source}_amplitude_1": 0.0}
        return pipeline.covariance(prepared, values | changes, only)

    # The term is quadratic in the factor. Its even part is the foreground map's own power, and its
    # odd part that map's correlation with the velocities and the galaxies.
    positive = covariance(1.0, ["foreground"])
    negative = covariance(-1.0, ["foreground"])
    own_power = (positive + negative)[:, first][..., first] / 2
    with_others = (positive - negative)[:, first] / 2
    # Within the first channel that correlation is summed with its transpose, so it is taken from
    # the second, which sees the same velocity.
    with_others[..., first] = with_others[..., second]

    in_maps = np.zeros((len(index), first.size))
    in_maps[first] = np.eye(first.size)
    in_maps[second] = RATIO * np.eye(first.size)
    cross = in_maps @ with_others
    return covariance(0.0) + in_maps @ own_power @ in_maps.T + cross + cross.mT


def fit(model, true, L_max):
    table = model.engine.fiducial.nuisances
    free = with_role(table, Role.FOREGROUND_AMPLITUDE, Role.NOISE, scope="channel")
    free += with_role(table, Role.FOREGROUND_SOURCE, Role.GALAXY_BIAS, Role.SHOT_NOISE)
    free = ["b_v", *(name for name in free if table[name].sampled)]
    forecast = Forecast(model, 2, L_max, F_SKY, free, galaxies=True)
    return best_fit(forecast, forecast.reduced(true), {})


def measure(quick):
    n_bins, L_max = (4, 30) if quick else (24, 100)
    keys = {"base": "act_desi_dr2_realistic", "n_bins": n_bins, "one_loop": False}
    model = Model(Experiment.load(keys))
    true = true_covariance(model, L_max)

    result = fit(model, true, L_max)
    yield Figure("Error of b_v", result.constraints.errors["b_v"])
    yield Figure("χ² with `channel_foregrounds`", result.chi_squared, high=1)
    yield near("Shift of b_v with it, in σ", result.shifts["b_v"], 0, 0.2)

    result = fit(Model(Experiment.load(keys, channel_foregrounds=False)), true, L_max)
    yield Figure("χ² with one amplitude for each channel", result.chi_squared)
    yield Figure("Shift of b_v with that, in σ", result.shifts["b_v"])
