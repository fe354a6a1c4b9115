"""The estimator galaxy by galaxy. For L ≪ ℓ the galaxies' filter can act on the temperature:

    t_a(n) = Σ_ℓm A_a G_aℓ T_ℓm Y_ℓm(n),      v_a,LM = Σ_(i in a) u_i t_a(n_i) Y*_LM(n_i)

with u a galaxy's weight over its sample's weight per steradian. For the moving lens the sum is of
-∇t, and gives ∇Υ. A few shapes span the filters of all the bins, so the number of transforms at
ell_max does not grow with the bins. No randoms are taken from the sum: t has no multipoles near L,
so an even sample of it adds up to nothing, and randoms would only add their shot noise.
"""

from dataclasses import replace

import numpy as np
from tqdm import tqdm

from recco_like.data.filters import MapSpectra
from recco_like.data.region import Observed
from recco_like.errors import InputError
from recco_like.measure import depth, measured
from recco_like.measure.estimates import Estimate, product_weights, record_of, warn_of_excess
from recco_like.measure.galaxy_list import GalaxyList
from recco_like.measure.temperature import Temperature
from recco_like.measure.templates import Templates
from recco_like.numerics import Array, diagonals, sandwich
from recco_like.sky.harmonics import band_limit, filtered, truncated, without_monopole
from recco_like.sky.points import summed, values_at
from recco_like.theory.estimator.weights import Estimator
from recco_like.theory.model import Model, with_selection

#: The filters must start this far above L_max, or the footprint's edge carries t itself down to L.
GAP = 40

#: The rms share of a filter that its shapes may miss. Its noise then changes by the square of that.
SHAPE_TOLERANCE = 0.02


def check_gap(model: Model, L_max: int) -> None:
    """Refuses an ell_min that is too low for this estimator."""
    if (ell_min := model.engine.fiducial.estimator.ell_min) < L_max + GAP:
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
    L_max, selection = band_limit(galaxies.mean), galaxies.selection
    check_gap(model, L_max)
    fiducial, footprint = with_selection(model, selection).engine.fiducial, observed.footprint
    estimator, name = fiducial.estimator, f"{temperature.name} and {galaxies.name}"
    densities, galaxies = _densities(galaxies, templates)

    meter = measured.Meter(footprint, estimator.ell_min, model.experiment.ell_max)
    expected, sums = estimator.spectra, _two_sums(selection.velocity_noise)
    spectra = measured.Spectra(meter, alms, len(sums), every_pair=True)
    depth.warn_of_beams(spectra.temperature, fiducial, meter.f_sky, temperature)
    for row in tqdm(sums, "Spectra", disable=not progress):
        weights = galaxies.velocity * row[galaxies.sample]
        spectra.add(summed(galaxies.angles, weights[None], model.experiment.ell_max))
    of_sums = MapSpectra.of(
        expected.tt, expected.tg @ sums.T, expected.ell_nodes, sandwich(sums, expected.galaxy)
    )
    found = _spread(expected, of_sums, spectra.smoothed(of_sums), selection.velocity_noise)
    powers = spectra.powers(0)
    del spectra
    if measured_weights := measured_weights or measured_noise:
        estimator = replace(estimator, spectra=found)
    noise = np.diag(selection.velocity_noise)
    level, shot_level = depth.levels(
        meter, estimator, alms, observed, noise, temperature.name, measured_noise
    )
    if not measured_weights:
        # That of each estimator, and of all together, in which the footprint's holes add up.
        both = np.vstack([np.eye(len(fiducial.n0)), sums[0][estimator.sample]])
        own, assumed = (diagonals(sandwich(both, estimator.noise(x))) for x in (found, expected))
        warn_of_excess(own / assumed, level, estimator, footprint, name)
    del meter

    weights = product_weights(estimator, footprint, level, templates)
    if weights is not None:
        galaxies = replace(galaxies, velocity=galaxies.velocity * weights[galaxies.pixel])
    velocities = []
    for one, alm in zip(estimator.channels, alms, strict=True):
        velocities += velocity_sums(one, alm, galaxies, L_max, progress)
    made = name, observed, estimator, measured_weights, expected, powers, velocities, densities
    patterns = level, shot_level, weights, None if templates is None else templates.maps
    record = record_of(temperature, L_max, galaxies.rows)
    return Estimate(*made, *patterns, record, selection, of_sums)


