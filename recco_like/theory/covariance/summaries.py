"""The names and labels of the derived parameters. `derived.py` computes their values."""

from dataclasses import dataclass

from recco_like.theory.config.experiment import Experiment
from recco_like.theory.covariance.derived import has_reference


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
    if has_reference(experiment):
        table["b_v_reference"] = DerivedParameter(
            r"b_v^{\rm ref}", "b_v_reference", quoted=True, scales_with_bias=True
        )
    return table
