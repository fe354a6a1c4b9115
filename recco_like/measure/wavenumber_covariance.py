"""The covariance of bands in wavenumber."""

from typing import NamedTuple

import numpy as np

from recco_like.data.compression import Compression
from recco_like.data.index import MapIndex
from recco_like.numerics import Array, diagonals, outer_products
from recco_like.sky.cut_sky import CutSky
from recco_like.sky.harmonics import healpix_analysis, sum_over_m, to_real

# Couplings under this share of the covariance's diagonal are left out.
_NEGLIGIBLE = 3e-4

# Likewise the combinations of fields whose singular value is under this share of the largest.
_LOW_RANK = 3e-5


class _Block(NamedTuple):
    """The part of one spectrum's symmetric weights that joins two sets of maps.

    A set is one channel's velocity maps, or the galaxy maps; every set has one map for each bin.
    """

    spectrum: int  #: its number
    column_set: int
    weights: Array  #: (band, bin of the rows, B, bin of the columns)


def gaussian_covariance(
    compression: Compression, index: MapIndex, matrices: Array, traces: Array
) -> Array:
    """(row, row) of the bands of Gaussian maps, with all the bands of each spectrum together:

        Cov(P, P') = 2 Σ_tuBB' traces[t, u, B, B'] tr(Q_B M_t Q'_B' M_u)

    A band is a quadratic form xᵀ Q x in the maps' modes x, and two such forms with symmetric Q
    have the covariance 2 tr(Q C Q' C). Here C is a sum over independent fields t, each the product
    of a matrix M_t over the maps and one over the modes. The `traces` hold all that depends on the
    modes, and so on the mask.

    Args:
        compression: The weights Q.
        index: Of the maps.
        matrices: (t, map, map) from `PseudoSpectra.fields`.
        traces: (t, u, B, B') from `PseudoSpectra.traces`.
    """
    # With every map and band scaled to order one, single precision is enough, and twice as fast.
    rms = np.sqrt(diagonals(matrices).max(axis=0))
    matrices = (matrices / outer_products(rms)).astype(np.float32)
    blocks, norms = _symmetric_blocks(compression, index, rms)
    in_use = np.any([part.any(axis=(2, 3)) for part in compression.rounded.values()], axis=0)

    strengths = np.linalg.norm(matrices, axis=(1, 2))
    sizes = np.einsum("tuab,t,u->atb", np.abs(traces), strengths, strengths)
    variances = np.einsum("ata->a", sizes)
    is_large = sizes > _NEGLIGIBLE * outer_products(np.sqrt(variances))[:, None]
    # (B, t, B') whether this B' or any later one is large.
    matters = np.logical_or.accumulate(is_large[..., ::-1], axis=-1)[..., ::-1]

    # Each B with the B' from itself on, and then the transpose, make up the whole sum.
    half: Array = np.zeros((*norms.shape, *norms.shape))
    for start in range(len(matters)):
        couplings = traces[:, :, start, start:] * matters[start, :, None, start:]
        couplings[:, :, 0] /= 2
        # Bands of low k have no weight at high L.
        lowest = int(in_use[:, start:].any(axis=1).argmax())
        for single, mixed in _separated(couplings, matrices):
            _add_traces(half[:, lowest:, :, lowest:], blocks, start, lowest, single, mixed)
    half = half.reshape(norms.size, norms.size)
    return 2 * (half + half.T) * outer_products(norms.ravel())


def covariance_of_means(
    compression: Compression, index: MapIndex, spectra: Array, pseudo: Array, sky: CutSky
) -> Array:
    """(row, row) what is added to the covariance if the galaxies are points of a catalogue.

    Each galaxy carries the mean ε of its estimator over the footprint, so the velocity map gains
    ε δ, and g x v gains ε C^gg, mostly in its even part. The variance of ε is the estimators'
    spectrum, weighted by that of the mask.

    Args:
        compression: The weights of the bands.
        index: Of the maps.
        spectra: (L = 1.., map, map) the model, with its noise.
        pseudo: (B, map, map) the same through the mask.
        sky: The mask.
    """
    velocities = index.velocity_rows
    galaxies = index.galaxy_rows
    mask_power = sum_over_m(to_real(healpix_analysis(sky.weights, len(spectra), 0)) ** 2)
    # The dipole's power stands in for the monopole's.
    from_monopole = np.concatenate([spectra[:1], spectra])[:, velocities, velocities]
    means = np.tensordot(mask_power / mask_power[0] / (4 * np.pi), from_monopole, 1)

    slopes = []
    for spectrum, weights in compression.weights.items():
        slope = np.zeros((len(weights), index.n_velocities))
        if spectrum.pair_kind == "gv":
            columns = spectrum.block(index)[1]
            slope[:, columns] = np.einsum("kbij,bij->kj", weights, pseudo[:, galaxies, galaxies])
        slopes.append(slope)
    return np.vstack(slopes) @ means @ np.vstack(slopes).T


