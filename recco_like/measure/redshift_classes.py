"""A catalogue's weights, summed in steps of redshift and classes of error for the theory."""

import numpy as np

from recco_like.numerics import Array
from recco_like.theory.model import Model
from recco_like.theory.surveys.base import bin_edges

# The weights are summed in at least so many steps of redshift.
_FEWEST_STEPS = 64

# Errors σ_z / (1 + z) are rounded to a ladder, whose rungs are this factor apart. An error of one
# already says nothing of the redshift, so larger ones, such as a code of 99, count as that.
_RUNG_RATIO = 1.4
_SMALLEST_ERROR = 1e-6
_LARGEST_ERROR = 1.0

# A rung is a class of its own if it has this share of all the weight, or this of any one sample's.
_COMMON_OVERALL = 0.002
_COMMON_IN_SAMPLE = 0.05

# A rare rung joins a class that is at most this many rungs away, which is a factor of two.
_NEAR_RUNGS = 2


def step_edges(model: Model) -> Array:
    """(step + 1,) observed redshifts, which cut each of the experiment's bins into equal steps."""
    fiducial = model.engine.fiducial
    steps_in_bin = int(np.ceil(_FEWEST_STEPS / model.experiment.n_bins))
    edges = bin_edges(model.experiment, fiducial.cosmology, steps_in_bin)
    edges[::steps_in_bin] = fiducial.grid.bin_edges
    return edges


def error_classes(errors: Array, weights: Array, sample: Array) -> tuple[Array, Array]:
    """Sorts galaxies into a few classes, each of which the theory gives one Gaussian error.

    Every class costs the theory time at every point, so rare errors are grouped. But only errors
    of a like size may share a class: 0.1% of the galaxies with an error of 0.5 would otherwise
    raise a class of 0.02 to an rms of 0.025, and blur all its members.

    Args:
        errors: (galaxy,) σ_z / (1 + z).
        weights: (galaxy,) positive, with the same sum in every sample.
        sample: (galaxy,)

    Returns:
        The class of each galaxy (galaxy,), and the weighted rms error of each class (class,).
    """
    errors = np.clip(errors, _SMALLEST_ERROR, _LARGEST_ERROR)
    rung = np.round(np.log(errors / _SMALLEST_ERROR) / np.log(_RUNG_RATIO)).astype(int)
    shares = np.zeros((sample.max() + 1, rung.max() + 1))
    np.add.at(shares, (sample, rung), weights)
    shares /= shares.sum(axis=1, keepdims=True)
    overall = shares.mean(axis=0)

    is_common = (overall >= _COMMON_OVERALL) | (shares.max(axis=0) >= _COMMON_IN_SAMPLE)
    centres = np.flatnonzero(is_common).tolist()
    # Rare rungs that are far from every class start new ones, the heaviest first.
    for candidate in np.argsort(-overall).tolist():
        distance = np.abs(np.array(centres) - candidate).min()
        if overall[candidate] > 0 and distance > _NEAR_RUNGS:
            centres.append(candidate)

    distances = np.abs(np.arange(overall.size)[:, None] - np.sort(centres))
    error_class = distances.argmin(axis=1)[rung]
    mean_squares = np.bincount(error_class, weights * errors**2) / np.bincount(error_class, weights)
    return error_class, np.sqrt(mean_squares)


def summed_by_step(z: Array, error_class: Array, weights: Array, edges: Array) -> Array:
    """(class, step) the sum of the weights (galaxy,)."""
    sums = np.zeros((error_class.max() + 1, edges.size - 1))
    np.add.at(sums, (error_class, np.searchsorted(edges, z, "right") - 1), weights)
    return sums
