"""The foregrounds of the cheap model, scaled from their exact levels at one point.

Those levels take hundreds of integrals over the haloes at each redshift. But another cosmology
moves them all nearly alike, so three integrals with one mean filter tell by how much.
"""

from dataclasses import dataclass

import numpy as np

from recco_like.numerics import Array
from recco_like.parameters import Values
from recco_like.theory.covariance.galaxies import PieceSpectra
from recco_like.theory.covariance.non_gaussian import SpikeLevels
from recco_like.theory.covariance.products import Amplitudes, Factor, Product
from recco_like.theory.estimator.fiducial import Fiducial
from recco_like.theory.halos.halo_fields import HaloField
from recco_like.theory.spectra import foregrounds
from recco_like.theory.spectra.fields import SkyFields
from recco_like.theory.spectra.halo_model import HaloModel

#: Two samples that overlap by less than this share, at the anchor, keep their shot noise.
_LEAST_OVERLAP = 1e-3


@dataclass(frozen=True, eq=False)
class SketchedForegrounds:
    """The foregrounds at one middle stage, before their amplitudes."""

    sources: Factor
    samples: Array  #: (estimator,) the galaxy map that each is made from
    #: (source, estimator) a foreground's map over the b δ of the estimator's own galaxies. In a
    #: thin bin both follow the same density.
    relative_bias: Array
    auto_noise: Array  #: (source, source, estimator, estimator)
    cross_noise: Array  #: (source, sample, estimator)

    def clustering(self, amplitudes: Amplitudes) -> Array:
        """(estimator,) the sum of the sources' `relative_bias`."""
        return np.sum(amplitudes(self.sources) * self.relative_bias, axis=0)

    def shot_noise(self, amplitudes: Amplitudes) -> tuple[Array, Array]:
        """That of the estimators, and that (sample, estimator) with the galaxies."""
        scales = amplitudes(self.sources)
        auto = np.einsum("sa,stab,tb->ab", scales, self.auto_noise, scales)
        return auto, np.einsum("sab,sb->ab", self.cross_noise, scales)

    def products(self, counts: PieceSpectra, galaxies: Factor, velocities: Factor) -> list[Product]:
        """The foregrounds with themselves, with the velocity and with the galaxies."""
        on_rows = self.relative_bias[:, None, None, :, None]
        on_columns = self.relative_bias[None, :, None, None, :]
        # (piece, node, sample, estimator) each piece with the b δ of each estimator's galaxies
        with_density = counts.auto[:, :, :, 0, self.samples].swapaxes(0, 1)
        auto = on_rows * with_density[0][:, self.samples] * on_columns + self.auto_noise[:, :, None]
        with_velocity = on_rows * counts.with_velocity[:, 0, self.samples]
        with_counts = with_density[:, None] * on_columns
        with_counts[1] += self.cross_noise[:, None]  # The second piece's amplitude is one.
        return [
            Product(auto, self.sources, self.sources),
            Product(with_velocity, self.sources, velocities),
            Product(with_counts, galaxies, self.sources),
        ]


class ForegroundSketch:
    """Called with the fields of the cheap model, it gives their `SketchedForegrounds`.

    Args:
        fiducial: The frozen estimator.
        sources: The velocity maps, with each foreground's amplitude in them.
        levels: The full model's, at the anchor.
        anchor: The cheap model's fields there.
    """

    def __init__(
        self, fiducial: Fiducial, sources: Factor, levels: SpikeLevels, anchor: SkyFields
    ) -> None:
        grid = anchor.cone.grid
        self._grid = fiducial.grid
        self._sources = sources
        self._levels = levels
        self._samples = fiducial.experiment.index.samples
        weights = fiducial.estimator.response_weights
        mean_weight = np.mean(weights / weights.sum(axis=0), axis=1)
        self._filter = mean_weight @ grid.nodes_to_ell @ grid.profiles_to_nodes
        self._nodes_to_estimators = anchor.samples.windows[self._samples] @ grid.nodes_to_cells
        self._anchor_integrals = self._integrals(anchor)
        self._anchor_overlap = self._overlap(anchor)

    def __call__(self, fields: SkyFields) -> SketchedForegrounds:
        levels = self._levels
        samples = self._samples
        mean_gain, bias_gain, power_gain = self._integrals(fields) / self._anchor_integrals
        rms_gain = np.sqrt(power_gain)

        # Redshift errors part the galaxies of a halo, which moves their pairs to other bins.
        old_overlap = self._anchor_overlap
        resolved = old_overlap > _LEAST_OVERLAP * np.diag(old_overlap)
        parting = np.ones(old_overlap.shape)
        np.divide(self._overlap(fields), old_overlap, out=parting, where=resolved & resolved.T)
        auto_noise = levels.auto_single + levels.auto_pairs * parting[samples][:, samples]
        cross_noise = levels.cross_single + levels.cross_pairs * parting[:, samples]

        windows = fields.samples.density_windows
        galaxy_bias = windows @ fields.limber.linear_bias(fields.galaxies(windows).source)[0]
        return SketchedForegrounds(
            sources=self._sources,
            samples=samples,
            relative_bias=levels.bias * bias_gain / galaxy_bias[samples],
            auto_noise=auto_noise * rms_gain[:, None, :, None] * rms_gain[None, :, None, :],
            cross_noise=cross_noise * mean_gain[:, None, :],
        )

    def _overlap(self, fields: SkyFields) -> Array:
        """(sample, sample) Σ W_a W_b, on the cells that the full model takes for it."""
        windows = self._grid.merged(fields.samples.windows)
        return windows / self._grid.merged(np.diff(self._grid.cell_edges)) @ windows.T

    def _integrals(self, fields: SkyFields) -> Array:
        """(3, source, estimator) ∫ dn w, ∫ dn b w and the shot noise ∫ dn w² dV, up to constants.

        w is a halo's spike: the filtered temperature, summed over its galaxies and divided by their
        number. One frequency stands for all.
        """
        model = fields.halo_model

        def compute(values: Values) -> Array:
            halos = model.halos
            cosmology = halos.cosmology
            galaxies = model.galaxies(values)
            area = cosmology.chi(halos.z) ** 2
            volume = area / cosmology.hubble(halos.z)
            occupied = 1.0
            if galaxies.hosts is not None:
                occupied = np.maximum(galaxies.hosts[0], 1e-100)
            at_nodes = []
            for source in foregrounds.sources(model.experiment):
                profile = _whole(galaxies) * _whole(_source_field(model, source, values))
                spike = profile @ self._filter / area[:, None]
                mean = np.vecdot(halos.number, spike)
                biased = np.vecdot(halos.number * halos.bias, spike)
                power = np.vecdot(halos.number / occupied, spike**2) / volume
                at_nodes.append([mean, biased, power])
            return np.swapaxes(at_nodes, 0, 1) @ self._nodes_to_estimators.T

        reads = (*model.hod_reads, *model.pressure_reads)
        return model.memo.get("foreground integrals", fields.values, reads, compute)


def _source_field(model: HaloModel, source: str, values: Values) -> HaloField:
    if source == "tsz":
        return model.pressure(values)
    if source == "radio":
        return model.radio
    return model.infrared


def _whole(field: HaloField) -> Array:
    """(z, mass, ℓ) all that a halo adds to a field's first component."""
    return field.point[0, :, :, None] + field.extended[0]
