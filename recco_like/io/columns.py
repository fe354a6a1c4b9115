"""What the names of a table's columns say about them."""

import re
from dataclasses import dataclass, replace

import numpy as np

from recco_like import log
from recco_like.errors import InputError
from recco_like.io.tables import Table
from recco_like.io.units import factor, words
from recco_like.numerics import Array

REDSHIFT = r"(photo ?|spec ?)?z|redshifts?"
MULTIPOLE = r"ells?|ls?|multipoles?( moment| l| ell)?"

#: Columns that stand beside the values. `words` has put blanks between a name's words.
ERRORS = r"\berr|err(ors?|s)?\b|\bunc(ert|\b)|±|\+/-|\b(stat|syst?|scatter|jackknife)\b"
ASIDES = (
    rf"{ERRORS}|sigma|σ|\b(sig|std\w*|sd|rms|var|variance|cov|e(?= \w))\b"
    r"|\b(lower|upper|eigen|modes?\b)|\bw\b(?! (\d|z|l|ell))"
    r"|\b(weights?|wt|wgt|w?fkp|w ?sys|vol\w*|d?v|dvdz|veff|area|f ?sky|completeness|bias)\b"
    r"|\b(notes?|comments?|remarks?|flags?|chi|distance|cdf|cum\w*|width|n ?modes)\b"
    r"|^(d|delta ?)(z|l|ell)$"
)
#: Words that leave no doubt, if nothing else is in a name but that of the column they belong to.
_SURE = (
    r"sigma|σ|std\w*|var(iance)?|rms|e|stat|syst?|weights?|w ?(fkp|sys)|vol\w*|d?v|dvdz|veff|dz"
    r"|notes?|comments?|flags?|cdf|bin|shell|of|in"
)
_COUNTER = r"|no|i|id|idx|index|row|bin|bin (id|index|no|number)|unnamed 0"
_PLACES = {
    "low": r"lo|low|lower|min|left|start|from|l",
    "high": r"hi|high|upper|up|max|right|end|stop|to|h|u",
    "middle": r"mid\w*|cen\w*|ctr|c|eff|mean|med\w*|avg|true|spec|phot\w*|grid|values?",
}


@dataclass(frozen=True, eq=False)
class Axis:
    """The redshifts or multipoles of a table's rows."""

    points: Array  #: increasing; the middles, if the rows are bins
    order: slice  #: puts a column in the order of the points
    columns: list[int]
    widths: Array | None  #: of the bins, if an edge was given
    account: str  #: of how it was read


def stem(name: str) -> str:
    """The `words` of a name without the unit in brackets."""
    return words(re.sub(r"(?<=\S)(\s*\[.*|\s+\(.*)", "", name))


def named(table: Table, pattern: str, among: list[int]) -> list[int]:
    """The columns in whose name the pattern is found."""
    return [i for i in among if table.names and re.search(pattern, stem(table.names[i]))]


def place(name: str, quantity: str) -> str | None:
    """Where in a bin of the quantity a column of this name is, as a key of `_PLACES`."""
    name, quantity = stem(name).replace(" ", ""), quantity.replace(" ?", "").replace(" ", "")
    for where, marks in _PLACES.items():
        after = f"({quantity}|bin|edge)(bin)?(edge)?({marks})(edges?)?"
        # One letter before the quantity makes another word of it, such as Cl.
        before = f"(?!.({quantity})$)({marks})({quantity}|(bin)?edges?({quantity})?)"
        if re.fullmatch(f"{after}|{before}", name):
            return where
    return "middle" if re.fullmatch(quantity, name) else None


def value_columns(table: Table, axis: list[int], asides: str = ASIDES) -> list[int]:
    """The columns that are not the axis, errors, weights, volumes, notes or row numbers."""
    rest = [i for i in range(table.width) if i not in axis]
    counters = [
        i
        for i in named(table, f"^({_COUNTER})$", rest)
        if len(rest) > 1 and set(np.diff(table.numbers[:, i])) in ({1}, {-1}, set())
    ]
    # In nz_E and nz_W, the letters only tell samples apart.
    lettered = [re.sub(r"\b[a-z]\b", "?", stem(table.name(i))) for i in range(table.width)]
    families = [x for x in lettered if lettered.count(x) > 1 and re.search(r"\w\w", x)]
    passed = {i for i in named(table, asides, rest) if lettered[i] not in families}
    passed |= {i for i in rest if table.names and re.search(asides, lettered[i])}
    return [i for i in rest if i not in {*passed, *counters} and not table.is_text(i)]


