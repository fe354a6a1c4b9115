"""A catalogue's galaxies in memory, with their weights and what those say of the samples."""

from dataclasses import dataclass

import healpy as hp
import numpy as np

from recco_like import log
from recco_like.data.catalogue_weights import CatalogueWeights
from recco_like.data.region import Observed
from recco_like.errors import InputError
from recco_like.measure.catalogue import Catalogues, minus_mask
from recco_like.measure.rows import Rows
from recco_like.numerics import Array
from recco_like.sky.points import summed
from recco_like.theory.model import Model
from recco_like.theory.surveys.base import bin_edges

#: Each galaxy takes about 100 bytes while the estimator runs.
MOST_GALAXIES = 10**8

# The weights are summed in at least so many steps of redshift, and in classes of σ_z / (1 + z) that
# are this factor apart. A class with less than this share of the galaxies joins its neighbour.
_STEPS, _CLASS_RATIO, _RARE = 64, 1.4, 0.002


@dataclass(frozen=True, eq=False)
class GalaxyList:
    """The galaxies in a region of area Ω, in the order of their samples.

    Each weight is over the completeness, and each sample's weights add up to Ω. So the sum of
    weight × Y*_ℓm over a sample is 1 + δ in the region.
    """

    name: str
    angles: Array  #: (galaxy, 2) colatitude and longitude in the output's frame
    pixel: Array  #: (galaxy,) of the output
    sample: Array
    density: Array  #: (galaxy,) the weight in the large-scale density
    velocity: Array  #: (galaxy,) the weight in the velocity
    mean: Array  #: (sample, mode) what takes the 1 from 1 + δ, as complex coefficients up to L_max
    selection: CatalogueWeights
    rows: dict[str, dict[str, int]]  #: see `Record.rows`

    def members(self, sample: int) -> slice:
        """The galaxies of one sample."""
        return slice(*np.searchsorted(self.sample, np.array([sample, sample + 1], np.int16)))


def list_galaxies(model: Model, survey: Catalogues, observed: Observed, L_max: int) -> GalaxyList:
    """Reads the galaxies and the randoms once each. The randoms are summed as they pass."""
    n, area = survey.galaxies.n_samples, observed.region.area
    parts: list[dict[str, Array]] = []
    drawn: list[dict[str, Array]] = []
    rng = np.random.default_rng(0)
    mean = np.zeros((survey.tables[-1].n_samples, hp.Alm.getsize(L_max)), complex)

    def add_galaxies(rows: Rows) -> None:
        parts.append(_columns(rows))
        if sum(part["sample"].size for part in parts) > MOST_GALAXIES:
            raise InputError(
                f"{survey.name} has more than {MOST_GALAXIES:,} galaxies, which is the limit of "
                "the estimator 'galaxies'; use --estimator maps"
            )

    def add_randoms(rows: Rows) -> None:
        angles = np.column_stack(hp.vec2ang(rows.vectors))
        for sample, total in enumerate(mean):
            own = rows.sample == sample if len(mean) > 1 else slice(None)
            total -= summed(angles[own], rows.weight[None, own], L_max)
        if survey.null == "randoms":
            drawn[:] = [_fewest([*drawn, _columns(rows) | {"key": rng.random(len(angles))}], parts)]

    tallies = survey.tallies(observed, {"galaxies": add_galaxies, "randoms": add_randoms})
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    del parts[:]
    random_noise = np.zeros((n, n))
    if survey.randoms is None:
        mean += minus_mask(observed, L_max)
    else:
        mean *= area / tallies["randoms"].first.sum(axis=1)[:, None]
        random_noise = survey.shot_noise(observed, {"randoms": tallies["randoms"]})
    if survey.null is not None:
        columns = _null(columns, drawn[0] if drawn else None, rng)
    order = np.argsort(columns["sample"], kind="stable")
    columns = {name: column[order] for name, column in columns.items()}
    sample, noises, footprint = columns["sample"], [], observed.footprint
    for name in ("density", "velocity"):
        totals = np.bincount(sample, columns[name], n)
        if not totals.all():
            raise InputError(
                f"{survey.name}: sample {np.argmin(totals)} has no {name} weight in the footprint"
            )
        columns[name] *= (area / totals)[sample]
        squares = columns[name] ** 2 * footprint.kept[columns["pixel"]]
        noises.append(np.bincount(sample, squares, n) / (4 * np.pi * footprint.f_sky))
    selection = CatalogueWeights(
        *_steps(model, survey, columns), noises[0], noises[1], random_noise
    )
    if survey.null == "shuffled":
        signs, mean = rng.choice([-1.0, 1.0], sample.size), 0 * mean
        columns |= {name: columns[name] * signs for name in ("density", "velocity")}
    own = {name: columns[name] for name in ("angles", "pixel", "sample", "density", "velocity")}
    rows = {kind: tally.rows for kind, tally in tallies.items()}
    mean = np.broadcast_to(mean, (n, mean.shape[1]))
    return GalaxyList(survey.name, **own, mean=mean, selection=selection, rows=rows)


