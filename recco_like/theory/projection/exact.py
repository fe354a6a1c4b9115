"""Exact projection of linear fields, by their Bessel integrals."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from recco_like.constants import Z_TOP
from recco_like.numerics import Array
from recco_like.plugins import read_only
from recco_like.theory.cosmology.state import K_GROWTH, Cosmology
from recco_like.theory.projection.basis import RadialBasis, bessel_table
from recco_like.theory.projection.dipole import dipole_over_doppler
from recco_like.theory.projection.grid import Grid
from recco_like.theory.projection.signals import LinearSignal, Modes, amplitude

#: From k (k,) and z (z,) to r0 and r2, (2, z, k): an estimator sees v_r (1 + r0 + r2 μ²).
Factors = Callable[[Array, Array], Array]


@dataclass(frozen=True, eq=False)
class LinearField:
    """A linear field on the light cone: amplitude(k, χ) times j_L(kχ) or a derivative of it."""

    derivative: int
    radial: Array  #: (cell,) the amplitude at K_GROWTH
    spectral: Array  #: (basis, q) the rest of it, with the root of the quadrature weights
    along: Array | None = None  #: like `spectral`, of a further part with the factor μ²

    def table(self, basis: RadialBasis, L: int, rows: slice = slice(None)) -> Array:
        """Some rows of `LightCone.basis_transfer`."""
        span, own = basis.span(L), rows if len(self.spectral) > 1 else slice(None)
        table = bessel_table(basis, L, self.derivative)[rows] * self.spectral[own, span]
        if self.along is not None:
            table -= bessel_table(basis, L, self.derivative + 2)[rows] * self.along[rows, span]
        return table


@dataclass(frozen=True, eq=False)
class Signal:
    """The kernels of a user's `LinearSignal`."""

    radial_velocity: LinearField
    transverse_velocity: LinearField
    galaxies: LinearField
    biased: LinearField


def behind(windows: Array) -> Array:
    """(map, cell) the sum of each window beyond the middle of each cell."""
    return np.cumsum(windows[:, ::-1], axis=1)[:, ::-1] - windows / 2


