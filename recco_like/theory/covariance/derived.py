"""The derived parameters: summaries of the model at a point, which chains record."""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from recco_like.numerics import Array, sandwich
from recco_like.parameters import Values
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.cosmology.state import Cosmology
from recco_like.theory.covariance.pipeline import Pipeline, Prepared
from recco_like.theory.covariance.reference import LocalVelocityBias, reference_responses


class DerivedParameters:
    """Computes the derived parameters of a fit, for `Model.derived` and for a chain alike.

    Args:
        pipeline: The model.
        L: The multipoles that are fitted, which weight the sums over the estimators.
        own_maps: Whether the data were made with our own filters. If not, `b_v_reference` is for
            the reference's filter, at `z_effective`. By default it is true if the model's
            estimator came from a data file.
        z: The effective redshift, if the data state one.
    """

    def __init__(
        self, pipeline: Pipeline, L: Array, own_maps: bool | None = None, z: float | None = None
    ) -> None:
        self._pipeline = pipeline
        self._fiducial = pipeline.fiducial
        self._L = L
        self._stated_z = z
        if own_maps is None:
            origin = self._fiducial.origin
            own_maps = origin.filters is not None or origin.record.experiment is not None
        self._own_maps = own_maps
        self._last_growth: tuple[Cosmology | None, float] = (None, 0.0)

    def __call__(
        self, prepared: Prepared, values: Values, wanted: Collection[str]
    ) -> dict[str, float]:
        """The `wanted` parameters at a point."""
        response = responses(self._pipeline, prepared, values)
        results = {f"response_{number}": value for number, value in enumerate(response.tolist())}
        # An error of the beam is taken out of a quoted bias. A channel's `calibration_i` stays in
        # it, as it does in a published b_v.
        of_sky = response / self._fiducial.beam_gain(values)
        if "fsigma8_eff" in wanted:
            results["fsigma8_eff"] = self._fsigma8(prepared.response.fields.cone.cosmology)
        if "snr_total" in wanted:
            results["snr_total"] = self._signal_to_noise(prepared, values)
        if any(name.startswith("b_v_battaglia") for name in wanted):
            results["b_v_battaglia"], ratios = self._battaglia(of_sky)
            for number, ratio in enumerate(ratios.tolist()):
                results[f"b_v_battaglia_{number}"] = ratio
        if "b_v_reference" in wanted:
            if isinstance(self._reference, LocalVelocityBias):
                results["b_v_reference"] = self._reference(prepared.response.fields, values)
            else:
                results["b_v_reference"] = self._reference(of_sky)[0]
        return {name: results[name] for name in wanted}

    def check(self) -> None:
        """Refuses a reference that does not cover the filter, before any point is computed."""
        if has_reference(self._fiducial.experiment):
            _ = self._reference

    @cached_property
    def z_effective(self) -> float:
        """The redshift of `fsigma8_eff`."""
        if self._stated_z is not None:
            return self._stated_z
        return effective_redshift(self._pipeline, self._L)

    def _fsigma8(self, cosmology: Cosmology) -> float:
        """Most steps of a chain leave the cosmology alone, so the last value is kept."""
        if self._last_growth[0] is not cosmology:
            self._last_growth = (cosmology, cosmology.fsigma8(self.z_effective))
        return self._last_growth[1]

    def _signal_to_noise(self, prepared: Prepared, values: Values) -> float:
        """A step in the amplitudes leaves the middle stage alone, so its share is kept there."""
        if self not in prepared.compressed:
            prepared.compressed[self] = signal_over_noise(self._pipeline, prepared, self._L)
        bias = self._fiducial.survey.estimator_bias(values)
        return float(bias @ prepared.compressed[self] @ bias / values["noise_scale"])

    @cached_property
    def _battaglia(self) -> "Battaglia":
        return Battaglia(self._pipeline, self._L)

    @cached_property
    def _reference(self) -> "RelativeResponse | LocalVelocityBias":
        table = self._fiducial.experiment.reference_table
        if self._own_maps and table is not None:
            unit = reference_responses(self._fiducial, table)
            return RelativeResponse(self._pipeline, self._L, unit)
        return LocalVelocityBias(self._fiducial, self.z_effective)


