"""The Cobaya sampler; docs/sampling.md describes its method."""

import datetime
import re
from pathlib import Path
from typing import Any

import numpy as np
from cobaya import mpi
from cobaya.collection import OnePoint
from cobaya.model import LogPosterior
from cobaya.samplers.mcmc import MCMC
from cobaya.samplers.minimize import Minimize

from recco_like.cobaya.base import check_types, stopping
from recco_like.cobaya.target import Posterior
from recco_like.errors import InputError
from recco_like.io.files import write_text, writing
from recco_like.numerics import Array, serial_blas
from recco_like.sampling.diagnostics import convergence
from recco_like.sampling.peak import climb
from recco_like.sampling.proposals import Proposals


class FastSampler(MCMC):
    """Samples with proposals from a surrogate of the posterior, which it learns by itself.

    It takes the place of `mcmc` and needs no option. The true posterior accepts or rejects every
    proposal, so a poor surrogate costs time and not accuracy. It also writes the best fit.
    """

    file_base_name = "FastSampler"
    _at_resume_prefer_new = (*MCMC._at_resume_prefer_new, "effective_samples")

    effective_samples: float
    converged: bool

    def initialize(self) -> None:
        """Opens the chain. The work waits for `run`, so that `--test` is quick."""
        with stopping(self.log):
            check_types(self)
            if not 0 < self.effective_samples < np.inf:
                raise InputError("effective_samples must be a positive number")
        if self.output.is_resuming():
            _drop_torn_row(Path(self.output.prepare_collection(name=str(1 + mpi.rank()))[0]))
        super().initialize()
        # With the old random numbers, a resumed chain would soon repeat its old samples.
        self._rng.bit_generator.advance(len(self.collection) * 2**64)
        self._walk = self.get_new_sample_dragging if self.drag else self.get_new_sample_metropolis
        self.get_new_sample = self._step
        self._fallen_back, self._next_check = False, 0.0
        self._outcomes: list[bool] = []

    def run(self) -> None:
        """Finds the peaks, learns the surrogate, and samples."""
        if self.converged or min(mpi.allgather(self.n())) >= self.max_samples:
            self.mpi_info("The chain is already complete.")
            return
        self._posterior = Posterior(self.model, self.temperature)
        self._target = self._posterior.target(self.current_point.values)
        with serial_blas():
            self.mpi_info("Looking for the best fit")
            peaks = self._posterior.peaks(self._target, self.current_point.values, self._rng)
            best = max(peaks, key=lambda peak: peak.point.log_p).point
            self._write_best_fit(best.x)
            if self.covmat is None:
                self._walk_with(peaks[0].root @ peaks[0].root.T)
            if not self.n():
                start = peaks[mpi.rank() % len(peaks)].point.x
                self.current_point.add(start, self.model.logposterior(start))
            self._proposals = Proposals(self._target, peaks, self._rng)
            self._proposals.warm_up(self.max_samples, mpi.size(), mpi.allgather, self.mpi_info)
            super().run()
            if not self.converged:
                self.mpi_warning("The chain has not converged; raise max_samples and resume it.")
            self._improve_best_fit(best.log_p)

    def mpi_warning(self, msg: str, *args: Any, **kwargs: Any) -> None:
        """Cobaya warns of any seed, though each rank gets random numbers of its own from it."""
        say = self.mpi_info if "SEEDED" in msg else super().mpi_warning
        say(msg, *args, **kwargs)

    def check_ready(self) -> bool:
        """Checks are rarer as the chain grows, since each reads all of it."""
        return self.n() >= self._next_check and self.n() % self.learn_every.value == 0

    def check_convergence_and_learn_proposal(self) -> None:
        """Stops on the effective sizes, R-1 and the limits of every parameter."""
        self._next_check, names = 1.05 * self.n(), self._posterior.names
        table = self.collection.data
        chain = np.repeat(table[names].to_numpy(float), table["weight"].to_numpy(int), axis=0)
        chains, rows = mpi.allgather(chain), sum(mpi.allgather(self.n()))
        steps = np.vstack(chains)
        if min(map(len, chains)) < 8:
            return
        sizes, spread, limits = convergence(chains, self.Rminus1_cl_level)
        self.mpi_info(
            "%d steps, %.0f%% accepted. Effective samples: %.0f of %g for %s, median %.0f. "
            "R-1 = %.3f, and %.2f for the limits",
            *(len(steps), 100 * rows / len(steps), sizes.min(), self.effective_samples),
            *(names[sizes.argmin()], np.median(sizes), spread, limits),
        )
        agree = spread < self.Rminus1_stop and limits < self.Rminus1_cl_stop
        done = bool(agree and sizes.min() >= self.effective_samples)
        for peak in self._proposals.unvisited(steps) if done else ():
            self.mpi_warning("Not converged: no chain has reached %s", self._posterior.named(peak))
            done = False
        self.Rminus1_last, self.converged = mpi.share((float(spread), done))
        if self.converged:
            self.mpi_info("The run has converged!")
        if self.learn_proposal and sizes.min() > 3 * len(names) and len(self._proposals.peaks) == 1:
            self._walk_with(np.atleast_2d(np.cov(steps.T)))
        if mpi.is_main_process():
            now = datetime.datetime.now().isoformat()
            self.progress.loc[self.i_learn] = [rows, now, rows / len(steps), spread, limits]
        self.collection.out_update()
        self.write_checkpoint()

    def converge_info_changed(self, old_info: dict[str, Any], new_info: dict[str, Any]) -> bool:
        """Whether a finished chain is to go on."""
        more = old_info.get("effective_samples") != new_info.get("effective_samples")
        return more or super().converge_info_changed(old_info, new_info)

    @classmethod
    def output_files_regexps(cls, output: Any, info: Any = None, minimal: bool = False) -> Any:
        """Those of `mcmc`, and the best fit."""
        best = re.compile(output.prefix_regexp_str + r"minimum(\.txt)?$"), None
        return super().output_files_regexps(output, info, minimal) + ([] if minimal else [best])

    def _step(self) -> bool:
        x = self.current_point.values
        # A walk finds what the surrogate has missed, and it does that best in few dimensions.
        if self._rng.uniform() < (0.8 if self._fallen_back else max(0.05, 0.4 / x.size)):
            if accepted := self._walk():
                self._notice(self.current_point.values, self.current_point.results)
            return accepted
        jumping = len(self._proposals.peaks) > 1 and self._rng.uniform() < 0.4
        y, correction = (self._proposals.jump if jumping else self._proposals.propose)(x)
        result, accepted = self.current_point.results, False
        if y is not x:
            result = self.model.logposterior(y)
            gain = (result.logpost - self.current_point.logpost) / self.temperature + correction
            accepted = bool(self._rng.standard_exponential() > -gain)
            if not jumping:
                self._notice(y, result)
        self.process_accept_or_reject(accepted, y, result)
        if not jumping:
            self._outcomes.append(accepted)
            self._proposals.adapt()
            if len(self._outcomes) % 100 == 0:
                self._review()
        return accepted

    def _walk_with(self, covariance: Array) -> None:
        # Cobaya's own test, which rounding can fail if the parameters' scales are far apart.
        if np.all(np.linalg.eigvals(covariance) > 0):
            self.proposer.set_covariance(covariance)

    def _notice(self, x: Array, result: LogPosterior) -> None:
        if self._proposals.surprised(x, result.logpost / self.temperature):
            self._proposals.remember(self._posterior.evaluate(x))

    def _review(self) -> None:
        rate = np.mean(self._outcomes[-max(200, len(self._outcomes) // 2) :])
        if rate < 0.1 and not self._fallen_back:
            self._fallen_back = True
            self.log.warning(
                "Only %.0f%% of the surrogate's proposals are accepted, so most steps are now a "
                "random walk. The chain stays exact, but is slow.",
                100 * rate,
            )
        elif rate > 0.2 and self._fallen_back:
            self._fallen_back = False
            self.log.info("The surrogate has improved, and takes over from the random walk.")

    def _improve_best_fit(self, log_p: float) -> None:
        """Climbs again if any sample is better."""
        table = self.collection.data[["minuslogpost", *self._posterior.names]].to_numpy(float)
        rows = np.vstack(mpi.allgather(table[np.argsort(table[:, 0])[:1]]))
        if mpi.is_main_process() and rows.size and -rows[:, 0].min() > log_p + 0.01:
            start = self._target.evaluate(rows[rows[:, 0].argmin(), 1:])
            self._write_best_fit(climb(self._target, start)[0].point.x)

    @mpi.root_only
    def _write_best_fit(self, x: Array) -> None:
        """In the two files that `--minimize` would write."""
        self.minimum = OnePoint(self.model)
        self.minimum.add(x, self.model.logposterior(x))
        lowest = self.minimum["minuslogpost"]
        self.log.info("The best fit has -ln P = %.3f and χ² = %.3f", lowest, self.minimum["chi2"])
        if self.output:
            prefix, table = Path(self.output.folder, self.output.prefix), self.minimum.data
            text = Minimize.getdist_point_text(self, self.minimum, minuslogpost=lowest)
            write_text(f"{prefix}.minimum", text, overwrite=True)
            with writing(f"{prefix}.minimum.txt", overwrite=True) as scratch:
                np.savetxt(scratch, table.to_numpy(float), "%.10g", header=" ".join(table.columns))


def _drop_torn_row(path: Path) -> None:
    """A run that was killed while it wrote may leave half a row."""
    if path.is_file():
        with path.open("rb+") as file:
            file.truncate(file.read().rfind(b"\n") + 1)
        if path.read_bytes().count(b"\n") < 2:
            path.unlink()
