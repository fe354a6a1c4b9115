"""Terms that add a mean to the maps, and no variance."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar

import healpy as hp
import numpy as np

from recco_like.constants import SPEED_OF_LIGHT
from recco_like.errors import InputError
from recco_like.numerics import Array
from recco_like.parameters import Parameter, Role, Values
from recco_like.sky.frames import rotation
from recco_like.sky.harmonics import Pixels, to_real
from recco_like.theory.covariance.term import CovarianceTerm, EstimatorState
from recco_like.theory.spectra.fields import SkyFields


class MeanTerm(CovarianceTerm):
    """A mean of the maps. List a subclass in the experiment's `covariance_terms`.

        ⟨map a⟩(n) = Σ_t m_ta P_t(n)

    The `patterns` P are fixed, and the `amplitudes` m follow the parameters. Among the terms of the
    covariance, m is the diagonal of matrices whose basis is zero.
    """

    @abstractmethod
    def patterns(self, directions: Array) -> Array:
        """P (t, direction), at equatorial unit vectors (3, direction)."""

    @abstractmethod
    def amplitudes(self, prepared: Any, values: Values) -> Array:
        """m (t, estimator) with c = 1, or (t, map) to include the galaxies."""

    def basis(self, L: Array) -> Array:
        """No variance. The patterns are counted at four directions, a number that cannot be
        mistaken for the three axes."""
        directions = np.eye(3)[:, [0, 1, 2, 0]]
        return np.zeros((L.size, len(self.at(directions))))

    def matrices(self, prepared: Any, values: Values) -> Array:
        """See `CovarianceTerm`."""
        amplitudes = np.asarray(self.amplitudes(prepared, values))
        return amplitudes[..., None] * np.eye(amplitudes.shape[-1])

    def as_noise(self, prepared: Any, values: Values) -> None:
        """None of it."""

    def modes(self, L_max: int, frame: str) -> Array:
        """(t, real mode) the patterns in a frame, without their monopole."""
        grid = Pixels.gauss_legendre(2 * L_max + 64)
        colatitudes = grid.rings["theta"]
        per_ring = int(grid.rings["nphi"][0])
        longitudes = 2 * np.pi * np.arange(per_ring) / per_ring
        phi, theta = np.meshgrid(longitudes, colatitudes)
        maps = self.at(rotation(frame, "C") @ hp.ang2vec(theta.ravel(), phi.ravel()).T)
        modes = np.array([to_real(grid.integrate(pattern[None], L_max)) for pattern in maps])
        modes[:, 0] = 0
        return modes

    def at(self, directions: Array) -> Array:
        """The `patterns`, checked."""
        maps = np.ascontiguousarray(self.patterns(directions), float)
        if maps.shape[1:] != directions.shape[1:] or not np.isfinite(maps).all():
            raise InputError(
                f"covariance_terms: the patterns of '{self.name}' must be finite, with the shape "
                "(t, direction)"
            )
        return maps


class BulkFlow(MeanTerm):
    """All matter within `bulk_flow_radius` moves with V against the CMB. Both v_r and the potential
    Υ of the transverse velocity are then V·n, so estimator a gains b_a (V·n) ∫_0^R K_a dχ."""

    name = "bulk_flow"
    parameters: ClassVar = {
        f"bulk_flow_{axis}": Parameter(0.0, 50.0, f"V_{axis}", listed=False, role=Role.BULK_FLOW)
        for axis in "xyz"
    }

    def patterns(self, directions: Array) -> Array:
        """See `MeanTerm`."""
        return directions

    def amplitudes(self, prepared: EstimatorState, values: Values) -> Array:
        """See `MeanTerm`."""
        response = prepared.kernel @ flowing(prepared.fields)
        return np.outer(flow_vector(values), self.fiducial.survey.estimator_bias(values) * response)


def flow_vector(values: Values) -> Array:
    """(3,) the bulk flow, equatorial and with c = 1."""
    return np.array([values[name] for name in BulkFlow.parameters]) / SPEED_OF_LIGHT


def flowing(fields: SkyFields) -> Array:
    """(cell,) the share of each cell that lies within the bulk flow."""
    cone = fields.cone
    radius = fields.experiment.bulk_flow_radius
    if radius is None:
        return np.ones(cone.dchi.size)
    return np.clip((radius - cone.chi_edges[:-1]) / cone.dchi, 0, 1)


def names_flow(parameters: Iterable[str]) -> bool:
    """Whether any of these names is a component of the bulk flow."""
    return not BulkFlow.parameters.keys().isdisjoint(parameters)