class LightCone:
    """The cells of a grid in one cosmology, and the linear fields on them.

    A window is given by its integral over each cell, W dχ, with shape (map, cell).
    """

    def __init__(
        self,
        cosmology: Cosmology,
        grid: Grid,
        remote_dipole: bool = False,
        one_loop: Factors | None = None,
    ) -> None:
        self._remote_dipole, self._one_loop = remote_dipole, one_loop
        self._transfers: WeakKeyDictionary[LinearField, dict[int, Any]] = WeakKeyDictionary()
        self.cosmology = cosmology
        self.grid = grid
        self.chi_edges = cosmology.chi(grid.cell_edges)
        self.chi = (self.chi_edges[1:] + self.chi_edges[:-1]) / 2
        self.dchi = np.diff(self.chi_edges)
        self.conformal_hubble = cosmology.hubble(grid.z) / (1 + grid.z)
        top = self.chi_edges[-1]
        self._cell_means = grid.basis.cell_means(self.chi_edges / top).T
        self._k = grid.basis.q / top
        self._measure = np.sqrt(2 / np.pi * grid.basis.dq / top) * self._k
        self._z_basis = np.clip(cosmology.redshift(grid.basis.centres * top), 0, Z_TOP)
        read_only(self)

    @cached_property
    def coarse(self) -> "LightCone":
        """The same on `Grid.coarse`."""
        return LightCone(self.cosmology, self.grid.coarse, self._remote_dipole, self._one_loop)

    @cached_property
    def top_hats(self) -> Array:
        """Windows that average over each bin."""
        return self.averages(self.grid.bins)

    def averages(self, membership: Array) -> Array:
        """Windows that average over groups of cells, from (group, cell) ones and zeros."""
        windows = membership * self.dchi
        return windows / windows.sum(axis=1, keepdims=True)

    @cached_property
    def growth_rate(self) -> Array:
        """(cell,) f at K_GROWTH."""
        return self.cosmology.growth_rate(np.array([K_GROWTH]), self.grid.z)[:, 0]

    @cached_property
    def potential_weight(self) -> Array:
        """(cell,) -k² Ψ / δ for cold matter alone, in 1/Mpc²."""
        cosmology = self.cosmology
        return 1.5 * cosmology.omega_cold * cosmology.hubble_constant**2 * (1 + self.grid.z)

    @cached_property
    def density(self) -> LinearField:
        """δ of cold matter."""
        return self._growing(np.sqrt(self.cosmology.power(self._k, self._z_basis)))

    @cached_property
    def peculiar_velocity(self) -> LinearField:
        """v_r = f a H δ j_L'(kχ) / k, positive when receding."""
        return LinearField(
            1, self._flow.radial * self.conformal_hubble, self._flow.spectral / self._k
        )

    @cached_property
    def radial_velocity(self) -> LinearField:
        """What the kSZ sees: that or the whole remote dipole, its loop, and users' signals."""
        local, spectral = self.peculiar_velocity, self.peculiar_velocity.spectral
        if self._remote_dipole:
            spectral = spectral * dipole_over_doppler(self.cosmology, self._k, self._z_basis)
        added = [one.radial_velocity.spectral for one in self.signals(independent=False)]
        along = None
        if self._one_loop is not None:
            even, along = local.spectral * self._one_loop(self._k, self._z_basis)
            added.append(even)
        return replace(local, spectral=sum(added, spectral), along=along)

    @cached_property
    def transverse_velocity(self) -> LinearField:
        """Υ = f a H δ j_L(kχ) / (k² χ), whose angular gradient is the transverse velocity."""
        local = self._potential_of(self.peculiar_velocity)
        added = (one.transverse_velocity.spectral for one in self.signals(independent=False))
        return replace(local, spectral=sum(added, local.spectral))

    def signals(self, independent: bool) -> list[Signal]:
        """Users' signals that have modes of their own, or those that share the density's."""
        return [kernels for one, kernels in self._signals if one.independent == independent]

    @cached_property
    def distortion(self) -> LinearField:
        """The redshift-space term of number counts, -∂v_r/∂χ / aH."""
        return LinearField(2, -self._flow.radial, self._flow.spectral)

    @cached_property
    def inverse_laplacian(self) -> LinearField:
        """The field that gives -Ψ when multiplied by `potential_weight`: δ / k², with neutrinos."""
        cosmology = self.cosmology
        amplitude = np.sqrt(cosmology.matter_power(self._k, self._z_basis)) / self._k**2
        return self._growing(amplitude * cosmology.omega_matter / cosmology.omega_cold)

    @cached_property
    def primordial_potential(self) -> LinearField:
        """The potential of the matter era, with the sign of δ and no transfer function."""
        amplitude = np.sqrt(self.cosmology.primordial.potential_power(self._k)) * self._measure
        return LinearField(0, np.ones(self.chi.size), amplitude[None])

    def moments(self, kernel: LinearField, windows: Array) -> Array:
        """(map, basis) the windows, weighted for this kernel, against each basis function."""
        return (self._cell_means @ (windows * kernel.radial).T).T

    def basis_transfer(self, kernel: LinearField, L: int, rows: slice = slice(None)) -> Array:
        """(basis, q) such that the moments times this, squared and summed over q, are C_L."""
        basis, kept = self.grid.basis, self._transfers.setdefault(kernel, {})
        uses, table = kept.get(L, (0, None))
        # They are large, so they are kept only for a cosmology that a chain stays at.
        if table is None and uses > 8:
            table = kernel.table(basis, L)
            table.flags.writeable = False
        kept[L] = uses + 1, table
        return kernel.table(basis, L, rows) if table is None else table[rows]

    def transfer(self, kernel: LinearField, windows: Array, L: int) -> Array:
        """(map, q) such that the cross spectrum of any two sets of maps is a @ b.T:

            C_L = (2/π) ∫ k² dk Δ_a(k) Δ_b(k),    Δ(k) = ∫ dχ W(χ) amplitude(k, χ) j_L(kχ)

        The amplitude holds the root of P(k, z) (arXiv:2111.11526, section III).
        """
        return self.moments(kernel, windows) @ self.basis_transfer(kernel, L)

    def transfers(
        self, kernel: LinearField, windows: Array, multipoles: Sequence[int]
    ) -> Iterator[Array]:
        """`transfer` at each L, from only the basis functions that the windows reach."""
        moments, rows = self.reached(kernel, windows)
        return (moments @ self.basis_transfer(kernel, L, rows) for L in multipoles)

    def crossed(
        self, others: list[Array], kernel: LinearField, windows: Array, multipoles: Sequence[int]
    ) -> Array:
        """(L, ..., map) the spectra of other transfers (..., q) at each L with these windows."""
        moments, rows = self.reached(kernel, windows)
        spectra = [
            np.linalg.multi_dot(
                [x.reshape(-1, x.shape[-1]), self.basis_transfer(kernel, L, rows).T, moments.T]
            )
            for L, x in zip(multipoles, others, strict=True)
        ]
        return np.reshape(spectra, (len(others), *others[0].shape[:-1], -1))

    def reached(self, kernel: LinearField, windows: Array) -> tuple[Array, slice]:
        """The `moments` against only those basis functions that the windows reach; and those."""
        moments = self.moments(kernel, windows)
        size = np.abs(moments)
        used = np.flatnonzero(
            (size >= 1e-12 * size.max(axis=1, keepdims=True) + 1e-300).any(axis=0)
        )
        rows = slice(used[0], used[-1] + 1) if used.size else slice(0, 1)
        return np.ascontiguousarray(moments[:, rows]), rows

    def lensing_windows(self, sources: Array) -> Array:
        """Windows of `inverse_laplacian` for the lensing potential of sources W (map, cell):

        φ = -2 ∫ dχ Ψ ∫_χ dχ' W(χ') (1/χ - 1/χ')
        """
        geometry = behind(sources) / self.chi - behind(sources / self.chi)
        return 2 * self.potential_weight * geometry * self.dchi

    def _potential_of(self, velocity: LinearField) -> LinearField:
        return LinearField(0, velocity.radial / self.chi, velocity.spectral / self._k)

    @cached_property
    def _signals(self) -> list[tuple[LinearSignal, Signal]]:
        modes, found = Modes(self.cosmology, self._k[None], self._z_basis[:, None]), []
        read_only(modes, self.cosmology)
        for signal, values in getattr(self.cosmology, "signals", ()):
            flow, *counts = (
                amplitude(signal, part, modes, values) * self._measure
                for part in ("velocity", "galaxies", "biased")
            )
            # With the usual radial factor, the velocity can be added to the usual one.
            local = self.peculiar_velocity
            velocity = replace(local, spectral=flow / np.interp(modes.z, self.grid.z, local.radial))
            galaxies = (LinearField(0, np.ones(self.chi.size), one) for one in counts)
            found.append((signal, Signal(velocity, self._potential_of(velocity), *galaxies)))
        return found

    @cached_property
    def _flow(self) -> LinearField:
        """f δ."""
        rate = self.cosmology.growth_rate(self._k, self._z_basis)
        radial = self.density.radial * self.growth_rate
        at_basis = self.cosmology.growth_rate(np.array([K_GROWTH]), self._z_basis)
        return LinearField(0, radial, self.density.spectral * rate / at_basis)

    def _growing(self, amplitude: Array) -> LinearField:
        """A j_L kernel from its amplitude (basis, q), which grows roughly as δ does."""
        at_cells, at_basis = (
            np.sqrt(self.cosmology.power(np.array([K_GROWTH]), z))
            for z in (self.grid.z, self._z_basis)
        )
        return LinearField(0, at_cells[:, 0], amplitude / at_basis * self._measure)
