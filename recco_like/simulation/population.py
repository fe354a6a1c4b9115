"""What a halo of each mass carries in each layer of a halo sky.

The mass function, the profiles and the HOD are the model's, from `HaloContents`. Nothing here uses
its projections or its spectra.
"""

import numpy as np

from recco_like.errors import InputError
from recco_like.numerics import Array, spline_matrix
from recco_like.simulation.box import unresolved_velocity_variance
from recco_like.simulation.selection import Selection
from recco_like.theory.halos.halo_fields import make_tracer
from recco_like.theory.halos.mass_function import halo_population, mass_grid
from recco_like.theory.spectra.fields import SkyFields, tsz_spectrum
from recco_like.theory.spectra.halo_model import HaloContents

#: Haloes above this M200m, in solar masses, are drawn one by one.
RESOLVED_MASS = 3e13

# Profiles are tabulated at this step in ln ℓ, which follows the weights of the ILC.
_ELL_STEP = 0.1


class Population:
    """Tables over (layer, mass, ℓ node), for layers between the distances `edges` in Mpc.

    A halo at distance χ has the angular profile T_ℓ = A(k) / χ², at k = (ℓ + 1/2) / χ:

        kSZ   A = -σ_T a n_e (M / ρ_m) u_e(k),  for unit v_r
        tSZ   A = Σ_ν w_ν(ℓ) g(ν) A_y(k),       with the weights w of `mixing` (ℓ, map, channel)
        CIB   A = Σ_ν w_ν(ℓ) [central + satellites u_NFW(k)]

    The galaxies of lighter haloes are field galaxies. A `share` of those and of the satellites are
    points, and the others are a smooth density with Gaussian noise. The light haloes' temperature
    follows that noise and those points, with the profile r that gives their one-halo term:

        r = Σ_light n N_ℓ T_ℓ / (power of the noise + number of the points)

    Only layers between the distances `ends` are drawn, in a box that holds k < `k_max`.
    """

    def __init__(
        self,
        fields: SkyFields,
        edges: Array,
        ends: tuple[float, float],
        selection: Selection,
        mixing: Array,
        share: float,
        k_max: float,
    ) -> None:
        experiment, cosmology = fields.experiment, fields.cone.cosmology
        self._fields, self.selection, self.share, self.k_max = fields, selection, share, k_max
        self.volume = np.diff(edges**3) / 3  #: (layer,) Mpc³ per sr
        self.chi = np.diff(edges**4) / 4 / self.volume
        self._in_box = (self.chi > ends[0]) & (self.chi < ends[1])
        self.drawn = np.flatnonzero(self._in_box)
        z = cosmology.redshift(self.chi)
        steps = np.arange(1.1 * ends[1] + 200)  # of 1 Mpc
        self._redshifts = cosmology.redshift(steps).astype(np.float32)
        self.halos = halos = halo_population(cosmology, z, mass_grid(), experiment.cluster_mass_cut)
        self.resolved = np.flatnonzero(halos.mass > RESOLVED_MASS)
        self._light = halos.number * (halos.mass <= RESOLVED_MASS)
        #: (layer,) the rms of the part of v_r that each halo draws for itself
        self.dispersion = np.sqrt(unresolved_velocity_variance(cosmology, z, k_max))

        top = experiment.ell_max + 0.5
        self._ell = np.geomspace(1.5, top, int(np.log(top) / _ELL_STEP)) - 0.5
        every = np.maximum(np.arange(experiment.ell_max + 1), 1)
        self.to_ell = spline_matrix(np.log(self._ell + 0.5), np.log(every + 0.5))  #: (ℓ, ℓ node)
        self._k = (self._ell + 0.5) / self.chi[:, None]
        model = fields.halo_model
        self._contents = HaloContents(model.gas, model.survey, halos, self._k)
        self._nfw = self._contents.nfw

        parent, counts = selection.numbers(cosmology.redshift(edges))
        self.chance = counts / np.maximum(parent, 1e-300)  #: (sample, layer) the mean P(sample)
        self._density = parent / self.volume
        self._occupy(self._density)
        self._densities = selection.numbers(self._redshifts)[0] * 3 / np.diff(steps**3)
        self.profiles: dict[str, Array] = {}  #: (map, layer, mass, ℓ node) T_ℓ of each component
        self._diffuse: dict[str, Array] = {}  # (map, layer, ℓ node) Σ_light n b T_ℓ
        self._own: dict[str, Array] = {}  # (map, layer, ℓ node) r
        self._dust_noise = np.zeros((mixing.shape[1],) * 2 + self._k.shape)
        self._add_gas()
        if experiment.noise_curve is None:
            self._add_foregrounds(mixing[self._ell.round().astype(int)])

    def redshift(self, distance: Array, velocity: Array | float) -> Array:
        """z of sources at these distances in Mpc, with the Doppler shift of v_r."""
        index = distance.astype(np.int32)
        z = self._redshifts[index] + (distance - index) * np.diff(self._redshifts)[index]
        return (z + (1 + z) * velocity * self._fields.experiment.redshift_space).astype(np.float32)

    def tilt(self, layer: int, distance: Array) -> Array:
        """The density of the galaxies at these distances, over the layer's mean."""
        return (self._densities / self._density[layer]).astype(np.float32)[distance.astype(int)]

    def kind(self, layer: int, step: int) -> int:
        """The row of a resolved step in mass; the step after the last is for field galaxies."""
        return (layer - self.drawn[0]) * (self.resolved.size + 1) + step

    def carried(self, name: str) -> Array:
        """(map, kind, ℓ node) the profiles of one component."""
        table = np.concatenate(
            [self.profiles[name][:, :, self.resolved], self._own[name][:, :, None]], 2
        )
        return table[:, self.drawn].reshape(len(table), -1, self._ell.size)

    @property
    def satellite_profiles(self) -> Array:
        """(kind, ℓ node) u_NFW."""
        table = self._nfw[self.drawn][:, np.append(self.resolved, 0)]
        return table.reshape(-1, self._ell.size)

    def unresolved(self, name: str, layer: int) -> tuple[Array, Array]:
        """(map, ℓ) the T_ℓ per Mpc³ that follows δ, besides that of the points; and r."""
        own = self._own[name][:, layer]
        diffuse = self._diffuse[name][:, layer] - own * (self._points * self.field_bias)[layer]
        return diffuse @ self.to_ell.T, own @ self.to_ell.T

    def small_scale_power(self, layer: int) -> Array:
        """(ℓ,) C_ℓ = P(k) / (χ² Δχ) of the layer's mean δ, at the k that the box leaves out."""
        k = (np.arange(len(self.to_ell)) + 0.5) / self.chi[layer]
        power = self.halos.cosmology.power(k, self.halos.z[[layer]])[0]
        return power * (k > self.k_max) / self.volume[layer]

    def remaining_shot_noise(self) -> Array:
        """(ℓ, sample, sample) of the counts per sr: the noise that no layer or halo has drawn."""
        number = self._in_box * self.volume * (1 - self.share)
        field = self.chance * number * self.field
        satellites = (self.halos.number - self._light) * self.hosts * self.satellites
        scattered = (self.chance * number) @ _summed(satellites, 1 - self._nfw**2) @ self.to_ell.T
        power = (scattered.T + field.sum(axis=1))[..., None] * np.eye(len(field))
        power -= field @ self.chance.T
        power[0] = 0
        return power

    def remaining_power(self) -> Array:
        """(ℓ, map, map) the temperature's power from other layers, and from light haloes.

        C_ℓ = Σ_layers χ² Δχ [Σ n T_ℓ² + (Σ n b T_ℓ)² P(k)],    times ⟨v_r²⟩ for the kSZ
        """
        halos, inside = self.halos, self._in_box[:, None]
        linear, heavy = halos.cosmology.power(self._k, halos.z), halos.number - self._light
        total = np.einsum("z,abzl->lab", self.volume, self._dust_noise)
        groups = (["ksz"], halos.cosmology.velocity_variance(halos.z)), (["tsz", "cib"], 1)
        for group, factor in groups:
            if names := [name for name in group if name in self.profiles]:
                profile, diffuse, own = (
                    np.sum([table[name] for name in names], axis=0)
                    for table in (self.profiles, self._diffuse, self._own)
                )
                biased = diffuse + _summed(heavy * halos.bias, profile)
                power = np.einsum(
                    "zm,azml,bzml->abzl", self._light + heavy * ~inside, profile, profile
                )
                power += biased[:, None] * biased * linear * ~inside
                power -= own[:, None] * own * (self.noise + self._points[:, None]) * inside
                total += np.einsum("z,abzl->lab", self.volume * factor, power)
        return np.tensordot(self.to_ell, total, 1)

    def _occupy(self, density: Array) -> None:
        """Sets the HOD, and the share of its galaxies that makes `density` (layer,) per Mpc³."""
        halos = self.halos
        #: (layer, mass) the share of haloes that have a central
        self.hosts, satellites = self._contents.occupation(self._fields.values)
        #: (layer,) the share of those galaxies that the survey has
        self.completeness = density / np.sum(halos.number * self.hosts * (1 + satellites), axis=1)
        excess = np.average(self.completeness, weights=density * self.volume * self._in_box + 1e-30)
        if excess > 1.5:
            raise InputError(
                f"haloes: the survey has {excess:.2g} times as many galaxies as the HOD; lower "
                "galaxy_density or change the HOD"
            )
        self.satellites = satellites * self.completeness[:, None]  #: (layer, mass) in a host
        spread = self.satellites[..., None] * self._nfw
        self._galaxies = self.hosts[..., None] * (self.completeness[:, None, None] + spread)
        field = self._light * self.hosts * (1 + satellites) + 1e-100
        self.field = field.sum(axis=1) * self.completeness  #: (layer,) field galaxies per Mpc³
        self.field_bias = np.average(halos.bias, axis=1, weights=field)
        #: (layer,) the bias of the light haloes' one-halo term
        self.light_bias = np.average(halos.bias, axis=1, weights=field * halos.mass)
        pairs = spread * (2 * self.completeness[:, None, None] + spread)
        pairs = _summed(self._light * self.hosts, pairs)
        #: (layer, ℓ node) the power of the smooth field galaxies' noise, in 1/Mpc³
        self.noise = (1 - self.share) * (pairs + self.field[:, None])
        self._points = self.share * self.field * self.chance.sum(axis=0)

    def _add_gas(self) -> None:
        fields, halos = self._fields, self.halos
        u = self._contents.gas_profile(fields.values)
        rate = np.interp(self.chi, fields.cone.chi, fields.halo_model.scattering_rate)
        rate *= -np.where(self._in_box, fields.values["b_v"], 1) / self.chi**2
        self._add("ksz", (rate[:, None, None] * halos.volume[:, None] * u)[None])
        # Matter in no halo of the table is diffuse too, so that the bias of all matter is one.
        missing = 1 - (halos.unmasked_number * halos.bias) @ halos.volume
        self._diffuse["ksz"] += (rate * missing)[:, None]

    def _add_foregrounds(self, mixing: Array) -> None:
        experiment, values, halos = self._fields.experiment, self._fields.values, self.halos
        frequency = experiment.bands.frequency
        weights = mixing.transpose(1, 2, 0)[:, :, None] / self.chi[:, None] ** 2  # map, ν, layer, ℓ
        if "tsz" in experiment.foregrounds:
            factor = np.einsum(
                "c,aczl->azl", values["pressure_scale"] * tsz_spectrum(frequency), weights
            )
            self._add("tsz", factor[:, :, None] * self._contents.pressure(values).extended[0])
        if "cib" in experiment.foregrounds:
            weights = values["cib_scale"] * weights
            sources, light = self._contents.dusty_galaxies, self._contents.infrared
            # A satellite shines as a central does, in a halo of its subhalo's mass. The field
            # galaxies carry that light for all satellites, as far as they outnumber them.
            centrals = self.hosts * self.completeness[:, None]
            shared = sources.shot_noise_with(
                make_tracer(halos, 0 * self._nfw[None], centrals[None])
            )
            shared -= np.sum(halos.number * centrals * light.point, axis=-1)
            satellites = np.sum(halos.number * self.hosts * self.satellites, axis=1)
            shared *= np.minimum(1, self.field / np.maximum(satellites, 1e-300))
            profile = np.einsum("aczl,czml->azml", weights, light.extended + light.point[..., None])
            self._add("cib", profile, np.einsum("aczl,cz->azl", weights, shared))
            shot = sources.shot_noise() - np.einsum(
                "zm,czm,dzm->cdz", halos.number, light.point, light.point
            )
            self._dust_noise = np.einsum(
                "aczl,cdz,bdzl->abzl", weights, shot, weights, optimize=True
            )

    def _add(self, name: str, profile: Array, shared: Array | float = 0.0) -> None:
        self.profiles[name] = profile
        self._diffuse[name] = _summed(self._light * self.halos.bias, profile)
        power = self.noise + self.share * self.field[:, None]
        own = _summed(self._light, self._galaxies * profile) + shared
        self._own[name] = own / np.maximum(power, 1e-300)


def _summed(number: Array, profile: Array) -> Array:
    return np.einsum("zm,...zml->...zl", number, profile)
