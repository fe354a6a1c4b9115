"""What a single halo leaves in the estimators.

An estimator multiplies the temperature by the galaxies, and a halo puts both in one place. So halo
h adds a spike to estimator a, whose integral over the sky is

    w_ah = A_a Σ_ℓ (2ℓ+1)/4π G_aℓ T_hℓ g_ahℓ = Σ_j t_ah(θ_j) / N_a

The second sum runs over its galaxies in the sample, which has N_a per steradian, and t is the
halo's filtered temperature at each of them. docs/model.md derives the moments of w.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from recco_like.numerics import Array, transposed
from recco_like.parameters import Memo, Values
from recco_like.theory.estimator.spike_filters import SpikeFilter, foreground_filter
from recco_like.theory.estimator.weights import Estimator
from recco_like.theory.halos.halo_fields import HaloField, pair_enhancement
from recco_like.theory.halos.mass_function import nfw_mass
from recco_like.theory.spectra import foregrounds
from recco_like.theory.spectra.fields import tsz_spectrum
from recco_like.theory.spectra.halo_model import HaloModel
from recco_like.theory.spectra.sky import Sky

# In solar masses. Lighter haloes hold no galaxy of any survey.
_LIGHTEST_HOST = 3e9

# Lighter haloes hold too few satellites for their places to matter. Heavier ones are "groups".
_LIGHTEST_GROUP = 1e12

# The radii, over R200m, of the shells that are projected into the rings.
_SHELLS = np.append(0, np.geomspace(0.01, 1, 17))


class FilteredTemperature(NamedTuple):
    """The filtered temperature t of each halo, times χ²."""

    central: Array  #: (z, estimator, mass) at the centre
    satellite: Array  #: (z, estimator, mass) the mean over the satellites
    rings: Array  #: (z, estimator, order and ring, group) times the root of the ring's share
    ring_mean: Array  #: (z, estimator, group) the mean over the rings


@dataclass(frozen=True, eq=False)
class Moments:
    """Integrals over the haloes at each redshift node, with t times χ².

    The sums run over a halo's galaxies, each weighted by one over their density. x counts the
    estimators, and within each the sources. The last two arrays are the blocks of x that share a
    sample.
    """

    biased: Array  #: (z, x) ∫ dn b ⟨Σ t⟩
    mean: Array  #: (z, x) ∫ dn ⟨Σ t⟩
    counted: Array  #: (z, HOD of j, x) ∫ dn ⟨Σ t_i⟩ over the pairs i ≠ j
    pairs: Array  #: (z, x, x) ∫ dn ⟨Σ t_i t_j⟩ over them
    single: Array  #: (z, sample, x, x) ∫ dn ⟨Σ t_i t_i⟩, with each satellite at the mean t
    scatter: Array  #: the same of the satellites' scatter about that mean


class HostHaloes:
    """The haloes of one cosmology that can hold galaxies, and where their satellites are.

    Args:
        halo_model: The haloes.
        edges: (ring + 1,) from `ring_edges`, in radians.
    """

    def __init__(self, halo_model: HaloModel, edges: Array) -> None:
        halos = halo_model.halos
        first_host, first_group = np.searchsorted(halos.mass, [_LIGHTEST_HOST, _LIGHTEST_GROUP])
        end = np.flatnonzero(halos.number.any(axis=0))[-1] + 1
        self._masses = slice(first_host, end)
        self._groups = slice(first_group - first_host, None)  # among those masses
        self._number = halos.number[:, self._masses]
        self._bias = halos.bias[:, self._masses]
        self._nfw = halo_model.nfw[:, self._masses]
        self._ln_ell = np.log(halo_model.cone.grid.ell_profiles)
        self._n_samples = halo_model.experiment.n_samples

        groups = slice(first_group, end)
        angular_size = halos.r200m[:, groups] / halos.cosmology.chi(halos.z)[:, None]
        #: (z, ring, group) the share of the satellites that is seen in each ring
        self._in_ring = _shares_in_rings(halos.concentration[:, groups], angular_size, edges)

    def filtered(
        self, weights: SpikeFilter, source: HaloField, shining: bool = False
    ) -> FilteredTemperature:
        """t for one source. If galaxies are `shining`, a central sees its own point source."""
        ell = slice(-weights.centre.shape[-1], None)
        extended = source.extended[:, :, self._masses, ell]
        whole = extended
        if source.point.any():
            whole = extended + source.point[:, :, self._masses, None]

        central = _applied(weights.centre, whole if shining else extended)
        # The mean over satellites on the NFW profile is a convolution with it.
        satellite = _applied(weights.centre, whole * self._nfw[..., ell])
        if weights.slope is not None:
            nfw_slope = np.gradient(self._nfw, self._ln_ell, axis=-1)[..., ell]
            satellite += _applied(weights.slope, whole * nfw_slope)

        rings = _applied(weights.rings, whole[:, :, self._groups])
        n_z, n_estimators, _, _, n_groups = rings.shape
        ring_mean = np.zeros((n_z, n_estimators, n_groups))
        if weights.symmetric:
            ring_mean = np.einsum("zarm,zrm->zam", rings[:, :, 0], self._in_ring)
        rings *= np.sqrt(self._in_ring)[:, None, None]
        rings = rings.reshape(n_z, n_estimators, -1, n_groups)
        return FilteredTemperature(central, satellite, rings, ring_mean)

    def with_own_light(
        self, t: FilteredTemperature, weights: SpikeFilter, light: Array
    ) -> FilteredTemperature:
        """Adds what a satellite itself emits: `light` (HOD, frequency, z, mass)."""
        n_hods, n_frequencies = light.shape[:2]
        of_point_source = weights.centre.sum(axis=-1).reshape(n_hods, -1, n_frequencies)
        added = of_point_source @ np.moveaxis(light[..., self._masses], 2, 0)
        return t._replace(satellite=t.satellite + added.reshape(t.satellite.shape))

    def moments(self, galaxies: HaloField, sources: Sequence[FilteredTemperature]) -> Moments:
        """Averages over a central with the chance N_c, and then Poisson satellites on NFW."""
        t = _interleaved(sources)
        n_z, n_x, n_masses = t.central.shape
        n_hods = len(galaxies.point)
        # From here on, arrays are (z, HOD, x within it, mass), with one HOD or one for each sample.
        by_hod = (n_z, n_hods, -1, n_masses)
        number = self._number[:, None, None]
        centrals = _redshift_first(galaxies.point[..., self._masses])
        satellites = _redshift_first(galaxies.extended[..., self._masses, 0] / self._nfw[..., 0])
        of_central = centrals * t.central.reshape(by_hod)
        of_satellites = satellites * t.satellite.reshape(by_hod)
        total = of_central + of_satellites

        # (z, HOD, HOD, 1, mass). A pair is a satellite with a central or with another satellite.
        paired = number[:, None]
        if galaxies.hosts is not None:
            enhancement = pair_enhancement(galaxies.hosts[..., self._masses])
            paired = paired * np.moveaxis(enhancement, 2, 0)[..., None, :]
        first_members = (of_central + of_satellites / 2)[:, :, None] * paired
        one_order = first_members @ transposed(of_satellites)[:, None]
        one_order = one_order.swapaxes(2, 3).reshape(n_z, n_x, n_x)
        counted = np.vecdot(total[:, None], paired * satellites[:, :, None])
        counted += np.vecdot(of_satellites[:, None], paired * centrals[:, :, None])

        in_groups = (number * satellites)[..., self._groups]
        single = self._within_samples(t.central, number * centrals)
        single += self._within_samples(t.satellite, number * satellites)
        scatter = self._within_samples(t.rings, in_groups)
        scatter -= self._within_samples(t.ring_mean, in_groups)
        return Moments(
            biased=np.vecdot(total, number * self._bias[:, None, None]).reshape(n_z, n_x),
            mean=np.vecdot(total, number).reshape(n_z, n_x),
            counted=counted.reshape(n_z, n_hods, n_x),
            pairs=one_order + transposed(one_order),
            single=single,
            scatter=scatter,
        )

    def _within_samples(self, t: Array, weight: Array) -> Array:
        """(z, sample, x, x) Σ weight t tᵀ, for t (z, x, ..., mass) and weight (z, HOD, 1, mass)."""
        n_z, n_x = t.shape[:2]
        weighted = t.reshape(n_z, weight.shape[1], -1, t.shape[-1]) * weight
        blocks = (n_z, self._n_samples, n_x // self._n_samples, -1)
        return weighted.reshape(blocks) @ transposed(t.reshape(blocks))


class ForegroundSpikes:
    """Each of `foregrounds.sources`, at unit scale, as the estimators of one sky see it."""

    def __init__(self, estimator: Estimator, sky: Sky) -> None:
        experiment = sky.fields.experiment
        grid = sky.fields.cone.grid
        self.sources = foregrounds.sources(experiment)
        # The tSZ has one profile and a known spectrum. Light has a profile for each frequency.
        tsz_in_maps = sky.mixing @ tsz_spectrum(experiment.bands.frequency)
        self._for_tsz = foreground_filter(estimator, grid, tsz_in_maps[..., None])
        self._for_light = foreground_filter(estimator, grid, sky.mixing)

    def moments(self, hosts: HostHaloes, model: HaloModel, values: Values, memo: Memo) -> Moments:
        """Their `Moments`. The `memo` belongs to one cosmology, and keeps what the HOD leaves."""
        galaxies = model.sample_galaxies(values)

        def filtered_tsz(known: Values) -> FilteredTemperature:
            return hosts.filtered(self._for_tsz, model.pressure(known))

        temperatures = [memo.get("filtered tsz", values, model.pressure_reads, filtered_tsz)]
        for source in self.sources[1:]:
            temperatures.append(self._filtered_light(source, hosts, model, galaxies, memo))
        return hosts.moments(galaxies, temperatures)

    def _filtered_light(
        self, source: str, hosts: HostHaloes, model: HaloModel, galaxies: HaloField, memo: Memo
    ) -> FilteredTemperature:
        field = model.radio if source == "radio" else model.infrared
        light = model.light_of_survey(source)

        def filtered(_: Values) -> FilteredTemperature:
            return hosts.filtered(self._for_light, field, shining=light is not None)

        t = memo.get(f"filtered {source}", {}, (), filtered)
        if light is None or galaxies.hosts is None:
            return t
        return hosts.with_own_light(t, self._for_light, light.of_satellites(galaxies.hosts))


def _shares_in_rings(concentration: Array, angular_size: Array, edges: Array) -> Array:
    """(z, ring, group) for NFW haloes whose R200m is seen at the angles (z, group).

    Of a thin shell of radius r, a share √(1 - θ² / r²) is seen outside the angle θ.
    """
    enclosed = nfw_mass(concentration[..., None] * _SHELLS)
    in_shell = np.diff(enclosed) / enclosed[..., -1:]
    radii = angular_size[..., None, None] * (_SHELLS[1:] + _SHELLS[:-1]) / 2
    outside = np.sqrt(np.maximum(1 - (edges[:, None] / radii) ** 2, 0)) @ in_shell[..., None]
    return transposed(np.abs(np.diff(outside[..., 0])))


def _applied(weights: Array, profile: Array) -> Array:
    """(z, ..., mass) from weights (..., component, ℓ) and a profile (component, z, mass, ℓ)."""
    _, n_z, n_masses, _ = profile.shape
    columns = profile.transpose(1, 2, 0, 3).reshape(n_z, n_masses, -1)
    t = weights.reshape(-1, columns.shape[-1]) @ transposed(columns)
    return t.reshape(n_z, *weights.shape[:-2], n_masses)


def _interleaved(sources: Sequence[FilteredTemperature]) -> FilteredTemperature:
    """One temperature whose second axis is x: the estimators, and within each the sources."""
    if len(sources) == 1:
        return sources[0]
    arrays = []
    for of_sources in zip(*sources, strict=True):
        stacked = np.stack(of_sources, axis=2)
        arrays.append(stacked.reshape(len(stacked), -1, *stacked.shape[3:]))
    return FilteredTemperature(*arrays)


def _redshift_first(array: Array) -> Array:
    """(z, HOD, 1, mass) from (HOD, z, mass)."""
    return array.swapaxes(0, 1)[:, :, None]
