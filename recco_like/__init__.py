"""Cobaya likelihoods for kSZ and moving-lens velocity reconstruction.

The names below are the public interface. Everything in the submodules may change.
"""

from recco_like.cobaya.likelihoods import BandpowerLikelihood, MaskedLikelihood, PCLikelihood
from recco_like.cobaya.theory import VelocityTheory
from recco_like.config.experiment import Experiment
from recco_like.covariance.prediction import Prediction
from recco_like.errors import InputError, UnphysicalError
from recco_like.maps.reconstruction import reconstruct
from recco_like.model import Model
from recco_like.simulation.gaussian import simulate

__all__ = [
    "BandpowerLikelihood",
    "Experiment",
    "InputError",
    "MaskedLikelihood",
    "Model",
    "PCLikelihood",
    "Prediction",
    "UnphysicalError",
    "VelocityTheory",
    "reconstruct",
    "simulate",
]
