"""Large-scale galaxy counts in linear theory."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from recco_like.constants import DELTA_C, SPEED_OF_LIGHT
from recco_like.numerics import Array, outer_products
from recco_like.parameters import Parameter, Values, family, per_sample
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.covariance.term import CovarianceTerm, EstimatorState, Layout
from recco_like.theory.projection.exact import LinearField, behind
from recco_like.theory.spectra.fields import SkyFields
from recco_like.theory.surveys import GalaxySurvey

#: Of the Sun against the CMB, in km/s (Planck 2018, arXiv:1807.06205).
OWN_SPEED = 369.82


def count_transfers_at(
    fields: SkyFields, windows: Array, multipoles: Sequence[int], fnl: bool = True
) -> Iterator[Array]:
    """The pieces of the number counts, which `piece_amplitudes` multiply.

        Δ = ∫ W [b δ - ∂v_r/∂χ / aH + 2 δ_c f_NL (b - p) Φ] dχ + (5s - 2) κ

    Φ is the primordial potential (Dalal et al. 2008, arXiv:0710.4560), and κ the convergence.
    The relativistic terms and users' signals are added to that.

    Args:
        fields: The sky at one parameter point.
        windows: (sample, cell) W dχ.
        multipoles: The values of L.
        fnl: Whether the last two of the four pieces, which fNL multiplies, are wanted.

    Yields:
        (piece, sample, q) at each L, as from `LightCone.transfer`.
    """
    experiment, cone, basis = fields.experiment, fields.cone, fields.cone.grid.basis
    biased = windows * fields.limber.linear_bias(fields.galaxies(windows).tracer)
    slope = per_sample(fields.values, "magnification_slope", len(windows))[:, None]
    # Each part is a piece's number, a field and its windows.
    parts: list[tuple[int, LinearField, Array]] = [(0, cone.density, biased)]
    lensing = [(5 * slope - 2) * cone.lensing_windows(windows)]
    if experiment.redshift_space:
        parts.append((1, cone.distortion, windows))
    if experiment.relativistic:
        doppler = doppler_factor(fields, len(windows))
        parts.append((1, cone.peculiar_velocity, -doppler * windows))
        lensing.append(_potential_windows(fields, windows, slope, doppler))
    for signal in cone.signals(independent=False):
        parts += [(0, signal.biased, biased), (1, signal.galaxies, windows)]
    if fnl:
        parts += [
            (i, cone.primordial_potential, 2 * DELTA_C * x) for i, x in ((2, biased), (3, windows))
        ]
    each = [(piece, cone.transfers(kernel, own, multipoles)) for piece, kernel, own in parts]
    potentials = [cone.moments(cone.inverse_laplacian, own) for own in lensing]
    near = slice(np.flatnonzero(np.any(potentials, axis=(0, 1))).max(initial=0) + 1)
    for L in multipoles:
        pieces = np.zeros((4 if fnl else 2, len(windows), basis.q[basis.span(L)].size))
        # The convergence is L(L+1)/2 times the lensing potential.
        both = L * (L + 1) / 2 * potentials[0] + sum(potentials[1:])
        pieces[1] = both[:, near] @ cone.basis_transfer(cone.inverse_laplacian, L, near)
        for piece, transfers in each:
            pieces[piece] += next(transfers)
        yield pieces


def doppler_factor(fields: SkyFields, n_samples: int) -> Array:
    """(sample, cell) A = (2 - 5s) / aHχ + 5s - b_e - dln(aH) / dln(1 + z)."""
    cone, values = fields.cone, fields.values
    slope = per_sample(values, "magnification_slope", n_samples)[:, None]
    change = np.gradient(np.log(cone.conformal_hubble), np.log1p(cone.grid.z))
    distance = (2 - 5 * slope) / (cone.conformal_hubble * cone.chi)
    return distance + 5 * slope - values["evolution_bias"] - change


def _potential_windows(fields: SkyFields, windows: Array, slope: Array, doppler: Array) -> Array:
    """Windows of `inverse_laplacian` for all the relativistic terms but the Doppler one, -A v_r:

        (A + 5s - 2 + f) Ψ + (3 - b_e) f (aH/k)² δ + (2 - 5s)/χ ∫ 2Ψ dχ' + A ∫ 2 aH (f - 1) Ψ dχ'

    The integrals run from us to the galaxy, and the bias is that of the synchronous gauge
    (Challinor & Lewis 2011, arXiv:1105.5292).
    """
    cone = fields.cone
    rate, hubble, cosmology = cone.growth_rate, cone.conformal_hubble, cone.cosmology
    delay = (2 - 5 * slope) * behind(windows / cone.chi)
    decay = hubble * (rate - 1) * behind(windows * doppler)
    potential = windows * (doppler + 5 * slope - 2 + rate) + 2 * (delay + decay) * cone.dchi
    cold = cosmology.omega_cold / cosmology.omega_matter
    gauge = (3 - fields.values["evolution_bias"]) * rate * hubble**2 * cold
    return windows * gauge - cone.potential_weight * potential


def piece_amplitudes(values: Values, survey: GalaxySurvey) -> Array:
    """(piece, sample) from the bias parameters and fNL."""
    bias = survey.galaxy_bias(values)
    one = np.ones(bias.size)
    return np.array([bias, one, values["fNL"] * bias, -values["fNL"] * values["b_phi_p"] * one])


def counts_on_nodes(
    layout: Layout, fields: SkyFields, fnl: bool = True
) -> tuple[list[Array], Array]:
    """`count_transfers_at` each L node, and their power (L node, piece, sample, piece, sample)."""

    def compute(fields: SkyFields) -> tuple[list[Array], Array]:
        windows = fields.samples.density_windows
        pieces = list(count_transfers_at(fields, windows, layout.nodes.tolist(), fnl))
        flat = (one.reshape(-1, one.shape[-1]) for one in pieces)
        return pieces, np.array([(x @ x.T).reshape(2 * pieces[0].shape[:2]) for x in flat])

    return fields.kept(
        f"counts {layout.nodes[-1], fnl}", count_reads(fields), compute, fields.halo_model.memo
    )


def count_reads(fields: SkyFields) -> list[str]:
    """The parameters of `count_transfers_at`, besides those of the samples and the HOD."""
    return family(fields.values, "magnification_slope", "evolution_bias")


def own_dipole(fields: SkyFields) -> Array:
    """(sample,) the rms of each mode with L = 1 that our own motion makes, for 1 km/s.

    Aberration and the Doppler shifts of flux and redshift add (A + 2 - 5s) v·n to the counts.
    """
    windows = fields.samples.density_windows
    slope = per_sample(fields.values, "magnification_slope", len(windows))
    dipole = np.vecdot(windows, doppler_factor(fields, len(windows))) + 2 - 5 * slope
    return np.sqrt(4 * np.pi) / 3 * dipole / SPEED_OF_LIGHT


class OwnMotion(CovarianceTerm):
    """Our own velocity, as a Gaussian vector whose rms length is `own_speed`.

    That leaves the direction free, and so keeps one combination of the samples' dipoles out of a
    fit. Unlike a mean, it needs no frame, and does no harm if the data have no such dipole.
    """

    name = "own_motion"

    @classmethod
    def declare(cls, experiment: Experiment) -> dict[str, Parameter]:
        """What `relativistic` brings."""
        return {
            "evolution_bias": Parameter(
                experiment.evolution_bias, 0.2, "b_e", reshapes_kernel=True
            ),
            "own_speed": Parameter(OWN_SPEED, 30.0, r"v_\odot", physical=(0, math.inf)),
        }

    def basis(self, L: Array) -> Array:
        """The dipole alone."""
        return 1.0 * (L[:, None] == 1)

    def for_response(self, response: EstimatorState, tables: None) -> Array:
        """(map,) `own_dipole`, after zeros for the estimators."""
        return np.pad(own_dipole(response.fields), (len(response.kernel), 0))

    def matrices(self, prepared: Array, values: Values) -> Array:
        """See `CovarianceTerm`."""
        return outer_products(values["own_speed"] * prepared)[None]
