"""A likelihood's linear compression of the covariance, in the form that the theory applies."""

import numpy as np

from recco_like.data.bands import Wavenumbers
from recco_like.numerics import Array
from recco_like.theory.covariance.pipeline import Pipeline


class BandCompression:
    """From a pipeline's terms to bands in wavenumber."""

    def __init__(self, bands: Wavenumbers, pipeline: Pipeline) -> None:
        self._bands = bands
        self._mixing = bands.compression.mixing(pipeline.multipole_basis, pipeline.columns)
        self._n_estimators = pipeline.fiducial.experiment.n_estimators

    def __call__(self, terms: Array) -> Array:
        """(row,) from `Pipeline.terms`."""
        return self._bands.rows(np.tensordot(self._mixing, terms, 1), self._n_estimators)
