"""The weights of bands in wavenumber, and the radial shapes that they can be made blind to."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement, pairwise

import numpy as np

from recco_like import log
from recco_like.data.compression import GALAXIES, K_SPECTRA, Compression, KSpectrum
from recco_like.data.index import MapIndex
from recco_like.errors import InputError
from recco_like.measure.band_model import MapTheory
from recco_like.numerics import Array, lagrange_matrix
from recco_like.theory.covariance.counts import counts_on_nodes, piece_amplitudes
from recco_like.theory.estimator.fiducial import Fiducial

# The power of the linear density with no distortions, which the quadrupole must not see.
_ISOTROPIC = KSpectrum("isotropic")

# A band in L that has under this share of a band in k's information gets no weight.
_LEAST_INFORMATION = 1e-4

# The largest number in a signed byte.
_BYTE = 127

# A share of a bin that is smaller than this comes from the rounding of a redshift.
_SLIVER = 1e-3


def angular_shapes(fiducial: Fiducial, z_edges: Sequence[float]) -> Array:
    """(range, sample) the share of each galaxy sample that is in each range of redshift.

    An error of the imaging changes the number of galaxies by one factor at all the redshifts of a
    range. So it enters the galaxy maps as one map of the sky, times one of these shapes.
    """
    try:
        edges = np.array(z_edges, dtype=float)
    except (TypeError, ValueError):
        edges = np.zeros(0)
    if edges.ndim != 1 or edges.size < 2 or not np.isfinite(edges).all():
        raise InputError(
            f"--drop-angular needs both ends of each range of redshift, such as 0.4 0.6 0.8 1.1, "
            f"not {z_edges}"
        )
    if edges[0] < 0 or (np.diff(edges) <= 0).any():
        raise InputError(f"--drop-angular needs redshifts that rise from 0 or more, not {z_edges}")

    shapes = np.diff(_share_below(fiducial, edges), axis=0)
    shapes[shapes < _SLIVER] = 0
    for (low, high), shape in zip(pairwise(edges), shapes, strict=True):
        if not shape.any():
            raise InputError(f"--drop-angular: no bin lies at {low:g} < z < {high:g}; leave it out")
    n_samples = shapes.shape[1]
    if np.linalg.matrix_rank(shapes) >= n_samples:
        raise InputError(
            f"--drop-angular: {len(shapes)} ranges of redshift leave no radial mode of the "
            f"{n_samples} bins; give fewer ranges, or reconstruct with more bins"
        )
    for (low, high), shape in zip(pairwise(edges), shapes, strict=True):
        if shape.sum() < 1 + _SLIVER:
            log.warn(
                f"--drop-angular: {low:g} < z < {high:g} spans no more than one bin, so it leaves "
                "no radial mode there; widen it, or reconstruct with more bins"
            )
    outside = 1 - shapes.sum(axis=0)
    if outside.max() > 10 * _SLIVER:
        log.warn(
            f"--drop-angular: {np.count_nonzero(outside > 10 * _SLIVER)} of the {n_samples} bins "
            f"reach outside {edges[0]:g} < z < {edges[-1]:g}, where nothing protects them; give "
            "the survey's lowest and highest redshift too"
        )
    return shapes


def band_templates(
    theory: MapTheory, kinds: Collection[str], k_edges: Array, windows: Array
) -> dict[KSpectrum, Array]:
    """C_b (band, B, sample, sample) of each spectrum: its signal from the k in each band.

    A spectrum is a sum over wavenumbers of the product of two transfer functions, so C_b is the
    same sum over one band. The velocity has b_v = 1. The even part of g x v is what the estimators
    would show if they held the linear density δ. The quadrupole is the power of δ times
    (3μ² - 1) / 2.

    Args:
        theory: The model.
        kinds: Those of `K_SPECTRA` that are wanted.
        k_edges: (band + 1,) in 1/Mpc.
        windows: (B, L) from the spectra to the pseudo-spectra.
    """
    layout = theory.pipeline.layout
    fiducial = layout.fiducial
    index = fiducial.experiment.index
    response = theory.prepared.response
    cone = response.fields.cone
    samples = response.fields.samples
    basis = fiducial.grid.basis

    # The share of each of the basis's wavenumbers that is in each band.
    lows = (basis.q - basis.dq / 2) / cone.chi_edges[-1]
    highs = (basis.q + basis.dq / 2) / cone.chi_edges[-1]
    shares = np.diff(np.clip((k_edges[:, None] - lows) / (highs - lows), 0, 1), axis=0)

    bias = fiducial.survey.estimator_bias({**theory.values, "b_v": 1})
    sources = [
        (cone.radial_velocity, bias[:, None] * response.kernel),
        (cone.density, samples.windows),
        (cone.density, samples.density_windows),
        (cone.distortion, samples.density_windows / cone.growth_rate),
    ]
    moments = [(field, cone.moments(field, window)) for field, window in sources]
    amplitudes = piece_amplitudes(theory.values, fiducial.survey)[..., None]
    counts_pieces, _ = counts_on_nodes(layout, response.fields)

    at_nodes = defaultdict(list)
    for L, pieces in zip(layout.nodes.tolist(), counts_pieces, strict=True):
        transfers = [moment @ cone.basis_transfer(field, L) for field, moment in moments]
        counts = (amplitudes * pieces).sum(axis=0)
        bands = [(np.flatnonzero(row), row[row > 0]) for row in shares[:, basis.span(L)]]
        for spectrum, (left, right) in _factors(index, kinds, counts, *transfers).items():
            sums = [left[:, q] * share @ right[:, q].T for q, share in bands]
            at_nodes[spectrum].append(np.array(sums))

    mixing = windows @ lagrange_matrix(layout.nodes, layout.L, 2)
    return {key: np.tensordot(mixing, sums, 1).swapaxes(0, 1) for key, sums in at_nodes.items()}


def optimal_compression(
    without_weights: Compression,
    index: MapIndex,
    templates: dict[KSpectrum, Array],
    total: Array,
    unwanted: Array,
) -> Compression:
    """The compression with the weights Q = ν C⁻¹ C_b C⁻¹, where ν counts the modes of each B.

    The slope of a Gaussian ln L along the amplitude of C_b is tr(Q C̃) and a constant, so that sum
    holds all that the maps say of this amplitude. The two C are those of the spectrum's own two
    sets of maps, which loses little, since g and v are only weakly correlated.

    Args:
        without_weights: A compression with its windows and its dropped shapes, but no weights.
        index: Of the maps.
        templates: From `band_templates`. Their last band, which is beyond k_max, is left out.
        total: (B, map, map) the model, C.
        unwanted: Its noise and foregrounds.
    """
    # Σ (2L + 1) over a band is the difference of the squares of its edges.
    n_modes = np.diff(without_weights.edges**2)[:, None, None]
    rounded = {}
    scales = {}
    for kind in K_SPECTRA:
        for spectrum in (spectrum for spectrum in templates if spectrum.kind == kind):
            rows, columns = spectrum.block(index)
            left = n_modes * _inverse(total[:, rows, rows], spectrum.first, without_weights.dropped)
            right = _inverse(total[:, columns, columns], spectrum.second, without_weights.dropped)
            template = templates[spectrum][:-1]
            if kind == "gg_quadrupole":
                template = _without_monopole(template, templates[_ISOTROPIC], left, right)
            if kind == "gv":
                template = _without_foreground(template, unwanted[:, rows, columns], left, right)
            weights = left @ template @ right
            information = np.sum(weights * template, axis=(2, 3))
            useful = information > _LEAST_INFORMATION * information.sum(axis=1, keepdims=True)
            scales[spectrum] = np.abs(weights).max(axis=(2, 3)) / _BYTE + 1e-300
            in_bytes = weights * (useful / scales[spectrum])[..., None, None]
            rounded[spectrum] = np.round(in_bytes).astype(np.int8)
    return replace(without_weights, rounded=rounded, scales=scales)


def _share_below(fiducial: Fiducial, z: Array) -> Array:
    """(z, sample) the share of each sample that lies below each observed redshift."""
    if not fiducial.experiment.survey_kind.sorts_by_redshift:
        # A ready-made sample has its own weights, and so belongs whole to one range.
        return 1.0 * (fiducial.survey.mean_redshifts < z[:, None])
    edges = fiducial.grid.bin_edges
    return np.clip((z[:, None] - edges[:-1]) / np.diff(edges), 0, 1)


def _factors(
    index: MapIndex,
    kinds: Collection[str],
    counts: Array,
    velocity: Array,
    even: Array,
    density: Array,
    distortion: Array,
) -> dict[KSpectrum, tuple[Array, Array]]:
    """The two transfer functions (map, wavenumber) whose product is each spectrum."""
    factors = {
        KSpectrum("gg"): (counts, counts),
        KSpectrum("gg_quadrupole"): (density, 1.5 * distortion - 0.5 * density),
    }
    velocities = [velocity[index.of_channel(channel)] for channel in range(index.n_channels)]
    for channel, channel_velocity in enumerate(velocities):
        factors[KSpectrum("gv", GALAXIES, channel)] = (counts, channel_velocity)
        factors[KSpectrum("gv_even", GALAXIES, channel)] = (counts, even)
    for first, second in combinations_with_replacement(range(index.n_channels), 2):
        factors[KSpectrum("vv", first, second)] = (velocities[first], velocities[second])
    factors = {spectrum: pair for spectrum, pair in factors.items() if spectrum.kind in kinds}
    if "gg_quadrupole" in kinds:
        factors[_ISOTROPIC] = (density, density)
    return factors


def _inverse(covariance: Array, channel: int, dropped: Array) -> Array:
    """(B, sample, sample) C⁻¹; for the galaxies, with infinite variance in the `dropped` shapes.

    By the Woodbury identity, (C + λ UᵀU)⁻¹ tends to C⁻¹ - C⁻¹Uᵀ (U C⁻¹ Uᵀ)⁻¹ U C⁻¹ as λ grows.
    """
    inverse = np.linalg.inv(covariance)
    if channel != GALAXIES or not dropped.size:
        return inverse
    seen = dropped @ inverse
    return inverse - seen.mT @ np.linalg.pinv(seen @ dropped.T, hermitian=True) @ seen


def _without_monopole(quadrupole: Array, isotropic: Array, left: Array, right: Array) -> Array:
    """The quadrupole's templates, less so much isotropic power that their weights see none."""
    seen = left @ isotropic.sum(axis=0) @ right
    ratios = np.tensordot(quadrupole, seen, 3) / np.tensordot(isotropic[:-1], seen, 3)
    return (quadrupole + quadrupole.mT) / 2 - ratios[:, None, None, None] * isotropic[:-1]


def _without_foreground(template: Array, foreground: Array, left: Array, right: Array) -> Array:
    """The templates of g x v, less their overlap with the model's foregrounds in each B.

    Foregrounds are even along the line of sight, and the velocity is odd. But that separates them
    exactly only where the survey does not change with redshift.
    """
    seen = left @ foreground @ right
    information = np.maximum(np.sum(foreground * seen, axis=(1, 2)), 1e-6)
    overlaps = np.sum(template * seen, axis=(2, 3)) / information
    return template - overlaps[..., None, None] * foreground
