"""What recco_like/cobaya/internals.py assumes of Cobaya. If one fails, Cobaya has changed."""

import logging
import re
from pathlib import Path
from typing import ClassVar

import pytest
from cobaya import get_model, run
from cobaya.log import LoggedError
from cobaya.theory import Theory
from helpers import SMALL, cobaya_info

import recco_like
from recco_like.cobaya import internals

CHANGED = "Cobaya has changed; mend recco_like/cobaya/internals.py, at "


class Spy(Theory):
    """Notes what the module finds, at the moments at which the package asks."""

    label: str = ""
    settings: ClassVar[dict] = {}
    params: ClassVar[dict] = {"x": None}

    @classmethod
    def get_modified_defaults(cls, defaults, input_options=None):
        SEEN["chain"] = internals.continued_chain()
        internals.replace_given_option(input_options or {}, "settings", {"merged": True})
        return defaults

    def initialize_with_provider(self, provider):
        super().initialize_with_provider(provider)
        internals.record_option(provider.model, self, "label", self.label or "recorded")

    def get_can_provide_params(self):
        return ["y"]

    def calculate(self, state, want_derived=True, x=0.0):
        SEEN["calls"] = SEEN.get("calls", 0) + 1
        if x > 5:
            self.log.debug("too   large")
            return False
        if want_derived:
            state["derived"]["y"] = 2 * x
        return True

    def close(self, *args):
        SEEN["sampler"] = internals.finished_sampler(self.provider.model)


SEEN = {}


def spied(**more):
    SEEN.clear()
    return {
        "theory": {"spy": {"external": Spy, "settings": {"own": 1}}},
        "likelihood": {"bowl": "lambda x: -x * x"},
        "params": {"x": {"prior": {"min": 0, "max": 2}, "latex": "old"}},
        "sampler": {"mcmc": {"max_samples": 5, "measure_speeds": False, "seed": 1}},
        "debug": 40,
    } | more


def test_what_is_found_in_a_run(tmp_path):
    output = str(tmp_path / "chain")
    updated, sampler = run(spied(output=output))
    assert SEEN["chain"] == {}, CHANGED + "continued_chain"
    assert SEEN["sampler"] is sampler, CHANGED + "finished_sampler"
    assert updated["theory"]["spy"]["label"] == "recorded", CHANGED + "record_option"
    assert updated["theory"]["spy"]["settings"] == {"merged": True}, (
        CHANGED + "replace_given_option"
    )

    for way in ({"resume": True}, {"minimize": True}):
        run(spied(output=output), test=True, allow_changes=True, **way)
        assert SEEN["chain"]["params"]["x"]["latex"] == "old", CHANGED + f"continued_chain, {way}"
        assert SEEN["sampler"] is None, CHANGED + "finished_sampler, with --test"

    SEEN.clear()
    added = {"theory": {"second": {"external": Spy}}, "prior": {"flat": "lambda x: 0"}}
    run({"output": output, "debug": 40, "post": {"suffix": "post", "add": added}})
    assert SEEN["chain"]["params"]["x"]["latex"] == "old", CHANGED + "continued_chain, for post"


def test_what_is_done_to_a_model():
    model = get_model(spied())
    spy = model.theory["spy"]
    model.logposterior([0.5])
    internals.forget_states(model)
    model.logposterior([0.5])
    assert SEEN["calls"] == 2, CHANGED + "forget_states"

    internals.require_derived(model, spy, "y")
    model.loglike([0.25], return_derived=False)
    assert spy.get_param("y") == 0.5, CHANGED + "require_derived"

    reports = []
    internals.watch_failures(spy, {spy.log}, lambda *report: reports.append(report))
    for x in (6, 7):
        model.loglike([x])
    assert reports == [({"x": 6}, "too large")], CHANGED + "watch_failures"
    assert spy.log.level != logging.DEBUG


def test_no_other_module_walks_the_stack_or_patches_cobaya():
    pattern = re.compile(
        r"currentframe|_getframe|\._updated_info|check_cache_and_compute|\._states"
    )
    sources = Path(recco_like.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if pattern.search(path.read_text())] == ["internals.py"]


def test_a_nuisance_that_is_a_list_is_named():
    info = cobaya_info(free=("fNL",), experiment=SMALL)
    info["params"]["b_v"] = {"value": "lambda fNL: [1, fNL]", "derived": False}
    with pytest.raises(LoggedError, match="b_v must be one number"):
        get_model(info).loglike({"fNL": 1.0})
