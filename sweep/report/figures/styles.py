"""How figures look, and which colour, marker and line each curve gets.

A look is a colour with a marker. Its owner is the value that it stands for, such as the strategy
`lsp`. A stroke is a kind of line with a way to fill the marker, and tells apart curves that share a
look. A reference is a detector that is told something of x, and serves as a bound for the others.
"""

import zlib
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeAlias

from matplotlib import rc_context, rcParams, rcParamsDefault

from sweep.errors import InputError
from sweep.model.detectors.table import DETECTORS
from sweep.model.orderings.table import ORDERINGS
from sweep.values import label_name

# Keyword arguments for one of Matplotlib's artists.
Style: TypeAlias = dict[str, Any]


class Look(NamedTuple):
    """A colour, and a marker that tells it apart in grey print too.

    `hollow` and `stroke` apply only in a figure whose kinds of line stand for nothing else.
    """

    color: str
    marker: str
    hollow: bool = False  # whether the marker is filled with white
    stroke: int = 0  # an index into _STROKES


class Owner(NamedTuple):
    """The value of a dimension that a look stands for. Commas join several, in both fields."""

    dim: str
    label: str


# The font sizes in points, of titles and of ticks and legends.
TEXT_SIZE = 9
SMALL_SIZE = 8
# Matplotlib's settings for a journal's page.
_HOUSE_SETTINGS: Any = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # like Times; both come with Matplotlib
    "mathtext.fontset": "stix",
    "axes.linewidth": 0.6,
    "hatch.linewidth": 0.6,
    "axes.titlepad": 4,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "xtick.minor.width": 0.4,
    "ytick.minor.width": 0.4,
}

# The colours are Okabe and Ito's, Paul Tol's and ColorBrewer's, chosen for colour-blind readers.
# Of two markers that resemble each other, one is hollow.
_LOOKS = [
    Look("#000000", "o"),
    Look("#E69F00", "s"),
    Look("#56B4E9", "^"),
    Look("#009E73", "D"),
    Look("#0072B2", "v"),
    Look("#D55E00", ">", hollow=True),
    Look("#CC79A7", "P"),
    Look("#332288", "*"),
    Look("#999933", "X", hollow=True),
    Look("#8C510A", "<", hollow=True),
]
# These are used only when all of the looks above are taken.
_SPARE_LOOKS = [
    Look("#882255", "o", hollow=True, stroke=1),
    Look("#44AA99", "s", hollow=True, stroke=1),
    Look("#AA4499", "d", hollow=True, stroke=1),
    Look("#BBBBBB", "p", stroke=1),
]
# The grey looks of the first two references.
_REFERENCE_LOOKS = [Look("0.5", ".", stroke=1), Look("0.3", "1", stroke=2)]
# The look that stands for nothing.
NEUTRAL = Look("0.45", "o")
# Matplotlib's line style and fill style for each stroke: solid, dashed, dotted and dash-dotted.
_STROKES = [("-", "full"), ((0, (4, 2)), "none"), ((0, (1, 1.3)), "left"), ("-.", "top")]
# The sizes, in points, of the markers that would seem too large or too small at the usual size.
_MARKER_SIZES = {"*": 6.2, "P": 5, "X": 5, "D": 3.6, "s": 3.8, "1": 5.5}
_USUAL_MARKER_SIZE = 4.4

# How many looks are easy to tell apart, and how many looks and strokes there are in all.
DISTINCT_LOOKS = len(_LOOKS)
MOST_LOOKS = len(_LOOKS) + len(_SPARE_LOOKS)
MOST_STROKES = len(_STROKES)

# The built-in values of each dimension whose values keep their looks from figure to figure.
_BUILT_IN: dict[str, Mapping[str, Any]] = {"strategy": ORDERINGS, "detector": DETECTORS}


def house_style() -> AbstractContextManager[None]:
    """Return a context with the settings for a journal's page, except any the user has changed."""
    untouched = [key for key in _HOUSE_SETTINGS if rcParams[key] == rcParamsDefault[key]]
    return rc_context({key: _HOUSE_SETTINGS[key] for key in untouched})


def assign_looks(owners: Sequence[Owner], references: Collection[str] = ()) -> dict[Owner, Look]:
    """Return a different look for each owner, or raise InputError if there are too many.

    `references` are the labels of the detectors that are references. The first two are grey.

    A built-in strategy or detector prefers the look that has the number of its row in its table. A
    plug-in, or one of several labels that differ in arguments, prefers a look that is hashed from
    its label. So each keeps its look from figure to figure, unless that look is taken, in which
    case it gets the next free one.
    """
    grey = [owner for owner in owners if owner.dim == "detector" and owner.label in references]
    looks = dict(zip(sorted(grey), _REFERENCE_LOOKS, strict=False))
    others = [owner for owner in owners if owner not in looks]
    if len(others) > MOST_LOOKS:
        dim = others[0].dim.split(",")[0]
        problem = (
            f"{len(others)} curves are too many to tell apart: give --curves fewer dimensions, or "
            f"--sel fewer values of {dim}"
        )
        if dim in _BUILT_IN:
            problem += f", as in --sel '{dim}={others[0].label}'"
        raise InputError(problem)

    variant_counts = Counter((dim, label_name(label)) for dim, label in owners)

    def preference(owner: Owner) -> tuple[bool, int]:
        """Return whether an owner chooses late, and the number of the look that it prefers.

        The built-in values of the first owner's dimension choose first. A label with arguments
        counts as built-in if it is the only variant of its name.
        """
        if owner.dim not in _BUILT_IN:
            return True, 0
        table = _BUILT_IN[owner.dim]
        name = label_name(owner.label)
        if name in table and (name == owner.label or variant_counts[owner.dim, name] == 1):
            return owner.dim != others[0].dim, list(table).index(name)
        return True, zlib.crc32(owner.label.encode()) % DISTINCT_LOOKS

    for owner in sorted(others, key=preference):
        _, preferred = preference(owner)
        first = preferred % DISTINCT_LOOKS
        candidates = _LOOKS[first:] + _LOOKS[:first] + _SPARE_LOOKS
        looks[owner] = next(look for look in candidates if look not in looks.values())
    return looks


def line_style(look: Look, stroke: int | None = None) -> Style:
    """Return Matplotlib's arguments for a curve.

    A given `stroke` sets the kind of line and the marker's fill. Otherwise the look sets both.
    """
    if stroke is None:
        line, _ = _STROKES[look.stroke]
        fill = "none" if look.hollow else "full"
    else:
        line, fill = _STROKES[stroke]
    is_hollow = fill == "none"  # such a marker is filled with white, so that it hides the line
    return {
        "color": look.color,
        "marker": look.marker,
        "linestyle": line,
        "linewidth": 1.0,
        "markersize": _MARKER_SIZES.get(look.marker, _USUAL_MARKER_SIZE),
        "fillstyle": "full" if is_hollow else fill,
        "markerfacecolor": "white" if is_hollow else look.color,
        "markerfacecoloralt": "white",
        "markeredgewidth": 0.3 if fill == "full" and look not in _REFERENCE_LOOKS else 0.7,
    }
