"""From an estimate's coefficients to the maps that a fit reads, and what a user can ask of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import healpy as hp
import numpy as np

from recco_like.data.filters import Filters
from recco_like.data.index import MapIndex
from recco_like.errors import InputError
from recco_like.io.healpix import open_maps
from recco_like.io.velocity_maps import VelocityMaps
from recco_like.measure import agreement
from recco_like.measure.catalogue import describe_rows
from recco_like.measure.components import principal_component_maps
from recco_like.measure.estimates import Estimate
from recco_like.measure.holes import mask_factors
from recco_like.measure.nulls import null_summary
from recco_like.measure.sheet import CheckSheet
from recco_like.measure.simulated import Simulation
from recco_like.numerics import Array
from recco_like.sky.harmonics import band_limit, healpix_map
from recco_like.theory.model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The check sheet has room for this many messages.
_MOST_MESSAGES = 40


@dataclass(frozen=True, eq=False)
class Reconstruction(VelocityMaps):
    """Velocity maps as `reconstruct` returns them, which also know how the work went."""

    sheet: CheckSheet = field(kw_only=True, repr=False)

    def __str__(self) -> str:
        warnings = [line for line in self.sheet.messages if line.startswith("WARNING")]
        lines = self._summary()
        if warnings:
            lines.append(f"Warnings: {len(warnings)}, which the check sheet lists")
        return "\n".join(lines)

    @classmethod
    def read(cls, path: str | Path) -> VelocityMaps:
        """A file holds the maps, and not their check sheet."""
        return VelocityMaps.read(path)

    def plot(self) -> "Figure":
        """The check sheet: the inputs, the guesses and warnings, the footprint and the spectra."""
        from recco_like.measure.figures import check_sheet  # matplotlib is slow to import

        def urgency(line: str) -> tuple[bool, bool]:
            # There may be a line for each of a hundred samples, and those can be spared.
            return not line.startswith("WARNING"), line.startswith("Sample")

        sheet = self.sheet
        lines = [*sheet.inputs, *self._summary(with_rows=False)]
        lines += sorted(sheet.messages, key=urgency)[:_MOST_MESSAGES]
        if sheet.of_sums:
            lines.append("Below, 0 is the sum of the samples, and 1 is a wave in them")
        kept = np.where(sheet.kept > 0, 1, np.nan)
        maps = {
            "footprint: observed (up to 1) and kept (2)": sheet.shares + sheet.kept,
            "N0, relative": kept if self.noise_level is None else kept * self.noise_level,
            "the first velocity map, over c": kept * self.maps[0],
        }
        return check_sheet(lines, maps, sheet.bands)

    def principal_components(self, model: Model) -> VelocityMaps:
        """Maps of the model's principal components, in units of these maps' own noise."""
        return principal_component_maps(model, self)

    def plot_against_truth(self, truth: str | Path | Simulation) -> "Figure":
        """Two of the maps beside what they should hold, by a simulated sky or its velocity.fits."""
        from recco_like.measure.figures import truth_against_reconstruction

        rows = self.index.of_channel(0)
        expected = read_expected(truth, rows.size)
        pairs = {}
        for number in (rows.size // 8, rows.size // 2):
            pairs[number] = (expected[number], self.maps[rows[number]])
        return truth_against_reconstruction(pairs, self.sheet.kept > 0, self.record.band_limit or 0)

    def with_notes(self, inputs: Sequence[str], messages: Sequence[str]) -> "Reconstruction":
        """The same, with these lines on its check sheet."""
        sheet = replace(self.sheet, inputs=tuple(inputs), messages=tuple(messages))
        return replace(self, sheet=sheet)

    def _summary(self, with_rows: bool = True) -> list[str]:
        sheet = self.sheet
        estimator = "galaxy by galaxy" if sheet.of_sums else "on maps"
        weights = "the model's" if self.measured is None else "measured"
        lines = [
            f"{self.index.n_velocities} velocity maps and {self.index.n_galaxies} galaxy maps: "
            f"nside {self.nside}, L up to {self.record.band_limit}, frame "
            f"{self.frame or 'not stated'}",
            f"The estimator is {estimator}, with {weights} weights",
            f"{sheet.shares.mean():.1%} of the sky is observed, and {sheet.kept.mean():.1%} is "
            f"kept, with a coverage of {self.record.coverage:.3f}",
        ]
        if with_rows and self.record.rows:
            for kind, rows in self.record.rows.items():
                lines.append(describe_rows(kind, rows).capitalize())
        if self.templates is not None:
            lines.append(f"Templates that are projected out: {len(self.templates)}")
        lines += sheet.findings
        if self.null:
            lines.append(null_summary(self.null))
        return lines


def velocity_maps(model: Model, found: Estimate, keep_galaxies: bool = False) -> Reconstruction:
    """The maps of an estimate, with all that a fit needs to know of them."""
    observed = found.observed
    footprint = observed.footprint
    nside = observed.region.output.nside
    outside = footprint.kept == 0
    is_local = not found.estimator.coupling.spin

    mask_alm = None
    inside = observed.region.on()
    if inside is not None:
        L_max = band_limit(found.velocities[0])
        mask_alm = observed.region.grid.analysis(inside.astype(np.float32), L_max).astype(complex)
    of_velocities, of_galaxies = mask_factors(observed, mask_alm, found.estimator, found.beam)
    found = _with_restored_pairs(found, of_velocities.pairs)
    estimator = found.estimator

    alms = [_without_mean_field(alm, mask_alm if is_local else None) for alm in found.velocities]
    maps = _finite_maps(alms, nside, found.name) / of_velocities.signal
    if is_local:
        maps[:, outside] = np.nan
    shot_level = None
    if keep_galaxies:
        galaxy_maps = _finite_maps(found.galaxies, nside, found.name) / of_galaxies.signal
        galaxy_maps[:, outside] = np.nan
        maps = np.vstack([maps, galaxy_maps])
        shot_level = _shot_level(found.shot_pattern, of_galaxies.coverage, outside.size)
    _warn_of_steps(found)

    tables = dict(model.experiment.tables)
    if found.selection is not None:
        tables |= found.selection.tables
    is_plain = footprint.whole and found.level is None and found.templates is None
    return Reconstruction(
        maps=maps,
        record=model.engine.origin(replace(found.record, coverage=of_velocities.coverage)).record,
        frame=observed.region.frame,
        footprint=None if is_plain and shot_level is None else footprint.kept,
        measured=estimator.spectra if found.measured else None,
        noise_level=found.level,
        shot_level=shot_level,
        templates=found.templates,
        tables=tables,
        filters=Filters(
            target=estimator.target,
            spectra=estimator.spectra,
            ell_min=estimator.ell_min,
            cleaning=model.engine.fiducial.sky.ilc,
            index=model.experiment.index,
        ),
        sheet=CheckSheet(
            shares=footprint.shares,
            kept=footprint.kept,
            bands=found.bands,
            of_sums=found.selection is not None,
            findings=_noise_findings(found, model.experiment.index),
        ),
    )


def read_expected(sky: str | Path | Simulation, n_bins: int) -> Array:
    """(estimator, pixel) what the estimators should find, by a sky or its velocity.fits."""
    if isinstance(sky, Simulation):
        if (sky.record.experiment or {}).get("n_bins") != n_bins:
            raise InputError(f"the simulated sky does not have these maps' {n_bins} bins")
        return sky.expected
    truth = open_maps(sky)
    if "EXPECTED" not in truth.extensions or len(truth.columns) != n_bins:
        raise InputError(f"{truth.path} is not the velocity.fits of a simulation with these bins")
    return truth.extension("EXPECTED")


def _with_restored_pairs(estimate: Estimate, share: float) -> Estimate:
    """As if the temperature had been divided by `MaskFactors.pairs`, which raises its noise too."""
    if share == 1:
        return estimate
    estimate = replace(estimate, velocities=[alm / share for alm in estimate.velocities])
    if not estimate.measured:
        assert estimate.level is not None  # a footprint with holes has one
        return replace(estimate, level=estimate.level / share**2)
    spectra = estimate.estimator.spectra
    spectra = replace(spectra, tt=spectra.tt / share**2, tg=spectra.tg / share)
    return replace(estimate, estimator=replace(estimate.estimator, spectra=spectra))


def _without_mean_field(alm: Array, mask_alm: Array | None) -> Array:
    """Foregrounds that follow the galaxies add a constant wherever there is data.

    With a mask that is a multiple of its coefficients, and the monopole tells how large a one.
    """
    if mask_alm is None:
        return np.append(0, alm[1:])
    return alm - alm[0] / mask_alm[0] * mask_alm


def _finite_maps(alms: list[Array], nside: int, name: str) -> Array:
    maps = np.array([healpix_map(alm, nside) for alm in alms])
    if not np.isfinite(maps).all():
        raise InputError(f"{name} give no finite reconstruction")
    return maps


def _shot_level(pattern: Array | None, coverage: float, n_pixels: int) -> Array | None:
    """`VelocityMaps.shot_level`. See `MaskFactors.coverage`."""
    if abs(coverage - 1) < 1e-9:
        return pattern
    if pattern is None:
        pattern = np.ones(n_pixels)
    return pattern / coverage


def _warn_of_steps(estimate: Estimate) -> None:
    footprint = estimate.observed.footprint
    mean_alm = np.mean(estimate.galaxies, axis=0)
    # The model may lack some of the maps' white power, which the highest L tell.
    white = np.array_split(hp.alm2cl(mean_alm), 2)[1].mean() / footprint.shares.mean()
    largest_power = estimate.expected.galaxy_auto[2:30].max(axis=0).mean() + white
    delta = healpix_map(mean_alm, estimate.observed.region.output.nside)
    agreement.warn_of_steps(delta, footprint, largest_power, estimate.name)


def _noise_findings(estimate: Estimate, index: MapIndex) -> tuple[str, ...]:
    """Lines on the counted shot noise, and on the measured N0 in and between the channels."""
    lines = []
    if estimate.record.shot_noise:
        counted = np.diag(estimate.record.shot_noise)
        lines.append(f"Shot noise of each sample: {counted.min():.3g} to {counted.max():.3g} sr")
    if not estimate.measured:
        return tuple(lines)
    measured = estimate.estimator.noise(estimate.estimator.spectra)
    if estimate.level is not None:
        measured = measured * estimate.observed.footprint.mean(estimate.level)
    expected = estimate.estimator.noise(estimate.expected)
    for first in range(index.n_channels):
        for second in range(first, index.n_channels):
            same_bin = (index.of_channel(first), index.of_channel(second))
            ratios = measured[same_bin] / expected[same_bin]
            which = f"between channels {first} and {second}"
            if first == second:
                which = f"of each estimator in channel {first}"
            lines.append(f"N0 {which}, over the model's: {ratios.min():.3g} to {ratios.max():.3g}")
    return tuple(lines)
