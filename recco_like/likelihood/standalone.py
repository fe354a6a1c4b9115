"""The likelihood of a stored file, as a plain function."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any

from recco_like import log
from recco_like.data.velocity import VelocityMaps
from recco_like.errors import InputError, unknown_name
from recco_like.io import sacc_files
from recco_like.likelihood.band_fit import BandFit
from recco_like.likelihood.fit import Fit
from recco_like.likelihood.full_sky_fit import ASIMOV, FullSkyFit, MapOptions
from recco_like.likelihood.masked_fit import MaskedFit, MaskOptions
from recco_like.likelihood.stack_fit import StackFit
from recco_like.numerics import serial_blas
from recco_like.theory.covariance.mean import names_flow
from recco_like.theory.covariance.pipeline import Pipeline
from recco_like.theory.model import Model, for_data


@serial_blas()
@log.call()
def load_likelihood(
    model: Model, data: str | Path | Sequence[Any], **options: Any
) -> Callable[..., float]:
    """ln L of a file, without Cobaya. Maps are fitted with the weights that made them.

    Args:
        model: The model of the file's experiment.
        data: Velocity maps, a SACC file or "asimov"; or a list with the stack of each sample.
        **options: Those of the Cobaya class that suits the data: `BandpowerLikelihood` for band
            powers, `MaskedLikelihood` if there is a mask or a footprint, or else `PCLikelihood`.
            Stacks take `beam`.

    Returns:
        A function of the parameters of `Model.predict`, which gives ln L up to a constant.
    """
    if isinstance(data, list | tuple):
        return _stacks(model, data, **options)
    fit = _fit(str(data), options)
    request = fit.request
    model = for_data(model, *request.origins)

    @cache
    def prepared(flow: bool) -> tuple[Fit, Pipeline]:
        """The bulk flow's mean is set up only once it is asked for."""
        own = _fit(str(data), options) if flow else fit
        pipeline = model.engine.pipeline(request.L_top, request.galaxies, flow)
        own.check_mean(pipeline.means)
        own.prepare(pipeline)
        return own, pipeline

    prepared(False)
    if str(data) != ASIMOV and (caution := fit.caution(model.experiment, free_bias=True)):
        log.warn(f"{data}: {caution}")

    @serial_blas()
    def log_likelihood(**parameters: float) -> float:
        point = model.engine.evaluate(request.L_top, request.galaxies, parameters)
        own, pipeline = prepared(names_flow(name for name, x in parameters.items() if x))
        return own.log_likelihood(pipeline.terms(*point))

    return log_likelihood


def _stacks(model: Model, data: Sequence[Any], **options: Any) -> Callable[..., float]:
    _check_names("stacks", options, ["beam"])
    fit = StackFit(data, options.get("beam", 1.6))
    fit.prepare(model.engine.fiducial)

    @serial_blas()
    def log_likelihood(**parameters: float) -> float:
        return -0.5 * float(fit.chi_squared(fit.profiles(model.engine.fields(parameters))).sum())

    return log_likelihood


def _fit(data: str, options: Mapping[str, Any]) -> Fit:
    """The fit that suits the data."""
    spectra = data != ASIMOV and sacc_files.is_sacc(data)
    if spectra and sacc_files.read_band_powers(data).covariance is not None:
        defaults: dict[str, Any] = {"spectra": None, "L_min": 1, "L_max": 60, "n_simulations": None}
        defaults |= {"ranges": None, "samples": None}
        _check_names(data, options, defaults)
        return BandFit(data, **{**defaults, **options})
    common, masking = ([field.name for field in fields(cls)] for cls in (MapOptions, MaskOptions))
    maps = MapOptions(data, **{name: x for name, x in options.items() if name in common})
    stored = data != ASIMOV and not spectra
    if options.get("mask") is not None or (
        stored and VelocityMaps.read(data).footprint is not None
    ):
        _check_names(data, options, [*common, *masking])
        own = {name: x for name, x in options.items() if name in masking}
        return MaskedFit(maps, MaskOptions(**own))
    _check_names(data, options, [*common, "f_sky", "mask"])
    return FullSkyFit(maps, options.get("f_sky", 1.0))


def _check_names(label: str, options: Mapping[str, Any], known: Collection[str]) -> None:
    if unknown := options.keys() - known:
        raise InputError(f"{label}: {unknown_name('option', min(unknown), known)}")
