"""The terms that come from haloes' holding both the temperature and the galaxies."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from recco_like import log
from recco_like.numerics import Array, outer_products, transposed
from recco_like.parameters import Memo, Parameter, Role, Splines, Values, family, from_key
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.covariance.counts import count_reads, counts_on_nodes, piece_amplitudes
from recco_like.theory.covariance.galaxies import joint
from recco_like.theory.covariance.momentum import momentum_power
from recco_like.theory.covariance.spike_fields import Detrended, SpikeField, detrended
from recco_like.theory.covariance.term import CovarianceTerm, EstimatorState
from recco_like.theory.covariance.velocity import correlated_kernel
from recco_like.theory.estimator import spikes
from recco_like.theory.projection.grid import multipole_nodes
from recco_like.theory.spectra.fields import SkyFields, tsz_spectrum
from recco_like.theory.spectra.halo_model import HaloModel
from recco_like.theory.surveys.base import per_channel

#: Each foreground, and the parameter that scales it.
SCALES = {"tsz": "pressure_scale", "cib": "cib_scale"}

_FOREGROUND_KNOT = Parameter(1.0, 0.05, r"A_{\rm fg}", gaussian=0.5, role=Role.FOREGROUND_AMPLITUDE)


@dataclass(frozen=True, eq=False)
class _Tables:
    """What a term keeps for one cosmology."""

    hosts: spikes.Hosts
    power: Array
    memo: Memo


class MomentumNoise(CovarianceTerm):
    """N^(3/2): the estimator weights the velocity with its spikes, so it measures a momentum.

        C_L = b_a b_b ∫ dχ [σ_v² χ² ∫ dn ⟨w_a w_b⟩ + F_a F_b P_q((L + 1/2) / χ) / χ²]

    w is the spike of a halo with unit velocity, F δ the spikes' clustering, and P_q the
    `momentum_power` along the line of sight. For the moving lens it is P_q along L, and C_L is
    divided by L(L+1). Giri & Smith 2022 (arXiv:2010.07193) found the term.
    """

    name = "n32"

    def for_cosmology(self, halo_model: HaloModel) -> _Tables:
        """σ_v² and P_q (z node, 1 + L node)."""
        cosmology, z = halo_model.cone.cosmology, halo_model.halos.z
        k = (self.layout.nodes + 0.5) / cosmology.chi(z)[:, None]
        momentum = momentum_power(cosmology, k, z, along=bool(self.fiducial.coupling.spin))
        power = np.column_stack([cosmology.velocity_variance(z), momentum])
        return _Tables(_hosts(self, halo_model), power, Memo())

    def for_response(self, response: EstimatorState, tables: _Tables) -> Array:
        """(L node, estimator, estimator) before the estimators' bias."""
        fields, coupling = response.fields, self.fiducial.coupling
        cone, model, values, hosts = fields.cone, fields.halo_model, fields.values, tables.hosts
        source = coupling.small_scale(fields, np.ones((1, cone.chi.size)))

        def compute(values: Values) -> dict[str, Detrended]:
            t = tables.memo.get(
                "t", values, model.gas_reads, lambda _: hosts.filtered(self._filter, source.tracer)
            )
            return detrended(hosts.moments(model.galaxies(values), [t]), cone.grid)

        moments = tables.memo.get(self.name, values, model.hod_reads + model.gas_reads, compute)
        variance = cone.grid.hats @ tables.power[:, 0]
        weight = source.windows[0] * cone.chi ** (2 * source.potential) * np.sqrt(variance)
        field = SpikeField(fields, moments, weight * model.survey.radial_bias(values))
        shot = field.of_pairs() + field.of_each("single") + field.of_each("scatter")
        overlap = field.overlap(field.windows)
        clustering = np.tensordot((tables.power[:, 1:] / tables.power[:, :1]).T, overlap, 1)
        back = spikes.by_sample(self.fiducial.estimator)[1]
        total = (shot + clustering)[:, back][..., back]
        return total / coupling.gradient_power(self.layout.nodes)[:, None, None]

    def matrices(self, prepared: Array, values: Values) -> Array:
        """See `CovarianceTerm`."""
        return prepared * outer_products(self.fiducial.survey.estimator_bias(values))

    @cached_property
    def _filter(self) -> spikes.SpikeFilter:
        fiducial = self.fiducial
        potential = bool(fiducial.coupling.spin)
        return spikes.signal_filter(fiducial.estimator, fiducial.grid, potential)


@dataclass(frozen=True, eq=False)
class _Foregrounds:
    """The spectra of each foreground's spikes, at unit scale."""

    auto: Array  #: (source, source, L node, estimator, estimator)
    with_velocity: Array  #: (source, L node, estimator, estimator); the velocity is last
    with_counts: Array | None  #: (source, piece, L node, sample, estimator); shot noise is last


