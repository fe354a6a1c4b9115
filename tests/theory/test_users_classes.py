"""Users' classes that would do nothing, or something else, without a word."""

import sys
from types import ModuleType
from typing import ClassVar

import pytest

from recco_like import CovarianceTerm, Experiment, GasModel, InputError, LinearSignal, Parameter
from recco_like.theory.parts import Parts


def gas_of_width(width):
    class Gas(GasModel):
        parameters: ClassVar = {"width": Parameter(width, step=0.1, latex="w")}

        def profile(self, halos, k, bound, values):
            return bound

    return Gas


def parts_with(*classes):
    return Parts.of(Experiment.load(n_bins=2, covariance_terms=list(classes)))


def test_classes_of_one_name_stay_apart():
    classes = [gas_of_width(width) for width in (1.0, 2.0)]
    experiments = [Experiment.load(gas_model=cls) for cls in (*classes, classes[0])]
    assert [Parts.of(x).parameters["width"].fiducial for x in experiments] == [1, 2, 1]
    assert experiments[0] == experiments[2] != experiments[1]


def test_a_path_whose_class_was_defined_again_is_warned_of(monkeypatch, caplog):
    notebook = ModuleType("a_notebook")
    monkeypatch.setitem(sys.modules, "a_notebook", notebook)
    for width in (1.0, 2.0):
        notebook.Gas = type("Gas", (gas_of_width(width),), {"__module__": "a_notebook"})
        Experiment.load(gas_model=notebook.Gas)
    assert not caplog.text
    Experiment.load(gas_model="a_notebook.Gas")
    assert "defined again" in caplog.text


def test_a_signal_needs_a_method():
    class Empty(LinearSignal):
        pass

    with pytest.raises(InputError, match="does nothing"):
        parts_with(Empty)


@pytest.mark.parametrize(
    ("members", "meant"),
    [
        ({"velocities": lambda self, m, v: 1}, "velocity"),
        ({"flow": lambda self, modes, values: 1}, "biased"),
        ({"independant": True}, "independent"),
        ({"params": {}}, "parameters"),
    ],
)
def test_a_misspelt_member_is_warned_of(members, meant, caplog):
    parts_with(type("Signal", (LinearSignal,), {"galaxies": lambda *_: 1} | members))
    assert f"`{next(iter(members))}`" in caplog.text
    assert f"`{meant}`" in caplog.text


def test_a_helper_is_not_taken_for_a_misspelling(caplog):
    class Noise(CovarianceTerm):
        name = "mine"
        level = 2.0

        def base(self, L):
            return 1 / L[:, None]

        def matrices(self, prepared, values):
            return self.level * self.base(self.layout.nodes)[..., None] * prepared.n0

    parts_with(Noise)
    assert not caplog.text


@pytest.mark.parametrize("name", ["logA", "snr_total", "b_v"])
def test_a_parameter_cannot_take_a_name_that_has_a_meaning(name):
    members = {"galaxies": lambda *_: 1, "parameters": {name: Parameter(0, 1, "x")}}
    with pytest.raises(InputError, match=f"'{name}' is taken"):
        parts_with(type("Signal", (LinearSignal,), members))
