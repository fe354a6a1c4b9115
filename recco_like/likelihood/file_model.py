"""The model that a data file describes, which chooses what is fitted of its maps.

Principal components are those of some model's signal and noise. If that were the model being
fitted, two runs on one file would fit different numbers, and their ln L could not be compared. So
they come from the experiment that the file records, with all its noise terms and at `accuracy: 1`.
This choice decides only how much information is kept. The likelihood of what is kept is right for
any model.
"""

from functools import lru_cache
from pathlib import Path
from typing import Any

from recco_like import log
from recco_like.data.filters import Origin
from recco_like.errors import InputError
from recco_like.likelihood.fit import Request
from recco_like.theory.config import records
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.config.keys import Weights
from recco_like.theory.config.schema import KEYS, TABLE_KEYS
from recco_like.theory.covariance.pipeline import Pipeline
from recco_like.theory.model import Model, for_data
from recco_like.theory.parts import Parts

# The keys that choose columns in the file of a table.
_COLUMN_KEYS = {"nz_file": "nz_columns", "cmb_noise_file": "cmb_noise_column"}


def pipeline_of_file(fitted: Pipeline, request: Request) -> Pipeline:
    """The pipeline of the data's own experiment. It is the `fitted` one, if that is the same.

    Asimov data have no file, and are the fitted model by definition.
    """
    if not request.origins:
        return fitted
    origin = request.origins[0]
    try:
        with log.call(quiet=True):
            experiment = Experiment.load(_keys_of_file(fitted.fiducial.experiment, origin))
            if _is_plain_model(fitted, experiment, request):
                return fitted
            model = _model(experiment, experiment.estimator_file)
            return for_data(model, origin).engine.pipeline(request.L_top, request.galaxies)
    except InputError as error:
        log.warn(
            f"{origin.name}: its own experiment cannot be set up ({error}), so the fitted one "
            "chooses the components, and ln L cannot be compared with that of another experiment"
        )
        return fitted


def _keys_of_file(fitted: Experiment, origin: Origin) -> dict[str, Any]:
    recorded = origin.record.experiment
    if recorded is None:
        return _keys_of_estimator(fitted)
    keys = {name: value for name, value in recorded.items() if name != "base"}

    # A file never causes an import. Its filters can stand in for the user's classes that shaped
    # them; without filters, the fit has had to name those classes itself.
    keys.pop("covariance_terms", None)
    if origin.filters is not None:
        for name in records.users_classes(keys):
            del keys[name]

    # A record has only the digest of a table. Old files hold no more, but their fit has the table.
    for name in TABLE_KEYS:
        if not keys.get(name):
            continue
        if name in origin.tables and Path(origin.name).is_file():
            keys[name] = f"{Path(origin.name).absolute()}:{name.upper()}"
            continue
        keys[name] = getattr(fitted, name)
        if name in _COLUMN_KEYS:
            keys[_COLUMN_KEYS[name]] = getattr(fitted, _COLUMN_KEYS[name])
    return keys


def _keys_of_estimator(fitted: Experiment) -> dict[str, Any]:
    """For another program's maps, whose estimator is whatever the fitted experiment says it is."""
    keys = {"estimator_file": fitted.estimator_file}
    for name, value in fitted.model_dump().items():
        if KEYS[name].weights is not Weights.NONE:
            keys[name] = value
    # A list of occupations may have one for each knot.
    if any(isinstance(keys[name], tuple) for name in ("hod_completeness", "hod_satellites")):
        keys["knots"] = fitted.knots  # type: ignore[assignment]
    return keys


def _is_plain_model(pipeline: Pipeline, experiment: Experiment, request: Request) -> bool:
    """Whether the pipeline is what the experiment would give with default options."""
    return (
        pipeline.fiducial.experiment == experiment
        and pipeline.fiducial.grid.accuracy == 1
        and not pipeline.vary_noise
        and pipeline.layout.chosen == Parts.of(experiment).checked(None)
        and pipeline.L.size == request.L_top
    )


@lru_cache(maxsize=1)
def _model(experiment: Experiment, estimator_file: Path | None) -> Model:
    """Kept, since mocks share one. Experiments compare as equal whatever their `estimator_file`."""
    return Model(experiment)
