"""Share a figure's words between the titles of its panels and its legend."""

from collections.abc import Iterable, Sequence

import xarray as xr
from matplotlib.lines import Line2D

from sweep.report.figures import captions, series, styles
from sweep.report.figures.captions import Phrase
from sweep.report.figures.page import Entries
from sweep.report.figures.pens import Curve, Panel
from sweep.workflow.axes import LABEL_DIMS


def shared_words(drawn: xr.Dataset, panel: Panel, along: str) -> list[Phrase]:
    """What a panel's title says in place of the legend."""
    hosts = [curve for curve in panel.curves if not curve.is_guest]
    words = _common(hosts)
    one_detector = len({curve.place["detector"] for curve in hosts}) == 1
    if one_detector and _passes_for_theory(drawn, hosts[0], along):
        words.append(Phrase("source", "simulated"))
    return words


def _common(curves: Sequence[Curve]) -> list[Phrase]:
    return [word for word in curves[0].words if all(word in curve.words for curve in curves)]


def _passes_for_theory(drawn: xr.Dataset, curve: Curve, along: str) -> bool:
    """Whether its line joins simulated points, in a figure whose other lines are theory."""
    has_formula = drawn.has_formula.isel(curve.place).all()
    return _is_joined(drawn, along) and not (has_formula or drawn.line.isnull().all())


def _is_joined(drawn: xr.Dataset, along: str) -> bool:
    return along not in LABEL_DIMS and drawn.sizes[along] > 1


def legend(drawn: xr.Dataset, panels: list[Panel], along: str) -> Entries:
    """An entry for each curve that no axis or title names, and one for each kind of mark.

    Where the curves are many, the colours and the kinds of line get entries of their own.
    """
    joined = _is_joined(drawn, along)
    entries: dict[str, Line2D] = {}
    lines: dict[str, Line2D] = {}
    for panel in panels:
        titled, curves = shared_words(drawn, panel, along), panel.curves
        is_crowded = len({(curve.look, curve.stroke) for curve in curves}) > styles.DISTINCT
        for curve in curves:
            words: Iterable[Phrase] = curve.words
            style = curve.style
            if is_crowded and not curve.is_guest:
                words = _common([other for other in curves if other.look == curve.look])
                style = styles.pen(curve.look, None if curve.stroke is None else 0)
                if text := captions.listed(x for x in curve.words if x not in words):
                    grey = styles.pen(styles.NEUTRAL, curve.stroke)
                    lines[text] = series.sample(drawn, grey, joined=joined)
            text = captions.listed(word for word in words if word not in titled)
            is_said = any(word.about == "source" for word in titled)
            if text and not is_said and _passes_for_theory(drawn, curve, along):
                text += ", simulated" if text.endswith(")") else " (simulated)"
            if text:
                entries[text] = series.sample(drawn.isel(curve.place), style, joined=joined)
    named = [(line, text) for text, line in (entries | lines).items()]
    return named + series.key(drawn, joined=joined)
