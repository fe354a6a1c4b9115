"""An error in the width of the beam that was divided out of each temperature map."""

import numpy as np

from recco_like.numerics import Array
from recco_like.parameters import Parameter, Role, Values, from_key, per_index
from recco_like.theory.config.experiment import Experiment


def beam_parameters(experiment: Experiment) -> dict[str, Parameter]:
    """The true FWHM over the assumed one: of each of the `channels`, or else of all the bands."""
    if experiment.beam_error == 0:
        return {}
    width = Parameter(
        fiducial=1.0,
        step=experiment.beam_error / 2,
        latex=r"w_{\rm beam}",
        gaussian=experiment.beam_error,
        physical=(0.5, 1.5),
        reshapes_kernel=True,
        role=Role.CHANNEL_GAIN,
    )
    if experiment.channels is None:
        return {"beam_width": width}
    return from_key("beam_width", (1.0,) * experiment.n_channels, width, per="channel")


def beam_ratios(experiment: Experiment, values: Values, ell: Array, mixing: Array) -> Array:
    """(ℓ, map) what is left of a blackbody signal once the assumed beam has been divided out.

    A Gaussian beam that is w times as wide as the assumed b_ℓ is b_ℓ^(w²). So each band keeps
    b_ℓ^(w² - 1) of the signal, and a cleaned map keeps the sum of those with its own weights.

    Args:
        experiment: Its bands give the assumed beams.
        values: Has the `beam_parameters`.
        ell: (ℓ,) multipoles.
        mixing: (ℓ, map, band) the weight of each band in each map.
    """
    if experiment.channels is None:
        widths = np.array(values["beam_width"])
    else:
        widths = per_index(values, "beam_width", experiment.n_channels)
    # The cap is that of `Instrument.noise`: a band that is so far gone has no weight.
    exponent = np.minimum(experiment.bands.beam_exponent(ell), 30)
    return np.einsum("lmb,lb->lm", mixing, np.exp(-(widths**2 - 1) * exponent))
