"""Marginalised limits, and their tables."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from recco_like.cobaya.chains.densities import SmoothSamples, quiet_getdist
from recco_like.data.record import FORMAT_LINE

_HEADS = ("mean", "sd", "68% low", "68% high", "95% low", "95% high", "true")


@dataclass(frozen=True)
class Limit:
    """One parameter's posterior, with all the others marginalised.

    An end of an interval is None where the posterior is still high at a bound. The other end is
    then a one-sided limit, with all of the 32% or the 5% beyond it.
    """

    mean: float
    sd: float
    interval_68: tuple[float | None, float | None]
    interval_95: tuple[float | None, float | None]
    true: float | None  #: the value in a mock
    latex: tuple[str, str, str] = field(repr=False)  #: the label, and the two intervals

    def formatted(self, number: float) -> str:
        """With five digits, or as many more as it takes to show a hundredth of `sd`."""
        ratio = max(abs(number) / self.sd, 1)
        return f"{number:.{max(5, 3 + math.ceil(math.log10(ratio)))}g}"

    @classmethod
    def of(cls, samples: SmoothSamples, true: float | None) -> "Limit":
        """From the samples of one parameter."""
        with quiet_getdist():
            (marginal,) = samples.getMargeStats().names
        lowest = samples.samples.min()
        highest = samples.samples.max()
        intervals = []
        for limit in marginal.limits[:2]:
            # Smoothing must not put a limit where there is no sample.
            limit.lower = max(limit.lower, lowest)
            limit.upper = min(limit.upper, highest)
            low = float(limit.lower) if limit.twotail or limit.onetail_lower else None
            high = float(limit.upper) if limit.twotail or limit.onetail_upper else None
            intervals.append((low, high))
        inner = samples.getLatex([marginal.name], 1)[1][0]
        outer = samples.getLatex([marginal.name], 2)[1][0]
        return cls(
            mean=float(marginal.mean),
            sd=float(marginal.err),
            interval_68=intervals[0],
            interval_95=intervals[1],
            true=true,
            latex=(marginal.label, inner, outer),
        )


class LimitsTable(Mapping[str, Limit]):
    """The `Limit` of each parameter, by its name. It prints as a table."""

    def __init__(self, limits: Mapping[str, Limit]) -> None:
        self._limits = dict(limits)

    def __getitem__(self, name: str) -> Limit:
        return self._limits[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._limits)

    def __len__(self) -> int:
        return len(self._limits)

    def __str__(self) -> str:
        """A dash stands for an end that the posterior does not have."""
        width = max(16, *map(len, self))
        lines = [f"{'parameter':<{width}}" + "".join(f"{head:>12}" for head in _HEADS)]
        for name, limit in self.items():
            numbers = [limit.mean, limit.sd, *limit.interval_68, *limit.interval_95, limit.true]
            cells = ["-" if number is None else limit.formatted(number) for number in numbers]
            lines.append(f"{name:<{width}}" + "".join(f" {cell:>11}" for cell in cells))
        return "\n".join(lines)

    def latex(self) -> str:
        """The 68% and 95% limits, rounded as getdist rounds them, as a `tabular`."""
        lines = [f"% {FORMAT_LINE.removeprefix('# ')}", r"\begin{tabular}{lcc}", r"\hline"]
        lines += [r"Parameter & 68\% & 95\% \\", r"\hline"]
        for limit in self.values():
            lines.append(" & ".join(f"${cell}$" for cell in limit.latex) + r" \\")
        return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])