def _symmetric_blocks(
    compression: Compression, index: MapIndex, rms: Array
) -> tuple[list[list[_Block]], Array]:
    """The blocks in the rows of each set of maps; and (spectrum, band) what each was divided by."""
    set_starts = [index.of_channel(channel)[0] for channel in range(index.n_channels)]
    if rms.size > index.n_velocities:
        set_starts.append(index.galaxy_rows.start)
    # `_add_traces` splits a matrix into equal blocks, one for each pair of sets.
    assert (np.diff([*set_starts, rms.size]) == index.n_galaxies).all()
    blocks: list[list[_Block]] = [[] for _ in set_starts]
    norms = []
    for number, (spectrum, weights) in enumerate(compression.weights.items()):
        rows, columns = spectrum.block(index)
        weights = weights * (np.outer(rms[rows], rms[columns]) / 2)
        norms.append(np.abs(weights).max(axis=(1, 2, 3)))
        weights = (weights / norms[-1][:, None, None, None]).astype(np.float32)
        row_set = set_starts.index(rows.start)
        column_set = set_starts.index(columns.start)
        if row_set == column_set:
            parts = [(row_set, row_set, weights + weights.mT)]
        else:
            parts = [(row_set, column_set, weights), (column_set, row_set, weights.mT)]
        for first, second, part in parts:
            blocks[first].append(_Block(number, second, np.ascontiguousarray(part.swapaxes(1, 2))))
    return blocks, np.array(norms)


def _separated(couplings: Array, matrices: Array) -> list[tuple[Array, Array]]:
    """A few pairs (X, Y) such that Σ X ⊗ Y_B' = Σ_tu couplings[t, u, B'] M_t ⊗ M_u.

    The matrices M_t of neighbouring shells are much alike, so the singular values of this sum
    fall fast, and a handful of pairs do the work of every t. X is (map, map), and Y has an axis
    for B' in front.
    """
    n_ahead = np.flatnonzero(couplings.any(axis=(0, 1))).max(initial=-1) + 1
    couplings = couplings[:, :, :n_ahead]
    if not n_ahead:
        return []
    flat = matrices.reshape(len(matrices), -1).astype(float)
    # M = coordinates × orthonormal matrices, in which the sum's singular values are true sizes.
    values, vectors = np.linalg.eigh(flat @ flat.T)
    kept = values > 1e-14 * values[-1]
    coordinates = vectors[:, kept] * np.sqrt(values[kept])
    to_orthonormal = vectors[:, kept] / np.sqrt(values[kept])
    in_basis = np.einsum("ti,tub,uj->ijb", coordinates, couplings, coordinates, optimize=True)
    directions, singular, _ = np.linalg.svd(in_basis.reshape(len(in_basis), -1), False)

    pairs = []
    for direction in directions.T[singular > _LOW_RANK * singular[0]]:
        single = (to_orthonormal @ direction @ flat).reshape(matrices.shape[1:])
        weights = np.tensordot(coordinates @ direction, couplings, 1).T
        mixed = np.tensordot(weights.astype(np.float32), matrices, 1)
        pairs.append((single.astype(np.float32), mixed))
    return pairs


def _add_traces(
    total: Array, blocks: list[list[_Block]], start: int, lowest: int, single: Array, mixed: Array
) -> None:
    """Adds tr(Q_B X Σ_B' Q'_B' Y_B') to the `total` (spectrum, band, spectrum, band).

    B is `start`, X is `single`, Y is `mixed`, and the bands begin at `lowest`. Most of each Q is
    zero, so the products are taken one pair of sets at a time.
    """
    n_sets = len(blocks)
    size = len(single) // n_sets
    n_bands = total.shape[1]
    x = single.reshape(n_sets, size, n_sets, size)
    y = mixed.reshape(len(mixed), n_sets, size, n_sets, size)
    ahead = slice(start, start + len(mixed))
    for first, second in np.ndindex(n_sets, n_sets):
        if not blocks[first] or not blocks[second]:
            continue
        # The part of Q X that joins the first set to the second, and of Q' Y the other way round.
        left = []
        for block in blocks[first]:
            transposed = block.weights[lowest:, :, start].mT
            left.append(x[second, :, block.column_set] @ transposed)
        right = []
        for block in blocks[second]:
            weights = block.weights[lowest:, :, ahead].reshape(n_bands * size, -1)
            right.append(weights @ y[:, block.column_set, :, first].reshape(-1, size))
        products = np.reshape(left, (-1, size**2)) @ np.reshape(right, (-1, size**2)).T
        rows = [block.spectrum for block in blocks[first]]
        columns = [block.spectrum for block in blocks[second]]
        bands = range(n_bands)
        total[np.ix_(rows, bands, columns, bands)] += products.reshape(
            len(rows), n_bands, len(columns), n_bands
        )
