"""The Cobaya sampler; docs/sampling.md describes its method."""

import datetime
import re
from pathlib import Path
from typing import Any

import numpy as np
from cobaya import mpi
from cobaya.log import LoggedError
from cobaya.model import LogPosterior
from cobaya.samplers.mcmc import MCMC

from recco_like.cobaya import chain_files
from recco_like.cobaya.base import check_types, stopping
from recco_like.cobaya.chain_files import MinimumFiles, output_path
from recco_like.cobaya.target import Posterior, SeedWithoutWarning, mpi_ranks
from recco_like.errors import InputError
from recco_like.numerics import Array, serial_blas
from recco_like.sampling.diagnostics import PATIENCE, QuotedErrors, chain_errors, disagreement
from recco_like.sampling.exploration import Explorer
from recco_like.sampling.mixture import FEW_PARAMETERS
from recco_like.sampling.peak import Ending, Peak, climb, slide
from recco_like.sampling.proposals import Move, MoveChooser, propose_jump, propose_trajectory
from recco_like.sampling.search import PeakSearch, heavy_peaks
from recco_like.sampling.training import Trainer

#: Options of `mcmc` that do nothing here, with their defaults and what to use instead.
_IDLE_OPTIONS = {
    "check_every": (None, "learn_every"),
    "oversample": (None, "oversample_power"),
    "drag_limits": (None, "oversample_power"),
    "fallback_covmat_scale": (MCMC.fallback_covmat_scale, "covmat, or each parameter's proposal"),
}