class Foregrounds(CovarianceTerm):
    """The tSZ and the CIB of the haloes that hold the galaxies, which the estimator takes for
    velocity. Its map gains the spikes ∫ F δ dχ + shot noise, so

        C_L = ∫ dχ χ² ∫ dn ⟨w_a w_b⟩ + C_L^(Fδ, Fδ) + b_b C_L^(Fδ, Kv) + b_a C_L^(Kv, Fδ)

    and its cross spectrum with the galaxies gains a clustering and a shot-noise part.
    """

    name = "foreground"

    @classmethod
    def declare(cls, experiment: Experiment) -> dict[str, Parameter]:
        """The scales and the knots. They are sampled if they can do anything."""
        seen = set(experiment.foregrounds) - set(experiment.deproject)
        if not experiment.non_gaussian:
            seen = set()
        table = {}
        for (source, name), label in zip(SCALES.items(), ("A_P", r"A_{\rm CIB}"), strict=True):
            level = getattr(experiment, name)
            width = 0.3 * level if source in seen and level else None
            table[name] = Parameter(
                level,
                0.03 * level or 0.03,
                label,
                gaussian=width,
                physical=(0, math.inf),
                role=Role.FOREGROUND_SOURCE,
            )
        # What is deprojected at one redshift is still there at the others.
        left = experiment.non_gaussian and (seen or "cib" in experiment.foregrounds)
        knot = _FOREGROUND_KNOT if left else _FOREGROUND_KNOT.fixed()
        if experiment.channels is not None:
            # Radio sources can outweigh the tSZ, so the amplitudes may change sign.
            like = replace(_FOREGROUND_KNOT, gaussian=1.0 if left else None)
            table["pressure_scale"] = table["pressure_scale"].fixed()
            table |= from_key("foreground_scale", (1.0,) * experiment.n_channels, like, "channel")
        return table | Splines.declare("foreground", experiment.knots, knot)

    def for_cosmology(self, halo_model: HaloModel) -> _Tables:
        """The covariance (basis, L of `_few_nodes`, 2 basis) of δ with δ and with the velocity."""
        cone, power = halo_model.cone.coarse, []
        for L in self._few_nodes[0].tolist():
            density = cone.basis_transfer(cone.density, L)
            velocity = cone.basis_transfer(self.fiducial.coupling.large_scale(cone), L)
            power.append(np.hstack([density @ density.T, density @ velocity.T]))
        return _Tables(_hosts(self, halo_model), np.stack(power, axis=1), Memo())

    def for_response(self, response: EstimatorState, tables: _Tables) -> _Foregrounds:
        """See `CovarianceTerm`."""
        fields, cone = response.fields, response.fields.cone.coarse
        model = fields.halo_model
        auto, with_basis, with_counts = fields.kept(
            f"foregrounds {self.layout.galaxies, response.fnl}",
            [
                *family(fields.values, "foreground_knot"),
                *count_reads(fields),
                *model.pressure_reads,
            ],
            lambda own: self._spectra(own, tables, response.fnl),
            tables.memo,
        )
        kernel = fields.cone.grid.merged(correlated_kernel(self.layout, response))
        velocity, rows = cone.reached(self.fiducial.coupling.large_scale(cone), kernel)
        cross = (with_basis[:, rows] @ velocity.T).reshape(2, len(kernel), -1, len(kernel))
        cross = (self._few_nodes[1] @ cross).swapaxes(1, 2)
        return _Foregrounds(auto, np.ascontiguousarray(cross), with_counts)

    def matrices(self, prepared: _Foregrounds, values: Values) -> Array:
        """See `CovarianceTerm`."""
        scales, bias = self._scales(values), self.fiducial.survey.estimator_bias(values)
        own = per_channel(values, "foreground_scale", self.fiducial.experiment)
        cross = np.tensordot(scales, prepared.with_velocity, 1) * np.outer(own, bias)
        total = self.as_noise(prepared, values) + cross + transposed(cross)
        if prepared.with_counts is None:
            return total
        pieces = piece_amplitudes(values, self.fiducial.survey)[: prepared.with_counts.shape[1] - 1]
        amplitudes = np.vstack([pieces, np.ones_like(pieces[0])])
        counts = np.tensordot(scales, prepared.with_counts, 1) * own
        return joint(total, np.einsum("pa,plab->lab", amplitudes, counts), 0)

    def as_noise(self, prepared: _Foregrounds, values: Values) -> Array:
        """The spikes' own power."""
        own = outer_products(per_channel(values, "foreground_scale", self.fiducial.experiment))
        return np.tensordot(outer_products(self._scales(values)), prepared.auto, 2) * own

    def _scales(self, values: Values) -> Array:
        present = self.fiducial.experiment.foregrounds
        return np.array([values[name] if one in present else 0 for one, name in SCALES.items()])

    def _spectra(
        self, fields: SkyFields, tables: _Tables, fnl: bool
    ) -> tuple[Array, Array, Array | None]:
        """What the gas leaves alone: the spikes with themselves, with each basis function of the
        velocity, and with the galaxies."""
        values, n = fields.values, fields.experiment.n_estimators
        reads = (*fields.halo_model.hod_reads, *fields.halo_model.pressure_reads)
        moments = tables.memo.get(self.name, values, reads, lambda _: self._moments(fields, tables))
        field = SpikeField(fields, moments, self.fiducial.survey.splines(values, self.name))
        # From the field's own order to (source, estimator).
        order = (
            np.arange(2 * n).reshape(n, 2)[spikes.by_sample(self.fiducial.estimator)[1]].T.ravel()
        )
        density, rows = field.cone.reached(field.cone.density, field.windows[order])
        size = len(tables.power)
        left = (density @ tables.power[rows].reshape(density.shape[1], -1)).reshape(-1, 2 * size)
        auto = (left[:, rows] @ density.T).reshape(2 * n, -1, 2 * n)
        auto += (field.of_pairs() + field.of_each("single"))[np.ix_(order, order)][:, None]
        auto = self._few_nodes[1] @ auto
        vector = 1 / self.fiducial.coupling.gradient_power(self.layout.nodes)
        auto += field.of_each("scatter")[np.ix_(order, order)][:, None] * vector[:, None]
        return (
            np.ascontiguousarray(auto.reshape(2, n, -1, 2, n).transpose(0, 3, 2, 1, 4)),
            left[:, size:],
            self._with_counts(fields, field, order, fnl) if self.layout.galaxies else None,
        )

    def _moments(self, fields: SkyFields, tables: _Tables) -> dict[str, Detrended]:
        model, hosts, (for_tsz, for_cib) = fields.halo_model, tables.hosts, self._filters
        galaxies = model.galaxies(fields.values)
        shining = fields.experiment.cib_shot_noise and galaxies.hosts is not None
        tsz, cib = tables.memo.get(
            "t",
            fields.values,
            model.pressure_reads,
            lambda own: (
                hosts.filtered(for_tsz, model.pressure(own)),
                hosts.filtered(for_cib, model.infrared, shining),
            ),
        )
        if shining and galaxies.hosts is not None:
            cib = hosts.with_own_light(
                cib, for_cib, model.dusty_galaxies.of_satellites(galaxies.hosts)
            )
        return detrended(hosts.moments(galaxies, [tsz, cib]), fields.cone.grid)

    def _with_counts(self, fields: SkyFields, field: SpikeField, order: Array, fnl: bool) -> Array:
        cone, nodes = fields.cone, self.layout.nodes.tolist()
        pieces, shot = counts_on_nodes(self.layout, fields, fnl)[0], field.with_galaxies()[:, order]
        windows = cone.grid.split(field.windows[order])
        spectra = np.empty((len(nodes), len(pieces[0]) + 1, *shot.shape))
        spectra[:, :-1] = cone.crossed(pieces, cone.density, windows, nodes)
        spectra[:, -1] = shot
        return spectra.reshape(*spectra.shape[:-1], 2, -1).transpose(3, 1, 0, 2, 4).copy()

    @cached_property
    def _few_nodes(self) -> tuple[Array, Array]:
        """Half as many L nodes, and the matrix from those to the layout's."""
        nodes = self.layout.nodes
        few, to_every_L = multipole_nodes(nodes[-1], max(0.35, self.fiducial.grid.accuracy / 2))
        return few, to_every_L[nodes - 1]

    @cached_property
    def _filters(self) -> list[spikes.SpikeFilter]:
        fiducial, experiment = self.fiducial, self.fiducial.experiment
        if experiment.noise_curve is not None and experiment.foregrounds:
            log.inform(
                f"{experiment.cmb_noise_file} does not say how the map was cleaned, so the "
                f"foreground term takes the ILC of `instrument`, {experiment.instrument}, with "
                f"`deproject`: {list(experiment.deproject)}"
            )
        mixing = fiducial.sky.mixing
        cleaned = ((mixing @ tsz_spectrum(experiment.bands.frequency))[..., None], mixing)
        return [spikes.foreground_filter(fiducial.estimator, fiducial.grid, x) for x in cleaned]


def _hosts(term: CovarianceTerm, halo_model: HaloModel) -> spikes.Hosts:
    """The two terms share them."""
    edges = spikes.ring_edges(term.fiducial.estimator)
    key = {"edge": edges[-1]}
    return halo_model.memo.get("hosts", key, key, lambda _: spikes.Hosts(halo_model, edges))
