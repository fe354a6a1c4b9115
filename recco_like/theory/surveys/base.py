"""What every kind of galaxy survey provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import make_interp_spline

from recco_like.constants import ARCMIN, SPEED_OF_LIGHT
from recco_like.data.catalogue_weights import CatalogueWeights
from recco_like.errors import UnphysicalError
from recco_like.numerics import Array
from recco_like.parameters import Memo, Parameter, Splines, Values, family, per_index, per_sample
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.config.schema import MAX_SIGMA_V
from recco_like.theory.cosmology.state import Cosmology
from recco_like.theory.projection.grid import Grid

# Below this share of its peak, a dN/dz that is cut off somewhere is taken to hold no galaxies.
_EMPTY = 1e-3


@dataclass(frozen=True, eq=False)
class Samples:
    """The galaxy samples at one parameter point, with the weights that the estimators give them."""

    windows: Array  #: (sample, cell) share of each sample in each cell; rows sum to one
    shot_noise: Array  #: (sample,) in sr
    density_windows: Array  #: `windows` with the weights of the large-scale density


def bin_edges(experiment: Experiment, fiducial: Cosmology, steps: int = 1) -> Array:
    """Observed redshifts that cut z_min to z_max into `steps` equal distances for each bin."""
    ends = np.array([experiment.z_min, experiment.z_max])
    near, far = fiducial.chi(ends)
    edges = fiducial.redshift(np.linspace(near, far, steps * experiment.n_bins + 1))
    edges[[0, -1]] = ends
    return edges


def _half_width(z: Array) -> Array:
    return np.minimum(0.02 * (1 + z), 0.1 * z)


def per_channel(values: Values, stem: str, experiment: Experiment) -> Array:
    """(estimator,) the values of stem_0, stem_1, ... for the channels; ones without `channels`."""
    if experiment.channels is None:
        return np.ones(experiment.n_bins)
    return per_index(values, stem, experiment.n_channels).repeat(experiment.n_bins)


class GalaxySurvey(ABC):
    """Samples and estimators, on cells with fixed edges in redshift."""

    #: Whether dN/dz has narrow features, which the halo model needs more nodes to follow.
    narrow = False

    def __init__(
        self,
        experiment: Experiment,
        fiducial: Cosmology,
        grid: Grid,
        selection: CatalogueWeights | None = None,
    ) -> None:
        self.selection, self._fiducial = selection, fiducial
        self.experiment = experiment
        self.grid = grid
        self._z, shapes = experiment.distribution
        self.mean_redshifts = np.trapezoid(shapes * self._z, self._z)
        self._cumulative = [make_interp_spline(self._z, n, k=1).antiderivative() for n in shapes]
        density = np.array(experiment.galaxy_density) / ARCMIN**2
        shared = np.repeat(density / len(shapes), len(shapes))
        self._counts = density if density.size > 1 else shared
        self._memo = Memo()
        #: The parameters that move the samples.
        self.reads = tuple(self.parameters(experiment))
        self.splines = Splines(experiment.knots, grid.z)

    @classmethod
    def make_grid(cls, experiment: Experiment, fiducial: Cosmology, accuracy: float) -> Grid:
        """The cells and nodes that resolve this survey."""
        edges = bin_edges(experiment, fiducial)
        extents = cls.extents(experiment, fiducial, edges)
        return Grid.build(fiducial, edges, experiment.ell_max, accuracy, cls.narrow, extents)

    @classmethod
    @abstractmethod
    def extents(cls, experiment: Experiment, fiducial: Cosmology, edges: Array) -> Array:
        """(3, sample) the distances where each sample starts and ends, and its width, in Mpc."""

    @classmethod
    def parameters(cls, experiment: Experiment) -> dict[str, Parameter]:
        """The redshift errors, and the galaxies' random velocity in km/s."""
        level = experiment.sigma_v
        prior = (0.0, min(max(1000.0, 2 * level), MAX_SIGMA_V)) if level else None
        random = Parameter(
            level, 30.0, r"\sigma_v", uniform=prior, physical=(0, MAX_SIGMA_V), listed=False
        )
        return cls.redshift_parameters(experiment) | {"sigma_v": random}

    @classmethod
    @abstractmethod
    def redshift_parameters(cls, experiment: Experiment) -> dict[str, Parameter]:
        """The redshift errors."""

    @classmethod
    def spline_parameters(cls, experiment: Experiment, sampled: bool) -> dict[str, Parameter]:
        """The knots of the redshift errors; docs/nuisances.md has the priors' sources."""
        scatter = Parameter(1.0, 0.1, r"s_\sigma", gaussian=0.3, physical=(0, 10))
        offset = Parameter(0.0, 0.002, "b_z", gaussian=0.003, physical=(-0.5, 0.5))
        table = Splines.declare("photoz_sigma", experiment.knots, scatter)
        table |= Splines.declare("photoz_bias", experiment.knots, offset)
        return table if sampled else {name: one.fixed() for name, one in table.items()}

    @classmethod
    def bias_parameters(cls, experiment: Experiment) -> dict[str, Parameter]:
        """The velocity bias of each bin."""
        return {f"b_v_{i}": Parameter(1.0, 0.1, f"b_{{v,{i}}}") for i in range(experiment.n_bins)}

    @property
    def estimator_samples(self) -> Array:
        """(bin,) the sample that each estimator of a channel uses."""
        return np.arange(self.experiment.n_bins)

    @property
    def target_ranges(self) -> Array:
        """(bin, cell) one where an estimator's response is normalised."""
        return self.grid.bins

    def estimator_bias(self, values: Values) -> Array:
        """(estimator,) the velocity bias that multiplies a whole estimator, with its channel's
        calibration."""
        bins = np.resize(self._bin_bias(values), self.experiment.n_estimators)
        return values["b_v"] * bins * per_channel(values, "calibration", self.experiment)

    def _bin_bias(self, values: Values) -> Array:
        return per_index(values, "b_v", self.experiment.n_bins)

    def galaxy_bias(self, values: Values) -> Array:
        """(sample,) what multiplies the halo model's bias of the large-scale galaxies."""
        smooth = self._at_samples(values, "b_g") if self.experiment.galaxy_knots else 1
        return values["b_g"] * per_index(values, "b_g", self.experiment.n_samples) * smooth

    @staticmethod
    def random_scatter(values: Values) -> float:
        """The scatter of z, over 1 + z, that `sigma_v` adds."""
        return values["sigma_v"] / SPEED_OF_LIGHT

    def radial_bias(self, values: Values) -> Array:
        """(cell,) the velocity bias that multiplies K at the true redshift."""
        return self.splines(values, "b_v")

    def joined(self, values: Values, name: str, z: Array) -> Array:
        """(z,) a parameter of each sample, or else of each knot, joined by straight lines."""
        at = self.mean_redshifts
        if name not in values and len(family(values, name)) != at.size:
            at = np.array(self.experiment.knots)
        order = np.argsort(at)
        return np.interp(z, at[order], per_sample(values, name, at.size)[order])

    def density(self, z: Array) -> Array:
        """dN/dz per sr of all samples together, which sets the HOD threshold.

        It is averaged over ±0.02 (1 + z), or less near z = 0, to calm the noise of a table. Where
        a table is cut off, the galaxies do not become rare: their comoving density goes on.
        """
        if not self.cut_off or (known := self._known_range()) is None:
            return self._averaged(z)
        inner = np.linspace(*known, 400)
        ends = np.array([inner - _half_width(inner), inner + _half_width(inner)])
        lower = self._total(ends).min(axis=0)
        inside = (ends[0] >= known[0]) & (ends[1] <= known[1]) & (lower > _EMPTY)
        if not inside.any():
            return np.full(z.shape, self._averaged(inner).max())
        volume, inner = self._volume, inner[inside]
        return np.interp(z, inner, self._averaged(inner) / volume(inner)) * volume(z)

    def samples(self, values: Values) -> Samples:
        """Windows and shot noise for these redshift errors."""
        return self._memo.get("samples", values, self.reads, self._samples)

    @abstractmethod
    def _windows(self, values: Values) -> tuple[Array, Array]:
        """Unnormalised windows (sample, cell), and galaxies per sr in each sample.

        If the velocity and the density have their own weights, the windows are (2, sample, cell).
        """

    def _samples(self, values: Values) -> Samples:
        windows, counts = self._windows(values)
        if self.selection is not None:
            counts = 1 / self.selection.velocity_noise
        windows = np.maximum(windows, 0).reshape(-1, *windows.shape[-2:])
        totals = windows.sum(axis=2, keepdims=True)
        empty = np.flatnonzero((totals <= 0).any(axis=(0, 2)) | (counts < 1))
        if empty.size:
            raise UnphysicalError(f"galaxy sample {empty[0]} is empty")
        windows /= totals
        return Samples(windows[0], 1 / counts, windows[-1])

    @cached_property
    def cut_off(self) -> bool:
        """Whether the HOD goes on past an edge of dN/dz; see `density`."""
        return self._known_range() is not None

    def _known_range(self) -> tuple[float, float] | None:
        """The redshifts of a dN/dz that is cut off sharply; None if it dies away."""
        z = np.arange(0.05, self._z[-1] + 0.02, 0.002)
        sides = self._total(np.array([z - _half_width(z) / 2, z + _half_width(z) / 2]))
        sharp = (sides.min(axis=0) < _EMPTY / 10) & (sides.max(axis=0) > 0.03)
        return (max(self._z[0], 0.01), self._z[-1]) if sharp.any() else None

    def _total(self, z: Array) -> Array:
        """dN/dz of all samples together, over its peak."""
        total = self._counts @ self.experiment.distribution[1]
        return np.interp(z, self._z, total / total.max(), left=0, right=0)

    def _averaged(self, z: Array) -> Array:
        half = _half_width(z)
        shares = self._shares_below(z + half) - self._shares_below(z - half)
        return self._counts @ np.maximum(shares, 0) / (2 * half)

    def _volume(self, z: Array) -> Array:
        return self._fiducial.chi(z) ** 2 / self._fiducial.hubble(z)

    @cached_property
    def _at_samples(self) -> Splines:
        return Splines(self.experiment.knots, self.mean_redshifts)

    def _shares_below(self, z: Array) -> Array:
        """(sample, z) cumulative distributions; `z` is shared, or (sample, z)."""
        rows = np.clip(np.broadcast_to(z, (self._counts.size, z.shape[-1])), *self._z[[0, -1]])
        return np.array([share(row) for share, row in zip(self._cumulative, rows, strict=True)])
