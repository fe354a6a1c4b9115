"""The terms of the galaxy maps: their clustering and their shot noise."""

import math
from dataclasses import replace

import numpy as np

from recco_like.numerics import Array, transposed
from recco_like.parameters import Parameter, Splines, Values, from_key, per_index
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.covariance.counts import counts_on_nodes, piece_amplitudes
from recco_like.theory.covariance.term import CovarianceTerm, EstimatorState
from recco_like.theory.covariance.velocity import correlated_kernel

_BIAS_KNOT = Parameter(1.0, 0.02, "b_g", gaussian=0.3, physical=(0, math.inf))


def joint(estimators: Array | float, cross: Array, galaxies: Array | float) -> Array:
    """(t, map, map) from its blocks; `cross` is (t, sample, estimator)."""
    n = cross.shape[-1]
    matrices = np.empty((len(cross), n + cross.shape[1], n + cross.shape[1]))
    matrices[:, :n, :n], matrices[:, n:, n:] = estimators, galaxies
    matrices[:, n:, :n], matrices[:, :n, n:] = cross, transposed(cross)
    return matrices


class GalaxyClustering(CovarianceTerm):
    """The power of the counts Δ, and their cross spectrum with b ∫ K v dχ."""

    name = "galaxies"

    @classmethod
    def declare(cls, experiment: Experiment) -> dict[str, Parameter]:
        """f_NL, the galaxy bias and the magnification slope."""
        table = {"fNL": Parameter(0.0, 2.0, r"f_{\rm NL}"), "b_g": Parameter(1.0, 0.005, "b_g")}
        table["b_phi_p"] = Parameter(experiment.b_phi_p, 0.1, "p")
        slope, like = experiment.magnification_slope, Parameter(0, 0.02, "s", reshapes_kernel=True)
        table |= from_key("magnification_slope", slope if len(slope) > 1 else slope[0], like)
        if experiment.galaxy_knots:
            knots = Splines.declare("b_g", experiment.knots, _BIAS_KNOT)
            table |= {name: replace(one, reshapes_kernel=False) for name, one in knots.items()}
        samples = range(experiment.n_samples)
        return table | {f"b_g_{i}": Parameter(1.0, 0.02, f"b_{{g,{i}}}") for i in samples}

    def for_response(self, response: EstimatorState, tables: None) -> tuple[Array, Array]:
        """The pieces' power, and (L node, piece, sample, estimator) their cross spectra."""
        cone, nodes = response.fields.cone, self.layout.nodes.tolist()
        pieces, power = counts_on_nodes(self.layout, response.fields, response.fnl)
        field = self.fiducial.coupling.large_scale(cone)
        return power, cone.crossed(pieces, field, correlated_kernel(self.layout, response), nodes)

    def matrices(self, prepared: tuple[Array, Array], values: Values) -> Array:
        """See `CovarianceTerm`."""
        amplitudes = piece_amplitudes(values, self.fiducial.survey)[: prepared[0].shape[1]]
        half = np.einsum("pa,lpaqb->laqb", amplitudes, prepared[0])
        cross = np.einsum("pa,lpab->lab", amplitudes, prepared[1])
        bias = self.fiducial.survey.estimator_bias(values)
        return joint(0, cross * bias, np.einsum("laqb,qb->lab", half, amplitudes))

    def as_noise(self, prepared: tuple[Array, Array], values: Values) -> None:
        """None of it."""


class ShotNoise(CovarianceTerm):
    """One over the number of each sample's galaxies per steradian, times a scale.

    Galaxies are not Poisson: haloes hold several, and exclude each other. On large scales both add
    white power, which the scale stands for. It leaves N0 alone, which has the halo model.
    """

    name = "shot_noise"

    @classmethod
    def declare(cls, experiment: Experiment) -> dict[str, Parameter]:
        """One scale for all samples, and one for each."""
        like = Parameter(1.0, 0.03, r"A_{\rm shot}", physical=(1e-6, math.inf), listed=False)
        overall = replace(like, uniform=(0.1, 4.0) if experiment.galaxy_knots else None)
        table = {"shot_noise_scale": overall.about(experiment.shot_noise_scale)}
        return table | from_key("shot_noise_scale", (1.0,) * experiment.n_samples, like)

    def basis(self, L: Array) -> Array:
        """White."""
        return np.ones((L.size, 1))

    def matrices(self, prepared: EstimatorState, values: Values) -> Array:
        """See `CovarianceTerm`."""
        galaxies, randoms = prepared.fields.samples.shot_noise, np.zeros(())
        if (selection := self.fiducial.survey.selection) is not None:
            galaxies, randoms = selection.density_noise, selection.random_noise
        elif (counted := self.fiducial.shot_noise) is not None:
            galaxies, randoms = np.diag(counted), counted - np.diag(np.diag(counted))
        scales = values["shot_noise_scale"] * per_index(values, "shot_noise_scale", galaxies.size)
        return np.pad(np.diag(scales * galaxies) + randoms, (len(prepared.n0), 0))[None]
