"""What every fit has in common: what it asks of the theory, and how it is set up."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

from recco_like import log
from recco_like.data.filters import Origin
from recco_like.data.record import Record
from recco_like.errors import InputError
from recco_like.numerics import Array
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.covariance.pipeline import Pipeline, check_multipoles


@dataclass(frozen=True, eq=False)
class Request:
    """What a fit needs from the theory."""

    L_min: int
    L_max: int
    L_top: int  #: above L_max, if a mask or a window couples higher multipoles in
    galaxies: bool
    origins: tuple[Origin, ...] = ()  #: of the data, whose estimator the theory must use


class Fit(ABC):
    """Reads and checks its data when made. `prepare` then ties it to a theory."""

    request: Request
    record = Record()

    def __init__(self, L_min: int, L_max: int) -> None:
        check_multipoles(L_min, L_max)

    def prepare(self, pipeline: Pipeline) -> None:
        """Does all the one-off work. The pipeline covers `request`, and perhaps more."""
        experiment = pipeline.fiducial.experiment
        self._size = experiment.n_estimators + self.request.galaxies * experiment.n_samples
        warn_if_null(self.record)
        self._prepare(pipeline)

    def caution(self, experiment: Experiment, free_bias: bool) -> str | None:
        """What would bias this fit, if its data are not our own simulation."""
        if self.record.truth is not None:
            return None
        causes = []
        if experiment.knots is None and not free_bias:
            causes.append("neither `knots` nor a free b_v allows for the unknown gas and HOD")
        if experiment.foregrounds and not experiment.non_gaussian:
            causes.append("the foregrounds of the galaxies' own haloes need `non_gaussian: true`")
        if self.request.galaxies and self.request.L_min == 1 and not experiment.relativistic:
            causes.append("our own motion's dipole in the counts needs `relativistic`, or L_min: 2")
        if not causes:
            return None
        return (
            f"if these data are real, the fit can be several σ off: {'; and '.join(causes)}. "
            "`recco-like input` writes an input that allows for this"
        )

    def area(self) -> Array | None:
        """The `coarse_sky` of the data, if it is known."""
        return next((origin.tables.get("sky") for origin in self.request.origins), None)

    def check_mean(self, names: Iterable[str]) -> None:
        """Refuses the means, by their terms' names, that this fit cannot see."""
        for name in names:
            if cause := self._blind_to(name):
                raise InputError(f"{name} is a mean of the maps, but {cause}")

    def log_likelihood(self, terms: Array) -> float:
        """ln L, up to a constant, from `Pipeline.terms`."""
        return self._log_likelihood(self.own(terms))

    def own(self, terms: Array) -> Array:
        """The theory's matrices, without the galaxies if only another fit asked for them."""
        return terms[..., : self._size, : self._size]

    def _blind_to(self, mean: str) -> str | None:
        return "spectra have no direction; fit the maps, with PCLikelihood or MaskedLikelihood"

    @abstractmethod
    def _prepare(self, pipeline: Pipeline) -> None: ...

    @abstractmethod
    def _log_likelihood(self, terms: Array) -> float: ...


def check_f_sky(f_sky: float) -> None:
    """Refuses what is no share of the sky."""
    if not 0 < f_sky <= 1:
        raise InputError(f"f_sky must be above 0 and at most 1, not {f_sky}")


def warn_if_null(record: Record) -> None:
    """The model does not know that data are a null test."""
    if record.null is not None:
        log.warn(f"the data are the null test '{record.null['kind']}', with no signal")


def merged(requests: list[Request]) -> Request:
    """One request that covers those of several fits."""
    return Request(
        L_min=min(request.L_min for request in requests),
        L_max=max(request.L_max for request in requests),
        L_top=max(request.L_top for request in requests),
        galaxies=any(request.galaxies for request in requests),
        origins=tuple(origin for request in requests for origin in request.origins),
    )
