"""A cheap model of the signal, which is good to a few percent. `shortcut.py` says what it is for.

It keeps the density, the distortions, the bias from fNL, the velocity, and the foregrounds as
multiples of their levels at one point. It takes fewer nodes in L, a coarse radial basis,
and haloes only at the redshifts where the galaxies are.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from recco_like.numerics import Array, lagrange_matrix
from recco_like.theory.cosmology.state import Cosmology
from recco_like.theory.covariance.counts import leading_terms
from recco_like.theory.covariance.galaxies import GalaxyClustering, PieceSpectra
from recco_like.theory.covariance.non_gaussian import Foregrounds
from recco_like.theory.covariance.pipeline import Pipeline, Prepared
from recco_like.theory.covariance.products import Amplitudes, Product
from recco_like.theory.covariance.sketched_foregrounds import ForegroundSketch, SketchedForegrounds
from recco_like.theory.covariance.term import EstimatorState
from recco_like.theory.estimator.fiducial import Fiducial
from recco_like.theory.projection.basis import RadialBasis
from recco_like.theory.projection.grid import Grid
from recco_like.theory.spectra.halo_model import HaloModel

#: The haloes are kept wherever a sample has this share of its densest cell's galaxies, and at so
#: many nodes beyond, since a spline feels its neighbours.
_FAINTEST = 1e-3
_SPARE_NODES = 3

#: Below this multipole every second node is enough. Above it the baryon wiggles need them all.
_FIRST_WIGGLE = 50

#: Among the galaxies, the knots of the basis are this much farther apart than the full model's. At
#: 1.5 they no longer resolve the blur of a bin's edges, and the error of `sigma_v` is 8% too large.
_WIDER_KNOTS = 1.2


@dataclass(frozen=True, eq=False)
class _SketchGrid(Grid):
    """A grid with only some of another's nodes in redshift."""

    kept_nodes: Array
    kept_to_cells: Array

    @cached_property
    def z_nodes(self) -> Array:
        return self.kept_nodes

    @cached_property
    def nodes_to_cells(self) -> Array:
        return self.kept_to_cells


@dataclass(frozen=True, eq=False)
class SketchedMaps:
    """The maps at one middle stage. Their spectra are sums over q of the transfer functions."""

    counts: list[Array]  #: (piece, sample, q) at each node; the first piece is b δ
    velocity: list[Array]  #: (estimator, q) at each node, before the estimators' bias
    velocity_gain: Array  #: (estimator,) the response to a uniform velocity, over the anchor's
    foregrounds: SketchedForegrounds | None