def doubtful_asides(table: Table, kept: list[int]) -> list[int]:
    """Columns that are passed over, but might be samples: a sample's name may hold any word."""
    own = sorted((stem(table.name(i)) for i in kept), key=len, reverse=True)
    sure = rf"(({'|'.join([*map(re.escape, own), _SURE])}) )+|.*(\berr|error|uncert|±).*"
    passed = set(value_columns(table, kept, "(?!)")) - set(value_columns(table, []))
    # Numbers with a unit typed beside each are text too.
    passed |= {i for i in range(table.width) if re.match(r"\d", table.words.get((0, i), ""))}
    return [
        i for i in sorted(passed - set(kept)) if not re.fullmatch(sure, stem(table.name(i)) + " ")
    ]


def doubt(table: Table, question: str, remedy: str) -> InputError:
    """The error for names that do not settle what to read."""
    listed = table.title(*range(table.width))
    return InputError(f"{table.label}: {question}. It has the {listed}; {remedy}")


def without_title(table: Table, quantity: str) -> Table:
    """A line such as "galaxy redshift distribution" may only look like a header."""
    axes = [i for i, name in enumerate(table.names) if place(name, quantity)]
    if table.lines and axes and not any(_ordered(table.numbers[:, i]) for i in axes):
        first = words(table.names[0])
        is_value = re.search(rf"^(d ?n|n|p|b|c|bin|beam|noise)(\b|d?z|l|ell)|{ASIDES}", first)
        if _ordered(table.numbers[:, 0]) and axes[0] and first and not is_value:
            return replace(table, names=())
    return table


def read_axis(table: Table, quantity: str, name: str) -> Axis:
    """From the columns that are named for the quantity, or else from the first.

    Without names, a bin's low and high edges and its middle may lead the row.
    """
    if len(table.numbers) < 3 or table.width < 2:
        raise InputError(f"{table.label}: expected at least three rows, of {name} and a value")
    places = {i: where for i, head in enumerate(table.names) if (where := place(head, quantity))}
    loose = named(table, rf"^({quantity})\b", list(range(table.width)))
    first = next(iter([*(i for i in places if _ordered(table.numbers[:, i])), *places, *loose, 0]))
    values = table.column(first)
    if factor(table.label, table.name(first), "") != 1:
        raise doubt(table, f"{name} is scaled", "give it as a plain number")
    order = slice(None, None, -1 if values[0] > values[-1] else 1)
    values = values[order]
    if ((steps := np.diff(values)) <= 0).any():
        at = values[1:][steps <= 0][0]
        raise InputError(
            f"{table.label}: {name}, in {table.title(first)}, repeats or turns back at {at:g}"
        )
    reach = 1.05 * np.append(steps, 2 * steps[-1]).clip(min=np.insert(steps, 0, 0))

    def beside(i: int) -> bool:
        return bool((np.abs(table.numbers[order, i] - values) <= reach).all())

    # "z_low" far from "z" is a sample's name, or a limit of something else.
    damaged = np.sum(~np.isfinite(table.numbers), axis=0)
    columns = [i for i in places if damaged[i] or beside(i)] or [first]
    if [i for i in places if i not in columns and _ordered(table.numbers[:, i])]:
        raise doubt(table, f"several columns might be {name}", "rename all but one")
    if first == 0 and quantity == REDSHIFT:
        for i in range(1, min(3, table.width - 1)):
            if not beside(i) or named(table, r"^(d ?n|n|p)(\b|d?z)", [i]):
                break
            if i not in columns:
                columns.append(i)
    if not places and named(table, "edge", columns) == [first]:
        raise doubt(table, "the header does not say which edge", f"name it {name}_low or _high")
    if table.names and not places and not loose and named(table, ASIDES, [*range(table.width)]):
        log.warn(f"{table.label}: no column is named {name}, so the first is taken; name it")
    return _middles(table, {i: places.get(i) for i in columns}, order, name)


def _middles(table: Table, places: dict[int, str | None], order: slice, name: str) -> Axis:
    columns = list(places)
    values = np.column_stack([table.column(i)[order] for i in columns])
    kinds, account = set(places.values()), f"{name} from {table.title(*columns)}"
    widths = np.ptp(values, axis=1) if len(columns) > 1 else None
    points = values.mean(axis=1)
    if kinds in ({"low"}, {"high"}):
        steps, sign = np.diff(points), 1 if kinds == {"low"} else -1
        widths = np.append(steps, steps[-1]) if sign > 0 else np.insert(steps, 0, steps[0])
        points = (points + sign * widths / 2).clip(min=min(0, points[0]))
        account += f", as the {kinds.pop()} edges of bins"
    elif kinds in ({"low", "middle"}, {"high", "middle"}):
        points, widths = values[:, list(places.values()).index("middle")], 2 * np.ptp(values, 1)
    elif kinds == {"middle"}:
        widths = None
    if not (np.diff(points) > 0).all():
        raise InputError(f"{table.label}: the bins in {table.title(*columns)} overlap")
    return Axis(points, order, columns, widths, account)


def _ordered(values: Array) -> bool:
    return bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())
