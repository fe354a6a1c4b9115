"""A sky of discrete haloes, which can contradict the model.

Three scales make it. A periodic box holds the large-scale density and the velocity. Each spherical
layer of the box has a Gaussian field on the sky for the smaller scales of the two-halo term. Haloes
are a Poisson sample of both, and carry their profiles and their galaxies.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from tqdm import tqdm

from recco_like.constants import MICROKELVIN, Z_TOP
from recco_like.errors import InputError
from recco_like.numerics import Array
from recco_like.simulation.box import Box
from recco_like.simulation.layer import Layer, Sources, Sums
from recco_like.simulation.observing import Observing
from recco_like.simulation.points import Galaxies, correlated_alms, painted
from recco_like.simulation.population import Population
from recco_like.simulation.selection import selection_of
from recco_like.simulation.simulator import Harmonics, SkySimulator
from recco_like.sky.harmonics import resized
from recco_like.sky.points import point_alm
from recco_like.theory.model import Model

# The box leaves out this share of a sample's galaxies at most, at either end in redshift.
_LEFT_OUT = 0.004

# A layer is at most this many Mpc thick, and at most this share of its distance.
_THICKNESS, _RELATIVE_THICKNESS = 130.0, 0.3

# The values of keys that a sky of haloes needs, and the parameters that it does not have.
_NEEDED = {"field": "radial", "linear_bias": None, "weighted_windows": True, "cib_shot_noise": True}
_ABSENT = (
    "fNL",
    "b_g",
    "b_phi_p",
    "magnification_slope",
    "bulk_flow",
    "evolution_bias",
    "own_speed",
)


class HaloSimulator(SkySimulator):
    """Its temperature has the components "ksz", "tsz" and "cib" of the box, and the "rest"."""

    def __init__(
        self, model: Model, nside: int, parameters: Mapping[str, float], **options: Any
    ) -> None:
        for key, needed in _NEEDED.items():
            if (found := getattr(model.experiment, key)) != needed:
                raise InputError(f"haloes: the experiment has {key}: {found}, but needs {needed}")
        for name in parameters:
            if name.startswith(_ABSENT):
                raise InputError(f"haloes: a sky of haloes has no {name}; use a Gaussian one")
        if getattr(model.engine.fiducial.cosmology, "signals", ()):
            raise InputError("haloes: a sky of haloes has no LinearSignal; use a Gaussian one")
        options["catalogue"] = True
        super().__init__(model, nside, parameters, Observing(**options), {"haloes": True})
        fields = self.sky.fields
        cosmology, selection = fields.cone.cosmology, selection_of(fields)
        near, far = cosmology.chi(np.maximum(selection.extent(_LEFT_OUT), 0.01))
        self._box = Box(cosmology, far)
        # The diffuse gas moves with its layer's mean velocity, which thin bins would notice.
        thickness = 0 if model.experiment.survey == "spectroscopic" else _THICKNESS
        ends = cosmology.chi(np.array([0.01, Z_TOP]))
        edges = _layer_edges(near, far, ends, self._box.cell, thickness)
        self._edges = edges[(edges >= near) & (edges <= far)]
        mixing, k_max = self.telescope.mixing, self._box.k_max
        self.population = Population(
            fields, edges, (near, far), selection, mixing, self.share, k_max
        )

    def draw(self, rng: np.random.Generator, progress: bool = False) -> Harmonics:
        """See `SkySimulator`."""
        population, cone = self.population, self.sky.fields.cone
        windows = np.vstack([cone.top_hats, self.kernel]) / cone.dchi
        sums = Sums(
            population, min(self.ell_max, self._box.band_limit(self._edges[-1])), len(windows)
        )
        found = []
        with tqdm(total=population.drawn.size + 1, desc="Box, layers", disable=not progress) as bar:
            cells = self._box.draw(self._edges, rng)
            for i in population.drawn.tolist():
                bar.update()
                layer = Layer(population, i, cells.pop(0), sums, rng)
                layer.add_diffuse()
                layer.add_velocity(cone.chi_edges, windows)
                found.append(layer.sources())
            bar.update()
        sources = Sources.joined([one for one, _ in found])
        points = Galaxies.joined([one for _, one in found])
        del found, layer

        samples = range(len(sums.galaxies))
        with tqdm(
            total=len(samples) + len(sums.light), desc="Profiles", disable=not progress
        ) as bar:
            galaxies = correlated_alms(population.remaining_shot_noise(), rng)
            for a in samples:
                galaxies[a] += sums.galaxies[a] + resized(sums.wide_galaxies[a], self.ell_max)
                galaxies[a] += self._counts(a, sources, points, rng)
                galaxies[a] *= np.sqrt(4 * np.pi) / _monopole(galaxies[a], a)
                galaxies[a][0] = 0
                bar.update()
            temperature = {}
            for name in sums.light:
                temperature[name] = sums.diffuse(name) + self._light(name, sources)
                temperature[name][:, 0] = 0
                bar.update()
        temperature["rest"] = correlated_alms(self._rest_power(), rng)
        velocity, expected = np.split(resized(sums.velocity, self.L_max), 2)
        listed = points.where(np.asarray(points.listed)) if self.share else None
        return Harmonics(temperature, list(galaxies), velocity, expected, listed)

    def _counts(
        self, a: int, sources: Sources, points: Galaxies, rng: np.random.Generator
    ) -> Array:
        """The a_ℓm of the galaxies of one sample: points, and the haloes' other satellites."""
        population, own = self.population, points.angles[points.sample == a]
        alm = point_alm(own, np.ones(len(own)), self.ell_max)
        if self.share < 1:
            hosts = np.flatnonzero(sources.satellites)
            mean = sources.satellites[hosts] * population.selection.chance(sources.z[hosts], a)
            count = rng.poisson((1 - self.share) * mean)
            hosts, count = hosts[count > 0], count[count > 0]
            shapes = population.satellite_profiles, population.to_ell
            alm += painted(*shapes, sources.angles[hosts], sources.kind[hosts], count)
        return alm

    def _light(self, name: str, sources: Sources) -> Array:
        """(map, mode) the a_ℓm of one component's profiles."""
        amplitude = sources.velocity if name == "ksz" else np.ones(sources.kind.size, np.float32)
        tables, to_ell = self.population.carried(name), self.population.to_ell
        return np.array(
            [painted(x, to_ell, sources.angles, sources.kind, amplitude) for x in tables]
        )

    def _rest_power(self) -> Array:
        """(ℓ, map, map) the primary CMB, and all the emission that the box does not draw."""
        ell = np.maximum(np.arange(self.ell_max + 1), 1)
        early = self.sky.fields.experiment.reionisation_ksz * MICROKELVIN**2 * 2 * np.pi
        power = self.population.remaining_power()
        power += (self.sky.primary.lensed + early / (ell * (ell + 1.0)))[:, None, None]
        power[:2] = 0
        return power


def _monopole(counts: Array, sample: int) -> float:
    if not counts[0].real > 0:
        raise InputError(f"haloes: sample {sample} has no galaxies; raise galaxy_density")
    return float(counts[0].real)


def _layer_edges(near: float, far: float, ends: Array, cell: float, inner: float) -> Array:
    """Distances in Mpc between the `ends` of the light cone. They include `near` and `far`,
    between which the layers are `inner` Mpc thick, but no less than two cells."""
    edges = [ends[:1]]
    parts = (ends[0], near, _THICKNESS), (near, far, inner), (far, ends[1], _THICKNESS)
    for low, high, most in parts:
        chi = np.linspace(low, high, 1000)
        thickness = np.maximum(np.minimum(most, _RELATIVE_THICKNESS * chi), 2 * cell)
        count = np.append(0, np.cumsum(np.diff(chi) / thickness[1:]))
        edges.append(
            np.interp(np.linspace(0, count[-1], round(count[-1] + 0.5) + 1)[1:], count, chi)
        )
    return np.unique(np.concatenate(edges))
