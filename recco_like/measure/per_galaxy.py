"""The estimator galaxy by galaxy. For L ≪ ℓ the galaxies' filter can act on the temperature:

    t_a(n) = Σ_ℓm A_a G_aℓ T_ℓm Y_ℓm(n),      v_a,LM = Σ_(i in a) u_i t_a(n_i) Y*_LM(n_i)

with u a galaxy's weight over its sample's weight per steradian. For the moving lens the sum is of
-∇t, and gives ∇Υ. A few shapes span the filters of all the bins, so the number of transforms at
ell_max does not grow with the bins. No randoms are taken from the sum: t has no multipoles near L,
so an even sample of it adds up to nothing, and randoms would only add their shot noise. A mask with
small holes is no even sample. Its own sum of t has no shot noise, and is taken away.
"""

from dataclasses import replace

import healpy as hp
import numpy as np
from tqdm import tqdm

from recco_like.data.filters import MapSpectra
from recco_like.data.region import Observed, Region
from recco_like.errors import InputError
from recco_like.measure import depth, diagnostics
from recco_like.measure.completeness import mask_as_randoms
from recco_like.measure.estimates import Estimate, is_null_test, product_weights, record_of
from recco_like.measure.galaxy_list import GalaxyList
from recco_like.measure.sheet import SpectrumBands
from recco_like.measure.spectra import FootprintPower, MeasuredSpectra
from recco_like.measure.temperature import Temperature, estimator_for
from recco_like.measure.templates import Templates
from recco_like.numerics import Array, diagonals, sandwich
from recco_like.sky.harmonics import (
    Pixels,
    band_limit,
    filtered,
    nside_of,
    pixel_window,
    truncated,
    without_monopole,
)
from recco_like.sky.pixels import looked_up
from recco_like.sky.points import summed, values_at
from recco_like.theory.estimator.weights import Estimator
from recco_like.theory.model import Model, with_selection

#: The filters must start this far above L_max, or the footprint's edge carries t itself down to L.
GAP = 40

#: The rms share of a filter that its shapes may miss. Its noise then changes by the square of that.
SHAPE_TOLERANCE = 0.02

#: The same for estimators that share a sample. They differ so little that every shape counts.
_TOLERANCE_OF_SHARED = 1e-4


def check_gap(model: Model, L_max: int) -> None:
    """Refuses an ell_min that is too low for this estimator."""
    ell_min = model.engine.fiducial.estimator.ell_min
    if ell_min < L_max + GAP:
        raise InputError(
            f"ell_min is {ell_min}, but the estimator 'galaxies' needs {L_max + GAP} or more for "
            f"maps up to L = {L_max}; raise ell_min, lower nside, or use the estimator 'maps'"
        )


def estimate_by_galaxy(
    model: Model,
    observed: Observed,
    temperature: Temperature,
    alms: list[Array],
    galaxies: GalaxyList,
    templates: Templates | None = None,
    *,
    measured_weights: bool = False,
    measured_noise: bool = False,
    progress: bool = False,
) -> Estimate:
    """As `estimate`, for the result of `list_galaxies`."""
    if measured_noise or is_null_test(observed, temperature) or galaxies.is_null:
        measured_weights = True
    L_max = band_limit(galaxies.mean)
    check_gap(model, L_max)
    index = model.experiment.index
    name = f"{temperature.name} and {galaxies.name}"
    shot_noise = galaxies.selection.velocity_noise
    fiducial = with_selection(model, galaxies.selection).engine.fiducial
    estimator = estimator_for(temperature, observed, fiducial, measured_weights)
    expected = estimator.spectra

    densities = _overdensities(galaxies)
    if templates is not None:
        densities, galaxies = _without_templates(densities, galaxies, templates)

    in_footprint = FootprintPower(observed, estimator.ell_min)
    sums = _two_sums(shot_noise)
    spectra = MeasuredSpectra(in_footprint, alms, len(sums), every_pair=True)
    diagnostics.warn_of_beams(spectra.tt, fiducial.sky, in_footprint, temperature)
    for number, amounts in enumerate(tqdm(sums, "Spectra", disable=not progress)):
        in_sum = galaxies.velocity * amounts[galaxies.sample]
        alm = summed(galaxies.angles, in_sum[None], observed.ell_max)
        # The amounts of the first sum add up to one, and those of the wave to zero.
        if number == 0 and galaxies.expected is not None:
            alm = alm - mask_as_randoms(observed, observed.ell_max)
        spectra.add(alm)
    del alm
    model_of_sums = replace(
        expected, tg=expected.tg @ sums.T, galaxy=sandwich(sums, expected.galaxy)
    )
    measured = _spectra_of_samples(
        expected, model_of_sums, spectra.smoothed(model_of_sums), shot_noise
    )
    if measured_weights:
        estimator = replace(estimator, spectra=measured)

    level = depth.noise_level(
        in_footprint,
        estimator,
        alms,
        variances=observed.variances,
        shot_noise=shot_noise,
        shot_pattern=galaxies.velocity_pattern,
        name=temperature.name,
        from_data=measured_noise,
    )
    if not measured_weights:
        # That of each estimator, and of all together, in which the footprint's holes add up.
        combinations = np.vstack([np.eye(index.n_velocities), sums[0][index.samples]])
        of_data = diagonals(sandwich(combinations, estimator.noise(measured)))
        of_model = diagonals(sandwich(combinations, estimator.noise(expected)))
        diagnostics.warn_of_excess(of_data / of_model, level, estimator, observed.footprint, name)
    bands = SpectrumBands.of(spectra, model_of_sums, in_footprint)
    del spectra, in_footprint  # they hold maps at the full resolution

    weights = product_weights(estimator, observed.footprint, level, templates)
    if weights is not None:
        galaxies = _weighted(galaxies, weights, observed.region)
    velocities: dict[int, Array] = {}
    for channel, of_channel in enumerate(estimator.channels):
        coefficients = velocity_sums(of_channel, alms[channel], galaxies, L_max, progress)
        velocities.update(zip(index.of_channel(channel).tolist(), coefficients, strict=True))

    return Estimate(
        name=name,
        observed=observed,
        estimator=estimator,
        measured=measured_weights,
        expected=expected,
        bands=bands,
        beam=temperature.mean_beam,
        velocities=[velocities[row] for row in range(index.n_velocities)],
        galaxies=densities,
        level=level,
        shot_pattern=galaxies.density_pattern,
        weights=weights,
        templates=None if templates is None else templates.maps,
        record=record_of(temperature, L_max, galaxies.rows),
        has_mean=temperature.is_of_two_frequencies,
        selection=galaxies.selection,
    )


