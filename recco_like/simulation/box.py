"""The large-scale density and velocity of a halo sky, in a periodic box around the observer."""

from dataclasses import dataclass
from itertools import combinations

import ducc0
import numpy as np
from scipy import fft

from recco_like import log
from recco_like.numerics import Array
from recco_like.theory.cosmology.state import K_GROWTH, Cosmology

# The side of a cell in Mpc. A box that would need more cells along its side has larger ones.
_CELL = 20.0
_MOST_CELLS = 384

# The box holds wavenumbers below this, over the side of a cell.
_K_MAX = 2.0

# The haloes' bias is matched on this share of those wavenumbers, where the density is linear.
_LINEAR_SHARE = 0.4

# The side of the box over the diameter of the survey, which keeps opposite edges apart.
_PADDING = 1.08


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells of one spherical layer."""

    position: Array  #: (cell, 3) comoving Mpc
    density: Array  #: (cell,) δ
    linear: Array  #: (cell,) the largest scales of δ
    velocity: Array  #: (cell,) v_r, with c = 1
    side: float  #: Mpc

    @property
    def volume(self) -> float:
        """Of one cell, in Mpc³."""
        return self.side**3


class Box:
    """A lattice that is moved by second-order Lagrangian perturbation theory (astro-ph/9711187).

        x = q + D ψ1 + D² ψ2,    v = a H f (D ψ1 + 2 D² ψ2)
        -∇·ψ1 = δ,    -∇·ψ2 = 3/7 S,    S = Σ_{i<j} (ψ1_ii ψ1_jj - ψ1_ij²)

    The velocity is the time derivative of the position, and the second order grows twice as fast
    as the first. That order gives the correlation of density and velocity, which a Gaussian sky
    lacks. The growth D and the rate a H f are those at the distance |q|, so the box is a light
    cone. It reaches to the distance `far`, in Mpc.
    """

    def __init__(self, cosmology: Cosmology, far: float) -> None:
        self.cell = max(_CELL, 2 * _PADDING * float(far) / _MOST_CELLS)  #: its side, in Mpc
        self.k_max = _K_MAX / self.cell
        n = fft.next_fast_len(max(16, int(2 * _PADDING * far / self.cell)), real=True)
        self._n = n
        self._shape = (n, n, n)
        self._axis = (self.cell * (np.arange(n) - (n - 1) / 2)).astype(np.float32)
        self._lattice = np.ix_(self._axis, self._axis, self._axis)
        self._k = (2 * np.pi * fft.fftfreq(n, self.cell)).astype(np.float32)
        # The fields keep so many wavenumbers of each sign along an axis.
        self._n_kept = int(self.k_max / self._k[1]) + 1
        self._cosmology = cosmology
        if self.cell > 1.5 * _CELL:
            log.warn(
                f"haloes: the survey is so deep that the box has cells of {self.cell:.0f} Mpc, so "
                f"velocities are coherent only below k = {self.k_max:.2g}/Mpc; lower z_max"
            )

    def band_limit(self, distance: float) -> int:
        """The highest multipole that the box holds at this distance."""
        return int(self.k_max * distance)

    def draw(self, edges: Array, rng: np.random.Generator) -> list[Cells]:
        """The Eulerian fields in the layers between these distances."""
        # Two real fields share one complex transform: δ is its real part, and v_r its imaginary.
        field_modes, volume_modes = self._eulerian_modes(*self._moved_particles(rng))
        linear = self._on_lattice(field_modes, _LINEAR_SHARE * self.k_max).real.copy()
        fields = self._on_lattice(field_modes, self.k_max)
        # The particles' volumes fill space only to second order. Left in the velocity, the error
        # would slow haloes with a bias of 3 by 3%.
        velocity_unit = self.cell * self._cosmology.hubble_constant
        fields.imag *= velocity_unit / self._on_lattice(volume_modes, self.k_max).real

        layer_of_cell = np.searchsorted(edges, _length(self._lattice).ravel()).astype(np.int16)
        layers = []
        for layer in range(1, edges.size):
            index = np.flatnonzero(layer_of_cell == layer)
            values = fields[index]
            cells = Cells(
                position=self._axis[np.column_stack(np.unravel_index(index, self._shape))],
                density=values.real,
                linear=linear[index],
                velocity=values.imag,
                side=self.cell,
            )
            layers.append(cells)
        return layers

    def _moved_particles(self, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """A particle for each cell: its position in Mpc, its volume times v_r, and its volume.

        The volume is the one that it has come to fill, in cells. As a weight, it makes the velocity
        an average over space and not over mass. v_r is in units of H0 times a cell.
        """
        shape = self._shape
        k = np.ix_(self._k, self._k, np.abs(self._k[: self._n // 2 + 1]))
        k_length = _length(k)
        k_length[0, 0, 0] = np.inf
        potential = self._linear_potential(k_length, rng)

        def tide(i: int, j: int) -> Array:
            return fft.irfftn(k[i] * k[j] * potential, shape)

        diagonal = [tide(i, i) for i in range(3)]
        source = sum(
            diagonal[i] * diagonal[j] - tide(i, j) ** 2 for i, j in combinations(range(3), 2)
        )
        second_potential = fft.rfftn(source) * (3 / 7) / k_length**2
        growth, rate = self._growth(_length(self._lattice))
        # The Jacobian of the displacement, to second order.
        volume = 1 - growth * (sum(diagonal) - 4 / 7 * growth * source)
        del diagonal, source

        position = np.empty((*shape, 3), np.float32)
        radial = np.zeros(shape, np.float32)
        for i in range(3):
            first_order = growth * fft.irfftn(1j * k[i] * potential, shape)
            second_order = growth**2 * fft.irfftn(1j * k[i] * second_potential, shape)
            position[..., i] = self._lattice[i] + first_order + second_order
            radial += position[..., i] * (first_order + 2 * second_order)
        radial *= rate * volume / np.sqrt(np.einsum("...i,...i", position, position))
        return position, radial, volume

    def _linear_potential(self, k_length: Array, rng: np.random.Generator) -> Array:
        """The real transform of a random δ / k² at z = 0, whose gradient is ψ1."""
        nyquist = np.pi / self.cell
        k_nodes = np.geomspace(self._k[1], nyquist, 400)
        amplitude = np.sqrt(self._cosmology.power(k_nodes, np.zeros(1))[0] / self.cell**3)
        potential = fft.rfftn(rng.standard_normal(self._shape, np.float32)) / k_length**2
        resolved = k_length < 0.999 * np.pi / self.cell
        potential *= np.where(resolved, np.interp(k_length, k_nodes, amplitude), 0)
        return potential

    def _eulerian_modes(self, position: Array, radial: Array, volume: Array) -> Array:
        """(2, k, k, k) the transforms of δ + i v_r and of the volume, from `_moved_particles`.

        They are sums over the particles where they are, so no grid smooths or aliases them.
        """
        phase = position
        phase -= self._axis[0]
        phase *= 2 * np.pi / (self._n * self.cell)
        size = 2 * self._n_kept
        modes = np.empty((2, size, size, size), np.complex64)
        for out, weights in zip(modes, (1 + 1j * radial, volume), strict=True):
            ducc0.nufft.nu2u(
                points=weights.astype(np.complex64, copy=False).ravel(),
                coord=phase.reshape(-1, 3),
                forward=True,
                epsilon=1e-3,
                nthreads=0,
                out=out,
                fft_order=True,
            )
        modes[0, 0, 0, 0] -= self._n**3
        # Haloes are spread evenly over their cell, which would otherwise smooth the fields.
        for k_component in self._kept_wavevectors():
            modes /= np.sinc(k_component * np.float32(self.cell / (2 * np.pi)))
        return modes

    def _on_lattice(self, modes: Array, k_limit: float) -> Array:
        """(cell,) the complex field of those of the kept modes that are below a wavenumber."""
        kept = self._kept_indices()
        padded = np.zeros(self._shape, np.complex64)
        below_limit = _length(self._kept_wavevectors()) < k_limit
        padded[np.ix_(kept, kept, kept)] = np.where(below_limit, modes, 0)
        return fft.ifftn(padded, overwrite_x=True).ravel()

    def _kept_indices(self) -> Array:
        return np.r_[: self._n_kept, self._n - self._n_kept : self._n]

    def _kept_wavevectors(self) -> tuple[Array, ...]:
        k = self._k[self._kept_indices()]
        return np.ix_(k, k, k)

    def _growth(self, distance: Array) -> tuple[Array, Array]:
        """D, and a H f / (H0 cell), at these distances."""
        cosmology = self._cosmology
        k = np.array([K_GROWTH])
        chi = np.arange(0.0, self._axis[-1] + 1)  # in steps of 1 Mpc
        z = cosmology.redshift(chi)
        power = cosmology.power(k, z)[:, 0]
        growth = np.sqrt(power / power[0])
        f = cosmology.growth_rate(k, z)[:, 0]
        rate = f * cosmology.hubble(z) / (1 + z) / (self.cell * cosmology.hubble_constant)
        nearest = np.minimum(distance + 0.5, chi[-1]).astype(np.int32)
        return growth.astype(np.float32)[nearest], rate.astype(np.float32)[nearest]


def unresolved_velocity_variance(cosmology: Cosmology, z: Array, k_max: float) -> Array:
    """(z,) the linear variance of v_r from the wavenumbers that the box leaves out.

        σ² = (a H)² / 6π² ∫ f² P dk,  over k > k_max

    The continuity equation gives |v| = a H f δ / k, and one direction has a third of the variance.
    """
    k = np.geomspace(k_max, 100, 200)
    integral = np.trapezoid(cosmology.growth_rate(k, z) ** 2 * cosmology.power(k, z), k)
    return (cosmology.hubble(z) / (1 + z)) ** 2 * integral / (6 * np.pi**2)


def _length(vector: tuple[Array, ...]) -> Array:
    """Of a vector whose three components broadcast against each other."""
    return np.sqrt(sum(component * component for component in vector))
