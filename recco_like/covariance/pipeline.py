"""The three stages: cosmology, then gas and redshift errors, then amplitudes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from recco_like.config.parameters import per_index
from recco_like.cosmology.state import Cosmology
from recco_like.covariance.galaxies import count_transfers, piece_amplitudes
from recco_like.errors import InputError, unknown_name
from recco_like.estimator.fiducial import Fiducial
from recco_like.numerics import Array, outer_products, sandwich, transposed
from recco_like.projection.grid import multipole_nodes
from recco_like.projection.projectors import Projector, projector
from recco_like.spectra.fields import Fields
from recco_like.surveys.survey import Samples

NOISE_TERMS = ("n0", "fine", "cross", "cal", "lensing", "other_velocity")

#: The terms that no parameter changes.
STEADY_LEAKS = ("lensing", "other_velocity")

#: The highest multipole that a user can ask for.
MAX_L = 300

#: The highest multipole of the theory that masks and windows couple in, and of mocks.
MAX_COUPLED_L = 450

_CALIBRATION_SCALE = 10.0


def calibration_power(L: Array) -> Array:
    """C_L of a calibration field with unit variance."""
    every = np.arange(20 * _CALIBRATION_SCALE)
    variance = np.sum((2 * every + 1) * np.exp(-((every / _CALIBRATION_SCALE) ** 2))) / (4 * np.pi)
    return np.exp(-((L / _CALIBRATION_SCALE) ** 2)) / variance


def checked_terms(terms: Sequence[str] | None) -> tuple[str, ...]:
    """The option `noise_terms`, validated; None selects all."""
    if terms is None:
        return NOISE_TERMS
    if not isinstance(terms, list | tuple):
        raise InputError(f"noise_terms must be a list drawn from {', '.join(NOISE_TERMS)}")
    for term in terms:
        if term not in NOISE_TERMS:
            raise InputError(f"noise_terms: {unknown_name('term', term, NOISE_TERMS)}")
    return tuple(term for term in NOISE_TERMS if term in terms)


def check_multipoles(L_min: int, L_max: int) -> None:
    """Refuses a range of multipoles that is empty or too high."""
    if not all(isinstance(L, int | np.integer) and not isinstance(L, bool) for L in (L_min, L_max)):
        raise InputError(f"L_min and L_max must be whole numbers, not {L_min!r} and {L_max!r}")
    if not 1 <= L_min <= L_max:
        raise InputError(f"need 1 <= L_min <= L_max, but L_min is {L_min} and L_max is {L_max}")
    if L_max > MAX_L:
        raise InputError(f"L_max is {L_max}; lower it to {MAX_L} or less")


@dataclass(frozen=True, eq=False)
class Structure:
    """The result of the slow stage."""

    fields: Fields
    velocity: Projector  #: on the L nodes


@dataclass(frozen=True, eq=False)
class Response:
    """The result of the middle stage, with every amplitude at one."""

    samples: Samples
    kernel: Array  #: (estimator, cell) K dχ
    velocity: Array  #: (L node, estimator, estimator) signal, with `fine` and `cross` if chosen
    n0: Array  #: (estimator, estimator), without its dependence on L
    counts: Array | None  #: (L node, piece, sample, piece, sample)
    counts_velocity: Array | None  #: (L node, piece, sample, estimator)


class Pipeline:
    """Covariances for L = 1 to L_top.

    They are computed at a few L, the nodes. The covariance at every L is a fixed
    combination of `terms`, so a likelihood can fold in its own weights once. With `galaxies`, each
    matrix has the estimators first and then the galaxy samples.
    """

    def __init__(
        self,
        fiducial: Fiducial,
        L_top: int,
        noise_terms: tuple[str, ...] = NOISE_TERMS,
        vary_noise: bool = False,
        galaxies: bool = False,
    ) -> None:
        if L_top > fiducial.experiment.ell_max:
            raise InputError(
                f"multipoles up to L = {L_top} are needed, above ell_max = "
                f"{fiducial.experiment.ell_max}; lower L_max or the maps' band limit"
            )
        self.fiducial = fiducial
        self.noise_terms = noise_terms
        self.galaxies = galaxies
        self.L = np.arange(1, L_top + 1)
        self.nodes, self._lagrange = multipole_nodes(L_top, fiducial.grid.accuracy)
        self._vary_noise = vary_noise

    def structure(self, cosmology: Cosmology) -> Structure:
        """The slow stage: the haloes, and the velocity's covariance along the line of sight."""
        fields = self.fiducial.fields(cosmology)
        fields.prepare()
        kernel = self.fiducial.coupling.large_scale(fields.cone)
        n_bins = self.fiducial.experiment.n_bins
        return Structure(fields, projector(fields.cone, kernel, self.nodes, n_bins))

    def response(self, structure: Structure, values: Mapping[str, float]) -> Response:
        """The middle stage, for the parameters that reshape the kernel."""
        fiducial, fields = self.fiducial, structure.fields
        samples = fiducial.survey.samples(values)
        kernel = fiducial.kernel(fields, samples, values["electron_A"])
        if fiducial.experiment.survey == "single":
            bias = per_index(values, "b_v", fiducial.experiment.n_bins)
            kernel = kernel * (1 + (bias - 1) @ fiducial.grid.bins)
        if {"fine", "cross"} <= set(self.noise_terms):
            velocity, seen = structure.velocity.project(kernel), kernel
        else:
            parts = self.split(structure, kernel)
            velocity = sum((parts[t] for t in self.noise_terms if t in parts), parts["signal"])
            seen = kernel if "cross" in self.noise_terms else self._bin_averaged(structure, kernel)
        n0 = fiducial.n0
        if self._vary_noise:
            n0 = fiducial.noise(fiducial.sky_at(fields, samples, values["electron_A"]).spectra)
        counts = self._counts(fields, samples, seen) if self.galaxies else (None, None)
        return Response(samples, kernel, velocity, n0, *counts)

    def terms(self, response: Response, values: Mapping[str, float]) -> Array:
        """The fast stage: matrices (term, map, map) that `multipole_basis` combines."""
        gain, n = self.gain(values), self.fiducial.experiment.n_bins
        terms = self._calibration * values["cal_variance"]
        smooth = terms[: self.nodes.size]
        smooth[:, :n, :n] = response.velocity * outer_products(gain) + self._steady_leaks
        if "n0" in self.noise_terms:
            smooth[:, :n, :n] += self.noise_on_nodes(response.n0 * values["noise_scale"])
        if self.galaxies:
            smooth[:, n:, n:], smooth[:, n:, :n] = self.galaxy_blocks(response, values)
            smooth[:, :n, n:] = transposed(smooth[:, n:, :n])
        return terms

    @cached_property
    def fiducial_terms(self) -> tuple[Array, Array]:
        """`terms` at the fiducial point, and their part that is not velocity or clustering."""
        values, response = self.fiducial.values, self._fiducial_response
        counts = None if response.counts is None else 0 * response.counts
        return self.terms(response, values), self.terms(
            replace(response, counts=counts), values | {"b_v": 0.0}
        )

    @cached_property
    def multipole_basis(self) -> Array:
        """(L, term). The calibration field falls too steeply to interpolate, so it has its own."""
        steep = calibration_power(self.L)[:, None] * self.interpolation(1)
        return np.hstack(
            [self.interpolation(1), steep[:, : len(self._calibration) - self.nodes.size]]
        )

    def interpolation(self, velocities: float) -> Array:
        """(L, L node) for a spectrum that scales as N0 to the power `velocities`."""
        power = self.fiducial.coupling.gradient_power
        return self._lagrange * (power(self.nodes) / power(self.L)[:, None]) ** velocities

    def gain(self, values: Mapping[str, float]) -> Array:
        """(estimator,) the velocity bias.

        Estimators that share one galaxy map cannot each have their own. There b_v_i is the bias
        of the velocity in bin i, and is already in the kernel.
        """
        experiment = self.fiducial.experiment
        if experiment.survey == "single":
            return np.full(experiment.n_bins, values["b_v"])
        return values["b_v"] * per_index(values, "b_v", experiment.n_bins)

    def noise_on_nodes(self, n0: Array) -> Array:
        """N0 with its dependence on L, (L node, estimator, estimator)."""
        return n0 / self.fiducial.coupling.gradient_power(self.nodes)[:, None, None]

    def split(self, structure: Structure, kernel: Array) -> dict[str, Array]:
        """K C K^T as "signal", "fine" and "cross", on the L nodes."""
        coarse = self._bin_averaged(structure, kernel)
        both, n = np.vstack([coarse, kernel - coarse]), len(kernel)
        blocks = structure.velocity.project(both)
        cross = blocks[:, :n, n:] + blocks[:, n:, :n]
        return {"signal": blocks[:, :n, :n], "fine": blocks[:, n:, n:], "cross": cross}

    def galaxy_blocks(self, response: Response, values: Mapping[str, float]) -> tuple[Array, Array]:
        """C^gg with shot noise, and C^{g v̂}, on the L nodes, without the calibration field."""
        assert response.counts is not None and response.counts_velocity is not None
        amplitudes = piece_amplitudes(values, self.fiducial.experiment.n_samples)
        half = np.einsum("pa,lpaqb->laqb", amplitudes, response.counts)
        galaxy = np.einsum("laqb,qb->lab", half, amplitudes) + np.diag(response.samples.shot_noise)
        cross = np.einsum("pa,lpab->lab", amplitudes, response.counts_velocity)
        return galaxy, cross * self.gain(values)

    def leak(self, name: str) -> Array:
        """One attribute of the leaks, on the L nodes."""
        return np.array([getattr(leak, name) for leak in self.fiducial.leaks(self.nodes.tolist())])

    def signal_to_noise(self, response: Response, values: Mapping[str, float], L: Array) -> float:
        """Σ (2L + 1) tr(S N0⁻¹) over these L: the paper's total, on the full sky."""
        whitening = self.fiducial.directions
        if self._vary_noise:
            whitening = np.linalg.solve(
                np.linalg.cholesky(sandwich(whitening, response.n0)), whitening
            )
        whitening = whitening * self.gain(values)
        traces = response.velocity.reshape(self.nodes.size, -1) @ (whitening.T @ whitening).ravel()
        traces *= self.fiducial.coupling.gradient_power(self.nodes)
        return float((2 * L + 1) @ self._lagrange[L - 1] @ traces / values["noise_scale"])

    def effective_redshift(self, L: Array) -> float:
        """The mean redshift, weighted by what the velocity there adds to the amplitude's Fisher
        information at these L."""
        n, directions = self.fiducial.experiment.n_bins, self.fiducial.directions
        total, noise = (
            np.tensordot(self.multipole_basis[L - 1], x[:, :n, :n], 1) for x in self.fiducial_terms
        )
        inverse = sandwich(directions.T, np.linalg.inv(sandwich(directions, total)))
        weight = np.tensordot(
            self.interpolation(1)[L - 1].T * (2 * L + 1), sandwich(inverse, total - noise), 1
        )
        kernel = self._fiducial_response.kernel
        blocks = self._fiducial_structure.velocity.project(
            np.vstack([kernel, kernel * self.fiducial.grid.z])
        )
        return float(np.sum(weight * blocks[:, :n, n:]) / np.sum(weight * blocks[:, :n, :n]))

    @cached_property
    def _fiducial_structure(self) -> Structure:
        return self.structure(self.fiducial.cosmology)

    @cached_property
    def _fiducial_response(self) -> Response:
        return self.response(self._fiducial_structure, self.fiducial.values)

    def _bin_averaged(self, structure: Structure, kernel: Array) -> Array:
        return kernel @ self.fiducial.grid.bins.T @ structure.fields.cone.top_hats

    def _counts(self, fields: Fields, samples: Samples, kernel: Array) -> tuple[Array, Array]:
        counts, cross = [], []
        for L in self.nodes.tolist():
            pieces = count_transfers(fields, samples.windows, L)
            velocity = fields.cone.transfer(
                self.fiducial.coupling.large_scale(fields.cone), kernel, L
            )
            flat = pieces.reshape(-1, pieces.shape[-1])
            counts.append((flat @ flat.T).reshape(2 * pieces.shape[:2]))
            cross.append(pieces @ velocity.T)
        return np.array(counts), np.array(cross)

    @cached_property
    def _steady_leaks(self) -> Array | int:
        return sum(self.leak(t) for t in STEADY_LEAKS if t in self.noise_terms)

    @cached_property
    def _calibration(self) -> Array:
        """The terms for unit `cal_variance` and nothing else."""
        experiment = self.fiducial.experiment
        size = experiment.n_bins + self.galaxies * experiment.n_samples
        smooth = np.zeros((self.nodes.size, size, size))
        if "cal" not in self.noise_terms:
            return smooth
        needed = (calibration_power(self.L) > 1e-14) @ np.abs(self._lagrange) > 0
        # The field adds itself to every galaxy map.
        response = np.ones((needed.sum(), size))
        response[:, : experiment.n_bins] = self.leak("calibration")[needed]
        return np.concatenate([smooth, outer_products(response)])
