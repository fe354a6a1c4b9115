"""What the names of a table's columns say about them.

The patterns here are matched against `bare_name`, which is in lower case and has blanks between
its words.
"""

import re
from dataclasses import dataclass, replace

import numpy as np

from recco_like import log
from recco_like.errors import InputError
from recco_like.io.tables import Table
from recco_like.io.units import factor, words
from recco_like.numerics import Array

#: The two quantities that a table's rows may run along.
REDSHIFT = r"(photo ?|spec ?)?z|redshifts?"
MULTIPOLE = r"ells?|ls?|multipoles?( moment| l| ell)?"

#: Columns of errors.
ERRORS = r"\berr|err(ors?|s)?\b|\bunc(ert|\b)|±|\+/-|\b(stat|syst?|scatter|jackknife)\b"
#: All the columns that stand beside the values: errors, bounds, weights, volumes and notes.
ASIDES = (
    rf"{ERRORS}|sigma|σ|\b(sig|std\w*|sd|rms|var|variance|cov|e(?= \w))\b"
    r"|\b(lower|upper|eigen|modes?\b)|\bw\b(?! (\d|z|l|ell))"
    r"|\b(weights?|wt|wgt|w?fkp|w ?sys|vol\w*|d?v|dvdz|veff|area|f ?sky|completeness|bias)\b"
    r"|\b(notes?|comments?|remarks?|flags?|chi|distance|cdf|cum\w*|width|n ?modes)\b"
    r"|^(d|delta ?)(z|l|ell)$"
)
#: Columns about the polarisation.
POLARISATION = (
    r"\b(pol\w*|pp?|ee|bb|te|tb|eb|gradient|curl|[gc] [tg]|[ncb](l|ell)?(ee|bb))\b|^e$| [eb]$"
)

# Words that leave no doubt, if nothing else is in a name but that of the column they belong to.
_SURELY_ASIDE = (
    r"sigma|σ|std\w*|var(iance)?|rms|e|stat|syst?|weights?|w ?(fkp|sys)|vol\w*|d?v|dvdz|veff|dz"
    r"|notes?|comments?|flags?|cdf|bin|shell|of|in"
)
_ROW_NUMBER = r"|no|i|id|idx|index|row|bin|bin (id|index|no|number)|unnamed 0"
_NOTHING = "(?!)"

# The words that say where in its bin a redshift or a multipole is.
_PLACES = {
    "low": r"lo|low|lower|min|left|start|from|l",
    "high": r"hi|high|upper|up|max|right|end|stop|to|h|u",
    "middle": r"mid\w*|cen\w*|ctr|c|eff|mean|med\w*|avg|true|spec|phot\w*|grid|values?",
}


@dataclass(frozen=True, eq=False)
class Axis:
    """The redshifts or multipoles of a table's rows."""

    points: Array  #: (row,) increasing; the middles, if the rows are bins
    order: slice  #: puts a column in the order of the points
    columns: list[int]  #: that it was read from
    widths: Array | None  #: (row,) of the bins, if an edge was given
    account: str  #: of how it was read, for the log


def bare_name(name: str) -> str:
    """The `words` of a column's name, without the unit in brackets."""
    return words(re.sub(r"(?<=\S)(\s*\[.*|\s+\(.*)", "", name))


def named(table: Table, pattern: str, among: list[int]) -> list[int]:
    """Those of these columns in whose name the pattern is found. None, if there is no header."""
    if not table.names:
        return []
    return [i for i in among if re.search(pattern, bare_name(table.names[i]))]


def not_named(table: Table, pattern: str, among: list[int]) -> list[int]:
    """The columns that `named` leaves out."""
    matches = named(table, pattern, among)
    return [i for i in among if i not in matches]


def place(name: str, quantity: str) -> str | None:
    """Where in a bin of the quantity a column of this name is: "low", "high" or "middle".

    None if the column is not of that quantity at all.
    """
    name = bare_name(name).replace(" ", "")
    quantity = quantity.replace(" ?", "").replace(" ", "")
    for where, marks in _PLACES.items():
        mark_after = f"({quantity}|bin|edge)(bin)?(edge)?({marks})(edges?)?"
        # One letter before the quantity makes another word of it, such as Cl.
        mark_before = f"(?!.({quantity})$)({marks})({quantity}|(bin)?edges?({quantity})?)"
        if re.fullmatch(f"{mark_after}|{mark_before}", name):
            return where
    return "middle" if re.fullmatch(quantity, name) else None


