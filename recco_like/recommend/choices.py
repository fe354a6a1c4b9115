"""The account that a recommended input gives of itself."""

from typing import Any

import yaml

from recco_like import log


class Choices:
    """What was chosen and why, in the order of choosing."""

    def __init__(self) -> None:
        #: The patches that each line is about. A line about the whole fit has none.
        self._subjects: dict[str, list[str]] = {}

    def add(self, text: str, patch: str | None = None) -> None:
        """Records a choice, for the whole fit or for one patch."""
        subjects = self._subjects.setdefault(text, [])
        if patch is not None:
            subjects.append(patch)

    def doubt(self, text: str, patch: str | None = None) -> None:
        """Records a choice that the user should look at, and warns of it."""
        self.add(text, patch)
        log.warn(text if patch is None else f"{patch}: {text}")

    def lines(self, n_patches: int) -> list[str]:
        """One line for each choice. It names its patches, unless it holds for them all."""
        lines = []
        for text, subjects in self._subjects.items():
            if 0 < len(subjects) < n_patches:
                text = f"{', '.join(subjects)}: {text}"
            lines.append(text)
        return lines


def as_yaml(value: Any) -> str:
    """A value as the user would type it."""
    return yaml.safe_dump([value], default_flow_style=True, width=10**6).strip()[1:-1]
