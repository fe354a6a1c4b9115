"""Bands in wavenumber: a few dozen numbers that hold what thousands of angular spectra do.

With C_b the model's spectra when the linear power is zero outside band b of k, and C̃ the measured
pseudo-spectra, g x v is compressed to

    q_b = Σ_L ν_L tr[(C^gg)⁻¹ C_b^gv (C^vv)⁻¹ C̃^vg]

and likewise g x g and v x v. Each q is a fixed sum of angular spectra, so the theory predicts it
exactly. The model in the weights only decides how little information is lost.

The C_b are called the bands' templates. They are not the `templates` of a `CutSky`, which are maps
of contaminants.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from recco_like import cache, log
from recco_like.data.compression import K_SPECTRA, Compression, KSpectrum
from recco_like.errors import InputError
from recco_like.io.band_powers import WavenumberBands
from recco_like.measure.band_model import MapTheory, MaskedMaps
from recco_like.measure.pseudo_spectra import GALAXY, VELOCITY, PseudoSpectra, Thinning
from recco_like.measure.wavenumber_covariance import covariance_of_means, gaussian_covariance
from recco_like.measure.wavenumber_weights import (
    angular_shapes,
    band_templates,
    optimal_compression,
)
from recco_like.numerics import Array, outer_products
from recco_like.theory.covariance.galaxies import GalaxyClustering
from recco_like.theory.covariance.pipeline import MAX_L
from recco_like.theory.covariance.velocity import VelocityPower
from recco_like.theory.estimator.fiducial import Fiducial

#: The default of k_max in 1/Mpc, if the maps resolve it. The model fails simulations above it.
K_MAX = 0.055

# A band in k is this share of its k wide,
_WIDTH_OVER_K = 0.35

# but no wider than this, in 1/Mpc.
_WIDEST = 0.01

# Shells above this multipole have so many modes that these few random fields sample them.
_THINNING = Thinning(from_L=30, probes=32)

# The bands are degenerate if their correlation matrix has an eigenvalue under this.
_DEGENERATE = 1e-5

# The code that the cached geometry of a mask depends on.
_CODE = ("measure/pseudo_spectra.py", "sky/cut_sky.py", "sky/harmonics.py")


class _Depth(NamedTuple):
    """The survey along the line of sight, in Mpc."""

    near: float
    far: float
    step: float  #: from one bin to the next
    n_bins: int


class WavenumberEstimator:
    """P_gv(k), its even part, P_vv(k), P_gg(k) and its quadrupole, in Mpc³ with the noise in.

    Args:
        masked: The maps.
        spectra: The kinds of pair to measure, from `PAIR_KINDS`.
        L_min: The lowest multipole that is summed.
        L_max: The highest; None for all that reach below k_max.
        k_max: In 1/Mpc; None for `K_MAX`, or as much as the maps resolve.
        drop_angular: The edges of the ranges of redshift whose angular modes get no weight.
    """

    def __init__(
        self,
        masked: MaskedMaps,
        spectra: Collection[str],
        L_min: int,
        L_max: int | None,
        k_max: float | None,
        drop_angular: Sequence[float] | None,
    ) -> None:
        if masked.model.experiment.field != "radial":
            raise InputError(f"{masked.name}: --k-max is for the radial velocity; use bands in L")
        self._masked = masked
        self._kinds = [kind for kind, pair_kind in K_SPECTRA.items() if pair_kind in spectra]
        fiducial = masked.model.engine.fiducial
        depth = _depth(fiducial, masked.name)
        k_max = _resolved_k_max(masked, depth, k_max)
        self._dropped = np.zeros((0, 0))
        if drop_angular is not None:
            self._dropped = angular_shapes(fiducial, drop_angular)

        # The last band in k, and the last in L, only take up what lies beyond the others.
        self._k_edges = _k_edges(masked, depth, L_min, k_max)
        self._L_edges = _L_edges(masked, depth, L_min, L_max, k_max)
        reported = np.arange(self._L_edges.size - 1) < self._L_edges.size - 2
        sky = masked.velocity_sky
        self._pseudo = PseudoSpectra(
            (sky, sky), masked.noise_levels, self._L_edges, reported, undecoupled=_THINNING
        )

    @property
    def multipoles(self) -> Array:
        """Those that are summed."""
        return np.arange(self._L_edges[0], self._L_edges[-2])

    def measure(self, theory: MapTheory) -> WavenumberBands:
        """The maps' band powers, without a covariance. The `theory` fixes their weights."""
        masked = self._masked
        windows, self._traces = self._geometry(theory)
        without_weights = Compression(
            self._L_edges[:-1], windows, rounded={}, scales={}, dropped=self._dropped
        )
        self._mixing = without_weights.mixing(
            theory.pipeline.multipole_basis, theory.pipeline.columns
        )
        templates = band_templates(theory.with_signal, self._kinds, self._k_edges, windows[0])
        compression = optimal_compression(
            without_weights,
            masked.index,
            templates,
            total=self._through_mask(theory.terms),
            unwanted=self._through_mask(theory.unwanted),
        )

        edges = self._k_edges[:-1]
        # The mean k of the modes in a spherical shell.
        k = 3 / 4 * np.diff(edges**4) / np.diff(edges**3)
        z, compression = self._normalised(compression, templates, k)
        log.inform(
            f"{masked.name}: {k.size} bands to k = {edges[-1]:.3g}/Mpc, from L = "
            f"{self.multipoles[0]} to {self.multipoles[-1]}, with "
            f"{masked.velocity_sky.f_sky:.1%} of the sky's modes"
        )
        n_spectra = len(compression.rounded)
        self._bands = WavenumberBands(
            values=np.zeros(n_spectra * k.size),
            covariance=None,
            index=masked.index,
            record=masked.origin.record,
            arrays=masked.origin.arrays,
            spectra=[spectrum for spectrum in compression.rounded for _ in k],
            bands=np.tile(np.arange(k.size), n_spectra),
            k=np.tile([k, edges[:-1], edges[1:]], n_spectra),
            z=z,
            compression=compression,
        )
        # For the radial velocity, the mask acts on both kinds of map alike.
        pseudo = self._pseudo.measure(masked.maps.maps, np.full(len(masked.maps.maps), VELOCITY))
        return replace(self._bands, values=self._bands.compress(pseudo))

    def covariance(self, theory: MapTheory) -> Array:
        """(row, row) of the bands that `measure` made, for maps with this model's spectra."""
        masked = self._masked
        compression = self._bands.compression
        matrices = self._pseudo.fields(theory.smooth, theory.noises)
        covariance = gaussian_covariance(compression, masked.index, matrices, self._traces)
        is_catalogue = masked.maps.record.rows is not None
        if masked.has_galaxies and is_catalogue:
            covariance += covariance_of_means(
                compression,
                masked.index,
                spectra=theory.smooth + theory.white,
                pseudo=self._through_mask(theory.terms),
                sky=masked.velocity_sky,
            )
        if self._dropped.size:
            correlation = covariance / outer_products(np.sqrt(np.diag(covariance)))
            if np.linalg.eigvalsh(correlation)[0] < _DEGENERATE:
                raise InputError(
                    "--drop-angular leaves too few radial modes to tell the bands apart; give "
                    "fewer ranges of redshift, or reconstruct with more bins"
                )
        return covariance

    def predict(self, theory: MapTheory) -> tuple[Array, Array]:
        """(row,) the model, and its part that is neither velocity nor clustering."""
        total = self._bands.compress(self._through_mask(theory.terms))
        noise = self._bands.compress(self._through_mask(theory.unwanted))
        return total, noise

    def _through_mask(self, terms: Array) -> Array:
        """(B, map, map) the pseudo-spectra, from the theory's matrices (t, map, map)."""
        return np.tensordot(self._mixing, terms, 1)

    def _geometry(self, theory: MapTheory) -> tuple[Array, Array]:
        """`Compression.windows` and `PseudoSpectra.traces`. Both are slow, so they are cached."""
        pseudo = self._pseudo
        sky = self._masked.velocity_sky
        levels = self._masked.noise_levels
        uneven = pseudo.uneven_noises(theory.noises)

        def compute() -> dict[str, Array]:
            windows = [pseudo.windows(VELOCITY, VELOCITY)]
            for kind in (VELOCITY, GALAXY):
                if levels[kind] is None:
                    windows.append(windows[0])
                else:
                    windows.append(pseudo.windows(kind, kind, noise=True))
            return {"windows": np.array(windows), "traces": pseudo.traces(uneven)}

        maps = (sky.weights, sky.templates, *levels)
        settings = (self._L_edges, uneven, tuple(_THINNING), sky.band_limit, sky.L_top)
        stored = cache.stored("mask", (maps, *settings, cache.code(*_CODE)), compute)
        return stored["windows"], stored["traces"]

    def _normalised(
        self, compression: Compression, templates: dict[KSpectrum, Array], k: Array
    ) -> tuple[float, Compression]:
        """The redshift of `_quoted_spectra`, and weights scaled to give those spectra."""
        masked = self._masked
        at_fiducial = MapTheory(masked, {})
        names = [VelocityPower.name]
        if masked.has_galaxies:
            names.append(GalaxyClustering.name)
        signal = at_fiducial.pipeline.terms(at_fiducial.prepared, at_fiducial.values, names)
        responses = compression(self._through_mask(signal), masked.index)
        z, quoted = _quoted_spectra(
            masked.model.engine.fiducial, k, at_fiducial.battaglia(self.multipoles)
        )
        scales = {}
        for spectrum, weights in compression.weights.items():
            response = responses[spectrum]
            if spectrum.kind != spectrum.pair_kind:
                # The model's signal may vanish in the even part and the quadrupole.
                response = np.tensordot(weights, templates[spectrum].sum(axis=0), 3)
            factors = quoted[spectrum.kind] / response
            scales[spectrum] = compression.scales[spectrum] * factors[:, None]
        return z, replace(compression, scales=scales)


