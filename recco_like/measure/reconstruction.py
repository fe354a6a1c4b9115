"""From temperature and galaxy maps to the velocity maps that the likelihoods read."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from recco_like import log
from recco_like.data.maps import Maps
from recco_like.errors import InputError, unknown_name
from recco_like.io.map_files import OneSource
from recco_like.measure import agreement, inputs, nulls, provenance, simulated
from recco_like.measure.catalogue import (
    Catalogues,
    check_roles_of_maps,
    goes_by_galaxy,
    open_catalogues,
)
from recco_like.measure.estimates import estimate, null_test
from recco_like.measure.footprint import band_limit_of, find_footprint
from recco_like.measure.galaxies import GalaxyMaps, open_galaxy_maps
from recco_like.measure.galaxy_list import list_galaxies
from recco_like.measure.guesses import Guesses
from recco_like.measure.ivar import NoiseLimits
from recco_like.measure.per_galaxy import check_gap, estimate_by_galaxy
from recco_like.measure.result import Reconstruction, velocity_maps
from recco_like.measure.temperature import open_temperature, temperature_alms
from recco_like.measure.templates import open_templates
from recco_like.measure.transfer import Beam
from recco_like.numerics import serial_blas
from recco_like.theory.model import Model


@serial_blas()
@log.call()
def reconstruct(
    model: Model,
    temperature: inputs.MapSource | simulated.Simulation,
    galaxies: inputs.MapSource | None = None,
    *,
    units: str | None = None,
    beam: Beam | Sequence[Beam] = None,
    fourier_cut: Sequence[float] | None = None,
    transfer_function: str | Path | Sequence[str | Path] | None = None,
    ivar: inputs.MapSource | None = None,
    max_noise: NoiseLimits = None,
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
) -> Reconstruction:
    """Applies the experiment's estimators to a survey's maps or catalogues.

    A map is a HEALPix, CAR, CEA or healsparse file, FILE:COLUMN, a RING array or a pixell map.
    `recco_like.measure` has the steps, for calling one at a time.

    Args:
        model: Its experiment gives the bins, the weights and the ILC.
        temperature: One cleaned map, or one for each of the instrument's channels in use. Or the
            sky that `simulate` returns, which brings its units, beams, `ivar` and record, and its
            galaxies unless others are given. Those are its maps, or its catalogue and randoms if
            the estimator goes galaxy by galaxy or an option needs them.
        galaxies: Counts or overdensities, a map for each sample. None with a `catalogue`.
        units: "K", "mK", "uK" or "dT/T", unless the temperature's header has them.
        beam: A FWHM in arcmin or a table, for each temperature map.
        fourier_cut: (LX, LY), if the modes with |ℓ_x| < LX or |ℓ_y| < LY were removed from the
            temperature's images. The signal that went with them is restored.
        transfer_function: A table of the share of the amplitude that the maps keep at each ℓ,
            besides the beam: one, or one for each temperature map.
        ivar: The pixels' inverse variance: one map, or one for each temperature map.
        max_noise: Noisier pixels are cut. In µK arcmin, or like the default, "3x" the median.
        catalogue: Files or tables with the columns RA, DEC, Z and perhaps WEIGHT.
        randoms: Likewise. They give the footprint and the completeness.
        columns: Other names for "ra", "dec", "z" and "weight", or a "sample" column. The
            estimator "galaxies" also takes "velocity_weight" and "z_error".
        random_columns: Those of the randoms. By default they have the galaxies' names, or none.
        templates: Maps of dust, stars or depth, to project out of the galaxies. Give all those
            that the catalogue's weights were regressed against.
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
        Maps that the likelihoods read. They print a summary, and have `write`, `plot` for the
        check sheet, `principal_components` and `plot_against_truth`.
    """
    if isinstance(temperature, simulated.Simulation):
        if galaxies is None and catalogue is None:
            if _needs_catalogue(model, temperature, estimator, columns, null):
                catalogue = simulated.catalogue_of(temperature)
                randoms = temperature.randoms if randoms is None else randoms
            else:
                galaxies = simulated.galaxy_maps(temperature)
        if ivar is None:
            ivar = simulated.ivar_maps(temperature, null == "difference")
        temperature = simulated.temperature_maps(temperature, null == "difference")
    arguments = dict(locals())
    _check_options(galaxies, catalogue, randoms, columns, random_columns, galaxy_kind, null)
    by_galaxy = _checked_estimator(model, estimator, catalogue, columns, nside)
    averaged = inputs.listed(pixel_averaged)
    if not set(averaged) <= {"temperature", "galaxies"}:
        raise InputError(f"pixel_averaged lists 'temperature' or 'galaxies', not {averaged}")
    guesses = Guesses(galaxy_kind, divide_by_mask, find_fillers)

    # Open every input, and bring them to one frame.
    masks = {"galaxy_mask": galaxy_mask, "mask": mask, "temperature_mask": temperature_mask}
    sources = {"temperature": temperature, "galaxies": galaxies, "ivar": ivar}
    files = _open_maps(sources | masks | {"templates": templates}, may_be_built_in=list(masks))
    roles = [role for role in files if files[role]]
    roles += [role for role in ("catalogue", "randoms") if arguments[role] is not None]
    frames = inputs.given_frames(frame, roles)
    galaxy_data: Catalogues | GalaxyMaps
    if catalogue is None:
        files, output_frame = inputs.assign_frames(files, frames, None)
        galaxy_data = open_galaxy_maps(model, files["galaxies"], "galaxies" in averaged, guesses)
        records = []
    else:
        galaxy_data = open_catalogues(
            model,
            catalogue,
            randoms,
            columns=columns,
            random_columns=random_columns,
            frames=frames,
            guesses=guesses,
            null=null,
            estimator=estimator,
            progress=progress,
        )
        rows = galaxy_data.galaxies.catalogue
        files, output_frame = inputs.assign_frames(files, frames, rows.frame)
        records = [(rows.name, record) for record in rows.records]
    temperature_maps = open_temperature(
        model,
        files["temperature"],
        units=units,
        beam=beam,
        transfer_function=transfer_function,
        fourier_cut=fourier_cut,
        ivar=files["ivar"],
        max_noise=max_noise,
        averaged="temperature" in averaged,
        difference=null == "difference",
    )
    agreement.check_records(model.experiment, temperature_maps.maps, files["galaxies"], records)

    # Find the sky that they share.
    built_in_masks = [source for source in masks.values() if inputs.is_built_in_mask(source)]
    observed = find_footprint(
        temperature_maps,
        galaxy_data,
        nside=nside,
        frame=output_frame,
        galaxy_masks=files["galaxy_mask"] + files["mask"],
        other_masks=[*built_in_masks, *files["temperature_mask"]],  # type: ignore[list-item]
        mask_threshold=mask_threshold,
        mask_widen=mask_widen,
        min_coverage=min_coverage,
        turned=null == "rotated",
    )
    contaminants = open_templates(files["templates"], observed)

    # Apply the estimators.
    choices = {
        "measured_weights": measured_weights,
        "measured_noise": measured_noise,
        "progress": progress,
    }
    if by_galaxy and isinstance(galaxy_data, Catalogues):
        points = list_galaxies(model, galaxy_data, observed)
        alms = temperature_alms(temperature_maps, observed, progress)
        result = estimate_by_galaxy(
            model, observed, temperature_maps, alms, points, contaminants, **choices
        )
    else:
        fields = galaxy_data.overdensities(observed)
        alms = temperature_alms(temperature_maps, observed, progress)
        result = estimate(model, observed, temperature_maps, alms, fields, contaminants, **choices)

    # Make the maps, with a record of what made them.
    arguments["estimator"] = "galaxies" if by_galaxy else "maps"
    record = replace(
        result.record,
        null=None if null is None else null_test(result, null),
        reconstruction=provenance.plain_options(arguments),
        inputs=provenance.input_checksums(arguments),
    )
    maps = velocity_maps(model, replace(result, record=record), keep_galaxies)
    maps = maps.with_notes(provenance.input_lines(files, arguments), log.said())
    if sheet is not None:
        from recco_like.plots.style import save  # matplotlib is slow to import

        save(maps.plot(), sheet, overwrite=True)
    return maps


def _needs_catalogue(
    model: Model,
    sky: simulated.Simulation,
    estimator: str | None,
    columns: Mapping[str, str] | None,
    null: str | None,
) -> bool:
    """Whether a simulated sky is reconstructed from its catalogue, and not its galaxy maps."""
    if estimator == "galaxies" or columns or null in ("shuffled", "randoms"):
        return True
    return sky.catalogue is not None and goes_by_galaxy(model, estimator)


def _open_maps(sources: Mapping[str, Any], may_be_built_in: list[str]) -> dict[str, list[Maps]]:
    """The files or arrays in each role. The built-in mask has none."""
    files: dict[str, list[Maps]] = {}
    for role, source in sources.items():
        if role in may_be_built_in and inputs.is_built_in_mask(source):
            files[role] = []
        else:
            files[role] = inputs.open_all(source, role)
    return files


def _checked_estimator(
    model: Model,
    estimator: str | None,
    catalogue: Any,
    columns: Mapping[str, str] | None,
    nside: int,
) -> bool:
    """Whether to go galaxy by galaxy. What the choice rules out is refused before any work."""
    by_galaxy = goes_by_galaxy(model, estimator) and catalogue is not None
    if estimator == "galaxies" and catalogue is None:
        raise InputError("the estimator 'galaxies' needs a catalogue")
    if by_galaxy:
        check_gap(model, band_limit_of(model.experiment.ell_max, nside))
    elif columns:
        check_roles_of_maps(frozenset(str(role).lower() for role in columns))
    return by_galaxy


def _check_options(
    galaxies: Any,
    catalogue: Any,
    randoms: Any,
    columns: Any,
    random_columns: Any,
    galaxy_kind: str | None,
    null: str | None,
) -> None:
    """Refuses options that the kind of galaxies would leave with nothing to do."""
    is_empty_list = isinstance(galaxies, list | tuple) and not galaxies
    has_maps = galaxies is not None and not is_empty_list
    if has_maps == (catalogue is not None):
        raise InputError("give either galaxies, as maps, or a catalogue")
    if null not in (None, *nulls.KINDS):
        raise InputError(unknown_name("null test", str(null), nulls.KINDS))
    if has_maps and randoms is not None:
        raise InputError("randoms needs a catalogue")
    if has_maps and columns:
        raise InputError("columns needs a catalogue")
    if random_columns and randoms is None:
        raise InputError("random_columns needs randoms")
    if galaxy_kind and not has_maps:
        raise InputError("galaxy_kind needs galaxy maps")
    if null in ("shuffled", "randoms") and has_maps:
        needs = "a catalogue and randoms" if null == "randoms" else "a catalogue"
        raise InputError(f"the null test '{null}' needs {needs}")
