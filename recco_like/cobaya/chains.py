"""Finished chains: their samples, their true values, and how well the best fit does."""

import glob
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.log import LoggedError
from cobaya.model import get_model
from cobaya.tools import get_scipy_1d_pdf
from cobaya.yaml import yaml_load_file
from getdist import MCSamples, loadMCSamples

from recco_like import log
from recco_like.cobaya.declarations import full_names
from recco_like.errors import InputError
from recco_like.io import sacc_files
from recco_like.io.healpix import open_maps
from recco_like.likelihood.full_sky_fit import ASIMOV
from recco_like.likelihood.goodness import Calibration
from recco_like.likelihood.stack_fit import StackFit
from recco_like.numerics import Array
from recco_like.parameters import Splines
from recco_like.sampling.diagnostics import effective_sizes
from recco_like.theory.config.experiment import COSMOLOGICAL, Experiment
from recco_like.theory.parts import nuisances


@dataclass(frozen=True, eq=False)
class SplineSamples:
    """One spline of a chain."""

    knots: tuple[float, ...]
    z: Array
    curves: Array  #: (sample, z)
    weights: Array  #: (sample,)
    prior_curves: Array  #: (draw, z)

    def posterior(self, percent: list[float]) -> Array:
        """(percentile, z)."""
        return np.percentile(self.curves, percent, 0, weights=self.weights, method="inverted_cdf")

    def prior(self, percent: list[float]) -> Array:
        """(percentile, z)."""
        return np.percentile(self.prior_curves, percent, 0)