def velocity_sums(
    estimator: Estimator, alm: Array, galaxies: GalaxyList, L_max: int, progress: bool = False
) -> list[Array]:
    """The complex coefficients of each estimator of one temperature map."""
    spin = estimator.coupling.spin
    gradient = np.sqrt(estimator.coupling.gradient_power(estimator.ell))
    shapes, amounts = filter_shapes(estimator)
    members = [galaxies.members(sample) for sample in estimator.sample]

    # For each estimator, t_a or its gradient at each of its galaxies.
    temperatures = [np.zeros((1 + spin, rows.stop - rows.start)) for rows in members]
    of_mask = np.zeros((len(shapes), hp.Alm.getsize(L_max)), complex)
    for number, shape in enumerate(tqdm(shapes, "Filters", disable=not progress)):
        shaped = filtered(alm, shape * gradient)
        if galaxies.expected is not None:
            of_mask[number] = _sum_over_map(galaxies.expected, shaped, spin, L_max)
        at_galaxies = values_at(galaxies.angles, shaped, spin)
        for t, rows, amount in zip(temperatures, members, amounts[number], strict=True):
            t += amount * at_galaxies[:, rows]

    to_potential = estimator.coupling.sign / np.maximum(gradient[: L_max + 1], 1)
    velocities = []
    for t, rows, of_shapes in zip(temperatures, members, amounts.T, strict=True):
        total = summed(galaxies.angles[rows], t * galaxies.velocity[rows], L_max)
        velocities.append(filtered(total - of_shapes @ of_mask, to_potential))
    return velocities


def filter_shapes(estimator: Estimator) -> tuple[Array, Array]:
    """Shapes (shape, ℓ), and the amounts (shape, estimator) of them that make each filter A G.

    They are the leading singular vectors of the filters, with each ℓ weighted by the noise that it
    lets through. The amounts give each estimator exactly its response.
    """
    spectra = estimator.spectra
    filters = estimator.norm * estimator.filter
    modes = estimator.coupling.mode_weight(estimator.ell)
    variance = np.maximum(spectra.temperature * spectra.galaxy_auto.mean(axis=1), 0)
    weighted = np.sqrt(modes * variance)[:, None] * filters
    sizes = np.linalg.norm(weighted, axis=0)
    _, singular_values, vectors = np.linalg.svd(weighted / sizes, full_matrices=False)

    # The share of the worst filter's variance that is in each shape and all the later ones.
    in_shape = (singular_values[:, None] * vectors) ** 2
    from_here_on = np.cumsum(in_shape[::-1], axis=0)[::-1].max(axis=1)
    share_a_sample = np.unique(estimator.sample).size < estimator.sample.size
    tolerance = _TOLERANCE_OF_SHARED if share_a_sample else SHAPE_TOLERANCE
    vectors = vectors[from_here_on > tolerance**2]

    shapes = vectors @ (filters / sizes).T
    amounts = vectors * sizes
    responses = modes @ (shapes.T @ amounts * estimator.target)
    return shapes, amounts / responses


