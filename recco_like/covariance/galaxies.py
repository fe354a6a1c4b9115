"""Large-scale galaxy counts in linear theory: density, distortions, magnification and f_NL."""

import numpy as np

from recco_like.config.experiment import Experiment
from recco_like.constants import DELTA_C
from recco_like.covariance.term import CovarianceTerm, Layout, Response
from recco_like.covariance.velocity import correlated_kernel
from recco_like.numerics import Array, transposed
from recco_like.parameters import Parameter, Values, from_key, per_index, per_sample
from recco_like.spectra.fields import SkyFields
from recco_like.surveys.base import WINDOW_STEMS


def count_transfers(fields: SkyFields, windows: Array, L: int) -> Array:
    """The pieces of the number counts, which `piece_amplitudes` multiply.

        Δ = ∫ W [b δ - ∂v_r/∂χ / aH + 2 δ_c f_NL (b - p) Φ] dχ + (5s - 2) κ

    Φ is the primordial potential (Dalal et al. 2008, arXiv:0710.4560), and κ the convergence.

    Args:
        fields: The sky at one parameter point.
        windows: (sample, cell) W dχ.
        L: The multipole.

    Returns:
        (piece, sample, q), as from `LightCone.transfer`.
    """
    experiment, cone = fields.experiment, fields.cone
    biased = windows * fields.limber.linear_bias(fields.galaxies(windows).tracer)
    # The convergence is L(L+1)/2 times the lensing potential.
    slope = per_sample(fields.values, "magnification_slope", len(windows))
    kappa = (
        cone.transfer(cone.inverse_laplacian, cone.lensing_windows(windows), L) * L * (L + 1) / 2
    )
    unbiased = (5 * slope[:, None] - 2) * kappa
    if experiment.redshift_space:
        unbiased += cone.transfer(cone.distortion, windows, L)
    both = cone.transfer(cone.primordial_potential, 2 * DELTA_C * np.vstack([biased, windows]), L)
    return np.array([cone.transfer(cone.density, biased, L), unbiased, *np.split(both, 2)])


def piece_amplitudes(values: Values, n_samples: int) -> Array:
    """(piece, sample) from the bias parameters and fNL."""
    bias = values["b_g"] * per_index(values, "b_g", n_samples)
    one = np.ones(n_samples)
    return np.array([bias, one, values["fNL"] * bias, -values["fNL"] * values["b_phi_p"] * one])


def counts_on_nodes(layout: Layout, fields: SkyFields) -> tuple[list[Array], Array]:
    """`count_transfers` at each L node, and their power (L node, piece, sample, piece, sample)."""

    def compute() -> tuple[list[Array], Array]:
        pieces = [count_transfers(fields, fields.samples.windows, L) for L in layout.nodes.tolist()]
        flat = (one.reshape(-1, one.shape[-1]) for one in pieces)
        return pieces, np.array([(x @ x.T).reshape(2 * pieces[0].shape[:2]) for x in flat])

    name = f"counts to {layout.nodes[-1]}"
    return fields.halo_model.memo.get(
        name, fields.values, (*WINDOW_STEMS, "hod_", "magnification_"), compute
    )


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
        samples = range(experiment.n_samples)
        return table | {f"b_g_{i}": Parameter(1.0, 0.02, f"b_{{g,{i}}}") for i in samples}

    def for_response(self, response: Response, tables: None) -> tuple[Array, Array]:
        """The pieces' power, and (L node, piece, sample, estimator) their cross spectra."""
        cone, nodes = response.fields.cone, self.layout.nodes.tolist()
        pieces, power = counts_on_nodes(self.layout, response.fields)
        field = self.fiducial.coupling.large_scale(cone)
        moments = cone.moments(field, correlated_kernel(self.layout, response))
        velocities = (moments @ cone.basis_transfer(field, L) for L in nodes)
        return power, np.array([g @ v.T for g, v in zip(pieces, velocities, strict=True)])

    def matrices(self, prepared: tuple[Array, Array], values: Values) -> Array:
        """See `CovarianceTerm`."""
        amplitudes = piece_amplitudes(values, self.fiducial.experiment.n_samples)
        half = np.einsum("pa,lpaqb->laqb", amplitudes, prepared[0])
        cross = np.einsum("pa,lpab->lab", amplitudes, prepared[1])
        bias = self.fiducial.survey.estimator_bias(values)
        return joint(0, cross * bias, np.einsum("laqb,qb->lab", half, amplitudes))

    def as_noise(self, prepared: tuple[Array, Array], values: Values) -> None:
        """None of it."""


class ShotNoise(CovarianceTerm):
    """One over the number of each sample's galaxies per steradian."""

    name = "shot_noise"

    def basis(self, L: Array) -> Array:
        """White."""
        return np.ones((L.size, 1))

    def matrices(self, prepared: Response, values: Values) -> Array:
        """See `CovarianceTerm`."""
        return np.diag(np.pad(prepared.fields.samples.shot_noise, (len(prepared.n0), 0)))[None]
