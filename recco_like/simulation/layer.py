"""One spherical layer of a halo sky: its haloes, their galaxies, and what lies between them."""

from dataclasses import dataclass

import numpy as np
from healpy import Alm

from recco_like.numerics import Array, fade
from recco_like.simulation.biasing import AngularField, LayerBiasing
from recco_like.simulation.box import Cells
from recco_like.simulation.points import (
    Galaxies,
    Rows,
    angles_of,
    directions,
    gaussian_alm,
    poisson_indices,
    working_grid,
    working_map,
)
from recco_like.simulation.population import Population
from recco_like.sky.harmonics import filtered, resized
from recco_like.sky.pixels import Healpix
from recco_like.theory.halos.mass_function import nfw_mass

_RADII = np.geomspace(1e-3, 1, 100)  # over R200m

# Haloes of which a layer expects fewer are not drawn.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class Sources(Rows):
    """Resolved haloes, and the field galaxies of the catalogue: all that carries a profile."""

    angles: Array  #: (source, 2) colatitude and longitude
    kind: Array  #: the row of `Population.carried`
    velocity: Array  #: v_r
    z: Array  #: with the Doppler shift
    satellites: Array  #: their mean number, in any sample or none


class Sums:
    """The fields that the layers add up, as a_ℓm. The wide ones hold only the box's scales."""

    def __init__(self, population: Population, L_wide: int, n_windows: int) -> None:
        self.lmax, self.L_wide = len(population.to_ell) - 1, L_wide
        self.grid = working_grid(self.lmax)
        self.wide_grid = Healpix(max(min(2 * L_wide, 256), L_wide))

        def zeros(count: int, lmax: int) -> Array:
            return np.zeros((count, Alm.getsize(lmax)), np.complex64)

        samples, maps = len(population.chance), {n: len(x) for n, x in population.profiles.items()}
        self.galaxies, self.wide_galaxies = zeros(samples, self.lmax), zeros(samples, L_wide)
        self.light = {name: zeros(count, self.lmax) for name, count in maps.items()}
        self.ksz = np.zeros(self.grid.size, np.float32)  #: a map, since it is a sum of products
        self.velocity = zeros(n_windows, L_wide)

    def diffuse(self, name: str) -> Array:
        """(map, mode) one component of the temperature."""
        return self.grid.analysis(self.ksz, self.lmax)[None] if name == "ksz" else self.light[name]