def velocity_sums(
    estimator: Estimator, alm: Array, galaxies: GalaxyList, L_max: int, progress: bool = False
) -> list[Array]:
    """The complex coefficients of each estimator of one temperature map."""
    spin, (shapes, amounts) = estimator.coupling.spin, filter_shapes(estimator)
    gradient = np.sqrt(estimator.coupling.gradient_power(estimator.ell))
    members = [galaxies.members(sample) for sample in estimator.sample]
    values = [np.zeros((1 + spin, own.stop - own.start)) for own in members]
    for shape, row in zip(tqdm(shapes, "Filters", disable=not progress), amounts, strict=True):
        t = values_at(galaxies.angles, filtered(alm, shape * gradient), spin)
        for total, own, amount in zip(values, members, row, strict=True):
            total += amount * t[:, own]
    norm = estimator.coupling.sign / np.maximum(gradient[: L_max + 1], 1)
    sums = (
        summed(galaxies.angles[own], t * galaxies.velocity[own], L_max)
        for own, t in zip(members, values, strict=True)
    )
    return [filtered(one.astype(complex), norm) for one in sums]


def filter_shapes(estimator: Estimator) -> tuple[Array, Array]:
    """Shapes (shape, ℓ), and the amounts (shape, estimator) of them that make each filter A G.

    They are the leading singular vectors under the filters' noise. The amounts give each estimator
    exactly its response.
    """
    spectra, filters = estimator.spectra, estimator.norm * estimator.filter
    modes = estimator.coupling.mode_weight(estimator.ell)
    variance = np.maximum(spectra.temperature * spectra.galaxy_auto.mean(axis=1), 0)
    noisy = np.sqrt(modes * variance)[:, None] * filters
    size = np.linalg.norm(noisy, axis=0)
    _, singular, vectors = np.linalg.svd(noisy / size, full_matrices=False)
    missed = np.cumsum(((singular[:, None] * vectors) ** 2)[::-1], axis=0)[::-1].max(axis=1)
    # Estimators that share a sample differ so little that every shape counts.
    shared = np.unique(estimator.sample).size < estimator.sample.size
    vectors = vectors[missed > (1e-4 if shared else SHAPE_TOLERANCE) ** 2]
    shapes, amounts = vectors @ (filters / size).T, vectors * size
    return shapes, amounts / (modes @ (shapes.T @ amounts * estimator.target))


def _densities(galaxies: GalaxyList, templates: Templates | None) -> tuple[list[Array], GalaxyList]:
    """Each sample's overdensity; and the galaxies with weights that undo any templates in it."""
    L_max, densities = band_limit(galaxies.mean), []
    for sample, mean in enumerate(galaxies.mean):
        own = galaxies.members(sample)
        total = summed(galaxies.angles[own], galaxies.density[None, own], L_max)
        densities.append(without_monopole(total + mean))
    if templates is None:
        return densities, galaxies
    amounts = np.array([templates.amounts(alm, sample) for sample, alm in enumerate(densities)])
    excess = sum(
        amount[galaxies.sample] * values_at(galaxies.angles, alm)[0]
        for amount, alm in zip(amounts.T, templates.alms, strict=True)
    )
    cleaned = densities - amounts @ [truncated(alm, L_max) for alm in templates.alms]
    return list(cleaned), replace(galaxies, velocity=galaxies.velocity * (1 - excess))


def _two_sums(shot_noise: Array) -> Array:
    """(sum, sample) all the galaxies; and a wave along the line of sight, in which all that the
    samples share cancels. One sample has only the first."""
    n, total = shot_noise.size, 1 / shot_noise / np.sum(1 / shot_noise)
    wave = np.cos(np.pi * max(n // 4, 1) * (np.arange(n) + 0.5) / n)
    return np.array([total, total * (wave - total @ wave)][:n])


def _spread(model: MapSpectra, of_sums: MapSpectra, found: MapSpectra, noise: Array) -> MapSpectra:
    """Every sample's spectra, from the model's and from those `found` for the `_two_sums`:

        C_ab = shot noise + x (the model's clustering) + y

    The wave gives x at each ℓ, and the total then gives y, which is the power of the footprint's
    holes and of whatever else modulates all the samples alike.
    """
    sums, clustering = _two_sums(noise), model.galaxy - np.diag(noise)
    white = sums**2 @ noise
    ours, theirs = (diagonals(one.galaxy) - white for one in (of_sums, found))
    # A model with next to no clustering has no shape to scale, so the rest is taken to be white.
    scale = np.clip(theirs[:, -1] / np.maximum(ours[:, -1], 1e-3 * white[-1]), 0, 10)
    rest = theirs - scale[:, None] * ours
    excess = np.maximum(rest[:, -1] / white[-1], -0.9)
    galaxy = scale[:, None, None] * clustering + (1 + excess)[:, None, None] * np.diag(noise)
    # No more can be taken from all the samples than keeps the matrix positive.
    least = -0.5 / np.linalg.solve(galaxy, np.ones((noise.size, 1))).sum(axis=(1, 2))
    galaxy += np.maximum(rest[:, 0] - excess * white[0], least)[:, None, None]
    cross = model.tg + (found.tg - of_sums.tg)[..., :1]
    return MapSpectra.of(found.tt, cross, model.ell_nodes, galaxy)
