"""What a halo of each mass carries in each layer of a halo sky.

The mass function, the profiles and the HOD are the model's, from `HaloContents`. Nothing here uses
its projections or its spectra.
"""

import numpy as np

from recco_like.errors import InputError
from recco_like.numerics import Array, spline_matrix
from recco_like.simulation.box import unresolved_velocity_variance
from recco_like.simulation.selection import Selection
from recco_like.theory.halos.halo_fields import halo_field
from recco_like.theory.halos.mass_function import halo_population, mass_grid
from recco_like.theory.spectra.fields import SkyFields, tsz_spectrum
from recco_like.theory.spectra.halo_model import HaloContents

#: Haloes above this M200m, in solar masses, are drawn one by one. The others are called light.
RESOLVED_MASS = 3e13

# Profiles are tabulated at this step in ln ℓ, which follows the weights of the ILC.
_ELL_STEP = 0.1

# A survey may have at most this many times the galaxies that its HOD makes.
_MOST_COMPLETENESS = 1.5


class Population:
    """Tables over (layer, mass, ℓ node).

    A halo at distance χ has the angular profile T_ℓ = A(k) / χ², at k = (ℓ + 1/2) / χ, since a
    small object's projection is a slice through its Fourier transform:

        kSZ   A = -σ_T a n_e (M / ρ_m) u_e(k),  for unit v_r
        tSZ   A = Σ_ν w_ν(ℓ) g(ν) A_y(k)
        CIB   A = Σ_ν w_ν(ℓ) [central + satellites u_NFW(k)]

    The galaxies of light haloes are field galaxies. A `share` of those and of the satellites are
    points, and the others are a smooth density with Gaussian noise. The light haloes' temperature
    follows that noise and those points, with the profile r that gives their one-halo term:

        r = Σ_light n N_ℓ T_ℓ / (power of the noise + number of the points)

    That is the regression of the temperature on the galaxies: their cross power over the galaxies'
    own. What it leaves of the temperature's power is in `remaining_power`.

    Args:
        fields: The model's sky at the true parameters.
        edges: (layer + 1,) the distances between the layers, in Mpc.
        ends: Only the layers between these two distances are drawn.
        selection: How galaxies join the samples.
        mixing: (ℓ, map, channel) the weights w.
        share: Of the galaxies that are points.
        k_max: The box holds wavenumbers below this, in 1/Mpc.
    """

    def __init__(
        self,
        fields: SkyFields,
        *,
        edges: Array,
        ends: tuple[float, float],
        selection: Selection,
        mixing: Array,
        share: float,
        k_max: float,
    ) -> None:
        experiment = fields.experiment
        cosmology = fields.cone.cosmology
        self._fields = fields
        self.selection = selection
        self.share = share
        self.k_max = k_max

        self.volume = np.diff(edges**3) / 3  #: (layer,) Mpc³ per sr
        self.chi = np.diff(edges**4) / 4 / self.volume  #: (layer,) the mean distance, in Mpc
        self._in_box = (self.chi > ends[0]) & (self.chi < ends[1])
        self.drawn = np.flatnonzero(self._in_box)  #: the numbers of the layers in the box
        z = cosmology.redshift(self.chi)
        #: (layer,) the rms of the part of v_r that each halo draws for itself
        self.dispersion = np.sqrt(unresolved_velocity_variance(cosmology, z, k_max))

        self.halos = halo_population(cosmology, z, mass_grid(), experiment.cluster_mass_cut)
        is_resolved = self.halos.mass > RESOLVED_MASS
        self.resolved = np.flatnonzero(is_resolved)  #: the steps in mass that are drawn
        self._light_number = np.where(is_resolved, 0, self.halos.number)
        self._heavy_number = np.where(is_resolved, self.halos.number, 0)

        top = experiment.ell_max + 0.5
        self._ell = np.geomspace(1.5, top, int(np.log(top) / _ELL_STEP)) - 0.5
        every_ell = np.maximum(np.arange(experiment.ell_max + 1), 1)
        #: (ℓ, ℓ node)
        self.to_ell = spline_matrix(np.log(self._ell + 0.5), np.log(every_ell + 0.5))
        self._k = (self._ell + 0.5) / self.chi[:, None]
        model = fields.halo_model
        self._contents = HaloContents(model.gas, model.survey, self.halos, self._k)
        self._nfw = self._contents.nfw

        all_galaxies, in_samples = selection.numbers(cosmology.redshift(edges))
        #: (sample, layer) the mean P(sample)
        self.chance = in_samples / np.maximum(all_galaxies, 1e-300)
        self._density = all_galaxies / self.volume
        distances = np.arange(1.1 * ends[1] + 200)
        self._redshift_each_mpc = cosmology.redshift(distances).astype(np.float32)
        in_shells = selection.numbers(self._redshift_each_mpc)[0]
        self._density_each_mpc = in_shells * 3 / np.diff(distances**3)
        self._occupy_haloes()
        self._sum_field_galaxies()

        self.profiles: dict[str, Array] = {}  #: (map, layer, mass, ℓ node) T_ℓ of each component
        self._diffuse: dict[str, Array] = {}  # (map, layer, ℓ node) Σ_light n b T_ℓ
        self._regression: dict[str, Array] = {}  # (map, layer, ℓ node) r
        n_maps = mixing.shape[1]
        self._dust_noise = np.zeros((n_maps, n_maps, *self._k.shape))
        self._add_gas()
        if experiment.noise_curve is None:
            self._add_foregrounds(mixing[self._ell.round().astype(int)])

    def redshift(self, distance: Array, velocity: Array | float) -> Array:
        """z of sources at these distances in Mpc, with any Doppler shift of v_r."""
        table = self._redshift_each_mpc
        whole = distance.astype(np.int32)
        z = table[whole] + (distance - whole) * np.diff(table)[whole]
        if self._fields.experiment.redshift_space:
            z = z + (1 + z) * velocity
        return z.astype(np.float32)

    def tilt(self, layer: int, distance: Array) -> Array:
        """The density of the galaxies at these distances, over the layer's mean."""
        relative = (self._density_each_mpc / self._density[layer]).astype(np.float32)
        return relative[distance.astype(int)]

    def kind(self, layer: int, step: int) -> int:
        """The row of a resolved step in mass; the step after the last is for field galaxies."""
        return (layer - self.drawn[0]) * (self.resolved.size + 1) + step

    def carried(self, name: str) -> Array:
        """(map, kind, ℓ node) the profiles of one component."""
        of_haloes = self.profiles[name][:, :, self.resolved]
        of_field_galaxies = self._regression[name][:, :, None]
        table = np.concatenate([of_haloes, of_field_galaxies], axis=2)
        return table[:, self.drawn].reshape(len(table), -1, self._ell.size)

    @property
    def satellite_profiles(self) -> Array:
        """(kind, ℓ node) u_NFW. Field galaxies have no satellites, so their row is arbitrary."""
        table = self._nfw[self.drawn][:, np.append(self.resolved, 0)]
        return table.reshape(-1, self._ell.size)

    def unresolved(self, name: str, layer: int) -> tuple[Array, Array]:
        """(map, ℓ) the T_ℓ per Mpc³ that follows δ, besides that of the points; and r."""
        regression = self._regression[name][:, layer]
        of_points = regression * (self._point_density * self.field_bias)[layer]
        diffuse = self._diffuse[name][:, layer] - of_points
        return diffuse @ self.to_ell.T, regression @ self.to_ell.T

    def small_scale_power(self, layer: int) -> Array:
        """(ℓ,) C_ℓ = P(k) / (χ² Δχ) of the layer's mean δ, at the k that the box leaves out."""
        k = (np.arange(len(self.to_ell)) + 0.5) / self.chi[layer]
        power = self.halos.cosmology.power(k, self.halos.z[[layer]])[0]
        return np.where(k > self.k_max, power, 0) / self.volume[layer]

    def remaining_shot_noise(self) -> Array:
        """(ℓ, sample, sample) of the counts per sr: the noise that no layer or halo has drawn.

        It has two parts. Smooth satellites are painted with their mean profile u, which leaves out
        the share 1 - u² of their shot noise. And the noise of the smooth field galaxies goes into
        all samples in proportion, whereas each galaxy really joins only one.
        """
        smooth_volume = np.where(self._in_box, self.volume, 0) * (1 - self.share)
        field = self.chance * smooth_volume * self.field  # (sample, layer)
        satellites = self._heavy_number * self.occupied * self.satellites
        unpainted = _sum_over_mass(satellites, 1 - self._nfw**2)
        scattered = (self.chance * smooth_volume) @ unpainted @ self.to_ell.T
        power = (scattered.T + field.sum(axis=1))[..., None] * np.eye(len(field))
        power -= field @ self.chance.T
        power[0] = 0
        return power

    def remaining_power(self) -> Array:
        """(ℓ, map, map) the temperature's power from other layers, and from light haloes.

            C_ℓ = Σ_layers χ² Δχ [Σ n T_ℓ² + (Σ n b T_ℓ)² P(k)],    times ⟨v_r²⟩ for the kSZ

        These are the one-halo and the two-halo term, less what is drawn. The kSZ has the sign of
        the velocity, so it does not correlate with the tSZ and the CIB, which do with each other.
        """
        total = np.einsum("z,abzl->lab", self.volume, self._dust_noise)
        velocity_variance = self.halos.cosmology.velocity_variance(self.halos.z)
        ksz = self._undrawn_power(["ksz"])
        total += np.einsum("z,abzl->lab", self.volume * velocity_variance, ksz)
        foregrounds = [name for name in self.profiles if name != "ksz"]
        if foregrounds:
            total += np.einsum("z,abzl->lab", self.volume, self._undrawn_power(foregrounds))
        return np.tensordot(self.to_ell, total, 1)

    def _undrawn_power(self, names: list[str]) -> Array:
        """(map, map, layer, ℓ node) the bracket of `remaining_power`, for a sum of components."""
        halos = self.halos
        in_box = self._in_box[:, None]
        profile = np.sum([self.profiles[name] for name in names], axis=0)
        diffuse = np.sum([self._diffuse[name] for name in names], axis=0)
        regression = np.sum([self._regression[name] for name in names], axis=0)

        undrawn_number = np.where(in_box, self._light_number, halos.number)
        one_halo = np.einsum("zm,azml,bzml->abzl", undrawn_number, profile, profile)
        biased = diffuse + _sum_over_mass(self._heavy_number * halos.bias, profile)
        two_halo = biased[:, None] * biased * halos.cosmology.power(self._k, halos.z)
        with_galaxies = (
            regression[:, None] * regression * (self.noise + self._point_density[:, None])
        )
        return np.where(in_box, one_halo - with_galaxies, one_halo + two_halo)

    def _occupy_haloes(self) -> None:
        """Sets the HOD, and the share of its galaxies that makes the survey's density."""
        occupied, all_satellites = self._contents.occupation(self._fields.values)
        self.occupied = occupied  #: (layer, mass) the share of haloes that have a central
        self._all_satellites = all_satellites
        of_hod = np.sum(self.halos.number * occupied * (1 + all_satellites), axis=1)
        #: (layer,) the share of the HOD's galaxies that the survey has
        self.completeness = self._density / of_hod
        #: (layer, mass) the survey's satellites in a halo that has a central
        self.satellites = all_satellites * self.completeness[:, None]

        in_box = np.where(self._in_box, self._density * self.volume, 0)
        mean_completeness = np.average(self.completeness, weights=in_box + 1e-30)
        if mean_completeness > _MOST_COMPLETENESS:
            raise InputError(
                f"haloes: the survey has {mean_completeness:.2g} times as many galaxies as the "
                "HOD; lower galaxy_density or change the HOD"
            )

    def _sum_field_galaxies(self) -> None:
        """Sets the number, the bias and the noise of the galaxies in light haloes."""
        halos = self.halos
        central = self.completeness[:, None, None]
        satellites = self.satellites[..., None] * self._nfw
        # (layer, mass, ℓ node) N_ℓ, the mean profile of a halo's galaxies
        self._galaxy_profile = self.occupied[..., None] * (central + satellites)

        by_mass = self._light_number * self.occupied * (1 + self._all_satellites) + 1e-100
        self.field = by_mass.sum(axis=1) * self.completeness  #: (layer,) field galaxies per Mpc³
        self.field_bias = np.average(halos.bias, axis=1, weights=by_mass)  #: (layer,)
        #: (layer,) the bias of the light haloes' one-halo term
        self.light_bias = np.average(halos.bias, axis=1, weights=by_mass * halos.mass)

        pairs_in_halo = satellites * (2 * central + satellites)
        pairs = _sum_over_mass(self._light_number * self.occupied, pairs_in_halo)
        #: (layer, ℓ node) the power of the smooth field galaxies' noise, in 1/Mpc³
        self.noise = (1 - self.share) * (pairs + self.field[:, None])
        self._point_density = self.share * self.field * self.chance.sum(axis=0)

    def _add_gas(self) -> None:
        fields = self._fields
        halos = self.halos
        u_e = self._contents.gas_profile(fields.values)
        rate = np.interp(self.chi, fields.cone.chi, fields.halo_model.scattering_rate)
        rate *= -np.where(self._in_box, fields.values["b_v"], 1) / self.chi**2
        self._add_component("ksz", (rate[:, None, None] * halos.volume[:, None] * u_e)[None])
        # Matter in no halo of the table is diffuse too, so that the bias of all matter is one.
        missing = 1 - (halos.unmasked_number * halos.bias) @ halos.volume
        self._diffuse["ksz"] += (rate * missing)[:, None]

    def _add_foregrounds(self, mixing: Array) -> None:
        """`mixing` is (ℓ node, map, channel)."""
        foregrounds = self._fields.experiment.foregrounds
        # (map, channel, layer, ℓ node) w / χ²
        weights = mixing.transpose(1, 2, 0)[:, :, None] / self.chi[:, None] ** 2
        if "tsz" in foregrounds:
            self._add_tsz(weights)
        if "cib" in foregrounds:
            self._add_cib(self._fields.values["cib_scale"] * weights)

    def _add_tsz(self, weights: Array) -> None:
        values = self._fields.values
        frequency = self._fields.experiment.bands.frequency
        spectrum = values["pressure_scale"] * tsz_spectrum(frequency)
        factor = np.einsum("c,aczl->azl", spectrum, weights)
        pressure = self._contents.pressure(values).extended[0]
        self._add_component("tsz", factor[:, :, None] * pressure)

    def _add_cib(self, weights: Array) -> None:
        halos = self.halos
        sources = self._contents.dusty_galaxies
        infrared = self._contents.infrared

        # A satellite shines as a central does, in a halo of its subhalo's mass. The field
        # galaxies carry that light for all satellites, as far as they outnumber them.
        centrals = self.occupied * self.completeness[:, None]
        as_centrals = halo_field(halos, np.zeros_like(self._nfw[None]), centrals[None])
        of_satellites = sources.shot_noise_with(as_centrals)
        of_satellites -= np.sum(halos.number * centrals * infrared.point, axis=-1)
        n_satellites = np.sum(halos.number * self.occupied * self.satellites, axis=1)
        of_satellites *= np.minimum(1, self.field / np.maximum(n_satellites, 1e-300))

        in_channels = infrared.extended + infrared.point[..., None]
        self._add_component(
            "cib",
            np.einsum("aczl,czml->azml", weights, in_channels),
            self_pairs=np.einsum("aczl,cz->azl", weights, of_satellites),
        )
        # The centrals' shot noise comes with their haloes, so only the rest is added as noise.
        of_centrals = np.einsum("zm,czm,dzm->cdz", halos.number, infrared.point, infrared.point)
        shot_noise = sources.shot_noise() - of_centrals
        self._dust_noise = np.einsum(
            "aczl,cdz,bdzl->abzl", weights, shot_noise, weights, optimize=True
        )

    def _add_component(self, name: str, profile: Array, self_pairs: Array | float = 0.0) -> None:
        """Sets the tables of one component, from its T_ℓ (map, layer, mass, ℓ node).

        `self_pairs` is its cross power with the galaxies from light that they emit themselves.
        """
        self.profiles[name] = profile
        self._diffuse[name] = _sum_over_mass(self._light_number * self.halos.bias, profile)
        cross_power = _sum_over_mass(self._light_number, self._galaxy_profile * profile)
        galaxy_power = self.noise + self.share * self.field[:, None]
        self._regression[name] = (cross_power + self_pairs) / np.maximum(galaxy_power, 1e-300)


def _sum_over_mass(number: Array, profile: Array) -> Array:
    """(..., layer, ℓ node) from haloes per Mpc³ (layer, mass) and (..., layer, mass, ℓ node)."""
    return np.einsum("zm,...zml->...zl", number, profile)
