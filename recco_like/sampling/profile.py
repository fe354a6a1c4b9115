"""A profile likelihood, as a result that prints, draws and writes itself."""

from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from recco_like.data.record import FORMAT_LINE
from recco_like.io.files import check_outputs, write_text
from recco_like.numerics import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The Δχ² within which lies each share of a Gaussian.
LEVELS = {"68%": 1.0, "95%": 3.841}


class Stop(Enum):
    """Why an interval ends where it does, and how that end is printed."""

    LEVEL = "{:.5g}"  #: Δχ² reaches the level
    GRID = "the end of the grid ({:.5g})"
    REJECTION = "the last allowed value ({:.5g})"
    FAILURE = "{:.5g} or beyond (a fit there has failed)"


@dataclass(frozen=True)
class IntervalEnd:
    """One end of an interval. It is a limit only if it stops at the level."""

    value: float
    stop: Stop

    def __str__(self) -> str:
        return self.stop.value.format(self.value)


@dataclass(frozen=True)
class Interval:
    """The outermost values at which Δχ² is below a level."""

    low: IntervalEnd
    high: IntervalEnd
    has_gap: bool  #: whether Δχ² is above the level at some point between them

    def __str__(self) -> str:
        return f"from {self.low} to {self.high}"


@dataclass(frozen=True, eq=False)
class Profile:
    """Δχ² along one parameter, with the others at their best values. Print it for its intervals."""

    parameter: str
    names: tuple[str, ...]  #: of all the sampled parameters
    points: Array  #: (point, name) the best values; NaN where no allowed point was found
    delta_chi2: Array  #: (point,), infinite where no allowed point was found
    failed: Array  #: (point,) whether the fit fell short, so that Δχ² is only an upper limit
    intervals: dict[str, Interval]  #: by "68%" and "95%"

    @property
    def values(self) -> Array:
        """(point,) the parameter's own, rising."""
        return self.points[:, self.names.index(self.parameter)]

    @property
    def best_fit(self) -> dict[str, float]:
        """Every sampled parameter, at the lowest χ²."""
        return dict(zip(self.names, self.points[self.delta_chi2.argmin()].tolist(), strict=True))

    def __str__(self) -> str:
        lines = [f"{self.parameter}: the best fit is {self.best_fit[self.parameter]:.5g}"]
        for share, interval in self.intervals.items():
            lines.append(f"Δχ² < {LEVELS[share]:.3g} ({share}): {interval}")
        for share, interval in self.intervals.items():
            if interval.has_gap:
                lines.append(f"The {share} region is in pieces, with a higher χ² between them")
        return "\n".join([*lines, *self.problems()])

    def problems(self) -> list[str]:
        """A sentence on the fits that failed, and one on the values that were rejected."""
        sentences = []
        if self.failed.any():
            sentences.append(
                f"The fit at {self._listed(self.failed)} has not converged, so its χ² is too high"
            )
        rejected = np.isinf(self.delta_chi2)
        if rejected.any():
            sentences.append(f"No allowed point was found at {self._listed(rejected)}")
        return sentences

    def plot(self) -> "Figure":
        """Δχ² against the parameter. A cross marks a fit that failed."""
        from recco_like.plots.style import panels

        figure, (axis,) = panels(1, 1)
        axis.plot(self.values, self.delta_chi2, "o-")
        axis.plot(self.values[self.failed], self.delta_chi2[self.failed], "x", ms=12, color="C3")
        for value in self.values[np.isinf(self.delta_chi2)]:
            axis.axvline(value, color="0.85", lw=4)
        axis.set(xlabel=self.parameter, ylabel=r"$\Delta\chi^2$", ylim=(0, None))
        for share, level in LEVELS.items():
            axis.axhline(level, color="0.5", lw=0.5, ls=":")
            axis.annotate(share, (1.01, level), xycoords=axis.get_yaxis_transform(), va="center")
        return figure

    def write(self, path: str | Path, overwrite: bool = False) -> list[Path]:
        """Writes the table, and the picture beside it as a PNG. Returns the two paths."""
        from recco_like.plots.style import save

        table, picture = check_outputs([path, Path(path).with_suffix(".png")], [], overwrite)
        others = [name for name in self.names if name != self.parameter]
        columns = [self.points[:, self.names.index(name)] for name in others]
        lines = [FORMAT_LINE, "# " + " ".join([self.parameter, "delta_chi2", *others])]
        for row in np.column_stack([self.values, self.delta_chi2, *columns]):
            lines.append(" ".join(f"{value:.8g}" for value in row))
        lines += [f"# {sentence}" for sentence in self.problems()]
        write_text(table, "\n".join([*lines, ""]), overwrite)
        save(self.plot(), picture, overwrite)
        return [table, picture]

    def _listed(self, chosen: Array) -> str:
        return f"{self.parameter} = " + ", ".join(f"{value:g}" for value in self.values[chosen])