def _columns(rows: Rows) -> dict[str, Array]:
    chunk, used = rows.chunk, rows.used
    own = chunk.weight if chunk.velocity_weight is None else chunk.velocity_weight
    columns = {
        "angles": np.column_stack(hp.vec2ang(rows.vectors)),
        "pixel": rows.pixel.astype(np.int32),
        "sample": rows.sample.astype(np.int16),
        "density": rows.weight.astype(float),
        "velocity": own[used] / rows.completeness,
    }
    optional = {"z": chunk.z, "z_error": chunk.z_error}
    return columns | {name: x[used] for name, x in optional.items() if x is not None}


def _fewest(parts: list[dict[str, Array]], galaxies: list[dict[str, Array]]) -> dict[str, Array]:
    """A random choice of as many rows as there are galaxies: those of the lowest "key"."""
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    chosen = np.argsort(joined["key"])[: sum(part["sample"].size for part in galaxies)]
    return {name: column[chosen] for name, column in joined.items()}


def _null(
    columns: dict[str, Array], randoms: dict[str, Array] | None, rng: np.random.Generator
) -> dict[str, Array]:
    """The galaxies' redshifts and samples, at the places of other galaxies or of `randoms`."""
    places = columns if randoms is None else randoms
    order = rng.permutation(columns["sample"].size)[: places["pixel"].size]
    kept = {name: column[order] for name, column in columns.items()}
    return kept | {name: places[name] for name in ("angles", "pixel", "density", "velocity")}


def _steps(
    model: Model, survey: Catalogues, columns: dict[str, Array]
) -> tuple[Array, Array, Array, Array]:
    """The first four fields of a `CatalogueWeights`."""
    experiment, sample, z = model.experiment, columns["sample"], columns.get("z")
    weights, labelled = (columns["density"], columns["velocity"]), "sample" in survey.roles
    if z is None or labelled or experiment.survey not in ("photoz", "spectroscopic"):
        if "z_error" in columns:
            raise InputError(
                f"{survey.name}: z_error needs bins that are cut by the column Z, so `survey: "
                "photoz` or `spectroscopic` and no column of samples; or leave it out"
            )
        if z is not None and survey.null is None and np.isfinite(z).all():
            _warn_of_shifts(survey.name, sample, z, weights)
        return (np.zeros(0),) * 4
    each = -(-_STEPS // experiment.n_bins)
    edges = bin_edges(experiment, model.engine.fiducial.cosmology, each)
    edges[::each] = model.engine.fiducial.grid.bin_edges
    step, errors, kind = np.searchsorted(edges, z, "right") - 1, np.zeros(1), 0 * sample.astype(int)
    if "z_error" in columns:
        error = np.clip(columns["z_error"] / (1 + z), 1e-6, 1)
        number = np.round(np.log(error / 1e-6) / np.log(_CLASS_RATIO)).astype(int)
        common = np.flatnonzero(np.bincount(number) >= _RARE * z.size)
        kind = np.abs(np.arange(number.max() + 1)[:, None] - common).argmin(axis=1)[number]
        errors = np.sqrt(np.bincount(kind, error**2) / np.bincount(kind))
    shape = errors.size, edges.size - 1
    sums = [np.bincount(kind * shape[1] + step, x, np.prod(shape)).reshape(shape) for x in weights]
    return edges, errors, sums[0], sums[1]


def _warn_of_shifts(name: str, sample: Array, z: Array, weights: tuple[Array, Array]) -> None:
    """A tabulated dN/dz stands for both weights, so they must not follow the redshift."""
    counts = np.bincount(sample)
    mean = np.bincount(sample, z) / counts
    chance = np.sqrt(np.bincount(sample, (z - mean[sample]) ** 2)) / counts
    shifts = np.array([np.bincount(sample, x * z) / np.bincount(sample, x) - mean for x in weights])
    if (excess := np.abs(shifts) - 0.003 * (1 + mean) - 4 * chance).max() > 0:
        log.warn(
            f"{name}: weights move a sample's mean z by {shifts.flat[excess.argmax()]:+.3f}; "
            "the experiment's dN/dz must be the weighted one, for the density and the velocity"
        )
