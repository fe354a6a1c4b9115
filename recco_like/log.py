"""Messages to the user. A file is often read several times, but is spoken of once."""

import logging

_LOG = logging.getLogger("recco_like")
_said: set[str] = set()


def warn(message: str) -> None:
    """A warning, which should name the file or the option, the cause and the remedy."""
    _say(logging.WARNING, message)


def inform(message: str) -> None:
    """A line on how something was understood."""
    _say(logging.INFO, message)


def forget() -> None:
    """Lets every message appear again."""
    _said.clear()


def _say(level: int, message: str) -> None:
    if _LOG.isEnabledFor(level) and message not in _said:
        _said.add(message)
        _LOG.log(level, "%s", message)
