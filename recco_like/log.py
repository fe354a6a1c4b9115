"""Messages to the user. A file is often read several times in one call, but is spoken of once."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

_LOG = logging.getLogger("recco_like")

# The level of each message that the user's present call has given.
_said: dict[str, int] = {}

# For each `call` that is open, the outermost first, whether it is quiet.
_calls: list[bool] = []


def warn(message: str) -> None:
    """A warning, which should name the file or the option, the cause and the remedy."""
    _say(logging.WARNING, message)


def inform(message: str) -> None:
    """A line on how something was understood."""
    _say(logging.INFO, message)


@contextmanager
def call(quiet: bool = False) -> Iterator[None]:
    """Marks a call by the user, which gives its own messages whatever earlier calls gave.

    A `quiet` one repeats work that is spoken of elsewhere.
    """
    if not _calls:
        forget()
    _calls.append(quiet)
    try:
        yield
    finally:
        _calls.pop()


def said() -> list[str]:
    """The messages of this call so far, shown or not."""
    lines = []
    for message, level in _said.items():
        lines.append(f"WARNING: {message}" if level == logging.WARNING else message)
    return lines


def forget() -> None:
    """Lets every message appear again."""
    _said.clear()


def _say(level: int, message: str) -> None:
    if message not in _said and not any(_calls):
        _said[message] = level
        _LOG.log(level, "%s", message)
