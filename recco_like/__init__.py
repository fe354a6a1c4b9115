"""Cobaya likelihoods for kSZ and moving-lens velocity reconstruction.

The names below are the public interface. Everything in the submodules may change.
"""

from recco_like.components.likelihoods import BandpowerLikelihood, MaskedLikelihood, PCLikelihood
from recco_like.components.theory import VelocityTheory
from recco_like.errors import InputError, UnphysicalError
from recco_like.experiment.settings import Experiment
from recco_like.maps.reconstruction import reconstruct
from recco_like.maps.simulation import simulate
from recco_like.model import Model
from recco_like.theory.prediction import Prediction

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
