"""Maps of the principal components of a reconstruction."""

from dataclasses import replace

import numpy as np

from recco_like.io.velocity_maps import VelocityMaps
from recco_like.numerics import Array
from recco_like.sky.harmonics import healpix_analysis, modes_of, modes_to_maps, to_real
from recco_like.theory.covariance.prediction import velocity_and_noise
from recco_like.theory.estimator.principal import principal_components
from recco_like.theory.model import Model, for_data


def principal_component_maps(model: Model, maps: VelocityMaps) -> VelocityMaps:
    """The fiducial principal components of reconstructed maps, in units of the maps' own noise.

    That is the noise that a fit would give them: from their filters, their measured spectra or
    counted shot noise, their coverage, and the mean of their pattern. On a cut sky they are the
    paper's pseudo components, which are not quite uncorrelated.
    """
    L_max = maps.record.band_limit or 0
    engine = for_data(model, maps.origin("the reconstruction")).engine
    prediction = engine.prediction(L_max, {})
    signal, noise = velocity_and_noise(prediction)
    velocities = maps.maps[maps.index.velocity_rows]
    amplitude, level = _mean_amplitude_and_level(maps, engine.fiducial.coupling.spin)
    if "n0" in prediction.noise:
        noise = noise + (level - 1) * prediction.noise["n0"]
    coefficients = principal_components(signal, noise, engine.fiducial.directions)[1]

    alms = [healpix_analysis(np.nan_to_num(values), L_max, 5) for values in velocities]
    modes = to_real(np.array(alms)) / amplitude
    components = np.zeros((coefficients.shape[1], modes.shape[1]))
    for L, matrix in enumerate(coefficients, 1):
        components[:, modes_of(L)] = matrix @ modes[:, modes_of(L)]
    values: Array = modes_to_maps(components, maps.nside)
    values[:, np.isnan(velocities[0])] = np.nan
    return VelocityMaps(
        maps=values,
        record=replace(maps.record, content="principal component"),
        frame=maps.frame,
        footprint=maps.footprint,
        measured=maps.measured,
        noise_level=maps.noise_level,
        templates=maps.templates,
        tables=maps.tables,
        filters=maps.filters,
    )


def _mean_amplitude_and_level(maps: VelocityMaps, spin: int) -> tuple[float, float]:
    """The rms of any weights that are in the maps, and their mean N0 over that of their spectra."""
    if maps.footprint is None or maps.weights is None or maps.noise_level is None:
        return 1.0, 1.0
    kept = maps.footprint > 0
    # Only the transverse estimator was multiplied by the fit's weights.
    squares = maps.weights[kept] ** 2 if spin else np.ones(np.count_nonzero(kept))
    level = np.average(maps.noise_level[kept], weights=squares)
    return float(np.sqrt(squares.mean())), float(level)
