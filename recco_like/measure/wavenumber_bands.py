"""Bands in wavenumber: a few dozen numbers that hold what thousands of angular spectra do.

With C_b the model's spectra when the linear power is zero outside band b of k, and C̃ the measured
pseudo-spectra, g x v is compressed to

    q_b = Σ_L ν_L tr[(C^gg)⁻¹ C_b^gv (C^vv)⁻¹ C̃^vg]

and likewise g x g and v x v. Each q is a fixed sum of angular spectra, so the theory predicts it
exactly. The model in the weights only decides how little information is lost.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from recco_like import cache, log
from recco_like.data.compression import K_SPECTRA, Compression, KSpectrum
from recco_like.data.index import MapIndex
from recco_like.data.velocity import VelocityMaps
from recco_like.errors import InputError
from recco_like.io.band_powers import WavenumberBands
from recco_like.measure.band_powers import Binning, MapTheory, Measurement, opened, packed
from recco_like.measure.pseudo_spectra import PseudoSpectra
from recco_like.numerics import Array, diagonals, lagrange_matrix, outer_products, serial_blas
from recco_like.parameters import Values
from recco_like.sky.cut_sky import CutSky
from recco_like.sky.harmonics import healpix_analysis, sum_over_m, to_real
from recco_like.theory.covariance.counts import counts_on_nodes, piece_amplitudes
from recco_like.theory.covariance.pipeline import MAX_L
from recco_like.theory.estimator.fiducial import Fiducial
from recco_like.theory.model import Model

#: The default of k_max in 1/Mpc, if the maps resolve it. The model fails simulations above it.
K_MAX = 0.055

# A band is this share of its k wide, but no wider than this in 1/Mpc.
_GROWTH, _WIDEST = 0.35, 0.01

# Shells above this multipole have so many modes that these few random fields sample them.
_PROBES = (30, 32)

# Parts of the covariance under this share of its diagonal are left out.
_NEGLIGIBLE = 3e-4

_CODE = ("measure/pseudo_spectra.py", "sky/cut_sky.py", "sky/harmonics.py")


@serial_blas()
@log.call()
def measure_wavenumber_bands(
    model: Model,
    maps: VelocityMaps,
    label: str,
    binning: Binning,
    spectra: Sequence[str] = tuple(K_SPECTRA),
    mask: Array | None = None,
    parameters: Values | None = None,
) -> Measurement:
    """P_gv(k), its even part, P_vv(k), P_gg(k) and its quadrupole, in Mpc³ with the noise in.

    The arguments are those of `measure_band_powers`. The model at `parameters` gives the weights
    and the covariance. Each band is scaled so that the fiducial signal in it is `_reference`.
    """
    if model.experiment.field != "radial":
        raise InputError(f"{label}: --k-max is for the radial velocity; use bands in L")
    kinds = [kind for kind in K_SPECTRA if kind[:2] in spectra]
    galaxies, n = kinds != ["vv"], model.experiment.index
    model, maps, (sky, _) = opened(model, maps, label, galaxies, mask)
    k_edges, L_edges = _edges(model.engine.fiducial, sky, binning, label)
    levels = [maps.noise_level, maps.shot_level]
    kept = np.arange(L_edges.size - 1) < L_edges.size - 2
    estimator = PseudoSpectra((sky, sky), levels, L_edges, kept, _PROBES)
    theory = MapTheory(model, maps, sky.L_top, galaxies, parameters or {})
    matrices, noisy = estimator.fields(theory.smooth, theory.noises)
    windows, traces = _geometry(estimator, L_edges, noisy)

    bare = Compression(L_edges[:-1], windows, {}, {})
    mixing = bare.mixing(theory.pipeline.multipole_basis, theory.pipeline.columns)
    total, noise = (np.tensordot(mixing, x, 1) for x in (theory.terms, theory.unwanted))
    templates = _templates(theory, kinds, k_edges, windows[0])
    compression = _weighted(bare, templates, total, noise, n)

    point, L_range = model.engine.evaluate(sky.L_top, galaxies, {}), np.arange(*bare.edges[[0, -1]])
    fiducial = theory.pipeline.terms(*point, ["signal", "galaxies"][: 1 + galaxies])
    response = compression(np.tensordot(mixing, fiducial, 1), n)
    k = 3 / 4 * np.diff(k_edges[:-1] ** 4) / np.diff(k_edges[:-1] ** 3)
    (z, reference), scales = (
        _reference(model.engine.fiducial, k, theory.battaglia(L_range, point)),
        {},
    )
    for key, weights in compression.weights.items():
        if key.kind in ("gv_even", "gg_quadrupole"):
            # The model's signal may vanish in these, so their template takes its place.
            response[key] = np.tensordot(weights, templates[key].sum(axis=0), 3)
        scales[key] = compression.scales[key] * (reference[key.kind] / response[key])[:, None]
    rows = WavenumberBands(
        **packed(model, maps, sky, np.zeros(0), np.zeros(0)),
        spectra=[key for key in scales for _ in k],
        bands=np.tile(np.arange(k.size), len(scales)),
        k=np.tile([k, k_edges[:-2], k_edges[1:-1]], len(scales)),
        z=z,
        compression=replace(compression, scales=scales),
    )
    log.inform(
        f"{label}: {k.size} bands to k = {k_edges[-2]:.3g}/Mpc, from L = {L_edges[0]} to "
        f"{L_edges[-2] - 1}, with {sky.f_sky:.1%} of the sky's modes"
    )
    values = rows.compress(estimator.measure(maps.maps, np.zeros(len(maps.maps), int)))
    covariance = _covariance(rows.compression, matrices, traces, n)
    if galaxies and maps.record.rows is not None:
        covariance += _of_means(rows.compression, theory.smooth + theory.white, total, sky, n)
    predicted = rows.compress(total), rows.compress(noise), theory.battaglia(L_range)
    return Measurement(replace(rows, values=values, covariance=covariance), *predicted)


def _edges(fiducial: Fiducial, sky: CutSky, binning: Binning, label: str) -> tuple[Array, Array]:
    """Those of the bands in k and in L. The last band of each takes up what lies beyond."""
    centres = np.sort(fiducial.cosmology.chi(fiducial.survey.mean_redshifts))
    if centres.size < 2:
        raise InputError(f"{label}: --k-max needs several galaxy samples along the line of sight")
    step = np.median(np.diff(centres))
    near, far = max(centres[0] - step / 2, centres[0] / 2), centres[-1] + step / 2
    L_most = min(int(0.9 * sky.L_top), MAX_L, 2 * sky.nside)
    radial, angular = np.pi / step, L_most / near
    k_max = min(K_MAX, radial, angular) if binning.k_max is None else binning.k_max
    if not k_max > 0:
        raise InputError(f"--k-max must be a positive number, in 1/Mpc, not {k_max}")
    if k_max > radial:
        raise InputError(
            f"{label}: bins {step:.0f} Mpc apart resolve k up to {radial:.3g}/Mpc; lower --k-max, "
            f"or reconstruct with n_bins: {np.ceil(centres.size * k_max / radial):.0f} or more"
        )
    if k_max > angular:
        raise InputError(
            f"{label}: the maps' band limit of {sky.L_top} resolves k up to {angular:.3g}/Mpc; "
            "lower --k-max, or reconstruct with a higher --nside and ell_max"
        )
    resolution = round(0.7 / np.sqrt(sky.f_sky))
    narrowest = max(np.pi / (far - near), (binning.L_min + 2 * resolution) / far)
    k = [0.0]
    while k[-1] + 1.5 * (width := max(narrowest, min(_GROWTH * k[-1], _WIDEST))) < k_max:
        k.append(k[-1] + width)
    last = min(L_most, round(k_max * far) + resolution, binning.L_max or MAX_L) + 1
    L = [binning.L_min]
    if last <= L[0]:
        raise InputError(f"{label}: no multipole from --L-min on has k below {k_max:.3g}/Mpc")
    # With very many maps, wider bands in L keep the file small.
    share = max(1, (len(fiducial.n0) + centres.size) / 128) / 8
    while (
        L[-1] + 1.5 * (width := max(1, resolution, share * min(L[-1], 4 * _WIDEST * near))) < last
    ):
        L.append(L[-1] + round(width))
    beyond = min(last + 8 * max(resolution, 1), sky.L_top + 1)
    return np.array([*k, k_max, np.inf]), np.array([*L, last, beyond])


def _geometry(estimator: PseudoSpectra, edges: Array, noisy: list[int]) -> tuple[Array, Array]:
    """`Compression.windows` and `PseudoSpectra.traces`. They are slow, and need only the mask."""
    sky, levels = estimator.skies[0], estimator.levels

    def compute() -> dict[str, Array]:
        even = estimator.windows(0, 0)
        own = [even if x is None else estimator.windows(i, i, True) for i, x in enumerate(levels)]
        return {"windows": np.array([even, *own]), "traces": estimator.traces(noisy)}

    maps = (sky.weights, sky.templates, *levels)
    key = (maps, edges, noisy, _PROBES, sky.band_limit, sky.L_top, cache.code(*_CODE))
    stored = cache.stored("mask", key, compute)
    return stored["windows"], stored["traces"]


def _templates(
    theory: MapTheory, kinds: list[str], k_edges: Array, windows: Array
) -> dict[KSpectrum, Array]:
    """C_b (band, B, sample, sample) for each key, through the mask, with b_v = 1.

    The even part is what the estimators would show if they held the linear density δ. The
    quadrupole is the power of δ times (3μ² - 1) / 2.
    """
    (prepared, values), layout = theory.point, theory.pipeline.layout
    fields, fiducial = prepared.response.fields, layout.fiducial
    cone, basis, samples = fields.cone, fiducial.grid.basis, fields.samples
    bias = fiducial.survey.estimator_bias({**values, "b_v": 1})
    amplitudes = piece_amplitudes(values, fiducial.survey)[..., None]
    ends = (basis.q + np.c_[[-0.5, 0.5]] * basis.dq) / cone.chi_edges[-1]
    below = np.clip((k_edges[:, None] - ends[0]) / (ends[1] - ends[0]), 0, 1)
    shares, mixing = np.diff(below, axis=0), windows @ lagrange_matrix(layout.nodes, layout.L, 2)
    kernels = {
        "v": (cone.radial_velocity, bias[:, None] * prepared.response.kernel),
        "even": (cone.density, samples.windows),
        "flat": (cone.density, samples.density_windows),
        "radial": (cone.distortion, samples.density_windows / cone.growth_rate),
    }
    moments = [(kernel, cone.moments(kernel, own)) for kernel, own in kernels.values()]
    spectra = defaultdict(list)
    for L, pieces in zip(layout.nodes.tolist(), counts_on_nodes(layout, fields)[0], strict=True):
        v, even, flat, radial = (own @ cone.basis_transfer(kernel, L) for kernel, own in moments)
        g = (amplitudes * pieces).sum(axis=0)
        factors = {"gg": (g, g), "gg_quadrupole": (flat, 1.5 * radial - 0.5 * flat)}
        each = list(enumerate(np.split(v, len(v) // len(g))))
        for c, one in each:
            factors |= {f"gv:{c}": (g, one), f"gv_even:{c}": (g, even)}
            factors |= {f"vv:{c}:{d}": (one, other) for d, other in each[c:]}
        factors["isotropic"] = flat, flat
        bands = [(np.flatnonzero(row), row[row > 0]) for row in shares[:, basis.span(L)]]
        for key, (a, b) in factors.items():
            if KSpectrum.named(key).kind.replace("isotropic", "gg") in kinds:
                spectra[key].append(np.array([a[:, q] * share @ b[:, q].T for q, share in bands]))
    return {
        KSpectrum.named(key): np.tensordot(mixing, x, 1).swapaxes(0, 1)
        for key, x in spectra.items()
    }


def _weighted(
    bare: Compression, templates: dict[KSpectrum, Array], total: Array, noise: Array, n: MapIndex
) -> Compression:
    """With Q = ν C⁻¹ C_b C⁻¹, from the model `total` (B, map, map) and its `noise`."""
    modes, shapes, scales = np.diff(bare.edges**2), {}, {}
    keys = [key for kind in K_SPECTRA for key in templates if key.kind == kind]
    for key in keys:
        template = templates[key][:-1]
        left, right = (np.linalg.inv(total[:, x, x]) for x in key.block(n))
        left = left * modes[:, None, None]
        if key.kind == "gg_quadrupole":
            # These weights must not see the monopole.
            flat = templates[KSpectrum("isotropic")][:-1]
            seen = left @ templates[KSpectrum("isotropic")].sum(axis=0) @ right
            ratio = np.tensordot(template, seen, 3) / np.tensordot(flat, seen, 3)
            template = (template + template.mT) / 2 - ratio[:, None, None, None] * flat
        if key.kind == "gv":
            # Foregrounds are even only where the survey does not change with redshift.
            unwanted = noise[:, *key.block(n)]
            seen = left @ unwanted @ right
            own = np.maximum(np.sum(unwanted * seen, axis=(1, 2)), 1e-6)
            template = (
                template - (np.sum(template * seen, axis=(2, 3)) / own)[..., None, None] * unwanted
            )
        weights = left @ template @ right
        information = np.sum(weights * template, axis=(2, 3))
        useful = information > 1e-4 * information.sum(axis=1, keepdims=True)
        scales[key] = np.abs(weights).max(axis=(2, 3)) / 127 + 1e-300
        shapes[key] = np.round(weights * (useful / scales[key])[..., None, None]).astype(np.int8)
    return replace(bare, shapes=shapes, scales=scales)


def _reference(fiducial: Fiducial, k: Array, b_v: float) -> tuple[float, dict[str, Array]]:
    """The galaxies' mean redshift, and there the spectra that the fiducial signal is quoted as:

        P_gg = b² P,    P_gv = b b_v (f a H / k) P,    P_vv = (b_v f a H / k)² P

    b_v is `b_v_battaglia`, as in the literature. The templates of the even part and of the
    quadrupole stand for b b_v P and for P.
    """
    sky, cosmology = fiducial.sky, fiducial.cosmology
    window = np.average(sky.samples.windows, axis=0, weights=1 / sky.samples.shot_noise)
    z = np.array([window @ fiducial.grid.z])
    bias = window @ sky.fields.limber.linear_bias(sky.galaxies.tracer)[0]
    power = cosmology.power(k, z)[0]
    flow = b_v * cosmology.growth_rate(k, z)[0] * cosmology.hubble(z) / (1 + z) / k
    factors = {"gg": bias**2, "gv": bias * flow, "vv": flow**2, "gv_even": bias * b_v}
    factors["gg_quadrupole"] = 1
    return float(z[0]), {kind: factor * power for kind, factor in factors.items()}


def _of_means(
    compression: Compression, spectra: Array, total: Array, sky: CutSky, n: MapIndex
) -> Array:
    """What galaxies that are points add to the covariance. They carry the mean ε of an estimator
    over the footprint, so its map gains ε δ, and g x v gains ε C^gg: mostly in the even part.

    `spectra` are (L, map, map), and `total` the same in the bands B. L = 1 stands in for L = 0.
    """
    modes = sum_over_m(to_real(healpix_analysis(sky.weights, len(spectra), 0)) ** 2)
    means = np.tensordot(
        modes / modes[0] / (4 * np.pi),
        spectra[np.r_[0, : len(spectra)], n.velocity_rows, n.velocity_rows],
        1,
    )
    slopes = []
    for key, weights in compression.weights.items():
        slopes.append(np.zeros((len(weights), n.n_velocities)))
        if key.kind.startswith("gv"):
            own = key.block(n)[1]
            slopes[-1][:, own] = np.einsum(
                "kbij,bij->kj", weights, total[:, n.galaxy_rows, n.galaxy_rows]
            )
    return np.vstack(slopes) @ means @ np.vstack(slopes).T


def _covariance(compression: Compression, matrices: Array, traces: Array, n: MapIndex) -> Array:
    """2 Σ traces[t, u, B, B'] tr(Q_B M_t Q'_B' M_u), with each Q made symmetric over all maps.

    `matrices` are the M of `PseudoSpectra.fields`.
    """
    rms = np.sqrt(diagonals(matrices).max(axis=0))
    matrices = (matrices / outer_products(rms)).astype(np.float32)
    pieces, norms, used = [], [], []
    for key, weights in compression.weights.items():
        i, j = key.block(n)
        weights = weights * np.outer(rms[i], rms[j]) / 2
        norms.append(np.abs(weights).max(axis=(1, 2, 3)))
        weights = (weights / norms[-1][:, None, None, None]).astype(np.float32)
        used.append(weights.any(axis=(2, 3)))
        both = [(i, j, weights), (j, i, weights.mT)]
        for rows, columns, x in [(i, j, weights + weights.mT)] if i == j else both:
            pieces.append((len(norms) - 1, rows, columns, np.ascontiguousarray(x.swapaxes(1, 2))))

    def product(first: int, others: Array) -> Array:
        """(key, band, map, map) Σ_B Q_B M_B, for the B from `first` on."""
        total = np.zeros((*np.shape(norms), rms.size, rms.size), np.float32)
        for key, rows, columns, x in pieces:
            # Bands of low k have no weight at high L.
            low = int(used[key][:, first : first + len(others)].any(axis=1).argmax())
            left = x[low:].reshape(-1, x.shape[2] * x.shape[3])[:, first * x.shape[3] :]
            right = others[:, columns].reshape(-1, rms.size)
            total[key, low:, rows] = (left[:, : len(right)] @ right).reshape(
                -1, x.shape[1], rms.size
            )
        return total

    strength = np.linalg.norm(matrices, axis=(1, 2))
    sizes = np.einsum("tuab,t,u->atb", np.abs(traces), strength, strength)
    matters = sizes > _NEGLIGIBLE * outer_products(np.sqrt(np.einsum("ata->a", sizes)))[:, None]
    covariance = np.zeros((np.size(norms), np.size(norms)))
    # Each B with the B' from itself on, and then the transpose, make up the sum.
    for band, t in np.argwhere(np.einsum("atb,ab->at", matters, np.tri(len(matters)).T)).tolist():
        end = np.flatnonzero(matters[band, t])[-1] + 1
        mixed = np.tensordot(traces[t, :, band, band:end].T.astype(np.float32), matrices, 1)
        mixed[0] /= 2
        left, right = product(band, matrices[t, None]).mT, product(band, mixed)
        covariance += left.reshape(len(covariance), -1) @ right.reshape(len(covariance), -1).T
    return 2 * (covariance + covariance.T) * outer_products(np.ravel(norms))
