"""A Cobaya sampler on the package nautilus; docs/sampling.md says when to choose it."""

import re
import time
from importlib.util import find_spec
from typing import Any

import h5py
import numpy as np
from cobaya import mpi
from cobaya.collection import SampleCollection
from cobaya.log import LoggedError
from cobaya.sampler import Sampler
from cobaya.yaml import yaml_dump

from recco_like.cobaya.base import check_types, stopping
from recco_like.cobaya.chain_files import output_path
from recco_like.cobaya.target import Posterior, SeedWithoutWarning
from recco_like.errors import InputError
from recco_like.io.files import damage, write_text, writing
from recco_like.numerics import Array, serial_blas
from recco_like.sampling.diagnostics import PATIENCE, weighted_errors

#: The suffix of the file with nautilus's state. It holds only arrays and numbers.
_STATE = "nautilus.h5"
_FORMAT = 1
#: Points are evaluated so many at a time, whatever the number of ranks.
_BATCH = 100
#: The least effective size, which keeps the error of ln Z under 0.1.
_LEAST_SIZE = 100
#: A point with less than this share of the greatest weight is left out of the chain.
_NEGLIGIBLE = 1e-8


class NestedSampler(SeedWithoutWarning, Sampler):
    """Importance nested sampling, which gives the evidence as well as the posterior.

    It suits few parameters with bent ridges or several peaks. It needs the extra `nested`.
    """

    file_base_name = "NestedSampler"
    supports_periodic_params = True
    _at_resume_prefer_new = (
        *Sampler._at_resume_prefer_new,
        "effective_samples",
        "max_evaluations",
        "checkpoint_every",
    )

    effective_samples: float
    n_live: int
    n_networks: int
    max_evaluations: float
    checkpoint_every: float

    def initialize(self) -> None:
        """Checks the options and the priors. The work waits for `run`."""
        self._posterior = Posterior(self.model)
        self._size = len(self._posterior.names)
        with stopping(self.log):
            self._check_options()
            self._check_priors()
        self.converged = False
        self.collection: SampleCollection | None = None
        self.logZ: float | None = None
        self.logZstd: float | None = None

    def run(self) -> None:
        """Rank zero runs nautilus, and all the ranks share the evaluations."""
        with serial_blas(), stopping(self.log):
            if mpi.is_main_process():
                try:
                    self._lead()
                finally:
                    mpi.share(None)
            else:
                while (points := mpi.share(None)) is not None:
                    self._evaluate_share(points)
        self.converged, self.logZ, self.logZstd = mpi.share(
            (self.converged, self.logZ, self.logZstd)
        )

    def _lead(self) -> None:
        self._nautilus = self._open_nautilus()
        self._last_checkpoint = time.monotonic()
        if self.output:
            output_path(self.output, "logZ").unlink(missing_ok=True)
        self._write_checkpoint()
        wanted_size = max(self.effective_samples, _LEAST_SIZE)
        most = PATIENCE * wanted_size if self.max_evaluations == np.inf else np.inf
        while self._sample_until(wanted_size):
            points, weights, _ = self._weighted_points()
            errors = weighted_errors(self._unwrapped(points, weights), weights)
            summary = errors.summary(self._posterior.names)
            self.log.info(f"Effective samples: {summary}, of {self.effective_samples:g} wanted")
            progress = errors.worst()[0] / self.effective_samples
            self.converged = progress >= 1
            if self.converged or wanted_size > most:
                break
            wanted_size = self._nautilus.n_eff * np.clip(0.9 / progress, 1.1, 2)
        self._finish()

    def _open_nautilus(self) -> Any:
        """Nautilus's sampler on the unit cube, in its stored state if the run is resumed."""
        import nautilus

        periodic = np.flatnonzero(self._posterior.periodic)
        options = {
            "prior": np.asarray,
            "likelihood": self._log_likelihoods,
            # Nautilus needs two dimensions, so a single parameter gets an idle companion.
            "n_dim": max(self._size, 2),
            "n_live": self.n_live,
            "n_networks": self.n_networks,
            "n_batch": _BATCH,
            "periodic": periodic if periodic.size else None,
            "vectorized": True,
            "seed": self._rng.integers(2**63),
        }
        if not self.output.is_resuming():
            return nautilus.Sampler(**options)
        path = output_path(self.output, _STATE)
        if not path.is_file():
            raise InputError(f"{path} is missing, so the run cannot be resumed; use --force")
        with damage(path, "it cannot be resumed, so start afresh with --force"):
            with h5py.File(path) as file:
                if file.attrs["format"] > _FORMAT:
                    raise InputError(f"{path} is from a later release; upgrade recco_like")
            sampler = nautilus.Sampler(**options, filepath=path)
        # Nautilus would change the file in place, which a kill could leave half done.
        sampler.filepath = None
        return sampler

    def _sample_until(self, wanted_size: float) -> bool:
        """Runs nautilus batch by batch to an effective size. False at `max_evaluations`."""
        sampler = self._nautilus
        while True:
            # The outer shells hold the tails, on which the widths and the limits depend.
            per_shell = wanted_size / (2 * len(sampler.bounds)) if sampler.explored else 1
            # The points that shaped the bounds would bias the evidence, so they are discarded.
            reached = sampler.run(
                n_eff=wanted_size,
                n_shell=per_shell,
                n_like_max=min(sampler.n_like + 1, self.max_evaluations),
                discard_exploration=True,
            )
            if reached or sampler.n_like >= self.max_evaluations:
                return bool(reached)
            searched = not sampler.explored and sampler.n_like >= 20 * self.n_live
            if searched and sampler.log_z == -np.inf:
                raise InputError(
                    f"the likelihood is zero at all of {sampler.n_like} draws of the prior; "
                    "narrow the priors, or use recco_like.FastSampler with a `ref`"
                )
            if time.monotonic() > self._last_checkpoint + self.checkpoint_every:
                stage = "Sampling" if sampler.explored else "Exploring"
                self.log.info(
                    f"{stage}: {sampler.n_like} evaluations, {len(sampler.bounds)} bounds"
                )
                self._write_checkpoint()

    def _log_likelihoods(self, cube: Array) -> tuple[Array, Array]:
        """ln L of points of the unit cube, and the records of them that `_split` reads."""
        points = mpi.share(self._posterior.prior_quantiles(cube[:, : self._size]))
        shares = self._evaluate_share(points)
        for share in shares:
            if isinstance(share, str):
                raise LoggedError(self.log, "%s", share)
        records = np.vstack(shares)
        log_l = self._split(records)[1].sum(axis=1)
        return np.where(np.isfinite(log_l), log_l, -np.inf), records

    def _evaluate_share(self, points: Array) -> list[Array | str]:
        """Evaluates this rank's part of the points. Rank zero gets every part, or its error."""
        part = np.array_split(points, mpi.size())[mpi.rank()]
        model = self.model
        width = len(model.prior) + len(model.likelihood)
        records = np.full((len(part), width + len(model.parameterization.derived_params())), np.nan)
        try:
            for record, x in zip(records, part, strict=True):
                result = model.logposterior(x)
                if np.isfinite(result.logpost):
                    record[:] = [*result.logpriors, *result.loglikes, *result.derived]
        except Exception as error:
            if mpi.size() == 1:
                raise
            # The other ranks are waiting, so the error is handed to rank zero, which stops all.
            return mpi.gather(f"rank {mpi.rank()} failed at {x}: {error!r}")
        return mpi.gather(records)

    def _split(self, records: Array) -> list[Array]:
        """Records (point, column) as their ln priors, their ln L and their derived values."""
        priors = len(self.model.prior)
        return np.split(records, [priors, priors + len(self.model.likelihood)], axis=1)

    def _weighted_points(self) -> tuple[Array, Array, Array]:
        """The points (point, parameter) that matter, their weights up to one, and their records."""
        cube, log_weights, _, records = self._nautilus.posterior(return_blobs=True)
        weights = np.exp(log_weights - log_weights.max())
        kept = weights > _NEGLIGIBLE
        points = self._posterior.prior_quantiles(cube[kept, : self._size])
        return points, weights[kept], records[kept]

    def _unwrapped(self, points: Array, weights: Array) -> Array:
        """With each periodic parameter as its phase about its mean direction."""
        low, high = self._posterior.bounds()
        points = points.copy()
        for i in np.flatnonzero(self._posterior.periodic):
            phases = np.exp(2j * np.pi * points[:, i] / (high[i] - low[i]))
            points[:, i] = np.angle(phases * np.conj(weights @ phases))
        return points

    def _finish(self) -> None:
        """Keeps the samples and the evidence. The file with the evidence marks a finished run."""
        sampler = self._nautilus
        if sampler.log_z is not None and sampler.log_z > -np.inf:
            self.logZ = float(sampler.log_z)
            # This is the error of plain importance sampling, which the shells can only lessen.
            self.logZstd = float(sampler.n_eff**-0.5)
            self._collect()
        self._write_checkpoint()
        if not self.converged:
            self.log.warning("The run has not converged; raise max_evaluations and resume it.")
            return
        self.log.info(f"The run has converged! ln Z = {self.logZ:.3f} ± {self.logZstd:.3f}")
        if self.output:
            evidence = {"logZ": self.logZ, "logZstd": self.logZstd, "format": _FORMAT}
            write_text(output_path(self.output, "logZ"), yaml_dump(evidence), overwrite=True)

    def _collect(self) -> None:
        """Fills `collection`, and writes it as Cobaya's chain number one."""
        points, weights, records = self._weighted_points()
        self.collection = SampleCollection(self.model, name="1", sample_type="nested")
        rows = zip(points, weights, *self._split(records), strict=True)
        for x, weight, log_priors, log_ls, derived in rows:
            self.collection.add(
                x, weight=weight, logpriors=log_priors, loglikes=log_ls, derived=derived
            )
        if self.output:
            table = self.collection.data
            with writing(output_path(self.output, "1.txt"), overwrite=True) as scratch:
                np.savetxt(scratch, table.to_numpy(float), "%.10g", header=" ".join(table.columns))

    def _write_checkpoint(self) -> None:
        self._last_checkpoint = time.monotonic()
        if not self.output:
            return
        if self._nautilus.n_like:
            with writing(output_path(self.output, _STATE), overwrite=True) as scratch:
                self._nautilus.write(scratch, overwrite=True)
                with h5py.File(scratch, "r+") as file:
                    file.attrs["format"] = _FORMAT
        state = {"sampler": {self.get_name(): {"converged": bool(self.converged)}}}
        write_text(self.checkpoint_filename(), yaml_dump(state), overwrite=True)

    def _check_options(self) -> None:
        if find_spec("nautilus") is None:
            raise InputError(
                'NestedSampler needs the package nautilus-sampler: pip install "recco_like[nested]"'
            )
        check_types(self)
        if not self._size:
            raise InputError("no parameter is sampled; give one a `prior`")
        if not 0 < self.effective_samples < np.inf:
            raise InputError("effective_samples must be a positive number")
        if self.n_live < 100 + 2 * self._size:
            raise InputError(f"n_live must be at least {100 + 2 * self._size} for these parameters")
        if not self.max_evaluations > 0:
            raise InputError("max_evaluations must be positive")
        for option in ("n_networks", "checkpoint_every"):
            if not getattr(self, option) >= 0:
                raise InputError(f"{option} must not be negative")

    def _check_priors(self) -> None:
        prior = self.model.prior
        if prior.external:
            raise InputError(
                f"NestedSampler cannot draw from the `prior` block ({', '.join(prior.external)}). "
                "Move its entries to `likelihood`, where they count as data in the evidence, or "
                "use recco_like.FastSampler"
            )
        low, high = self._posterior.bounds()
        for i, (name, pdf) in enumerate(zip(self._posterior.names, prior.pdf, strict=True)):
            quantiles = pdf.ppf([1e-6, 0.5, 1 - 1e-6])
            if not np.isfinite(quantiles).all():
                raise InputError(
                    f"NestedSampler cannot draw from the prior of {name}; give it finite bounds, "
                    "or a normalised `dist`"
                )
            allowed = pdf.cdf(high[i]) - pdf.cdf(low[i])
            if allowed < 0.95:
                self.mpi_warning(
                    f"The model rejects {1 - allowed:.0%} of the prior of {name}, which lowers the "
                    f"evidence as much; keep the prior within {low[i]:g} to {high[i]:g}"
                )

    def samples(
        self, combined: bool = False, skip_samples: float = 0, to_getdist: bool = False
    ) -> Any:
        """The weighted samples. Only rank zero has them, unless `combined` or `to_getdist`."""
        if skip_samples:
            self.mpi_warning("A nested sampler has no burn-in, so skip_samples is ignored")
        samples = self.collection
        if to_getdist and samples is not None:
            samples = samples.to_getdist()
        if combined or to_getdist:
            return mpi.share(samples)
        return samples

    def products(self, **options: Any) -> dict[str, Any]:
        """`sample`, as from `samples`, and the evidence as `logZ` and its error `logZstd`."""
        return {"sample": self.samples(**options), "logZ": self.logZ, "logZstd": self.logZstd}

    @classmethod
    def output_files_regexps(cls, output: Any, info: Any = None, minimal: bool = False) -> Any:
        """The chain and the state show that there is a run. The others are deleted with it."""
        suffixes = [_STATE] if minimal else [_STATE, "logZ", "checkpoint"]
        patterns = [re.compile(f"{output.prefix_regexp_str}{re.escape(end)}$") for end in suffixes]
        return [(pattern, None) for pattern in [output.collection_regexp(name=None), *patterns]]

    @classmethod
    def _get_desc(cls, info: Any = None) -> str:
        """The sentence that `cobaya-bib` offers for a paper."""
        return r"Importance nested sampling with nautilus \cite{Lange:2023ydq}."
