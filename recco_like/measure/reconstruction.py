"""From temperature and galaxy maps to the velocity maps that the likelihoods read."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from recco_like import log
from recco_like.data.region import HOLED_COVERAGE, Footprint
from recco_like.data.velocity import VelocityMaps
from recco_like.errors import InputError, unknown_name
from recco_like.io.map_files import OneSource
from recco_like.measure import agreement, inputs, nulls
from recco_like.measure.catalogue import open_catalogues
from recco_like.measure.estimates import band_limit_of, estimate, null_test, velocity_maps
from recco_like.measure.footprint import find_footprint
from recco_like.measure.galaxies import open_galaxy_maps
from recco_like.measure.galaxy_list import list_galaxies
from recco_like.measure.guesses import Guesses
from recco_like.measure.per_galaxy import check_gap, estimate_by_galaxy
from recco_like.measure.sheet import write_sheet
from recco_like.measure.temperature import Beam, open_temperature, temperature_alms
from recco_like.measure.templates import open_templates
from recco_like.numerics import serial_blas
from recco_like.sky.harmonics import healpix_analysis, modes_of, modes_to_maps, to_real
from recco_like.theory.covariance.prediction import velocity_and_noise
from recco_like.theory.estimator.principal import principal_components
from recco_like.theory.model import Model

ESTIMATORS = ("maps", "galaxies")


@serial_blas()
@log.call()
def reconstruct(
    model: Model,
    temperature: inputs.MapSource,
    galaxies: inputs.MapSource | None = None,
    *,
    units: str | None = None,
    beam: Beam | Sequence[Beam] = None,
    ivar: inputs.MapSource | None = None,
    max_noise: float | str | Sequence[float | str] | None = None,
    catalogue: Any = None,
    randoms: Any = None,
    columns: Mapping[str, str] | None = None,
    random_columns: Mapping[str, str] | None = None,
    templates: inputs.MapSource | None = None,
    galaxy_kind: str | None = None,
    divide_by_mask: bool | None = None,
    find_fillers: bool = True,
    pixel_averaged: Sequence[str] = (),
    frame: str | Mapping[str, str] | None = None,
    mask: OneSource | None = None,
    temperature_mask: OneSource | None = None,
    galaxy_mask: OneSource | None = None,
    mask_threshold: float = 0.0,
    mask_widen: int | None = None,
    min_coverage: float | None = None,
    nside: int = 64,
    estimator: str | None = None,
    measured_weights: bool = False,
    measured_noise: bool = False,
    keep_galaxies: bool = False,
    null: str | None = None,
    sheet: str | Path | None = None,
    progress: bool = False,
) -> VelocityMaps:
    """Applies the experiment's estimators to a survey's maps or catalogues.

    A map is a HEALPix, CAR, CEA or healsparse file, FILE:COLUMN, a RING array or a pixell map.
    `recco_like.measure` has the steps, for calling one at a time.

    Args:
        model: Its experiment gives the bins, the weights and the ILC.
        temperature: One cleaned map, or one for each of the instrument's channels in use.
        galaxies: Counts or overdensities, a map for each sample. None with a `catalogue`.
        units: "K", "mK", "uK" or "dT/T", unless the temperature's header has them.
        beam: A FWHM in arcmin or a table, for each temperature map.
        ivar: The pixels' inverse variance: one map, or one for each temperature map.
        max_noise: Noisier pixels are cut. In µK arcmin, or like the default, "3x" the median.
        catalogue: Files or tables with the columns RA, DEC, Z and perhaps WEIGHT.
        randoms: Likewise. They give the footprint and the completeness.
        columns: Other names for "ra", "dec", "z" and "weight", or a "sample" column. The
            estimator "galaxies" also takes "velocity_weight" and "z_error".
        random_columns: Those of the randoms. By default they have the galaxies' names, or none.
        templates: Maps of dust, stars or depth, to project out of the galaxies.
        galaxy_kind: "counts" or "overdensity". By default, maps that are never negative are counts.
        divide_by_mask: Whether the mask is the counts' completeness. By default it is if they
            follow it.
        find_fillers: Leave out areas that are constant, zero or empty, as unobserved.
        pixel_averaged: Which of "temperature" and "galaxies" lose their pixel window. Counts
            always do.
        frame: "C", "G" or "E": that of the output, and of inputs that state none. Or a mapping
            from "output" and from the names of these arguments to their frames.
        mask: A map or "so". Only the sky that every mask and every input covers is used.
        temperature_mask: Likewise, but never taken for the galaxies' completeness.
        galaxy_mask: Likewise.
        mask_threshold: A mask is observed above this share of its maximum.
        mask_widen: Output pixels to drop at the edge: by default one, or none galaxy by galaxy.
        min_coverage: The observed share that an output pixel needs. The default is 1, or 0.8 if
            small holes would leave little; galaxy by galaxy, under 90%.
        nside: Of the output, whose band limit is 2 nside.
        estimator: "maps", or "galaxies" to go galaxy by galaxy through a catalogue. The second is
            the default for a catalogue of `survey: spectroscopic`.
        measured_weights: Take the weights and N0 from the maps' own spectra.
        measured_noise: The same, and take N0's pattern over the footprint from the temperature.
        keep_galaxies: Add the galaxy maps, for a joint fit or band powers.
        null: "difference", "rotated", "shuffled" or "randoms". The result is in `.null`.
        sheet: A PNG file to draw the check sheet in, replacing any old one.
        progress: Show progress bars.

    Returns:
        Maps with `write(path)`, which the likelihoods read.
    """
    _check_options(galaxies, catalogue, randoms, columns, random_columns, galaxy_kind, null)
    by_galaxy = _by_galaxy(model, estimator, catalogue, columns)
    if by_galaxy:
        check_gap(model, band_limit_of(model, nside))
    if not set(averaged := inputs.listed(pixel_averaged)) <= {"temperature", "galaxies"}:
        raise InputError(f"pixel_averaged lists 'temperature' or 'galaxies', not {averaged}")
    masks = {"galaxy_mask": galaxy_mask, "mask": mask, "temperature_mask": temperature_mask}
    built_in = [role for role, x in masks.items() if isinstance(x, str) and x == "so"]
    sources = {"temperature": temperature, "galaxies": galaxies, "ivar": ivar}
    sources |= {role: None if role in built_in else x for role, x in masks.items()}
    files = {r: inputs.open_all(x, r) for r, x in (sources | {"templates": templates}).items()}
    listed = {"catalogue": catalogue, "randoms": randoms}
    roles = [r for r in files if files[r]] + [r for r, x in listed.items() if x is not None]
    frames, rows = inputs.given_frames(frame, roles), None
    guesses = Guesses(galaxy_kind, divide_by_mask, find_fillers)
    if catalogue is not None:
        rows = open_catalogues(
            *(model, catalogue, randoms),
            columns=columns,
            random_columns=random_columns,
            frames=frames,
            guesses=guesses,
            null=null,
            shared_randoms=by_galaxy,
            progress=progress,
        )
    own = None if rows is None else rows.galaxies.catalogue
    files, output_frame = inputs.assign_frames(files, frames, None if own is None else own.frame)
    cmb = open_temperature(
        *(model, files["temperature"]),
        units=units,
        beam=beam,
        ivar=files["ivar"],
        max_noise=max_noise,
        averaged="temperature" in averaged,
        difference=null == "difference",
    )
    survey = rows or open_galaxy_maps(model, files["galaxies"], "galaxies" in averaged, guesses)
    records = [] if own is None else [(own.name, record) for record in own.records]
    agreement.check_records(model.experiment, cmb.maps, files["galaxies"], records)

    observed = find_footprint(
        *(cmb, survey),
        nside=nside,
        frame=output_frame,
        galaxy_masks=files["galaxy_mask"] + files["mask"],
        other_masks=["so", *files["temperature_mask"]] if built_in else files["temperature_mask"],
        mask_threshold=mask_threshold,
        mask_widen=int(not by_galaxy) if mask_widen is None else mask_widen,
        min_coverage=min_coverage,
        turned=null == "rotated",
    )
    kept = observed.footprint.kept.mean() / observed.footprint.shares.mean()
    if by_galaxy and min_coverage is None and kept < 0.9:
        footprint = Footprint.of(observed.region, HOLED_COVERAGE, mask_widen or 0)
        observed = replace(observed, footprint=footprint)
    L_max, measure = band_limit_of(model, nside), measured_weights or null is not None
    patterns = open_templates(files["templates"], observed, model.experiment.ell_max, L_max)
    choices = {"measured_weights": measure, "measured_noise": measured_noise, "progress": progress}
    if rows is not None and by_galaxy:
        points = list_galaxies(model, rows, observed, L_max)
        alms = temperature_alms(cmb, observed, progress)
        found = estimate_by_galaxy(model, observed, cmb, alms, points, patterns, **choices)
    else:
        fields = survey.overdensities(observed)
        alms = temperature_alms(cmb, observed, progress)
        found = estimate(model, observed, cmb, alms, fields, patterns, **choices)
    if null is not None:
        result = null_test(found, null, has_mean=cmb.difference and cmb.beams[0] != cmb.beams[1])
        found = replace(found, record=replace(found.record, null=result))
    maps = velocity_maps(model, found, keep_galaxies)
    if sheet is not None:
        write_sheet(sheet, files, {"beam": beam} | listed, found, maps)
    return maps


def principal_component_maps(model: Model, maps: VelocityMaps) -> VelocityMaps:
    """The fiducial principal components of reconstructed maps, in units of their noise.

    On a cut sky they are the paper's pseudo components, which are not quite uncorrelated.
    """
    L_max, velocities = maps.record.band_limit or 0, maps.maps[: model.experiment.n_estimators]
    signal, noise = velocity_and_noise(model.engine.prediction(L_max, {}))
    coefficients = principal_components(signal, noise, model.engine.fiducial.directions)[1]
    modes = to_real(np.array([healpix_analysis(np.nan_to_num(x), L_max, 5) for x in velocities]))
    components = np.zeros((coefficients.shape[1], modes.shape[1]))
    for L, matrix in enumerate(coefficients, 1):
        components[:, modes_of(L)] = matrix @ modes[:, modes_of(L)]
    values = np.where(np.isnan(velocities[0]), np.nan, modes_to_maps(components, maps.nside))
    return replace(maps, maps=values, record=replace(maps.record, content="principal component"))


def _by_galaxy(model: Model, estimator: str | None, catalogue: Any, columns: Any) -> bool:
    if estimator not in (None, *ESTIMATORS):
        raise InputError(unknown_name("estimator", str(estimator), ESTIMATORS))
    if estimator == "galaxies" and catalogue is None:
        raise InputError("the estimator 'galaxies' needs a catalogue")
    usual = estimator is None and model.experiment.survey == "spectroscopic"
    if catalogue is not None and (usual or estimator == "galaxies"):
        return True
    if own := {str(role).lower() for role in columns or ()} & {"velocity_weight", "z_error"}:
        raise InputError(f"the column {min(own)} needs a catalogue and --estimator galaxies")
    return False


def _check_options(
    galaxies: Any,
    catalogue: Any,
    randoms: Any,
    columns: Any,
    random_columns: Any,
    galaxy_kind: str | None,
    null: str | None,
) -> None:
    maps = galaxies is not None and not (isinstance(galaxies, list | tuple) and not galaxies)
    if maps == (catalogue is not None):
        raise InputError("give either galaxies, as maps, or a catalogue")
    if null not in (None, *nulls.KINDS):
        raise InputError(unknown_name("null test", str(null), nulls.KINDS))
    if maps and (randoms is not None or columns):
        raise InputError(f"{'columns' if randoms is None else 'randoms'} needs a catalogue")
    if random_columns and randoms is None:
        raise InputError("random_columns needs randoms")
    if galaxy_kind and not maps:
        raise InputError("galaxy_kind needs galaxy maps")
    if null == "shuffled" and maps:
        raise InputError("the null test 'shuffled' needs a catalogue")
    if null == "randoms" and randoms is None:
        raise InputError("the null test 'randoms' needs a catalogue and randoms")