class Layer:
    """The draws of layer `i` of a population."""

    def __init__(
        self, population: Population, i: int, cells: Cells, sums: Sums, rng: np.random.Generator
    ) -> None:
        self._population, self._i, self._cells = population, i, cells
        self._sums, self._rng = sums, rng
        self._distance = np.linalg.norm(cells.position, axis=1)
        self._pixels = sums.wide_grid.locate(cells.position)
        self._small = gaussian_alm(population.small_scale_power(i), rng)
        self._angular = AngularField(self._small, filling=0.5)
        self._biasing = LayerBiasing(cells, population.chi[i])

    def add_diffuse(self) -> None:
        """Adds the haloes that are not resolved. They follow the density δ, and their own noise η:

            galaxies = (1 - share) n P(sample) b δ + P(sample) η,    T = (Σ n b T_ℓ) δ + r η

        The variance of η follows the large-scale density, as the number of those haloes does.
        """
        population, i, cells, sums = self._population, self._i, self._cells, self._sums
        grid, volume, bias = sums.grid, population.volume[i], population.light_bias[i]
        density = self._wide(cells.density / volume)
        whole = self._small + resized(density, sums.lmax)
        noise = np.zeros_like(whole)
        if population.share < 1:
            white = self._rng.standard_normal(grid.size, np.float32)
            white *= np.sqrt(np.maximum(1 + np.float32(bias) * working_map(density, grid), 0))
            power = population.to_ell @ population.noise[i] * volume * grid.size / (4 * np.pi)
            noise = filtered(grid.analysis(white, sums.lmax), np.sqrt(np.maximum(power, 0)))
            self._add_field_galaxies(noise)
        for name, total in sums.light.items():
            for row, diffuse, own in zip(total, *population.unresolved(name, i), strict=True):
                alm = filtered(whole, volume * diffuse) + filtered(noise, own)
                if name == "ksz":
                    flow = self._flow(density, bias)
                    sums.ksz += working_map(alm, grid) * working_map(flow, grid)
                else:
                    row += alm

    def add_velocity(self, edges: Array, windows: Array) -> None:
        """Adds ∫ W v_r dχ, for windows (map, step) in 1/Mpc between the distances `edges`."""
        step = np.searchsorted(edges, self._distance) - 1
        for total, window in zip(self._sums.velocity, windows, strict=True):
            if window[step.min() : step.max() + 1].any():
                total += self._wide(window[step] * self._cells.velocity / self._distance**2)

    def sources(self) -> tuple[Sources, Galaxies]:
        """The resolved haloes with their galaxies, and the field galaxies that are points."""
        population, i, rng = self._population, self._i, self._rng
        halos, sources, galaxies = population.halos, [], []
        for step, m in enumerate(population.resolved.tolist()):
            found, position, _ = self._sample(step, halos.number[i, m], halos.bias[i, m])
            host = rng.random(len(position)) < population.hosts[i, m]
            tilt = population.tilt(i, np.linalg.norm(position, axis=1))
            found.satellites[:] = host * tilt * population.satellites[i, m]
            sources.append(found)
            galaxies += self._members(m, found.where(host), position[host], tilt[host])
        if population.share:
            sources.append(self._field_galaxies())
            galaxies.append(self._observed(sources[-1], sources[-1].angles, 1.0))
        return Sources.joined(sources), Galaxies.joined(galaxies)

    def _field_galaxies(self) -> Sources:
        """Only those that join a sample. A cell draws enough for its likeliest part."""
        population, i, cells = self._population, self._i, self._cells
        nearby = (np.maximum(self._distance + x * cells.side, 0) for x in (-1, 0, 1))
        chance = population.selection.chance
        most = np.max([chance(population.redshift(x, cells.velocity)) for x in nearby], axis=0)
        found, _, index = self._sample(
            population.resolved.size,
            population.share * population.field[i],
            population.field_bias[i],
            most * population.tilt(i, self._distance),
        )
        return found.where(self._rng.random(index.size) * most[index] < chance(found.z))

    def _sample(
        self, step: int, number: float, bias: float, factor: Array | float = 1.0
    ) -> tuple[Sources, Array, Array]:
        """A Poisson sample of `number` a Mpc³ times each cell's `factor`, as sources of this step
        in mass; their positions (source, 3); and their cells."""
        population, cells, rng = self._population, self._cells, self._rng
        index = np.zeros(0, int)
        if number * cells.volume * cells.density.size > _NEGLIGIBLE:
            weights = self._biasing(bias) * factor
            mean = number * cells.volume * weights.sum(dtype=float) * self._angular.excess(bias)
            index = poisson_indices(weights, mean, rng)
        position = (rng.random((index.size, 3), np.float32) - 0.5) * cells.side
        position += cells.position[index]
        kept = self._angular.keeps(position, bias, rng)
        position, index = position[kept], index[kept]
        dispersion = float(population.dispersion[self._i])
        velocity = cells.velocity[index] + dispersion * rng.standard_normal(index.size, np.float32)
        kind = np.full(index.size, population.kind(self._i, step), np.int32)
        z = population.redshift(np.linalg.norm(position, axis=1), velocity)
        return Sources(angles_of(position), kind, velocity, z, 0 * z), position, index

    def _members(self, m: int, hosts: Sources, position: Array, tilt: Array) -> list[Galaxies]:
        """The centrals, and those satellites that are points, of haloes of one mass."""
        population, i, rng = self._population, self._i, self._rng
        chance, index = population.selection.chance(hosts.z), np.arange(len(position))
        seen = (population.completeness[i] * tilt * chance + rng.random(index.size)).astype(int)
        centrals = hosts.where(np.repeat(index, seen))
        index = np.repeat(index, rng.poisson(population.share * hosts.satellites * chance))
        inside = nfw_mass(population.halos.concentration[i, m] * _RADII)
        radius = np.interp(rng.random(index.size) * inside[-1], inside, _RADII)
        offset = (population.halos.r200m[i, m] * radius)[:, None] * directions(index.size, rng)
        return [
            self._observed(centrals, centrals.angles, population.share),
            self._observed(hosts.where(index), angles_of(position[index] + offset), 1.0),
        ]

    def _observed(self, hosts: Sources, angles: Array, listed: float) -> Galaxies:
        z, sample = self._population.selection.observe(hosts.z, self._rng)
        return Galaxies(angles, z, sample, hosts.velocity, self._rng.random(z.size) < listed)

    def _add_field_galaxies(self, noise: Array) -> None:
        population, i, cells, sums = self._population, self._i, self._cells, self._sums
        number, bias = (1 - population.share) * population.field[i], population.field_bias[i]
        small = np.float32(number * population.volume[i] * bias) * self._small + noise
        moved, still = (population.redshift(self._distance, v) for v in (cells.velocity, 0.0))
        parent = number * population.tilt(i, self._distance)
        for a in np.flatnonzero(population.chance[:, i] > 1e-7).tolist():
            sums.galaxies[a] += np.float32(population.chance[a, i]) * small
            mean = population.selection.chance(still, a)
            counts = (1 + bias * cells.density) * population.selection.chance(moved, a)
            sums.wide_galaxies[a] += self._wide(parent * (counts - mean))
            sums.wide_galaxies[a, 0] += cells.volume * (parent @ mean) / np.sqrt(4 * np.pi)

    def _flow(self, density: Array, bias: float) -> Array:
        """The layer's mean of (1 + b δ) v_r, less the part that the variance of η makes."""
        cells, grid = self._cells, self._sums.wide_grid
        volume = self._population.volume[self._i]
        velocity = self._wide(cells.velocity / volume)
        twice = grid.analysis(grid.synthesis(density) * grid.synthesis(velocity), self._sums.L_wide)
        weighted = self._wide(cells.density * cells.velocity / volume)
        return velocity + np.float32(bias) * (weighted - twice)

    def _wide(self, values: Array) -> Array:
        """∫ values Y*_ℓm dV over the cells."""
        cells, grid, ell = self._cells, self._sums.wide_grid, np.arange(self._sums.L_wide + 1)
        area = 4 * np.pi / grid.size
        binned = np.bincount(self._pixels, values, grid.size) * (cells.volume / area)
        # The values are spread over cubes, and binning has spread them over pixels instead.
        window = np.exp(ell**2 * (area - (cells.side / self._population.chi[self._i]) ** 2) / 24)
        # The lattice's own pattern starts at k = 2π / side. A sharp cut would break up the windows.
        window *= fade(ell * cells.side / self._population.chi[self._i], np.pi, 1.6 * np.pi)
        return filtered(grid.analysis(binned.astype(np.float32), ell[-1]), window)