class Sketch:
    """The stages of the cheap model.

    Args:
        pipeline: The full model, with galaxies.
        anchor: Its middle stage at one point, from which the foregrounds' levels are scaled.

    Attributes:
        nodes: The multipoles at which it is computed.
        to_pipeline: (the pipeline's node, node) interpolates from those.
        velocities: The velocity maps, with their biases.
        at_anchor: Its own middle stage there.
    """

    def __init__(self, pipeline: Pipeline, anchor: Prepared) -> None:
        self._fiducial = pipeline.fiducial
        self._index = self._fiducial.experiment.index
        self._grid = _sketch_grid(self._fiducial)
        self._loops = anchor.response.fields.cone.loops
        every_node = pipeline.layout.nodes
        smooth = every_node[every_node < _FIRST_WIGGLE][::2]
        wiggly = every_node[(every_node >= _FIRST_WIGGLE) & (every_node <= pipeline.L[-1])]
        self.nodes = np.concatenate([smooth, wiggly])
        self.to_pipeline = lagrange_matrix(np.log(self.nodes), np.log(every_node), points=4)

        self._galaxies = cast(GalaxyClustering, pipeline.parts[GalaxyClustering.name])
        self.velocities = self._galaxies.velocities
        halo_model = self.halo_model(self._fiducial.cosmology)
        state = pipeline.estimator_state(halo_model, anchor.response.fields.values, fnl=True)
        self._anchor_response = state.kernel.sum(axis=1)
        self._foregrounds = None
        if Foregrounds.name in pipeline.parts:
            sources = cast(Foregrounds, pipeline.parts[Foregrounds.name]).sources
            levels = anchor.terms[Foregrounds.name].levels
            self._foregrounds = ForegroundSketch(self._fiducial, sources, levels, state.fields)
        self.at_anchor = self.maps(state)

    def halo_model(self, cosmology: Cosmology) -> HaloModel:
        """The slow stage."""
        gas = self._fiducial.sky.fields.halo_model.gas
        return HaloModel(gas, self._fiducial.survey, cosmology, self._grid, self._loops)

    def maps(self, state: EstimatorState) -> SketchedMaps:
        """The middle stage."""
        fields = state.fields
        cone = fields.cone
        multipoles = self.nodes.tolist()
        velocity = list(cone.transfers(cone.radial_velocity, state.kernel, multipoles))

        windows = fields.samples.density_windows
        n_pieces = 4 if state.fnl else 2
        counts = [np.zeros((n_pieces, len(windows), transfer.shape[1])) for transfer in velocity]
        for piece, field, weights in leading_terms(fields, windows, state.fnl):
            transfers = cone.transfers(field, weights, multipoles)
            for at_node, transfer in zip(counts, transfers, strict=True):
                at_node[piece] = transfer

        return SketchedMaps(
            counts=counts,
            velocity=velocity,
            velocity_gain=state.kernel.sum(axis=1) / self._anchor_response,
            foregrounds=self._foregrounds(fields) if self._foregrounds is not None else None,
        )

    def matrices(self, maps: SketchedMaps, amplitudes: Amplitudes) -> Array:
        """The fast stage: (node, map, map). For one point, summing the pieces first is quickest."""
        index = self._index
        of_pieces = amplitudes(self._galaxies.counts(len(maps.counts[0])))
        of_velocity = amplitudes(self.velocities).T
        of_density = np.zeros((index.n_velocities, 1))
        if maps.foregrounds is not None:
            of_density[:, 0] = maps.foregrounds.clustering(amplitudes)
        matrices = np.empty((self.nodes.size, len(index), len(index)))
        for matrix, pieces, velocity in zip(matrices, maps.counts, maps.velocity, strict=True):
            estimators = of_velocity * velocity + of_density * pieces[0, index.samples]
            transfers = np.vstack([estimators, np.einsum("pa,paq->aq", of_pieces, pieces)])
            np.matmul(transfers, transfers.T, out=matrix)
        if maps.foregrounds is not None:
            auto, cross = maps.foregrounds.shot_noise(amplitudes)
            matrices[:, index.velocity_rows, index.velocity_rows] += auto
            matrices[:, index.galaxy_rows, index.velocity_rows] += cross
            matrices[:, index.velocity_rows, index.galaxy_rows] += cross.T
        return matrices

    def products(self, maps: SketchedMaps) -> list[Product]:
        """The same before the amplitudes, which is quicker for many points."""
        pairs = list(zip(maps.counts, maps.velocity, strict=True))
        counts = PieceSpectra(
            auto=np.array([np.tensordot(pieces, pieces, (2, 2)) for pieces, _ in pairs]),
            with_velocity=np.array([pieces @ velocity.T for pieces, velocity in pairs]),
        )
        velocity_power = np.array([velocity @ velocity.T for _, velocity in pairs])
        products = self._galaxies.products(counts)
        products.append(Product(velocity_power[None, None], self.velocities, self.velocities))
        if maps.foregrounds is not None:
            galaxies = self._galaxies.counts(len(maps.counts[0]))
            products += maps.foregrounds.products(counts, galaxies, self.velocities)
        return products

    def velocity_power(self, maps: SketchedMaps, weights: Array) -> Array:
        """(estimator, estimator) summed over the pipeline's nodes with these weights."""
        total = np.zeros((self._index.n_velocities,) * 2)
        for weight, velocity in zip(weights @ self.to_pipeline, maps.velocity, strict=True):
            if weight != 0:
                total += weight * (velocity @ velocity.T)
        return total


def _sketch_grid(fiducial: Fiducial) -> Grid:
    """The model's cells, a coarse basis, and the nodes that the galaxies reach.

    The first and the last node stay too, and straight lines stand in for those that are dropped.
    """
    grid = fiducial.grid
    samples = fiducial.sky.samples
    windows = np.vstack([samples.windows, samples.density_windows])
    reached = grid.z[(windows > _FAINTEST * windows.max(axis=1, keepdims=True)).any(axis=0)]
    first, last = grid.z_nodes.searchsorted([reached[0], reached[-1]])
    kept = np.zeros(grid.z_nodes.size, bool)
    kept[max(first - _SPARE_NODES, 0) : last + _SPARE_NODES] = True
    kept[[0, -1]] = True
    nodes = grid.z_nodes[kept]
    from_kept = [np.interp(grid.z_nodes, nodes, unit) for unit in np.eye(nodes.size)]
    settings = {field.name: getattr(grid, field.name) for field in dataclasses.fields(Grid)}
    settings["basis"] = _sketch_basis(fiducial, reached)
    return _SketchGrid(
        **settings, kept_nodes=nodes, kept_to_cells=grid.nodes_to_cells @ np.transpose(from_kept)
    )


def _sketch_basis(fiducial: Fiducial, redshifts: Array) -> RadialBasis:
    """The coarse basis, but with nearly the full model's knots at the galaxies' redshifts."""
    full = fiducial.grid.basis
    coarse = fiducial.grid.coarse.basis
    if full.thin is not None:
        low, high, _ = full.thin
    else:
        # Round numbers let similar surveys share their tables.
        ends = fiducial.cosmology.chi(redshifts[[0, -1]]) / fiducial.cosmology.distances[-1]
        low = float(np.floor(100 * ends[0]) / 100)
        high = float(np.ceil(100 * ends[1]) / 100)
    spacing = _WIDER_KNOTS * float(full.spacing(np.array([high]))[0])
    # A basis divides its step by its accuracy.
    return dataclasses.replace(coarse, thin=(low, high, spacing * coarse.accuracy))
