"""The statistics of a simulated sky: the light cone in slices, and what is left over."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from recco_like.errors import InputError
from recco_like.numerics import Array, diagonals, matrix_root, outer_products, sandwich, transposed
from recco_like.simulation.observing import Telescope
from recco_like.sky.harmonics import draw_modes
from recco_like.theory.covariance.counts import count_transfers_at, own_dipole, piece_amplitudes
from recco_like.theory.covariance.velocity import count_weights, independent_transfers
from recco_like.theory.estimator.coupling import Coupling
from recco_like.theory.projection.exact import LightCone
from recco_like.theory.spectra.sky import Sky


def slice_membership(cone: LightCone, windows: Array, width: float) -> Array:
    """(slice, cell) ones and zeros: slices at most `width` Mpc thick, and two or more in a bin.

    Slices in which no sample has a noticeable share of its galaxies are left out.
    """
    edges = np.searchsorted(cone.grid.cell_edges, cone.grid.bin_edges)
    slices = []
    for start, end in pairwise(np.unique([0, *edges, cone.chi.size])):
        near, far = cone.chi_edges[[start, end]]
        count = max(2, int(np.ceil((far - near) / width - 0.05)))
        label = np.floor((cone.chi - near) / (far - near) * count)
        slices += [label == i for i in range(count)]
    membership = np.array(slices, dtype=float)
    return membership[(membership @ windows.T).max(axis=1) > 1e-4]


@dataclass(frozen=True, eq=False)
class SmallScales:
    """How unit Gaussian modes make the small-scale fields. Arrays start at ℓ = 0.

    Each slice has its own modes, which make its B fields and their share of the galaxies. The
    rest of the galaxies, shot noise included, is independent of every slice.
    """

    fields: Array  #: (ℓ, slice, effect, mode) B, integrated over the slice
    galaxies: Array  #: (ℓ, sample, slice, mode)
    rest: Array  #: (ℓ, sample, sample)
    temperature: Array  #: (ℓ, map, sample) the part of T that follows the galaxies
    lensing: Array  #: (ℓ, sample) the same for the lensing potential
    explained: Array  #: (ℓ, map, map) the power of that part of T

    @classmethod
    def of(
        cls, sky: Sky, couplings: list[Coupling], membership: Array, mixing: Array, shot: Array
    ) -> "SmallScales":
        """The factors that reproduce the Limber spectra of this sky, for the temperature maps of
        `Telescope.mixing` and galaxies with this shot noise (sample,)."""
        fields, windows = sky.fields, membership * sky.fields.cone.dchi
        effects = [coupling.small_scale(fields, windows) for coupling in couplings]
        autos = np.array([[diagonals(fields.spectrum(a, b)) for a in effects] for b in effects])
        autos = sky.every_ell(autos.transpose(2, 3, 0, 1))
        crosses = np.array([fields.spectrum(a, sky.galaxies) for a in effects])
        crosses = sky.every_ell(crosses.transpose(1, 2, 0, 3))
        galaxy = sky.every_ell(sky.spectra.galaxy + np.diag(shot - sky.samples.shot_noise))
        autos[0], galaxy[0] = autos[1], galaxy[1]
        roots = matrix_root(autos)
        # On large scales gas and matter are one field, so with both effects the roots are singular.
        scale = np.sqrt(diagonals(autos))[..., None]
        shares = np.linalg.pinv(roots / scale, rtol=1e-2) @ (crosses / scale)
        shares = shares.transpose(0, 3, 1, 2)
        flat = shares.reshape(*galaxy.shape[:2], -1)
        cross = sky.isw_cross[:, None] + (mixing @ sky.foreground_cross if mixing.any() else 0)
        # Without shot noise, samples that overlap can be nearly one field.
        size = outer_products(np.sqrt(diagonals(galaxy)))
        inverse = np.linalg.pinv(galaxy / size, rtol=1e-12 if shot.any() else 1e-3) / size
        lensing = (sky.lensing_cross[:, None] @ inverse)[:, 0]
        rest = matrix_root(galaxy - flat @ transposed(flat))
        return cls(roots, shares, rest, cross @ inverse, lensing, sandwich(cross, inverse))


@dataclass(frozen=True, eq=False)
class LargeScales:
    """One draw of every linear field up to a low L, as real modes, with all correlations."""

    velocities: Array  #: (effect, slice, mode) slice averages
    fields: Array  #: (effect, slice, mode) B
    galaxies: Array  #: (sample, mode)


class LargeScaleModel:
    """Draws the same Fourier modes for velocities, matter and galaxies."""

    def __init__(
        self, sky: Sky, couplings: list[Coupling], membership: Array, shot: Array, L_max: int
    ) -> None:
        fields, cone, windows = sky.fields, sky.fields.cone, sky.samples.windows
        effects = [c.small_scale(fields, membership * cone.dchi) for c in couplings]
        survey = fields.halo_model.survey
        amplitudes = piece_amplitudes(fields.values, survey)[..., None]
        #: (effect, slice) expected ⟨v²⟩, or ⟨|∇Υ|²⟩
        self.variances = np.zeros((len(couplings), len(membership)))
        self._roots = []
        n, size, averages = len(windows), self.variances.size, cone.averages(membership)
        for L, pieces in enumerate(count_transfers_at(fields, windows, range(1, L_max + 1)), 1):
            rows = [cone.transfer(c.large_scale(cone), averages, L) for c in couplings]
            rows += [fields.limber.transfer(b, L) for b in effects]
            transfers = np.vstack([*rows, np.sum(amplitudes * pieces, axis=0)])
            if cone.signals(independent=True):
                own = independent_transfers(fields, [(c, averages) for c in couplings], L)
                counts = count_weights(fields.values, survey) @ own[size:]
                transfers = np.hstack([transfers, np.vstack([own[:size], 0 * own[:size], counts])])
            covariance = transfers @ transfers.T
            covariance[-n:, -n:] += np.diag(shot)
            if L == 1 and fields.experiment.relativistic:
                dipole = fields.values["own_speed"] * own_dipole(fields)
                covariance[-n:, -n:] += outer_products(dipole)
            self._roots.append(matrix_root(covariance))
            weights = [[(2 * L + 1) * c.gradient_power(np.array(L))] for c in couplings]
            power = np.diag(covariance)[:size].reshape(self.variances.shape)
            self.variances += power * weights / (4 * np.pi)

    def draw(self, rng: np.random.Generator) -> LargeScales:
        """One realisation."""
        modes, size = draw_modes(np.array(self._roots), rng), 2 * self.variances.size
        velocities, fields = modes[:size].reshape(2, *self.variances.shape, -1)
        return LargeScales(velocities, fields, modes[size:])


def remaining_root(
    sky: Sky, small: SmallScales, couplings: list[Coupling], variances: Array, telescope: Telescope
) -> Array:
    """(ℓ, map, map) a root of the temperature's power that is in no product and no galaxy."""
    ell, mixing = sky.fields.cone.grid.ell, telescope.mixing
    blackbody = sum(sky.blackbody.values(), np.zeros(ell.size))
    for i, coupling in enumerate(couplings):
        products = np.sum(small.fields[:, :, i] ** 2, axis=-1) @ variances[i]
        blackbody -= products * coupling.gradient_power(ell) / (1 + coupling.spin)
    power = blackbody[:, None, None] - small.explained
    if mixing.any():
        power += sandwich(mixing, sky.foregrounds)
    if (diagonals(power + telescope.noise)[ell.size // 8 :] < 0).any():
        raise InputError(
            "b_v is so large that the effect alone would exceed the temperature's power"
        )
    if not telescope.detailed:
        power += telescope.noise
    return matrix_root(power * (ell >= 2)[:, None, None])
