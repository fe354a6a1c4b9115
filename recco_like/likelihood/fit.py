"""What every fit has in common: what it asks of the theory, and how it is set up."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from recco_like.covariance.pipeline import Pipeline, check_multipoles
from recco_like.errors import InputError
from recco_like.io.record import Record
from recco_like.numerics import Array
from recco_like.spectra.sky import MapSpectra


@dataclass(frozen=True, eq=False)
class Request:
    """What a fit needs from the theory."""

    L_min: int
    L_max: int
    L_top: int  #: above L_max, if a mask or a window couples higher multipoles in
    galaxies: bool
    measured: MapSpectra | None = None
    coverage: float = 1.0  #: the observed share of the footprint; N0 is inversely proportional


class Fit(ABC):
    """Reads and checks its data when made. `prepare` then ties it to a theory."""

    request: Request
    record = Record()

    def __init__(self, L_min: int, L_max: int) -> None:
        check_multipoles(L_min, L_max)

    def prepare(self, pipeline: Pipeline) -> None:
        """Does all the one-off work. The pipeline covers `request`, and perhaps more."""
        experiment = pipeline.fiducial.experiment
        if self.request.galaxies and experiment.field != "radial":
            raise InputError("galaxy spectra can be fitted only with field: radial")
        self._size = experiment.n_bins + self.request.galaxies * experiment.n_samples
        self._prepare(pipeline)

    def log_likelihood(self, terms: Array) -> float:
        """ln L, up to a constant, from `Pipeline.terms`."""
        return self._log_likelihood(self.own(terms))

    def own(self, terms: Array) -> Array:
        """The theory's matrices, without the galaxies if only another fit asked for them."""
        return terms[..., : self._size, : self._size]

    @abstractmethod
    def _prepare(self, pipeline: Pipeline) -> None: ...

    @abstractmethod
    def _log_likelihood(self, terms: Array) -> float: ...


def merged(requests: list[Request]) -> Request:
    """One request that covers those of several fits."""
    weights = {(r.coverage, r.measured and r.measured.temperature.tobytes()) for r in requests}
    if len(weights) > 1:
        raise InputError(
            "two likelihoods have maps that were made with different weights or coverage; give "
            "each its own VelocityTheory with the option prefix"
        )
    return Request(
        L_min=min(request.L_min for request in requests),
        L_max=max(request.L_max for request in requests),
        L_top=max(request.L_top for request in requests),
        galaxies=any(request.galaxies for request in requests),
        measured=requests[0].measured,
        coverage=requests[0].coverage,
    )
