"""Everything that reaches past Cobaya's public interface. No other module may do so.

Each function says what forces it, and what it assumes of Cobaya. tests/cobaya/test_internals.py
checks every assumption by itself, so that a new Cobaya which breaks one is recognised at once.
"""

import inspect
import logging
import os
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from types import FrameType
from typing import Any

from cobaya.model import Model
from cobaya.output import Output, OutputReadOnly
from cobaya.theory import Theory


def continued_chain() -> dict[str, Any]:
    """The updated input of the chain that the present run resumes, minimises or post-processes.

    It is empty for a new chain. A chain must keep the labels and the conventions of the release
    that started it, and these are settled in `get_modified_defaults`, to which Cobaya does not
    pass its output. So the output is looked for among the callers: it is the local `out` of
    `cobaya.run.run`, and `cobaya.post.post` holds the old input as `info_in`.
    """
    for frame in _callers():
        module = frame.f_globals.get("__name__")
        if module == "cobaya.post" and "info_in" in frame.f_locals:
            return frame.f_locals["info_in"]
        if module == "cobaya.run" and isinstance(frame.f_locals.get("out"), Output):
            return _stored_input(frame.f_locals["out"])
    return {}


def finished_sampler(model: Model) -> Any:
    """The sampler that `cobaya.run.run` has just run on a model, while it closes that model.

    It is None at any other time, after an error, and for `--test`. A theory's `close` is the only
    hook that follows every sampler, and it is told neither of the sampler nor of an error.
    """
    for frame in _callers():
        local = frame.f_locals
        if local.get("exception_type") is not None:
            return None
        if frame.f_globals.get("__name__") == "cobaya.run" and local.get("model") is model:
            return None if local["info"].get("test") else local.get("sampler")
    return None


def forget_states(model: Model) -> None:
    """Empties every component's store of recent points, whose size only it knows."""
    for component in model.components:
        component.set_cache_size(component._states.maxlen)


def replace_given_option(given: Mapping[str, Any], option: str, value: Any) -> None:
    """Changes an option in the user's own block of the input, from `get_modified_defaults`.

    Cobaya lets a mapping in the input replace the default whole. A block of `params` that names
    one parameter would then drop every default prior, unless the merged block is put back there.
    """
    if option in given and isinstance(given, MutableMapping):
        given[option] = value


def record_option(model: Model, theory: Theory, option: str, value: Any) -> None:
    """Stores a theory's option, which is known only after start-up, in the chain's updated input.

    Cobaya writes that file from the model's private copy of the input.
    """
    model._updated_info["theory"][theory.get_name()][option] = value


def require_derived(model: Model, solver: Theory, name: str) -> None:
    """Has a solver compute a derived parameter, though the dependencies are already resolved.

    Naming it as a requirement in the usual way would take it away from classy's inputs.
    """
    solver.must_provide(**{name: None})
    model.requires_derived.add(name)


def watch_failures(
    component: Theory,
    loggers: set[logging.Logger],
    report: Callable[[Mapping[str, Any], str], None],
) -> None:
    """Calls `report` with the parameters and the cause, when a component first fails on a point.

    Cobaya gives such a point no weight, which cuts the prior, and says so only when debugging.
    There is no hook for it, so the component's `check_cache_and_compute` is wrapped.
    """
    compute = component.check_cache_and_compute
    reported = False

    def watched(params: dict[str, Any], *args: Any, **kwargs: Any) -> bool:
        nonlocal reported
        solved = compute(params, *args, **kwargs)
        if not solved and not reported:
            reported = True
            report(params, _last_message(loggers, lambda: compute(params, *args, **kwargs)))
        return solved

    component.check_cache_and_compute = watched


def _callers() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


def _stored_input(output: Output) -> dict[str, Any]:
    """`--minimize` has files of its own, and then the chain beside them is the one that counts."""
    if not output:  # An input without `output` has one that is false, and has no files.
        return {}
    if output.is_resuming():
        return output.get_updated_info() or {}
    chain = OutputReadOnly(os.path.join(output.folder, output.prefix))  # noqa: PTH118
    return chain.get_updated_info() or {}


def _last_message(loggers: set[logging.Logger], repeat_failure: Callable[[], Any]) -> str:
    """The last thing that these loggers say, for debugging, while a failure is repeated."""
    messages = [""]
    levels = {logger: logger.level for logger in loggers}

    def listen(record: logging.LogRecord) -> bool:
        messages.append(" ".join(record.getMessage().split()))
        return False

    for logger in loggers:
        logger.setLevel(logging.DEBUG)
        logger.addFilter(listen)
    try:
        repeat_failure()
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
            logger.removeFilter(listen)
    return messages[-1]