def _depth(fiducial: Fiducial, name: str) -> _Depth:
    centres = np.sort(fiducial.cosmology.chi(fiducial.survey.mean_redshifts))
    if centres.size < 2:
        raise InputError(f"{name}: --k-max needs several galaxy samples along the line of sight")
    step = np.median(np.diff(centres))
    near = max(centres[0] - step / 2, centres[0] / 2)
    return _Depth(near=near, far=centres[-1] + step / 2, step=step, n_bins=centres.size)


def _highest_L(masked: MaskedMaps) -> int:
    """Near the maps' band limit, the mask would mix in multipoles that they lack."""
    sky = masked.velocity_sky
    return min(int(0.9 * sky.L_top), MAX_L, 2 * sky.nside)


def _L_resolution(masked: MaskedMaps) -> int:
    """The range of multipoles that the footprint mixes."""
    return round(0.7 / np.sqrt(masked.velocity_sky.f_sky))


def _resolved_k_max(masked: MaskedMaps, depth: _Depth, chosen: float | None) -> float:
    """The default, or else the user's choice if the bins and the pixels resolve it."""
    radial = np.pi / depth.step
    angular = _highest_L(masked) / depth.near
    if chosen is None:
        return min(K_MAX, radial, angular)
    if not 0 < chosen < np.inf:
        raise InputError(f"--k-max must be a positive number, in 1/Mpc, not {chosen}")
    if chosen > radial:
        raise InputError(
            f"{masked.name}: bins {depth.step:.0f} Mpc apart resolve k up to {radial:.3g}/Mpc; "
            f"lower --k-max, or reconstruct with n_bins: "
            f"{np.ceil(depth.n_bins * chosen / radial):.0f} or more"
        )
    if chosen > angular:
        raise InputError(
            f"{masked.name}: the maps' band limit of {masked.velocity_sky.L_top} resolves k up to "
            f"{angular:.3g}/Mpc; lower --k-max, or reconstruct with a higher --nside and ell_max"
        )
    return chosen