class FastSampler(SeedWithoutWarning, MCMC):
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
            self._check_options()
            if self.output.is_resuming():
                self._repair_files()
        # `mcmc` may overwrite this with the level for its first learning.
        self._later_learning_max = self.learn_proposal_Rminus1_max
        self._has_learnt = False
        super().initialize()
        # A resumed search for peaks is to make the same draws, and a resumed chain new ones.
        self._search_rng = np.random.default_rng(
            [mpi.rank(), *np.atleast_1d(self._entropy).tolist()]
        )
        self._rng.bit_generator.advance(len(self.collection) * 2**64)
        self._walk = self.get_new_sample_dragging if self.drag else self.get_new_sample_metropolis
        self.get_new_sample = self._step
        self._ranks = mpi_ranks()
        self._next_check = 0.0
        self._obstacle = ""

    def run(self) -> None:
        """Finds the peaks, learns the surrogate, maps the posterior, and samples."""
        self._posterior = Posterior(self.model, self.temperature)
        self._target = self._posterior.target(self.current_point.values)
        if self.converged or min(mpi.allgather(self.n())) >= self.max_samples:
            self.mpi_info("The chain is already complete.")
            self._doubt_old_verdict()
            return
        with serial_blas():
            self._find_peaks()
            self._prepare_moves()
            super().run()
            if not self.converged:
                remedy = "raise max_samples and resume it"
                self.mpi_warning("The chain has not converged%s; %s.", self._obstacle, remedy)
            self._improve_best_fit()

    def _find_peaks(self) -> None:
        self.mpi_info("Looking for the best fit")
        search = PeakSearch(self._target, self.current_point.values)
        if search.peaks[0].ending is Ending.UNFINISHED:
            self.log.warning("The search for the best fit has not converged")
        self._best_fit = MinimumFiles(self.model, self.output if mpi.is_main_process() else None)
        for x in self._earlier_places():
            search.climb_from(x)
        if self.n():
            search.revisit(self.collection.data[self._posterior.names].to_numpy(float))
        search.scan_prior(self._ranks, self._search_rng)
        peaks = self._ranks.from_first(search.distinct(self._ranks))
        self._refuse_a_cusp(peaks[0])
        self._offer_best_fit(peaks[0])

        self._target, self._peaks = heavy_peaks(self._target, peaks)
        if self.output and mpi.is_main_process():
            tops = [self.model.prior.reduce_periodic(peak.point.x) for peak in self._peaks]
            chain_files.write_peaks(output_path(self.output, "peaks"), self._posterior.names, tops)
        if len(self._peaks) > 1:
            self.mpi_warning(
                "The posterior has several peaks, or a long ridge. These are taken into account, "
                "but there may be others:\n%s",
                "\n".join(self._posterior.described(peak) for peak in self._peaks),
            )

    def _refuse_a_cusp(self, peak: Peak) -> None:
        """A climb into a place of infinite density ends only at the precision of the numbers."""
        if np.any(peak.conditional_errors < 1e-12 * (self._target.widths + np.abs(peak.point.x))):
            raise LoggedError(
                self.log,
                "The posterior seems to diverge, with %s. If a prior does so there, make that "
                "place its bound, or use mcmc.",
                self._posterior.described(peak),
            )

    def _earlier_places(self) -> list[Array]:
        """Where `--minimize` or an earlier part of the chain has found or sought a peak."""
        places = []
        if self._best_fit.x is not None:
            places.append(self._best_fit.x)
        if self.n():
            path = output_path(self.output, "peaks")
            places.extend(chain_files.read_peaks(path, self._posterior.names))
        return places

    def _prepare_moves(self) -> None:
        target = self._target
        main_peak = self._peaks[0]
        if self.covmat is None and not self.n():
            self._walk_with(self._first_walk_covariance(main_peak))
        self._trainer = Trainer(target, main_peak, self._rng)
        self._trainer.warm_up(self.max_samples, self._ranks, self.mpi_info)
        self._trainer.follow_ridges(self.max_samples, self._ranks)
        self._explorer = Explorer(target, self._peaks, self._trainer, self._ranks, self._rng)
        self._explorer.explore(2 * self.max_samples, self.mpi_info)
        self._draws = self._explorer.independent_draws()
        self._chooser = MoveChooser(
            few_parameters=target.size <= FEW_PARAMETERS,
            several_peaks=len(self._peaks) > 1,
            rng=self._rng,
        )
        if not self.n():
            start = self._explorer.typical_point()
            if start is None:
                start = self._peaks[mpi.rank() % len(self._peaks)].point.x
            start = self.model.prior.reduce_periodic(start)
            self.current_point.add(start, self.model.logposterior(start))

    def _first_walk_covariance(self, peak: Peak) -> Array:
        """The peak's, but a parameter with a `proposal` takes steps of that size, as in `mcmc`."""
        widths = self._posterior.proposal_widths
        root = np.where(np.isnan(widths)[:, None], peak.root, 0)
        return root @ root.T + np.diag(np.nan_to_num(widths) ** 2 * self.temperature)

    def _walk_with(self, covariance: Array) -> None:
        # Cobaya's own test, which rounding can fail if the parameters' scales are far apart.
        if np.all(np.linalg.eigvals(covariance) > 0):
            self.proposer.set_covariance(covariance)

    def _step(self) -> bool:
        """One step of the chain, and whether it moved."""
        was_walking = self._chooser.walking
        move = self._chooser.choose()
        if self._chooser.walking != was_walking:
            self._report_walking()
        if move is Move.WALK:
            accepted = self._walk()
            if accepted:
                self._teach(self.current_point.values, self.current_point.results)
        else:
            accepted = self._metropolis_hastings(move)
        self._chooser.record(move, accepted)
        if move is Move.TRAJECTORY:
            self._trainer.adapt()
        return accepted

    def _metropolis_hastings(self, move: Move) -> bool:
        current = self.current_point
        x = self._target.into_box(current.values)
        if move is Move.DRAW:
            proposal = self._draws.propose(x)
        elif move is Move.JUMP:
            proposal = propose_jump(self._peaks, x, self._rng)
        else:
            proposal = propose_trajectory(self._trainer, x, self._rng)
        if proposal is None or not self._target.holds(proposal[0]):
            self.process_accept_or_reject(False, current.values, current.results)
            return False

        y, correction = proposal
        y = self.model.prior.reduce_periodic(y)
        result = self.model.logposterior(y)
        log_ratio = (result.logpost - current.logpost) / self.temperature + correction
        accepted = bool(np.isfinite(log_ratio) and self._rng.standard_exponential() > -log_ratio)
        # With many parameters the map is of the surrogate, which must learn where draws stick.
        sticky_draw = move is Move.DRAW and log_ratio > 2 and self._target.size > FEW_PARAMETERS
        if move is Move.TRAJECTORY or sticky_draw:
            self._teach(y, result)
        self.process_accept_or_reject(accepted, y, result)
        return accepted

    def _teach(self, values: Array, result: LogPosterior) -> None:
        """Tells the surrogate of a point that it has wrong. Cobaya still has it in its cache."""
        x = self._target.into_box(values)
        if len(self._peaks) > 1 and not self._trainer.dynamics.holds(x):
            # This is on another peak, and one surrogate cannot follow both.
            return
        if self._trainer.surprised(x, result.logpost / self.temperature):
            self._trainer.remember(self._posterior.evaluate(x))

    def _report_walking(self) -> None:
        if self._chooser.walking:
            self.log.warning(
                "Under 10% of the surrogate's proposals are accepted, so most steps are now a "
                "random walk. The chain stays exact, but is slow."
            )
        else:
            self.log.info("The surrogate has improved, and takes over from the random walk.")

    def check_ready(self) -> bool:
        """Checks are rarer as the chain grows, since each reads all of it."""
        return self.n() >= self._next_check and self.n() % self.learn_every.value == 0

    def check_convergence_and_learn_proposal(self) -> None:
        """Stops when the errors are small, the pieces agree, and no probability is missed."""
        chains = mpi.allgather(self._steps(self._posterior.names))
        pieces = max(int(self.Rminus1_single_split), 2) if len(chains) == 1 else 2
        if min(len(chain) for chain in chains) < 2 * max(pieces, 4):
            return
        chains = [self._target.into_box(chain) for chain in chains]
        steps = np.vstack(chains)
        errors = chain_errors(chains, self.Rminus1_cl_level)
        r_minus_1, limit_scatter = disagreement(chains, self.Rminus1_cl_level, pieces)
        self._report_progress(len(steps), errors, r_minus_1, limit_scatter)

        log_p = -np.concatenate(mpi.allgather(self._steps("minuslogpost")))
        self._explorer.keep_up(steps, log_p)
        progress = errors.worst()[0] / self.effective_samples
        agree = r_minus_1 < self.Rminus1_stop and limit_scatter < self.Rminus1_cl_stop
        self._obstacle = ""
        if mpi.share(progress >= 1 and agree):
            self._obstacle = self._unvisited_probability(steps)
            self.converged = mpi.share(not self._obstacle)
            self.mpi_info(
                f"Not converged{self._obstacle}" if self._obstacle else "The run has converged!"
            )
        if not self.converged:
            self._give_up_if_hopeless(errors)
            self._draws = self._explorer.independent_draws()
        self._next_check = self.n() * np.clip(0.8 / progress, 1.05, 1.5)
        self.Rminus1_last = r_minus_1
        self._learn_walk(steps, errors)
        self.collection.out_update()
        self.write_checkpoint()

    def _steps(self, columns: str | list[str]) -> Array:
        """This rank's chain, with a row for each step."""
        table = self.collection.data
        return np.repeat(table[columns].to_numpy(float), table["weight"].to_numpy(int), axis=0)

    def _report_progress(
        self, steps: int, errors: QuotedErrors, r_minus_1: float, limit_scatter: float
    ) -> None:
        rows = sum(mpi.allgather(self.n()))
        self.mpi_info(
            f"{steps} steps, {rows / steps:.0%} accepted. Effective samples: "
            f"{errors.summary(self._posterior.names)}, of {self.effective_samples:g} wanted. "
            f"R-1 = {r_minus_1:.3f}, and {limit_scatter:.2f} for the limits"
        )
        if mpi.is_main_process():
            now = datetime.datetime.now().isoformat()
            self.progress.loc[self.i_learn] = [rows, now, rows / steps, r_minus_1, limit_scatter]

    def _unvisited_probability(self, steps: Array) -> str:
        """The check from outside the chain: what it finds, as a clause, or else nothing."""
        peaks = self._explorer.unvisited_peaks(steps)
        if peaks:
            return f": no chain has reached the peak with {self._posterior.described(peaks[0])}"
        tail = self._explorer.missed_tail(steps, self.effective_samples)
        if tail is None:
            return ""
        name = self._posterior.names[tail.parameter]
        return (
            f": it has seen too little of a tail or ridge with {name} {tail.side} "
            f"{tail.edge:.4g}, which would make its width {tail.widening:.2f} times as large"
        )

    def _give_up_if_hopeless(self, errors: QuotedErrors) -> None:
        """With no `max_samples`, a width that hangs on a few far points would never end the run."""
        hopeless = errors.effective_samples[0].min() > PATIENCE * max(self.effective_samples, 100)
        if mpi.share(hopeless) and self.max_samples == np.inf:
            self.max_samples: float = 0
            summary = errors.summary(self._posterior.names)
            self._obstacle = self._obstacle or f", with the effective samples at {summary}"

    def _learn_walk(self, steps: Array, errors: QuotedErrors) -> None:
        """Gives the random walk the chain's covariance, when the options of `mcmc` allow it."""
        highest = self.learn_proposal_Rminus1_max
        if self._has_learnt:
            highest = self._later_learning_max
        allowed = self.learn_proposal_Rminus1_min <= self.Rminus1_last <= highest
        measured = errors.effective_samples[0].min() > 3 * self._target.size
        if self.learn_proposal and allowed and measured and len(self._peaks) == 1:
            self._walk_with(np.atleast_2d(np.cov(steps.T)))
            self._has_learnt = True

    def _doubt_old_verdict(self) -> None:
        """Earlier releases stopped on the means alone, which is too soon for a long tail."""
        if not self.converged or self._posterior.periodic.any():
            return
        chains = mpi.allgather(self._steps(self._posterior.names))
        errors = chain_errors(chains, self.Rminus1_cl_level)
        if errors.worst()[0] < self.effective_samples / 2:
            self.mpi_warning(
                "The chain is marked as converged, but its effective samples are "
                f"{errors.summary(self._posterior.names)}. To go on, change effective_samples "
                "and resume it."
            )

    def _improve_best_fit(self) -> None:
        """Climbs again if any sample is better."""
        table = self.collection.data[["minuslogpost", *self._posterior.names]].to_numpy(float)
        best_rows = np.vstack(mpi.allgather(table[np.argsort(table[:, 0])[:1]]))
        if mpi.is_main_process() and best_rows.size:
            best = best_rows[best_rows[:, 0].argmin()]
            if -best[0] * self.temperature > self._best_fit.log_p + 0.01:
                target = self._target.for_climbing()
                start = target.evaluate(np.clip(best[1:], target.low, target.high))
                if start.allowed:
                    self._offer_best_fit(climb(target, start))

    @mpi.root_only
    def _offer_best_fit(self, peak: Peak) -> None:
        self._best_fit.offer(slide(self._target.for_climbing(), peak).point.x)
        self.minimum = self._best_fit.point
        self.log.info(
            "The best fit has -ln P = %.3f and χ² = %.3f",
            self.minimum["minuslogpost"],
            self.minimum["chi2"],
        )

    def _check_options(self) -> None:
        check_types(self)
        if not 0 < self.effective_samples < np.inf:
            raise InputError("effective_samples must be a positive number")
        if not 0 < self.Rminus1_cl_level < 1:
            raise InputError("Rminus1_cl_level must be between 0 and 1")
        if not isinstance(self.Rminus1_single_split, int) or self.Rminus1_single_split < 2:
            self.mpi_warning("Rminus1_single_split must be a whole number from 2 up; 4 is used")
            self.Rminus1_single_split: int = 4
        for option, (default, instead) in _IDLE_OPTIONS.items():
            if getattr(self, option, default) != default:
                self.mpi_warning("The option %s has no effect; use %s", option, instead)

    def initial_proposal_covmat(self, auto_params: Any = None) -> Any:
        """Cobaya falls back on a prior's variance, and one such as Cauchy's has none."""
        posterior = Posterior(self.model)
        pdfs = self.model.prior.pdf
        widths = posterior.proposal_widths
        lacking = np.isnan(widths) & ~np.isfinite([pdf.var() for pdf in pdfs])
        if not lacking.any() or self.covmat is not None:
            return super().initial_proposal_covmat(auto_params)
        widths = np.where(np.isnan(widths), posterior.prior_widths / 2, widths)
        return np.diag(widths**2), np.ones(widths.size, bool)

    def _repair_files(self) -> None:
        chain_path, _ = self.output.prepare_collection(name=str(1 + mpi.rank()))
        chain_files.drop_torn_row(Path(chain_path))
        if mpi.is_main_process():
            chain_files.drop_damaged_covmat(Path(self.covmat_filename()), self.model.prior.d())

    def converge_info_changed(self, old_info: dict[str, Any], new_info: dict[str, Any]) -> bool:
        """Whether a finished chain is to go on."""
        changed = old_info.get("effective_samples") != new_info.get("effective_samples")
        return changed or super().converge_info_changed(old_info, new_info)

    @classmethod
    def output_files_regexps(cls, output: Any, info: Any = None, minimal: bool = False) -> Any:
        """Those of `mcmc`, and the peaks. Only `--force` deletes a best fit."""
        patterns = super().output_files_regexps(output, info, minimal)
        if not minimal:
            ending = r"(peaks|minimum|minimum\.txt)$" if output.force else "peaks$"
            patterns.append((re.compile(output.prefix_regexp_str + ending), None))
        return patterns

    @classmethod
    def _get_desc(cls, info: Any = None) -> str:
        """The sentence that `cobaya-bib` offers for a paper."""
        return (
            r"The Metropolis-Hastings sampler of recco\_like, whose proposals come from a learnt "
            r"surrogate of the posterior \cite{Rasmussen:2003} and from adaptive importance "
            r"sampling \cite{Cornuet:2012}. It stops on the Monte Carlo errors of the means, "
            r"widths and limits \cite{Vehtari:2021}."
        )