class Chain:
    """The output of `cobaya-run`, by its prefix, at temperature one and without its burn-in.

    By default that is the first 0.3. Nothing is cut of a nested sampler's points, of FastSampler's,
    which start at the peak, or of a chain from which `post` has skipped some.
    """

    def __init__(self, prefix: str | Path, burn_in: float | None = None) -> None:
        self.prefix = Path(str(prefix).removesuffix(".updated.yaml"))
        settings = Path(f"{self.prefix}.updated.yaml")
        if not settings.is_file():
            raise InputError(f"{settings}: no such file; give the chain's prefix, its `output`")
        if burn_in is not None and not 0 <= burn_in < 1:
            raise InputError(f"the burn-in must be at least 0 and below 1, not {burn_in}")
        self.info: dict[str, Any] = yaml_load_file(str(settings))
        # `post` records its own block and the sampler's only among its inputs.
        self._lineage = [str(self.prefix)]
        while ".post." in Path(self._lineage[-1]).name:
            self._lineage.append(self._lineage[-1].rpartition(".post.")[0])
        inputs = [self.info, *(_optional(f"{one}.input.yaml") for one in self._lineage)]
        samplers: dict[str, Any] = next(
            (one["sampler"] for one in inputs if one.get("sampler")), {}
        )
        kinds = " ".join(f"{name} {(one or {}).get('class')}" for name, one in samplers.items())
        self._nested = bool(re.search("polychord|nest|nautilus|nessai", kinds, re.IGNORECASE))
        if self._nested and burn_in:
            log.warn(f"{self.prefix}: a nested sampler has no burn-in, so none is cut")
        if self._nested or burn_in is None:
            skipped = any((one.get("post") or {}).get("skip") for one in inputs)
            burn_in = 0.0 if self._nested or skipped or "FastSampler" in kinds else 0.3
        try:
            self.samples: MCSamples = loadMCSamples(
                str(self.prefix.absolute()), settings={"ignore_rows": burn_in}, no_cache=True
            )
        except (OSError, ValueError, IndexError) as error:
            raise InputError(f"{self.prefix}: cannot load the samples: {error}") from None
        # `post` has cooled its samples, and lists no sampler.
        for options in filter(None, (self.info.get("sampler") or {}).values()):
            self.samples.cool(options.get("temperature") or 1)
        closed = {
            p: x for p, x in self._bounds.items() if not self.info["params"][p].get("periodic")
        }
        self.samples.setRanges(
            {p: [x if np.isfinite(x) else None for x in closed[p]] for p in closed}
        )

    def check(self, names: Sequence[str]) -> None:
        """Refuses a chain too short to plot, and warns if its limits cannot be trusted."""
        samples = self.samples
        few = [p for p in names if p not in samples.index or np.unique(samples[p]).size < 4]
        if few or samples.numrows < 10:
            raise self.too_short(f"{(few or names)[0]} has hardly moved")
        for prefix in self._lineage:
            for state in _optional(f"{prefix}.checkpoint").get("sampler", {}).values():
                if state.get("converged") is False:
                    spread = state.get("Rminus1_last", np.inf)
                    known = f" (R-1 = {spread:.2g})" if np.isfinite(spread) else ""
                    log.warn(f"{prefix} has not converged{known}: resume it before quoting limits")
        sizes = np.full(len(names), samples.norm**2 / np.sum(samples.weights**2))
        if not self._nested:
            # The error of a weighted mean is that of the plain mean of these.
            pulls = np.transpose([(samples[p] - samples.mean(p)) / samples.std(p) for p in names])
            pulls *= samples.weights[:, None] / samples.weights.mean()
            sizes = np.minimum(sizes, effective_sizes([pulls]) / pulls.var(axis=0))
        if sizes.min() < 100:
            log.warn(
                f"{self.prefix}: {names[int(sizes.argmin())]} has only {sizes.min():.0f} "
                "effective samples, so it has not converged; sample longer, or reweight less"
            )

    def too_short(self, cause: object) -> InputError:
        """The error for a chain that cannot be drawn."""
        return InputError(
            f"{self.prefix}: the chain is too short to plot, with {self.samples.numrows} samples "
            f"after its burn-in ({cause}); resume it"
        )

    def selected(self, names: Sequence[str], blind: bool) -> MCSamples:
        """Some parameters. If `blind`, less their means and without bounds, which would tell."""
        samples, labels = self.samples, []
        for name in names:
            label = (self.info["params"].get(name) or {}).get("latex")
            label = label or r"\mathrm{" + name.replace("_", r"\_") + "}"
            labels.append(rf"\Delta {label}" if blind else label)
        ranges = {
            p: (samples.getLower(p), samples.getUpper(p), p in samples.ranges.periodic)
            for p in names
        }
        return MCSamples(
            samples=np.column_stack(
                [samples[p] - (samples.mean(p) if blind else 0) for p in names]
            ),
            weights=samples.weights,
            names=list(names),
            labels=labels,
            ranges=None if blind else ranges,
            sampler="nested" if self._nested else "mcmc",
            ignore_rows=0,
        )

    def by_theory(self) -> Iterator[tuple[str, Experiment, dict[str, Any]]]:
        """Each theory's prefix and experiment, and its parameters' columns or fixed values."""
        for prefix, experiment, names in self._theories:
            specs = {p: self.info["params"][name] for p, name in names.items()}
            values = {p: x for p, one in specs.items() if isinstance(x := one.get("value"), Real)}
            columns = {
                p: self.samples[name] for p, name in names.items() if name in self.samples.index
            }
            yield prefix, experiment, values | columns

    @cached_property
    def _theories(self) -> list[tuple[str, Experiment, dict[str, str]]]:
        """With the chain's name for each parameter of the theory that it has."""
        found = []
        for theory in self._ours("theory", "experiment").values():
            try:
                experiment = Experiment.load(theory["experiment"])
                names = full_names(experiment, theory["prefix"], theory.get("shared"))
                names = {
                    p: names[p] for p in nuisances(experiment) if names[p] in self.info["params"]
                }
                found.append((theory["prefix"], experiment, names))
            except InputError as error:
                log.warn(f"True values, splines and the model's own bounds are not shown: {error}")
        return found

    @cached_property
    def _bounds(self) -> dict[str, tuple[float, float]]:
        """Those of the priors, and the ranges beyond which the model rejects a point."""
        specs = self.info["params"]
        bounds = {p: get_scipy_1d_pdf(specs[p]["prior"]).support() for p in self.sampled}
        for _, experiment, names in self._theories:
            table = nuisances(experiment)
            for p, name in names.items():
                if name in self.samples.index:
                    low, high = bounds.get(name, (-np.inf, np.inf))
                    bounds[name] = max(low, table[p].physical[0]), min(high, table[p].physical[1])
        return bounds

    @property
    def sampled(self) -> list[str]:
        """The names of the sampled parameters."""
        return [name for name, spec in self.info["params"].items() if "prior" in (spec or {})]

    def truth(self) -> dict[str, float]:
        """The true values, as far as the data are mocks and their files are still at hand."""
        truth: dict[str, float] = {}
        for prefix, experiment, names in self._theories:
            for likelihood in self._ours("likelihood", "L_max").values():
                if likelihood["prefix"] == prefix:
                    values = _true_values(experiment, likelihood["data"])
                    truth |= {
                        names.get(p, p): values[p] for p in values.keys() & {*names, *COSMOLOGICAL}
                    }
        if "As" in truth:
            truth["logA"] = float(np.log(1e10 * truth["As"]))
        return truth

    @property
    def files(self) -> list[Path]:
        """Those that `cobaya-run` wrote."""
        return list(self.prefix.parent.glob(f"{glob.escape(self.prefix.name)}.*"))

    def map_fits(self) -> list[str]:
        """The names of the likelihoods of maps or unbinned spectra, of which there must be one."""
        if not (names := list(self._ours("likelihood", "n_components"))):
            raise InputError("a goodness-of-fit report needs PCLikelihood or MaskedLikelihood")
        return names

    def fit_report(self, name: str, simulations: int, seed: int) -> Any:
        """For one of those, at the chain's best sample."""
        likelihood = self._at_best_sample.likelihood[name]
        fit, theory = likelihood.fit, likelihood.current_theory()
        return fit.goodness_of_fit(theory, Calibration(simulations, seed)), fit.panels(theory)

    @property
    def stacks(self) -> list[str]:
        """The names of the likelihoods of stacked profiles."""
        return list(self._ours("likelihood", "beam"))

    def stack(self, name: str) -> tuple[StackFit, list[Array]]:
        """One of those, and its model at the chain's best sample."""
        likelihood = self._at_best_sample.likelihood[name]
        return likelihood.fit, likelihood.profiles()

    def splines(self) -> dict[str, SplineSamples]:
        """Each spline with a sampled knot, by its name with any prefix."""
        found, rng = {}, np.random.default_rng(0)
        for _, experiment, names in self._theories:
            knots = experiment.knots or ()
            for first in (p for p in names if p.endswith("_knot_0")):
                own = [names[f"{first[:-1]}{i}"] for i in range(len(knots))]
                if not set(own).isdisjoint(self.sampled):
                    found[own[0].removesuffix("_knot_0")] = self._spline(own, knots, rng)
        return found

    def _spline(
        self, names: list[str], knots: tuple[float, ...], rng: np.random.Generator
    ) -> SplineSamples:
        posterior, prior = [], []
        for knot in names:
            spec = self.info["params"][knot]
            in_chain = knot in self.samples.index
            values = (
                self.samples[knot] if in_chain else np.full(self.samples.numrows, spec["value"])
            )
            posterior.append(values)
            if "prior" in spec:
                pdf = get_scipy_1d_pdf(spec["prior"])
                low, high = pdf.cdf(self._bounds[knot])
                prior.append(pdf.ppf(rng.uniform(low, high, 4000)))
            else:
                prior.append(rng.choice(values, 4000))
        z = np.expm1(np.linspace(np.log1p(knots[0]), np.log1p(knots[-1]), 80))
        to_z = Splines(knots, z).matrix.T
        weights = self.samples.weights
        return SplineSamples(
            knots, z, np.transpose(posterior) @ to_z, weights, np.transpose(prior) @ to_z
        )

    @cached_property
    def _at_best_sample(self) -> Any:
        """Cobaya's model, evaluated at the sample of highest posterior."""
        best = self.samples.samples[np.argmin(self.samples.loglikes)]
        keys = ("theory", "likelihood", "params", "prior", "packages_path")
        blocks = {key: self.info[key] for key in keys if key in self.info}
        try:
            model = get_model(blocks | {"debug": 30})
        except LoggedError as error:
            raise InputError(f"{self.prefix}: cannot rebuild the model: {error}") from None
        model.loglike({name: best[self.samples.index[name]] for name in self.sampled})
        return model

    def _ours(self, block: str, option: str) -> dict[str, dict[str, Any]]:
        components = (self.info.get(block) or {}).items()
        return {
            n: c for n, c in components if isinstance(c, dict) and {option, "checksum"} <= c.keys()
        }


def _optional(path: str) -> dict[str, Any]:
    return (Path(path).is_file() and yaml_load_file(path)) or {}


def _true_values(experiment: Experiment, data: str) -> dict[str, float]:
    try:
        values = experiment.cosmology | {p: n.fiducial for p, n in nuisances(experiment).items()}
        if data == ASIMOV:
            return values
        file = sacc_files.read_band_powers(data) if sacc_files.is_sacc(data) else open_maps(data)
    except InputError as error:
        log.warn(f"No true values are marked: {error}")
        return {}
    if file.record.truth is None:
        return {}
    return {p: v for p, v in values.items() if p not in experiment.cosmology} | file.record.truth
