"""The sum of the terms, in three stages: cosmology, then gas and galaxies, then amplitudes.

The middle stage is called "response", because it finds how the estimators respond to this point's
sky. So `prepared.response` is that `EstimatorState`, with the kernel K. The paper's ΓR, which is K
summed over each bin, is `Prediction.response`; and ∫ K dχ is the derived parameter `response_i`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from recco_like.errors import InputError
from recco_like.numerics import Array, diagonals
from recco_like.parameters import Declared, Values
from recco_like.plugins import is_ours, read_only
from recco_like.theory.cosmology.state import Cosmology
from recco_like.theory.covariance.mean import MeanTerm
from recco_like.theory.covariance.term import CovarianceTerm, EstimatorState, Layout
from recco_like.theory.estimator.fiducial import Fiducial
from recco_like.theory.projection.grid import multipole_nodes
from recco_like.theory.spectra.fields import SkyFields
from recco_like.theory.spectra.halo_model import HaloModel

#: The highest multipole that a user can ask for.
MAX_L = 300

#: The highest multipole of the theory that masks and windows couple in, and of mocks.
MAX_COUPLED_L = 450


def check_multipoles(L_min: int, L_max: int) -> None:
    """Refuses a range of multipoles that is empty or too high."""
    for L in (L_min, L_max):
        if not isinstance(L, int | np.integer) or isinstance(L, bool):
            raise InputError(f"L_min and L_max must be whole numbers, not {L_min!r} and {L_max!r}")
    if not 1 <= L_min <= L_max:
        raise InputError(f"need 1 <= L_min <= L_max, but L_min is {L_min} and L_max is {L_max}")
    if L_max > MAX_L:
        raise InputError(f"L_max is {L_max}; lower it to {MAX_L} or less")


@dataclass(frozen=True, eq=False)
class Structure:
    """The result of the slow stage."""

    halo_model: HaloModel
    tables: dict[str, Any]  #: from each term's `for_cosmology`


@dataclass(frozen=True, eq=False)
class Prepared:
    """The result of the middle stage."""

    response: EstimatorState
    terms: dict[str, Any]  #: from each term's `for_response`
    #: What each compression or summary has made of them, which lives as long as they do.
    compressed: dict[Any, Any] = field(default_factory=dict)

    def check_fnl(self, values: Values) -> None:
        """Guards against a caller that promised fNL = 0."""
        if not self.response.fnl and values["fNL"]:
            raise ValueError("this middle stage was made for fNL = 0")


class Pipeline:
    """Covariances for L = 1 to L_top: C_L = `multipole_basis` @ `terms(...)`.

    Every term is a fixed function of L times matrices that follow the parameters. The functions
    are the columns of `multipole_basis`, and the terms that are smooth in L share the first ones,
    which interpolate between a few nodes. The `mean_columns` add nothing to C_L: the diagonals of
    their matrices are the amplitudes of the `mean_patterns`.

    Args:
        fiducial: The frozen estimator.
        terms: The classes to sum.
        noise_terms: The option of that name.
        vary_noise: Whether N0 follows the parameters.
        L_top: The highest multipole.
        galaxies: Whether each matrix has the galaxy maps too, after the estimators.
    """

    def __init__(
        self,
        fiducial: Fiducial,
        terms: Sequence[type[CovarianceTerm]],
        noise_terms: tuple[str, ...],
        vary_noise: bool,
        L_top: int,
        galaxies: bool,
    ) -> None:
        if L_top > fiducial.experiment.ell_max:
            raise InputError(
                f"multipoles up to L = {L_top} are needed, above ell_max = "
                f"{fiducial.experiment.ell_max}; lower L_max or the maps' band limit"
            )
        self.fiducial = fiducial
        self.galaxies = galaxies
        self.vary_noise = vary_noise
        self.L = np.arange(1, L_top + 1)
        nodes, interpolation = self._nodes()
        self.layout = Layout(
            fiducial=fiducial,
            L=self.L,
            nodes=nodes,
            interpolation=interpolation,
            galaxies=galaxies,
            chosen=noise_terms,
        )
        #: The `CovarianceTerm`s, by name. The method `terms` gives the sum of their matrices.
        self.parts = {term.name: term(self.layout) for term in terms}
        #: The names of those that a user wrote.
        self.users_terms = [name for name, term in self.parts.items() if not is_ours(type(term))]
        #: (L, column) the functions of L, and each term's columns among them.
        self.multipole_basis, self.columns = self._basis()

        self.means = {name: term for name, term in self.parts.items() if isinstance(term, MeanTerm)}
        is_mean = np.zeros(self.multipole_basis.shape[1], bool)
        for name in self.means:
            is_mean[self.columns[name]] = True
        self.mean_columns = np.flatnonzero(is_mean)
        self._patterns: dict[tuple[int, str], Array] = {}
        #: The parameters of the middle stage.
        self.reshaping = [
            name for name, parameter in fiducial.nuisances.items() if parameter.reshapes_kernel
        ]

    def structure(self, cosmology: Cosmology) -> Structure:
        """The slow stage."""
        cosmology.primordial.check_resolved(self.fiducial.grid.accuracy)
        halo_model = self.fiducial.halo_model(cosmology)
        tables = {name: term.for_cosmology(halo_model) for name, term in self.parts.items()}
        read_only(*(tables[name] for name in self.users_terms))
        return Structure(halo_model, tables)

    def response(self, structure: Structure, values: Values, fnl: bool = True) -> Prepared:
        """The middle stage. It reads only the parameters that reshape the kernel.

        Without `fnl`, its result serves only fNL = 0.
        """
        state = self.estimator_state(structure.halo_model, values, fnl)
        terms = {
            name: term.for_response(state, structure.tables.get(name))
            for name, term in self.parts.items()
        }
        read_only(*(terms[name] for name in self.users_terms))
        return Prepared(state, terms)

    def estimator_state(self, halo_model: HaloModel, values: Values, fnl: bool) -> EstimatorState:
        """The first step of the middle stage: the small-scale sky, and the kernel K in it."""
        fiducial = self.fiducial
        fields = SkyFields(halo_model, Declared(values, self.reshaping))
        n0 = fiducial.n0
        if self.vary_noise:
            n0 = fiducial.noise(fiducial.sky_at(fields).spectra)
        return EstimatorState(fields=fields, kernel=fiducial.kernel(fields), n0=n0, fnl=fnl)

    def terms(
        self, prepared: Prepared, values: Values, only: Sequence[str] = (), noise: bool = False
    ) -> Array:
        """The fast stage: matrices (column, map, map) of all the terms, `only` of some, or of
        their `noise` parts."""
        size = self.layout.n_maps
        total = np.zeros((self.multipole_basis.shape[1], size, size))
        for name in only or self.parts:
            matrices = self.term(name, prepared, values, noise)
            if matrices is not None:
                n_maps = matrices.shape[-1]
                total[self.columns[name], :n_maps, :n_maps] += matrices
        return total

    def term(
        self, name: str, prepared: Prepared, values: Values, noise: bool = False
    ) -> Array | None:
        """One term's matrices, with their shape checked; None if it has no `noise` part."""
        prepared.check_fnl(values)
        if name in self.users_terms:
            values = dict(values)  # A change must not reach the other terms.
        # The bulk flow needs only the response, so any pipeline's middle stage serves it.
        prepared_for_term = prepared.terms.get(name, prepared.response)
        if not noise:
            return self._checked(name, self.parts[name].matrices(prepared_for_term, values))
        matrices = self.parts[name].as_noise(prepared_for_term, values)
        if matrices is None:
            return None
        return self._checked(name, matrices)

    def covariance(self, prepared: Prepared, values: Values, only: Sequence[str] = ()) -> Array:
        """C_L (L, map, map) of `terms`."""
        return np.tensordot(self.multipole_basis, self.terms(prepared, values, only), 1)

    def mean_amplitudes(self, terms: Array) -> Array:
        """(pattern, map) from `terms`."""
        return diagonals(terms)[self.mean_columns]

    def mean_patterns(self, L_max: int, frame: str = "C") -> Array:
        """(pattern, real mode up to L_max)."""
        if (L_max, frame) not in self._patterns:
            patterns = [np.zeros((0, (L_max + 1) ** 2))]
            patterns += [term.modes(L_max, frame) for term in self.means.values()]
            self._patterns[L_max, frame] = np.vstack(patterns)
        return self._patterns[L_max, frame]

    @cached_property
    def at_fiducial(self) -> Prepared:
        """The middle stage at the fiducial point."""
        return self.response(self.structure(self.fiducial.cosmology), self.fiducial.values)

    @cached_property
    def fiducial_terms(self) -> tuple[Array, Array]:
        """`terms` at the fiducial point, and their part that is not velocity or clustering."""
        total = self.terms(self.at_fiducial, self.fiducial.values)
        noise = self.terms(self.at_fiducial, self.fiducial.values, noise=True)
        return total, noise

    def _nodes(self) -> tuple[Array, Array]:
        """The L at which smooth terms are computed, and the matrix (L, node) to every L."""
        accuracy = self.fiducial.grid.accuracy
        if self.fiducial.experiment.has_thin_bins:
            # Thin bins are costly, and their spectra are smoother in L than those of wide ones.
            accuracy = max(0.5, accuracy / 2)
        nodes, lagrange = multipole_nodes(self.L.size, accuracy)
        # The moving lens's spectra fall as 1 / L(L+1), which is taken out before interpolating.
        power = self.fiducial.coupling.gradient_power
        return nodes, lagrange * power(nodes) / power(self.L)[:, None]

    def _basis(self) -> tuple[Array, dict[str, slice]]:
        bases = [self.layout.interpolation]
        n_columns = self.layout.nodes.size
        columns = dict.fromkeys(self.parts, slice(0, n_columns))
        for name, term in self.parts.items():
            basis = term.basis(self.L)
            if basis is None:
                continue
            if np.ndim(basis) != 2 or len(basis) != self.L.size:
                raise InputError(f"covariance_terms: the basis of '{name}' must be (L, t)")
            bases.append(np.asarray(basis))
            columns[name] = slice(n_columns, n_columns + bases[-1].shape[1])
            n_columns = columns[name].stop
        return np.hstack(bases), columns

    def _checked(self, name: str, matrices: Any) -> Array:
        n_columns = self.columns[name].stop - self.columns[name].start
        n_estimators = len(self.fiducial.n0)
        allowed = [(n_columns, size, size) for size in (n_estimators, self.layout.n_maps)]
        if np.shape(matrices) not in allowed:
            raise InputError(
                f"covariance_terms: '{name}' gives the shape {np.shape(matrices)}, but needs "
                f"{n_columns} matrices over the {n_estimators} estimators"
            )
        return np.asarray(matrices)
