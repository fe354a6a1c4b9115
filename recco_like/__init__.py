from recco_like.experiment.settings import Experiment
from recco_like.model import Model
