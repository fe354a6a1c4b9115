"""The velocity bias in the unit that papers use: relative to a table of P_ge.

A pipeline cannot know the true galaxy-electron spectrum. So it builds its filter F from a
reference, and divides by the filter's response to that same reference. What it then measures is
the velocity times

    b_v = Σ_ℓ ℓ F_ℓ P_ge(ℓ / χ) / Σ_ℓ ℓ F_ℓ P_ge^ref(ℓ / χ),    F_ℓ = P_ge^ref / (P_gg^ref C_ℓ^TT)

The numerator is the true sky's. So it also follows the mean density of electrons and the distance
χ when the cosmology changes, while the denominator stays as the pipeline computed it.
"""

from weakref import WeakKeyDictionary

import numpy as np
from scipy.interpolate import make_interp_spline

from recco_like.errors import InputError
from recco_like.numerics import Array, diagonals, lagrange_matrix
from recco_like.parameters import Values
from recco_like.theory.estimator.fiducial import Fiducial
from recco_like.theory.estimator.weights import line_of_sight_kernel
from recco_like.theory.spectra.fields import SkyFields
from recco_like.theory.spectra.halo_model import scattering_rate

#: The share of a filter's response that may come from beyond the ends of the reference's table.
MOST_UNCOVERED = 0.01

# The columns of `Experiment.reference_table`.
_K = 0
_GALAXY_ELECTRON = 1
_GALAXY_GALAXY = 2


class LocalVelocityBias:
    """b_v at one redshift, as the analysis of a three-dimensional spectrum would find it.

    The filter is the reference's if its table has P_gg, and otherwise the experiment's own.
    Without a reference, the unit is the experiment's fiducial gas, so b_v is one at that point.

    Attributes:
        cells: (cell,) interpolates from the light cone's cells to the redshift.
        estimators: (estimator,) the share that each has in the velocity there.
    """

    def __init__(self, fiducial: Fiducial, z: float) -> None:
        self._survey = fiducial.survey
        self._kept: WeakKeyDictionary[SkyFields, float] = WeakKeyDictionary()
        self.cells = lagrange_matrix(fiducial.grid.z, np.array([z]), points=2)[0]
        # An optimal sum weights each estimator with its response over its noise.
        information = fiducial.kernel(fiducial.sky.fields) @ self.cells / np.diag(fiducial.n0)
        if not information.any():
            information = np.ones(information.size)
        self.estimators = information / information.sum()

        table = fiducial.experiment.reference_table
        weights = fiducial.estimator.response_weights @ self.estimators
        if table is not None and table.shape[1] > _GALAXY_GALAXY:
            weights = _reference_weights(
                fiducial, table, float(fiducial.cosmology.chi(np.array(z)))
            )
        # (1, ℓ node) the number of modes times the filter
        self._weights = (fiducial.grid.nodes_to_ell.T @ weights)[None]
        if table is None:
            self._reference_response = self._response(fiducial.sky.fields)
        else:
            self._reference_response = _response_to_table(
                fiducial, table, self._weights, self.cells[None]
            )[0]

    def __call__(self, fields: SkyFields, values: Values) -> float:
        """What the gas and the galaxies give, times the parameters b_v, b_v_i and b_v_knot_i."""
        if fields not in self._kept:
            along_sight = self._survey.radial_bias(fields.values) @ self.cells
            self._kept[fields] = along_sight * self._response(fields) / self._reference_response
        return float(self._kept[fields] * (self._survey.estimator_bias(values) @ self.estimators))

    def _response(self, fields: SkyFields) -> float:
        electrons = fields.optical_depth(fields.cone.dchi[None])
        galaxies = fields.galaxies(self.cells[None])
        return float(line_of_sight_kernel(fields.limber, self._weights, electrons, galaxies).sum())


def reference_responses(fiducial: Fiducial, table: Array) -> Array:
    """(estimator,) ∫ K dχ of our own filters, if P_ge were the table's at every redshift."""
    weights = (fiducial.grid.nodes_to_ell.T @ fiducial.estimator.response_weights).T
    windows = fiducial.sky.samples.windows[fiducial.experiment.index.samples]
    return _response_to_table(fiducial, table, weights, windows)


def _reference_weights(fiducial: Fiducial, table: Array, chi: float) -> Array:
    """(ℓ,) the number of modes times F, from the experiment's ell_min to its ell_max."""
    estimator = fiducial.estimator
    ell = fiducial.grid.ell[estimator.ell_min :]
    k = (ell + 0.5) / chi
    # Maps of several channels would each be filtered, and then added.
    inverse_variance = np.sum(1 / diagonals(estimator.spectra.tt[ell]), axis=1)
    shape = _interpolated(table, _GALAXY_ELECTRON, k) / _interpolated(table, _GALAXY_GALAXY, k)
    return np.pad((2 * ell + 1) * shape * inverse_variance, (estimator.ell_min, 0))


def _response_to_table(fiducial: Fiducial, table: Array, weights: Array, windows: Array) -> Array:
    """(filter,) `line_of_sight_kernel` summed over the cells, with the table as P_ge.

    Args:
        fiducial: Gives the distances, and the density of fully ionised baryons.
        table: The reference.
        weights: (filter, ℓ node) the number of modes times the filter.
        windows: (filter, cell) the share of the galaxies in each cell.
    """
    grid = fiducial.grid
    chi = fiducial.sky.fields.cone.chi
    k = (grid.ell_nodes + 0.5) / chi[:, None]
    power = _interpolated(table, _GALAXY_ELECTRON, k)
    # The rate τ̇ is negative, since the optical depth falls as a photon travels towards us.
    cell_weights = -windows * scattering_rate(fiducial.cosmology, grid.z) / chi**2
    response = np.sum(cell_weights @ power * weights, axis=1)

    first, last = table[[0, -1], _K]
    outside = np.where((k < first) | (k > last), power, 0)
    uncovered = np.max(np.sum(cell_weights @ outside * weights, axis=1) / response)
    if uncovered > MOST_UNCOVERED:
        mean_chi = windows @ chi
        lowest = fiducial.estimator.ell_min / mean_chi.max()
        highest = grid.ell_max / mean_chi.min()
        raise InputError(
            f"reference_power: {fiducial.experiment.reference_power} covers k = {first:.3g} to "
            f"{last:.3g}/Mpc, but the filter uses k = {lowest:.3g} to {highest:.3g}/Mpc, and "
            f"{uncovered:.0%} of its response lies outside the table; extend the table, check "
            "its unit, or set ell_min and ell_max to those of the filter"
        )
    return response


def _interpolated(table: Array, column: int, k: Array) -> Array:
    """A column at any k. It is level below the table, and goes on as a power law above it."""
    ln_k = np.log(table[:, _K])
    ln_power = np.log(table[:, column])
    wanted = np.log(k)
    inside = make_interp_spline(ln_k, ln_power, k=3)(wanted.clip(ln_k[0], ln_k[-1]))
    last_slope = (ln_power[-1] - ln_power[-2]) / (ln_k[-1] - ln_k[-2])
    return np.exp(inside + min(last_slope, 0) * np.maximum(wanted - ln_k[-1], 0))
