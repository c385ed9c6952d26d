"""How figures, strategies and detectors look."""

import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeAlias

from matplotlib import rc_context, rcParams, rcParamsDefault

from sweep.errors import InputError
from sweep.model.detectors.table import DETECTORS, detector_of
from sweep.model.orderings.table import ORDERINGS
from sweep.values import label_name

Style: TypeAlias = dict[str, Any]

TEXT, SMALL = 9, 8  # points
_HOUSE: Any = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # like Times; both come with Matplotlib
    "mathtext.fontset": "stix",
    "axes.linewidth": 0.6,
    "hatch.linewidth": 0.6,
    "axes.titlepad": 4,
} | {
    f"{axis}tick.{key}": value
    for axis in "xy"
    for key, value in {"direction": "in", "major.width": 0.6, "minor.width": 0.4}.items()
}


class Look(NamedTuple):
    """A colour, and a marker that tells it apart in grey print too."""

    color: str
    marker: str
    hollow: bool = False  # these two hold where the kinds of line stand for nothing else
    stroke: int = 0


class Owner(NamedTuple):
    """What has a look: a value of a dimension."""

    dim: str
    label: str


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
_MORE = [  # for figures that have more than those
    Look("#882255", "o", hollow=True, stroke=1),
    Look("#44AA99", "s", hollow=True, stroke=1),
    Look("#AA4499", "d", hollow=True, stroke=1),
    Look("#BBBBBB", "p", stroke=1),
]
_REFERENCES = [Look("0.5", ".", stroke=1), Look("0.3", "1", stroke=2)]
_STROKES = [("-", "full"), ((0, (4, 2)), "none"), ((0, (1, 1.3)), "left"), ("-.", "top")]
NEUTRAL = Look("0.45", "o")
DISTINCT, MOST_LOOKS, STROKES = len(_LOOKS), len(_LOOKS) + len(_MORE), len(_STROKES)
_TABLES: dict[str, Mapping[str, Any]] = {"strategy": ORDERINGS, "detector": DETECTORS}


def house_style() -> AbstractContextManager[None]:
    """Settings for a journal's page. Any that the user has changed is left alone."""
    return rc_context({k: v for k, v in _HOUSE.items() if rcParams[k] == rcParamsDefault[k]})


def looks(owners: Sequence[Owner]) -> dict[Owner, Look]:
    """A different look for each. References are grey.

    A built-in strategy or detector asks for the look of its row in its table, and a variant or a
    plug-in for one by its name. So each keeps it from figure to figure, unless it is taken.
    """
    kinds = Counter((dim, label_name(label)) for dim, label in owners)
    references = [x for x in owners if x.dim == "detector" and detector_of(x.label).is_reference]
    chosen = dict(zip(sorted(references), _REFERENCES, strict=False))
    others = [owner for owner in owners if owner not in chosen]
    if len(others) > MOST_LOOKS:
        dim, label = others[0].dim.split(",")[0], others[0].label
        raise InputError(
            f"{len(others)} curves are too many to tell apart: give --curves fewer dimensions, or "
            f"--sel fewer values of {dim}" + f", as in --sel '{dim}={label}'" * (dim in _TABLES)
        )

    def wish(owner: Owner) -> tuple[bool, int]:
        """Whether it must wait for the built-in ones, and the look that it asks for."""
        dim, kind = owner.dim, label_name(owner.label)
        if dim not in _TABLES:
            return True, 0
        if kind in _TABLES[dim] and (kind == owner.label or kinds[dim, kind] == 1):
            return dim != others[0].dim, list(_TABLES[dim]).index(kind)
        return True, zlib.crc32(owner.label.encode()) % DISTINCT

    for owner in sorted(others, key=wish):
        first = wish(owner)[1] % DISTINCT
        offered = _LOOKS[first:] + _LOOKS[:first] + _MORE
        chosen[owner] = next(look for look in offered if look not in chosen.values())
    return chosen


def pen(look: Look, stroke: int | None = None) -> Style:
    """A curve. Each `stroke` has a kind of line, and a way to fill the marker."""
    line, fill = _STROKES[look.stroke if stroke is None else stroke]
    if stroke is None:
        fill = "none" if look.hollow else "full"
    size = {"*": 6.2, "P": 5, "X": 5, "D": 3.6, "s": 3.8, "1": 5.5}.get(look.marker, 4.4)
    return {
        "color": look.color,
        "marker": look.marker,
        "linestyle": line,
        "linewidth": 1.0,
        "markersize": size,
        "fillstyle": "full" if fill == "none" else fill,
        "markerfacecolor": "white" if fill == "none" else look.color,
        "markerfacecoloralt": "white",
        "markeredgewidth": 0.3 if fill == "full" and look not in _REFERENCES else 0.7,
    }