class RelativeResponse:
    """A velocity bias: the estimators' response, over that of the same filters to another gas.

    The mean over the estimators is the amplitude that a fit of g x v would find if noise
    dominated. Such a fit weights each estimator with its share of tr(S N0⁻¹), where S is the
    velocity's power if the other gas were the true one.

    Args:
        pipeline: The model.
        L: The multipoles that are fitted.
        unit: (estimator,) ∫ K dχ for the other gas.
    """

    def __init__(self, pipeline: Pipeline, L: Array, unit: Array) -> None:
        self._unit = unit
        prepared = pipeline.at_fiducial
        signal = np.tensordot(_modes_at_nodes(pipeline, L), prepared.terms["signal"].power, 1)
        whitening = pipeline.fiducial.directions * unit / prepared.response.kernel.sum(axis=1)
        information = np.sum(whitening.T @ whitening * signal, axis=1)
        self._weights = information / information.sum()

    def __call__(self, responses: Array) -> tuple[float, Array]:
        """The mean and the (estimator,) values, from the `responses` at a point."""
        ratios = responses / self._unit
        return float(self._weights @ ratios), ratios


class Battaglia(RelativeResponse):
    """The response relative to Battaglia's gas in the haloes of our own galaxies."""

    def __init__(self, pipeline: Pipeline, L: Array) -> None:
        super().__init__(pipeline, L, pipeline.fiducial.battaglia_response)


def responses(pipeline: Pipeline, prepared: Prepared, values: Values) -> Array:
    """(estimator,) b ∫ K dχ: what each finds for a unit velocity along the whole line of sight."""
    return pipeline.fiducial.survey.estimator_bias(values) * prepared.response.kernel.sum(axis=1)


def signal_over_noise(pipeline: Pipeline, prepared: Prepared, L: Array) -> Array:
    """(estimator, estimator) the terms of Σ (2L + 1) tr(S N0⁻¹) over these L, before the biases.

    S is the velocity's power, and the sum is the paper's total, on the full sky. The trace is the
    sum of the principal components' signal-to-noise ratios.
    """
    whitening = pipeline.fiducial.directions
    if pipeline.vary_noise:
        noise = sandwich(whitening, prepared.response.n0)
        whitening = np.linalg.solve(np.linalg.cholesky(noise), whitening)
    signal = prepared.terms["signal"].summed(_modes_at_nodes(pipeline, L))
    return signal * (whitening.T @ whitening)


def effective_redshift(pipeline: Pipeline, L: Array) -> float:
    """The mean redshift, weighted by what the velocity there adds to the amplitude's Fisher
    information at these L.

    That information is Σ (2L + 1) tr(C⁻¹ S C⁻¹ S), for the total covariance C and its signal S.
    Weighting one of the kernels in the last S with z multiplies it by the mean redshift.
    """
    fiducial = pipeline.fiducial
    prepared = pipeline.at_fiducial
    count = fiducial.experiment.n_estimators
    basis = pipeline.multipole_basis[L - 1]
    total_terms, noise_terms = pipeline.fiducial_terms
    total = np.tensordot(basis, total_terms[:, :count, :count], 1)
    noise = np.tensordot(basis, noise_terms[:, :count, :count], 1)
    directions = fiducial.directions
    inverse = sandwich(directions.T, np.linalg.inv(sandwich(directions, total)))
    modes = pipeline.layout.interpolation[L - 1].T * (2 * L + 1)
    weight = np.tensordot(modes, sandwich(inverse, total - noise), 1)

    kernel = prepared.response.kernel
    windows = np.vstack([kernel, kernel * fiducial.grid.z])
    blocks = prepared.terms["signal"].projector.project(windows)
    with_redshift = np.sum(weight * blocks[:, :count, count:])
    without = np.sum(weight * blocks[:, :count, :count])
    return float(with_redshift / without)


def _modes_at_nodes(pipeline: Pipeline, L: Array) -> Array:
    """(L node,) the weights of a sum over these L of (2L + 1) times a spectrum, over N0's
    dependence on L."""
    modes = (2 * L + 1) * pipeline.fiducial.coupling.gradient_power(L)
    return modes @ pipeline.layout.interpolation[L - 1]


def has_reference(experiment: Experiment) -> bool:
    """Whether `b_v_reference` has a meaning. The moving lens has no electrons."""
    return experiment.reference_power is not None and experiment.field == "radial"
