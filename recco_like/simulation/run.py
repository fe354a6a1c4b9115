"""`simulate`: a Gaussian sky or a sky of haloes, observed as a survey would."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from recco_like import log
from recco_like.errors import InputError
from recco_like.io.files import check_outputs
from recco_like.numerics import serial_blas
from recco_like.simulation.gaussian import SLICE_WIDTH, Simulator
from recco_like.simulation.haloes import HaloSimulator
from recco_like.simulation.observing import Observing
from recco_like.simulation.products import SimulatedSky, is_finished, outputs
from recco_like.simulation.simulator import SkySimulator
from recco_like.simulation.truth import check_whole
from recco_like.theory.model import Model


@serial_blas()
@log.call()
def simulate(
    model: Model,
    nside: int,
    seed: int = 0,
    *,
    realisation: int = 0,
    parameters: Mapping[str, float] | None = None,
    haloes: bool = False,
    mask: str | Path | None = None,
    car: float | None = None,
    dec_range: tuple[float, float] | None = None,
    channels: bool = False,
    depth: str | Path | None = None,
    splits: int = 1,
    catalogue: bool = False,
    randoms: float = Observing.randoms,
    max_galaxies: int = Observing.max_galaxies,
    slice_width: float = SLICE_WIDTH,
    both_effects: bool = False,
    progress: bool = False,
) -> SimulatedSky:
    """One simulated sky, band-limited at the experiment's ell_max. See docs/simulations.md.

    Args:
        model: The model of the experiment.
        nside: Of the galaxy maps, and of the temperature unless `car` is given.
        seed: The same seed and options give the same sky.
        realisation: Which sky of the ensemble with that seed, as `--realisations` numbers them.
        parameters: True values that are not fiducial; `cal_variance=0` removes that error.
        haloes: Make the sky of discrete haloes, with a catalogue, and not of Gaussian fields.
        mask: A map file, or "so".
        car: Make the temperature a CAR image, with pixels of this many arcmin.
        dec_range: The southern and the northern end of that image, in degrees.
        channels: Make a map for each of the instrument's channels, in place of the cleaned one.
        depth: A map of hits or inverse variances, whose pattern the noise follows.
        splits: Also make this many maps with independent noise, whose mean is the temperature.
        catalogue: Make a catalogue of the galaxies, and randoms.
        randoms: The number of randoms for each galaxy.
        max_galaxies: Of a survey with more on the whole sky, the catalogue is a random part.
        slice_width: A Gaussian sky's effect is a sum of products over slices of at most this
            many Mpc.
        both_effects: Make its other effect such a sum too, and not Gaussian noise.
        progress: Show progress bars.

    Returns:
        The sky, which prints a summary and has `plot()` and `write(folder)`. Nothing is written.
    """
    check_whole("seed", seed, 0)
    check_whole("realisation", realisation, 0)
    check_whole("splits", splits, 1)
    skies = simulator(
        model,
        nside,
        parameters or {},
        haloes=haloes,
        slice_width=slice_width,
        both_effects=both_effects,
        mask=mask,
        car=car,
        dec_range=dec_range,
        channels=channels,
        depth=depth,
        splits=splits,
        catalogue=catalogue,
        randoms=randoms,
        max_galaxies=max_galaxies,
    )
    return skies.run(seed, realisation, progress)


def simulator(
    model: Model,
    nside: int,
    parameters: Mapping[str, float],
    *,
    haloes: bool,
    slice_width: float,
    both_effects: bool,
    **options: Any,
) -> SkySimulator:
    """The simulator for the arguments of `simulate`. The `options` are those of `Observing`."""
    if not haloes:
        return Simulator(
            model, nside, parameters, slice_width=slice_width, both_effects=both_effects, **options
        )
    if slice_width != SLICE_WIDTH or both_effects:
        raise InputError("slice_width and both_effects are for Gaussian skies, not for haloes")
    return HaloSimulator(model, nside, parameters, **options)


def write_ensemble(
    skies: SkySimulator,
    seed: int,
    folders: Mapping[int, Path],
    *,
    overwrite: bool,
    inputs: Sequence[Any],
    progress: bool,
) -> Iterator[str]:
    """Writes each realisation into its folder, and yields a line about each.

    Those that are already finished are kept, so a job that was killed can be run again. Every
    folder is checked before any sky is made, and none of the `inputs` is ever replaced.
    """
    unfinished = {}
    for realisation, folder in folders.items():
        record = skies.record(seed, realisation)
        if not overwrite and is_finished(folder, record):
            yield f"{folder} is already finished"
            continue
        # Whatever files of this sky exist are its own, by now, and may be written again.
        _, stale = outputs(folder, record, overwrite=True, inputs=inputs)
        check_outputs(stale, (), overwrite)
        unfinished[realisation] = folder
    for realisation, folder in unfinished.items():
        skies.run(seed, realisation, progress).write(folder, overwrite=True)
        yield f"Wrote {folder}"
