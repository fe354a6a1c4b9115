"""Large-scale galaxy counts in linear theory: density, distortions, magnification and f_NL."""

from collections.abc import Mapping

import numpy as np

from recco_like.config.parameters import per_index
from recco_like.constants import DELTA_C
from recco_like.numerics import Array
from recco_like.spectra.fields import Fields


def count_transfers(fields: Fields, windows: Array, L: int) -> Array:
    """(piece, sample, q) the four pieces of the counts that `piece_amplitudes` multiply."""
    experiment, cone = fields.experiment, fields.cone
    biased = windows * fields.limber.linear_bias(fields.galaxies(windows).tracer)
    # The convergence is L(L+1)/2 times the lensing potential.
    slope = np.array(experiment.magnification_slope)[:, None]
    lensed = (5 * slope - 2) * L * (L + 1) / 2 * cone.lensing_windows(windows)
    unbiased = cone.transfer(cone.inverse_laplacian, lensed, L)
    if experiment.redshift_space:
        unbiased += cone.transfer(cone.distortion, windows, L)
    # Local non-Gaussianity adds 2 δ_c f_NL (b - 1) times the primordial potential.
    both = cone.transfer(cone.primordial_potential, 2 * DELTA_C * np.vstack([biased, windows]), L)
    return np.array([cone.transfer(cone.density, biased, L), unbiased, *np.split(both, 2)])


def piece_amplitudes(values: Mapping[str, float], n_samples: int) -> Array:
    """(piece, sample) from the bias parameters and fNL."""
    bias = values["b_g"] * per_index(values, "b_g", n_samples)
    one = np.ones(n_samples)
    return np.array([bias, one, values["fNL"] * bias, -values["fNL"] * one])
