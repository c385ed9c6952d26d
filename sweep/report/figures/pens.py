"""Which curves a figure has, how they are told apart, and the legend that says so.

Under one or two strategies, colours tell detectors apart, and the first of two strategies has
broken lines. Under more, the colours are the strategies', and each detector that takes an order has
its own panel. Those that take none are drawn once, with broken lines: beside a lone detector that
does, or else in a panel of theirs.
"""

from typing import NamedTuple

import xarray as xr
from matplotlib.lines import Line2D

from sweep.report.chosen import ability
from sweep.report.figures import captions, series, styles
from sweep.report.figures.page import Entries, Place

METHODS = ("strategy", "detector")
ANY_ORDER = "Any order"
_SPELLED_OUT = 6  # curves up to which the legend names each pair of detector and strategy


class Curve(NamedTuple):
    """One strategy with one detector. `place` and `words` are by the dimensions of METHODS."""

    place: Place
    words: dict[str, str]
    look: styles.Look
    broken: bool

    @property
    def style(self) -> styles.Style:
        """For Matplotlib."""
        return styles.pen(self.look, self.broken)


def grouped_curves(drawn: xr.Dataset, along: str) -> list[list[Curve]]:
    """The curves that have anything to show, in the groups that share a panel."""
    strategies, detectors = (drawn[dim].values.tolist() for dim in METHODS)
    ordered = ability(drawn, "depends_on_order").values.tolist()
    free = [d for d, takes_order in enumerate(ordered) if not takes_order]
    by_detector = _by_detector(len(strategies), ordered, along)
    if by_detector:
        own, colours = dict(enumerate(styles.looks("detector", detectors))), []
    elif along == "detector":
        own, colours = dict.fromkeys(free, styles.NEUTRAL), styles.looks("strategy", strategies)
    else:
        colours = styles.looks("strategy", strategies)
        spare = styles.looks("detector", [detectors[d] for d in free], colours)
        own = dict(zip(free, spare, strict=True))
    apart = not by_detector and sum(ordered) > 1 and along not in METHODS
    words = {dim: captions.ticks(drawn, dim) for dim in METHODS}
    groups: dict[int, list[Curve]] = {}
    for d, takes_order in enumerate(ordered):
        for s in range(len(strategies) if takes_order else 1):
            place = {"strategy": s, "detector": d}
            said = {dim: words[dim][i] for dim, i in place.items()}
            said |= {} if takes_order else {"strategy": ANY_ORDER}
            first_of_two = takes_order and (s, len(strategies)) == (0, 2) and along != "strategy"
            broken = first_of_two if by_detector else not takes_order
            if drawn.shown.isel(place).any():
                curve = Curve(place, said, own[d] if d in own else colours[s], broken)
                groups.setdefault(apart * (d if takes_order else len(ordered)), []).append(curve)
    return [groups[number] for number in sorted(groups)]


def _by_detector(strategies: int, ordered: list[bool], along: str) -> bool:
    """Whether the colours are the detectors'."""
    if len(ordered) == 1 or len(ordered) > styles.MOST_LOOKS:
        return not any(ordered)
    return strategies == 1 or along == "strategy" or (strategies == 2 and along != "detector")


def shared_words(curves: list[Curve], along: str) -> list[str]:
    """The captions that all these curves have, which a title gives in place of the legend."""
    said = [{curve.words[dim] for curve in curves} for dim in METHODS if dim != along]
    return [text for texts in said if len(texts) == 1 for text in texts - {ANY_ORDER}]


def legend(drawn: xr.Dataset, groups: list[list[Curve]], along: str) -> Entries:
    """An entry for each curve that no axis or title names, and one for each kind of mark."""
    joined = along not in METHODS and drawn.sizes[along] > 1
    has_line = ability(drawn, "has_formula").values | bool(drawn.line.isnull().all())
    entries: dict[str, Line2D] = {}
    lines: dict[str, Line2D] = {}  # of two strategies, where they get entries of their own
    for curves in groups:
        titled = [*shared_words(curves, along), ANY_ORDER * (along != "detector")]
        paired = [c for c in curves if c.words["strategy"] != ANY_ORDER]
        short = len(curves) > _SPELLED_OUT and sum(curve.broken for curve in paired) > 1
        for curve in curves:
            named = [curve.words[dim] for dim in METHODS[::-1] if dim != along]
            if short and curve in paired:
                grey = styles.pen(styles.NEUTRAL, curve.broken)
                lines[named.pop()] = series.sample(drawn, grey, joined=joined)
            text = ", ".join(word for word in named if word not in titled)
            if text and joined and not has_line[curve.place["detector"]]:
                # Or its line would be taken for theory.
                text += ", simulated" if text.endswith(")") else " (simulated)"
            if text:
                entries[text] = series.sample(drawn.isel(curve.place), curve.style, joined=joined)
    named_lines = [(line, text) for text, line in (entries | lines).items()]
    return named_lines + series.key(drawn, joined=joined)