def value_columns(table: Table, axis: list[int], asides: str = ASIDES) -> list[int]:
    """The columns that are not the axis, errors, weights, volumes, notes or row numbers."""
    others = [i for i in range(table.width) if i not in axis]
    passed_over = _aside_columns(table, others, asides)
    if len(others) > 1:
        for i in named(table, f"^({_ROW_NUMBER})$", others):
            steps = set(np.diff(table.numbers[:, i]))
            if steps in ({1}, {-1}, set()):
                passed_over.add(i)
    return [i for i in others if i not in passed_over and not table.is_text(i)]


def _aside_columns(table: Table, among: list[int], asides: str) -> set[int]:
    """The columns whose names match `asides`, unless by a letter that tells samples apart.

    In nz_E and nz_W, the letters are no error and no weight. Such columns are known by having
    the same name but for single letters.
    """
    if not table.names:
        return set()
    unlettered = [re.sub(r"\b[a-z]\b", "?", bare_name(name)) for name in table.names]
    families = [name for name in unlettered if unlettered.count(name) > 1]
    families = [name for name in families if re.search(r"\w\w", name)]
    by_whole_name = {i for i in named(table, asides, among) if unlettered[i] not in families}
    return by_whole_name | {i for i in among if re.search(asides, unlettered[i])}


def doubtful_asides(table: Table, kept: list[int]) -> list[int]:
    """Columns that are passed over, but might be samples: a sample's name may hold any word."""
    passed_over = set(value_columns(table, kept, _NOTHING)) - set(value_columns(table, []))
    # Numbers with a unit typed beside each are text too.
    passed_over |= {i for i in range(table.width) if re.match(r"\d", table.words.get((0, i), ""))}

    kept_names = sorted((bare_name(table.name(i)) for i in kept), key=len, reverse=True)
    sure_word = "|".join([*map(re.escape, kept_names), _SURELY_ASIDE])
    sure_name = rf"(({sure_word}) )+|.*(\berr|error|uncert|±).*"
    return [
        i
        for i in sorted(passed_over - set(kept))
        if not re.fullmatch(sure_name, bare_name(table.name(i)) + " ")
    ]


def doubt(table: Table, question: str, remedy: str) -> InputError:
    """The error for names that do not settle what to read."""
    listed = table.title(*range(table.width))
    return InputError(f"{table.label}: {question}. It has the {listed}; {remedy}")


def without_title(table: Table, quantity: str) -> Table:
    """The table without its names, if those were only the words of a title.

    "galaxy redshift distribution" looks like the header of three columns. What gives it away is
    that the column named for the quantity is not ordered, while the first one is.
    """
    axes = [i for i, name in enumerate(table.names) if place(name, quantity)]
    if not table.lines or not axes or 0 in axes:
        return table
    if any(_is_monotonic(table.numbers[:, i]) for i in axes):
        return table
    first_name = words(table.names[0])
    names_value = re.search(rf"^(d ?n|n|p|b|c|bin|beam|noise)(\b|d?z|l|ell)|{ASIDES}", first_name)
    if _is_monotonic(table.numbers[:, 0]) and first_name and not names_value:
        return replace(table, names=())
    return table


