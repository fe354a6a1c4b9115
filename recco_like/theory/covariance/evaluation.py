"""The model at one parameter point, from which each likelihood takes what it needs."""

from dataclasses import dataclass
from functools import cached_property

from recco_like.numerics import Array
from recco_like.parameters import Values
from recco_like.theory.covariance.compression import BandCompression
from recco_like.theory.covariance.pipeline import Pipeline, Prepared
from recco_like.theory.spectra.fields import SkyFields


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The first two stages are done. The third is done on demand, in the form that is asked for."""

    pipeline: Pipeline
    prepared: Prepared  #: the result of the middle stage
    values: Values  #: every nuisance parameter

    @property
    def fields(self) -> SkyFields:
        """The small-scale sky."""
        return self.prepared.response.fields

    @cached_property
    def terms(self) -> Array:
        """(column, map, map) the matrices of `Pipeline.terms`."""
        return self.pipeline.terms(self.prepared, self.values)

    def compressed(self, compression: BandCompression) -> Array:
        """(row,) the bands that the compression makes of `terms`."""
        if compression not in self._bands:
            self._bands[compression] = self._compress(compression)
        return self._bands[compression].copy()

    def _compress(self, compression: BandCompression) -> Array:
        return compression.of_point(self.prepared, self.values)

    @cached_property
    def _bands(self) -> dict[BandCompression, Array]:
        """A sampler may ask for the residuals of a point after its ln L."""
        return {}
