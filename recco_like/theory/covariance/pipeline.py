"""The sum of the terms, in three stages: cosmology, then gas and galaxies, then amplitudes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from recco_like.errors import InputError
from recco_like.numerics import Array, diagonals
from recco_like.parameters import Declared, Values
from recco_like.plugins import read_only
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

_OURS = "recco_like."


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

    halo_model: HaloModel
    tables: dict[str, Any]  #: from each term's `for_cosmology`


@dataclass(frozen=True, eq=False)
class Prepared:
    """The result of the middle stage."""

    response: EstimatorState
    terms: dict[str, Any]  #: from each term's `for_response`


class Pipeline:
    """Covariances for L = 1 to L_top: C_L = `multipole_basis` @ `terms(...)`.

    The terms that are smooth in L share the first columns of the basis. With `galaxies`, each
    matrix has the estimators first and then the galaxy samples. The `mean_columns` add nothing
    to C_L; their diagonals are the amplitudes of the `mean_patterns`.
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
        self.fiducial, self.galaxies, self.vary_noise = fiducial, galaxies, vary_noise
        self.L = np.arange(1, L_top + 1)
        accuracy = fiducial.grid.accuracy
        if fiducial.experiment.survey == "spectroscopic":
            # Thin bins are costly, and their spectra are smoother in L than those of wide ones.
            accuracy = max(0.5, accuracy / 2)
        nodes, lagrange = multipole_nodes(L_top, accuracy)
        # Spectra are interpolated over N0's dependence on L.
        power = fiducial.coupling.gradient_power
        bases = [lagrange * power(nodes) / power(self.L)[:, None]]
        self.layout = Layout(fiducial, self.L, nodes, bases[0], galaxies, noise_terms)
        self.parts = {cls.name: cls(self.layout) for cls in terms}
        #: Each term's columns of `multipole_basis`.
        self.columns = dict.fromkeys(self.parts, slice(0, nodes.size))
        for name, term in self.parts.items():
            if (basis := term.basis(self.L)) is not None:
                if np.ndim(basis) != 2 or len(basis) != L_top:
                    raise InputError(f"covariance_terms: the basis of '{name}' must be (L, t)")
                start = sum(one.shape[1] for one in bases)
                self.columns[name] = slice(start, start + basis.shape[1])
                bases.append(basis)
        self.multipole_basis = np.hstack(bases)
        self.means = {name: t for name, t in self.parts.items() if isinstance(t, MeanTerm)}
        every = range(self.multipole_basis.shape[1])
        self.mean_columns = np.array([i for t in self.means for i in every[self.columns[t]]], int)
        self._foreign = [n for n, t in self.parts.items() if not t.__module__.startswith(_OURS)]
        self._patterns: dict[tuple[int, str], Array] = {}
        self._reshaping = [p for p, one in fiducial.nuisances.items() if one.reshapes_kernel]

    def structure(self, cosmology: Cosmology) -> Structure:
        """The slow stage."""
        cosmology.primordial.check_resolved(self.fiducial.grid.accuracy)
        haloes = self.fiducial.halo_model(cosmology)
        tables = {name: term.for_cosmology(haloes) for name, term in self.parts.items()}
        read_only(*(tables[name] for name in self._foreign))
        return Structure(haloes, tables)

    def response(self, structure: Structure, values: Values, fnl: bool = True) -> Prepared:
        """The middle stage. It reads only the parameters that reshape the kernel.

        Without `fnl`, its result serves only fNL = 0.
        """
        fiducial = self.fiducial
        fields = SkyFields(structure.halo_model, Declared(values, self._reshaping))
        n0 = fiducial.noise(fiducial.sky_at(fields).spectra) if self.vary_noise else fiducial.n0
        response, tables = (
            EstimatorState(fields, fiducial.kernel(fields), n0, fnl),
            structure.tables,
        )
        terms = {n: term.for_response(response, tables.get(n)) for n, term in self.parts.items()}
        read_only(*(terms[name] for name in self._foreign))
        return Prepared(response, terms)

    def terms(
        self, prepared: Prepared, values: Values, only: Sequence[str] = (), noise: bool = False
    ) -> Array:
        """The fast stage: matrices (column, map, map) of all the terms, `only` of some, or of
        their `noise` parts."""
        if values["fNL"] and not prepared.response.fnl:
            raise ValueError("this middle stage was made for fNL = 0")
        size = self.layout.n_maps
        total = np.zeros((self.multipole_basis.shape[1], size, size))
        for name in only or self.parts:
            term = self.parts[name]
            method = term.as_noise if noise else term.matrices
            own = dict(values) if name in self._foreign else values
            # The bulk flow needs only the response, so any pipeline's middle stage serves it.
            matrices: Any = method(prepared.terms.get(name, prepared.response), own)
            if noise and matrices is None:
                continue
            rows, n = total[self.columns[name]], np.shape(matrices)[-1]
            if np.shape(matrices) != (len(rows), n, n) or n not in (len(self.fiducial.n0), size):
                raise InputError(
                    f"covariance_terms: '{name}' gives the shape {np.shape(matrices)}, but needs "
                    f"{len(rows)} matrices over the {len(self.fiducial.n0)} estimators"
                )
            rows[:, :n, :n] += matrices
        return total

    def covariance(self, prepared: Prepared, values: Values, only: Sequence[str] = ()) -> Array:
        """C_L (L, map, map) of `terms`."""
        return np.tensordot(self.multipole_basis, self.terms(prepared, values, only), 1)

    def mean_amplitudes(self, terms: Array) -> Array:
        """(pattern, map) from `terms`."""
        return diagonals(terms)[self.mean_columns]

    def mean_patterns(self, L_max: int, frame: str = "C") -> Array:
        """(pattern, real mode up to L_max)."""
        if (L_max, frame) not in self._patterns:
            each = (term.modes(L_max, frame) for term in self.means.values())
            self._patterns[L_max, frame] = np.vstack([np.zeros((0, (L_max + 1) ** 2)), *each])
        return self._patterns[L_max, frame]

    @cached_property
    def at_fiducial(self) -> Prepared:
        """The middle stage at the fiducial point."""
        return self.response(self.structure(self.fiducial.cosmology), self.fiducial.values)

    @cached_property
    def fiducial_terms(self) -> tuple[Array, Array]:
        """`terms` at the fiducial point, and their part that is not velocity or clustering."""
        point = self.at_fiducial, self.fiducial.values
        return self.terms(*point), self.terms(*point, noise=True)