def _k_edges(masked: MaskedMaps, depth: _Depth, L_min: int, k_max: float) -> Array:
    """From 0 to k_max, and then infinity. No band is narrower than the survey's volume resolves."""
    radial = np.pi / (depth.far - depth.near)
    angular = (L_min + 2 * _L_resolution(masked)) / depth.far
    edges = [0.0]
    while True:
        width = max(radial, angular, min(_WIDTH_OVER_K * edges[-1], _WIDEST))
        if edges[-1] + 1.5 * width >= k_max:
            return np.array([*edges, k_max, np.inf])
        edges.append(edges[-1] + width)


def _L_edges(
    masked: MaskedMaps, depth: _Depth, L_min: int, L_max: int | None, k_max: float
) -> Array:
    """Of the narrow bands B that are summed, and of one more for what leaks in from beyond."""
    resolution = _L_resolution(masked)
    needed = round(k_max * depth.far) + resolution
    end = min(_highest_L(masked), needed, L_max or MAX_L) + 1
    if end <= L_min:
        raise InputError(f"{masked.name}: no multipole from --L-min on has k below {k_max:.3g}/Mpc")
    # With very many maps, wider bands keep the file small.
    width_over_L = max(1, len(masked.index) / 128) / 8
    edges = [L_min]
    while True:
        width = max(1, resolution, width_over_L * min(edges[-1], 4 * _WIDEST * depth.near))
        if edges[-1] + 1.5 * width >= end:
            break
        edges.append(edges[-1] + round(width))
    beyond = min(end + 8 * max(resolution, 1), masked.velocity_sky.L_top + 1)
    return np.array([*edges, end, beyond])


def _quoted_spectra(fiducial: Fiducial, k: Array, b_v: float) -> tuple[float, dict[str, Array]]:
    """The galaxies' mean redshift, and there the spectra that the fiducial signal is quoted as:

        P_gg = b² P,    P_gv = b b_v (f a H / k) P,    P_vv = (b_v f a H / k)² P

    By the continuity equation a mode's velocity is f a H / k times its density. b_v is
    `b_v_battaglia`. The templates of the even part and of the quadrupole stand for b b_v P and P.
    """
    sky = fiducial.sky
    cosmology = fiducial.cosmology
    window = np.average(sky.samples.windows, axis=0, weights=1 / sky.samples.shot_noise)
    z = np.array([window @ fiducial.grid.z])
    bias = window @ sky.fields.limber.linear_bias(sky.galaxies.source)[0]
    power = cosmology.power(k, z)[0]
    flow = b_v * cosmology.growth_rate(k, z)[0] * cosmology.hubble(z) / (1 + z) / k
    spectra = {
        "gg": bias**2 * power,
        "gv": bias * flow * power,
        "vv": flow**2 * power,
        "gv_even": bias * b_v * power,
        "gg_quadrupole": power,
    }
    return float(z[0]), spectra
