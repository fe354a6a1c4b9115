"""The derived parameters: their names and labels, and the one calculation of their values."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

from recco_like.numerics import Array
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.covariance import derived
from recco_like.theory.covariance.evaluation import Evaluation
from recco_like.theory.covariance.pipeline import Pipeline


@dataclass(frozen=True)
class DerivedParameter:
    """A number that a chain can record beside its parameters."""

    latex: str  #: the label, without dollar signs
    family: str  #: its name, without the number of any estimator
    estimator: int | None = None  #: the one velocity map that it describes, if any
    quoted: bool = False  #: whether a paper would quote it, so that tables show it by default
    listed: bool = True  #: whether a chain records it without being asked
    #: Whether it is proportional to `b_v`, and so takes its sign and its bounds from the bias.
    scales_with_bias: bool = False


def derived_parameters(experiment: Experiment) -> dict[str, DerivedParameter]:
    """Every derived parameter of an experiment, by name."""
    estimators = range(experiment.n_estimators)
    table = {
        "fsigma8_eff": DerivedParameter(r"f\sigma_8(z_{\rm eff})", "fsigma8_eff", quoted=True),
        "snr_total": DerivedParameter("S/N", "snr_total"),
    }
    for number in estimators:
        table[f"response_{number}"] = DerivedParameter(
            f"R_{{{number}}}", "response", estimator=number, scales_with_bias=True
        )
    table["b_v_battaglia"] = DerivedParameter(
        r"b_v^{\rm B}", "b_v_battaglia", quoted=True, listed=False, scales_with_bias=True
    )
    for number in estimators:
        table[f"b_v_battaglia_{number}"] = DerivedParameter(
            rf"b_{{v,{number}}}^{{\rm B}}",
            "b_v_battaglia",
            estimator=number,
            listed=False,
            scales_with_bias=True,
        )
    return table


class Summaries:
    """The derived parameters of a fit, for `Model.derived` and for a chain alike.

    Args:
        pipeline: The one that makes the evaluations.
        multipoles: The values of L that are fitted. They weight the means over the estimators.
        families: The `DerivedParameter.family` of each one that is wanted.
    """

    def __init__(self, pipeline: Pipeline, multipoles: Array, families: Collection[str]) -> None:
        self._pipeline = pipeline
        self._multipoles = multipoles
        self._families = frozenset(families)
        self._names: dict[str, list[str]] = {}
        for name, parameter in derived_parameters(pipeline.fiducial.experiment).items():
            if parameter.estimator is not None:
                self._names.setdefault(parameter.family, []).append(name)

    @cached_property
    def z_effective(self) -> float:
        """The redshift of `fsigma8_eff`."""
        return derived.effective_redshift(self._pipeline, self._multipoles)

    def __call__(self, evaluation: Evaluation) -> dict[str, float]:
        """The value of every member of the wanted families."""
        point = self._pipeline, evaluation.prepared, evaluation.values
        responses = derived.responses(*point)
        values = {}
        if "fsigma8_eff" in self._families:
            values["fsigma8_eff"] = self._fsigma8(evaluation)
        if "snr_total" in self._families:
            values["snr_total"] = derived.signal_to_noise(*point, self._multipoles)
        if "response" in self._families:
            values |= self._of_each_estimator("response", responses)
        if "b_v_battaglia" in self._families:
            values["b_v_battaglia"], of_each = self._battaglia(responses)
            values |= self._of_each_estimator("b_v_battaglia", of_each)
        return values

    def _fsigma8(self, evaluation: Evaluation) -> float:
        """It is kept with the cosmology's haloes, since no faster parameter changes it."""
        halo_model = evaluation.fields.halo_model
        where = {"z": self.z_effective}
        return halo_model.memo.get(
            "fsigma8", where, where, lambda at: halo_model.cone.cosmology.fsigma8(at["z"])
        )

    def _of_each_estimator(self, family: str, values: Array) -> dict[str, float]:
        return dict(zip(self._names[family], values.tolist(), strict=True))

    @cached_property
    def _battaglia(self) -> derived.Battaglia:
        return derived.Battaglia(self._pipeline, self._multipoles)
