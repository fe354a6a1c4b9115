"""Gaussian simulations of the cleaned CMB and the galaxies, as in section 5 of the paper."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from recco_like.errors import InputError
from recco_like.numerics import Array
from recco_like.simulation import slices
from recco_like.simulation.biasing import AngularField
from recco_like.simulation.observing import Observing
from recco_like.simulation.points import Galaxies, gaussian_alm
from recco_like.simulation.selection import selection_of
from recco_like.simulation.simulator import Harmonics, SkySimulator
from recco_like.sky.frames import rotation
from recco_like.sky.harmonics import Pixels, draw_modes, modes_of, to_complex
from recco_like.sky.points import point_alm
from recco_like.theory.covariance.mean import flow_vector, flowing
from recco_like.theory.estimator.coupling import COUPLINGS
from recco_like.theory.model import Model

#: The default thickness of a slice, in Mpc.
SLICE_WIDTH = 55.0

_SLICES_AT_ONCE = 8


class Simulator(SkySimulator):
    """Gaussian fields with the model's spectra, and their products slice by slice."""

    def __init__(
        self,
        model: Model,
        nside: int,
        parameters: Mapping[str, float],
        mask: str | Path | None = None,
        slice_width: float = SLICE_WIDTH,
        both_effects: bool = False,
        **options: Any,
    ) -> None:
        if not 20 <= slice_width <= 2000:
            raise InputError(f"the slice width must be from 20 to 2000 Mpc, not {slice_width}")
        recorded = {"slice_width": slice_width, "both_effects": both_effects}
        super().__init__(model, nside, parameters, Observing(mask, **options), recorded)
        self.noise_apart = self.telescope.detailed
        sky, coupling = self.sky, model.engine.fiducial.coupling
        self._couplings = list(COUPLINGS.values()) if both_effects else [coupling]
        self._own = self._couplings.index(coupling)
        membership = slices.slice_membership(sky.fields.cone, sky.samples.windows, slice_width)
        self._to_bins = sky.fields.cone.top_hats @ membership.T
        self.slice_response = self.kernel @ membership.T
        # A catalogue brings its own shot noise.
        shot = sky.samples.shot_noise * (0 if self.share else 1)
        self._small = slices.SmallScales.of(
            sky, self._couplings, membership, self.telescope.mixing, shot
        )
        self._large = slices.LargeScaleModel(sky, self._couplings, membership, shot, self.L_max)
        # The bulk flow V·n of each slice, as its three real modes with L = 1: those of z, -x and y.
        x, y, z = rotation("C", self.telescope.frame) @ flow_vector(self.values)
        inside = sky.fields.cone.averages(membership) @ flowing(sky.fields)
        self._flow = np.sqrt(4 * np.pi / 3) * np.outer(inside, [z, -x, y])
        self._rest = slices.remaining_root(
            sky,
            self._small,
            self._couplings,
            self.values["b_v"] ** 2 * self._large.variances,
            self.telescope,
        )

    def draw(self, rng: np.random.Generator, progress: bool = False) -> Harmonics:
        """See `SkySimulator`."""
        large = self._large.draw(rng)
        large.velocities[..., modes_of(1)] += self._flow
        galaxies = [np.zeros((self.ell_max + 1) ** 2, np.float32) for _ in large.galaxies]
        for modes, low in zip(galaxies, large.galaxies, strict=True):
            modes[: low.size] = low
        temperature = self._temperature(large, galaxies, rng, progress)
        for i in range(len(galaxies)):
            galaxies[i] = to_complex(galaxies[i])
        points = self._sample(galaxies, rng, progress) if self.share else None
        velocity, expected = (
            to_complex(matrix @ large.velocities[self._own])
            for matrix in (self._to_bins, self.slice_response)
        )
        return Harmonics({"all": temperature}, galaxies, velocity, expected, points)

    def _sample(self, galaxies: list[Array], rng: np.random.Generator, progress: bool) -> Galaxies:
        """A Poisson sample of each smooth field. The field becomes the overdensity of these
        points, and of the galaxies that the catalogue leaves out."""
        selection, parts = selection_of(self.sky.fields), []
        noises = tqdm(self.sky.samples.shot_noise, "Catalogue", disable=not progress)
        for a, shot in enumerate(noises):
            mean = self.share * 4 * np.pi / shot
            angles = AngularField(galaxies[a], filling=0.05).sample(mean, rng)
            count, others = len(angles), np.float32(1 - self.share)
            galaxies[a] *= others
            galaxies[a] += gaussian_alm(np.full(self.ell_max + 1, others * shot), rng)
            galaxies[a] += np.float32(shot) * point_alm(angles, np.ones(count), self.ell_max)
            galaxies[a][0] = 0
            z = selection.draw(a, count, rng)
            parts.append(Galaxies(angles, z, np.full(count, a, np.int16)))
        return Galaxies.joined(parts)

    def _temperature(
        self,
        large: slices.LargeScales,
        galaxies: list[Array],
        rng: np.random.Generator,
        progress: bool,
    ) -> Array:
        """(map, mode) the a_ℓm in dT/T. This also completes the galaxies' modes."""
        small, gain = self._small, self.values["b_v"]
        grid = Pixels.gauss_legendre(2 * self.ell_max + self.L_max)
        products = np.zeros((1, grid.size), np.float32)
        count = large.velocities.shape[1]
        with tqdm(total=count, desc="Slices", disable=not progress) as bar:
            for start in range(0, count, _SLICES_AT_ONCE):
                batch = slice(start, start + _SLICES_AT_ONCE)
                for i, effects in enumerate(self._draw_slices(batch, large, galaxies, rng), start):
                    for coupling, field, velocity in zip(
                        self._couplings, effects, large.velocities, strict=True
                    ):
                        products += _product(grid, field, gain * velocity[i], coupling.spin)
                    bar.update()

        lensing = np.zeros(galaxies[0].size, np.float32)
        gaussian = np.zeros((self._rest.shape[1], lensing.size), np.float32)
        for ell in range(1, self.ell_max + 1):
            modes = modes_of(ell)
            if ell > self.L_max:
                _add(galaxies, modes, small.rest[ell] @ _normal(rng, len(galaxies), ell))
            own = np.array([one[modes] for one in galaxies])
            unit = _normal(rng, len(gaussian), ell)
            gaussian[:, modes] = small.temperature[ell] @ own + self._rest[ell] @ unit
            lensing[modes] = small.lensing[ell] @ own
        # Only the lensing of the largest scales by the surveyed matter reaches the estimators.
        primary = np.sqrt(self.sky.primary.unlensed[1 : self.L_max + 1])[:, None, None]
        products += _product(grid, lensing, draw_modes(primary, rng)[0], spin=1)
        return grid.integrate(products, self.ell_max) + to_complex(gaussian)

    def _draw_slices(
        self,
        batch: slice,
        large: slices.LargeScales,
        galaxies: list[Array],
        rng: np.random.Generator,
    ) -> Array:
        """B (slice, effect, mode) of a few slices. Their share is added to the galaxies."""
        roots, shares = self._small.fields[:, batch], self._small.galaxies[:, :, batch]
        fields = np.empty((*roots.shape[1:3], galaxies[0].size), np.float32)
        fields[..., : large.fields.shape[-1]] = large.fields[:, batch].swapaxes(0, 1)
        for ell in range(self.L_max + 1, self.ell_max + 1):
            unit, modes = _normal(rng, fields.shape[0] * fields.shape[1], ell), modes_of(ell)
            fields[..., modes] = roots[ell].astype(np.float32) @ unit.reshape(*fields.shape[:2], -1)
            _add(galaxies, modes, shares[ell].reshape(len(galaxies), -1).astype(np.float32) @ unit)
        return fields


def _normal(rng: np.random.Generator, count: int, ell: int) -> Array:
    return rng.standard_normal((count, 2 * ell + 1), dtype=np.float32)


def _add(galaxies: list[Array], modes: slice, amounts: Array) -> None:
    for one, amount in zip(galaxies, amounts, strict=True):
        one[modes] += amount


def _product(grid: Pixels, small: Array, large: Array, spin: int) -> Array:
    """The product of two fields, or of their gradients, from their real modes."""
    first, second = (
        grid.derivative(to_complex(x.astype(np.float32, copy=False)), spin) for x in (small, large)
    )
    first *= second
    return first.sum(axis=0) if spin else first
