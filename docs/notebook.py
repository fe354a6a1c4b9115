"""Writes tutorial/tutorial.ipynb from docs/tutorial.md. Run it after changing that page."""

import json
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
NOTEBOOK = ROOT / "tutorial" / "tutorial.ipynb"


def notebook():
    """The page's text and code as cells. Its pictures are left out, since the code draws them."""
    page = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    cells = []
    for number, piece in enumerate(re.split(r"```(?:python)?\n", page)):
        cell = {"id": f"cell-{number}", "metadata": {}}
        if number % 2:
            cell |= {"cell_type": "code", "execution_count": None, "outputs": []}
            if number == 1:
                piece = "%matplotlib inline\n" + piece  # A cell then shows the figure it ends with.
        else:
            cell["cell_type"] = "markdown"
            piece = re.sub(r"!\[.*\]\(.*\)\n+", "", piece)
            # The manual does not lie beside a user's copy, so its links would lead nowhere.
            piece = re.sub(r"\[([^]]*)\]\(([\w-]+\.md)[^)]*\)", r"\1 (docs/\2)", piece)
        cells.append(cell | {"source": piece.strip().splitlines(keepends=True)})
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}


if __name__ == "__main__":
    text = json.dumps(notebook(), indent=1, ensure_ascii=False)
    NOTEBOOK.write_text(text + "\n", encoding="utf-8")