def _sum_over_map(density: Array, alm: Array, spin: int, L_max: int) -> Array:
    """The estimator's sum of a filtered temperature, for points that follow a RING map exactly."""
    nside = nside_of(density)
    pixels = Pixels.healpix(nside)
    window = pixel_window(nside, np.arange(band_limit(alm) + 1))
    values = pixels.synthesis(filtered(alm.astype(np.complex64), window), spin)
    values *= density
    return pixels.integrate(values, L_max, spin)


def _weighted(galaxies: GalaxyList, weights: Array, region: Region) -> GalaxyList:
    """With their velocity weights multiplied by a map in the output's pixels."""
    expected = galaxies.expected
    if expected is not None:
        expected = expected * looked_up(weights.astype(np.float32), region.output, region.grid)
    return replace(
        galaxies, velocity=galaxies.velocity * weights[galaxies.pixel], expected=expected
    )


def _overdensities(galaxies: GalaxyList) -> list[Array]:
    """The complex coefficients of each sample, up to L_max."""
    densities = []
    for sample, mean in enumerate(galaxies.mean):
        rows = galaxies.members(sample)
        total = summed(galaxies.angles[rows], galaxies.density[None, rows], band_limit(mean))
        densities.append(without_monopole(total - mean))
    return densities


def _without_templates(
    densities: list[Array], galaxies: GalaxyList, templates: Templates
) -> tuple[list[Array], GalaxyList]:
    """The cleaned overdensities; and the galaxies, with velocity weights that undo the templates.

    Where a template adds galaxies it would raise the response, which follows their number.
    """
    amounts = np.array([templates.amounts(alm, sample) for sample, alm in enumerate(densities)])
    excess = np.zeros(galaxies.sample.size)
    for in_samples, alm in zip(amounts.T, templates.alms, strict=True):
        excess += in_samples[galaxies.sample] * values_at(galaxies.angles, alm)[0]
    large_scales = [truncated(alm, band_limit(galaxies.mean)) for alm in templates.alms]
    cleaned = np.array(densities) - amounts @ large_scales
    return list(cleaned), replace(galaxies, velocity=galaxies.velocity * (1 - excess))


def _two_sums(shot_noise: Array) -> Array:
    """(sum, sample) the two combinations of the samples whose spectra are measured.

    The weights need each sample's spectrum at high ℓ, and measuring 64 of them would be slow. The
    first sum is of all the galaxies. The second has signs that alternate slowly along the line of
    sight, so that whatever the samples share cancels in it. One sample has only the first.
    """
    n_samples = shot_noise.size
    total = (1 / shot_noise) / np.sum(1 / shot_noise)
    if n_samples == 1:
        return total[None]
    half_waves = max(n_samples // 4, 1)
    wave = np.cos(np.pi * half_waves * (np.arange(n_samples) + 0.5) / n_samples)
    return np.array([total, total * (wave - total @ wave)])


def _spectra_of_samples(
    model: MapSpectra, model_of_sums: MapSpectra, measured_sums: MapSpectra, shot_noise: Array
) -> MapSpectra:
    """Every sample's spectra, from the model's and from those measured for the `_two_sums`:

        C_ab = shot noise + x (the model's clustering) + y

    The wave gives x at each ℓ, and the total then gives y, which is the power of holes that the
    masks lack, and of whatever else modulates all the samples alike.
    """
    total = 0
    wave = -1
    white = _two_sums(shot_noise) ** 2 @ shot_noise
    model_clustering = diagonals(model_of_sums.galaxy) - white
    measured_clustering = diagonals(measured_sums.galaxy) - white

    # A model with next to no clustering has no shape to scale, so the rest is taken to be white.
    scalable = np.maximum(model_clustering[:, wave], 1e-3 * white[wave])
    scale = np.clip(measured_clustering[:, wave] / scalable, 0, 10)
    rest = measured_clustering - scale[:, None] * model_clustering
    white_excess = np.maximum(rest[:, wave] / white[wave], -0.9)
    galaxy = scale[:, None, None] * (model.galaxy - np.diag(shot_noise))
    galaxy += (1 + white_excess)[:, None, None] * np.diag(shot_noise)

    common = rest[:, total] - white_excess * white[total]
    # No more can be taken from all the samples than keeps the matrix positive.
    least = -0.5 / np.linalg.solve(galaxy, np.ones((shot_noise.size, 1))).sum(axis=(1, 2))
    galaxy += np.maximum(common, least)[:, None, None]
    tg = model.tg + (measured_sums.tg - model_of_sums.tg)[..., total, None]
    return MapSpectra(measured_sums.tt, tg, model.ell_nodes, galaxy)