def read_axis(table: Table, quantity: str, name: str) -> Axis:
    """From the columns that are named for the quantity, or else from the first.

    Without names, a bin's low and high edges and its middle may lead the row. `quantity` is
    `REDSHIFT` or `MULTIPOLE`, and `name` is what messages call it.
    """
    if len(table.numbers) < 3 or table.width < 2:
        raise InputError(f"{table.label}: expected at least three rows, of {name} and a value")
    every_column = list(range(table.width))
    places = {i: place(title, quantity) for i, title in enumerate(table.names)}
    well_named = [i for i, where in places.items() if where]
    loosely_named = named(table, rf"^({quantity})\b", every_column)
    monotonic = [i for i in well_named if _is_monotonic(table.numbers[:, i])]
    # The best guess for a column of the quantity. Those of the bins' edges must lie close to it.
    anchor = [*monotonic, *well_named, *loosely_named, 0][0]
    order = _rising_order(table, anchor, name)

    # "z_low" far from "z" is a sample's name, or a limit of something else.
    is_damaged = np.count_nonzero(~np.isfinite(table.numbers), axis=0) > 0
    columns = [i for i in well_named if is_damaged[i] or _is_beside(table, i, anchor, order)]
    if not columns:
        columns = [anchor]
    if any(i not in columns for i in monotonic):
        raise doubt(table, f"several columns might be {name}", "rename all but one")
    if anchor == 0 and quantity == REDSHIFT:
        columns += [i for i in _leading_edges(table, order) if i not in columns]

    if not well_named and named(table, "edge", columns) == [anchor]:
        raise doubt(table, "the header does not say which edge", f"name it {name}_low or _high")
    if not well_named and not loosely_named and named(table, ASIDES, every_column):
        log.warn(f"{table.label}: no column is named {name}, so the first is taken; name it")
    return _middles(table, {i: places.get(i) for i in columns}, order, name)


def _rising_order(table: Table, index: int, name: str) -> slice:
    """What makes a column of redshifts or multipoles rise. It must be plain and never repeat."""
    values = table.column(index)
    if factor(table.label, table.name(index), "") != 1:
        raise doubt(table, f"{name} is scaled", "give it as a plain number")
    order = slice(None, None, -1 if values[0] > values[-1] else 1)
    values = values[order]
    setbacks = values[1:][np.diff(values) <= 0]
    if setbacks.size:
        raise InputError(
            f"{table.label}: {name}, in {table.title(index)}, repeats or turns back at "
            f"{setbacks[0]:g}"
        )
    return order


def _is_beside(table: Table, index: int, anchor: int, order: slice) -> bool:
    """Whether a column is, in every row, within one step of the `anchor` column."""
    values = table.numbers[order, anchor]
    steps = np.diff(values)
    step_above = np.append(steps, 2 * steps[-1])
    step_below = np.insert(steps, 0, 0)
    reach = 1.05 * np.maximum(step_above, step_below)
    return bool((np.abs(table.numbers[order, index] - values) <= reach).all())


def _leading_edges(table: Table, order: slice) -> list[int]:
    """The one or two columns after the first that are other redshifts of the same bins."""
    edges = []
    for i in range(1, min(3, table.width - 1)):
        names_counts = named(table, r"^(d ?n|n|p)(\b|d?z)", [i])
        if names_counts or not _is_beside(table, i, 0, order):
            break
        edges.append(i)
    return edges


def _middles(table: Table, places: dict[int, str | None], order: slice, name: str) -> Axis:
    """The axis of these columns, given the `place` of each where its name tells that."""
    columns = list(places)
    values = np.column_stack([table.column(i)[order] for i in columns])
    kinds = set(places.values())
    account = f"{name} from {table.title(*columns)}"
    points = values.mean(axis=1)
    widths = None
    if kinds in ({"low"}, {"high"}):
        steps = np.diff(points)
        if kinds == {"low"}:
            widths = np.append(steps, steps[-1])
            middles = points + widths / 2
        else:
            widths = np.insert(steps, 0, steps[0])
            middles = points - widths / 2
        points = middles.clip(min=min(0, points[0]))
        account += f", as the {kinds.pop()} edges of bins"
    elif kinds in ({"low", "middle"}, {"high", "middle"}):
        points = values[:, list(places.values()).index("middle")]
        widths = 2 * np.ptp(values, axis=1)
    elif len(columns) > 1 and kinds != {"middle"}:
        widths = np.ptp(values, axis=1)
    if not (np.diff(points) > 0).all():
        raise InputError(f"{table.label}: the bins in {table.title(*columns)} overlap")
    return Axis(points=points, order=order, columns=columns, widths=widths, account=account)


def _is_monotonic(values: Array) -> bool:
    return bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())
