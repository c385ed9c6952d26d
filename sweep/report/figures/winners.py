"""A map of the best strategy or detector: a tile for each cell, in the colour of its winner."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from sweep.errors import InputError, unknown
from sweep.model.signal.noise import NOISE_KEYS
from sweep.numerics.arrays import Floats
from sweep.report.best import Contest
from sweep.report.figures import captions, curve_styles, page, styles
from sweep.report.figures.axes import axis_order
from sweep.report.load import grid_dims
from sweep.report.quantities import PROBABILITIES, caveats, cut_short, long_name, variable
from sweep.report.selection import noise_key, noise_level, own_name
from sweep.workflow.axes import LABEL_DIMS, METHODS

_ALL_EQUAL, _NO_WINNER = "0.78", "0.95"
_HATCH: styles.Style = {"hatch": "/////", "edgecolor": "white", "linewidth": 0}
_SIGN: styles.Style = {"linestyle": "none", "markeredgewidth": 0}
_TIE: styles.Style = _SIGN | {"marker": "$=$", "markersize": 6, "color": "black"}
_LONE: styles.Style = _SIGN | {"marker": "o", "markersize": 4, "color": "0.35"}
_ROOM = 130  # points along the shorter side of a panel, at least
_DIGITS, _LINES = 52, 14  # of tick labels, that fit along x and along y


def draw_winners(
    outcome: Contest, var: str, dim: str, x: str | None, y: str | None, title: str | None
) -> Figure:
    """Draw a contest along `dim` over two other dimensions."""
    cells = outcome.cells
    (x, across), (y, down) = _choose_axes(cells, dim, x, y)
    cells = cells.sortby([d for d in (across, down) if d not in LABEL_DIMS])
    for key in {x, y} - {across, down}:
        level = noise_level(cells, key)
        cells = cells.assign_coords({key: level}).assign(entrants=cells.entrants * level.notnull())
    outer = [d for d in grid_dims(cells) if d not in (dim, across, down)]
    panels = page.places(cells.entrants > 0, outer)
    strip = cells.sizes[down] == 1 and y == down  # one row, whose value the title gives
    low = strip or (down in LABEL_DIMS and cells.sizes[down] < 5)  # has no title to fit on y
    figure = page.new_figure(
        panels,
        [captions.phrases(cells, place | ({down: 0} if strip else {})) for place in panels],
        (captions.axis_title(cells, x), "" if strip else captions.axis_title(cells, y)),
        share_y=False,
        title=title,
        heading=_heading(cells, var, dim),
        height=0.55 + 0.4 * cells.sizes[down] if low else None,
    )
    owners = [styles.Owner(dim, label) for label in cells[dim].values]
    looks = list(map(styles.looks(owners).__getitem__, owners))
    for axes, place in zip(figure.axes, panels, strict=True):
        panel = cells.isel({d: [i] for d, i in place.items()})
        filled = (panel.entrants > 0).squeeze(outer)
        panel = panel.isel({across: filled.any(down).values, down: filled.any(across).values})
        left, right = _sides(axes.xaxis, panel, x, across, down)
        bottom, top = (side.T for side in _sides(axes.yaxis, panel, y, down, across))
        tiles = panel.squeeze(outer).transpose(down, across, dim)
        _paint(axes, tiles, np.stack([left, right, bottom, top], -1), looks)
        if strip:
            axes.set_yticks([])
        if across in LABEL_DIMS:
            page.slant(axes)
    notes = caveats(cells, var)
    if outcome.unpaired:
        notes.append(f"Unpaired noise: {outcome.unpaired}.")
    if "theory" not in var and (warning := cut_short(cells.get("cut_short"))):
        notes.append(f"{warning}.")
    page.finish(figure, _entries(cells, dim, looks), notes, inside=False)
    return figure


def _heading(cells: xr.Dataset, var: str, dim: str) -> str:
    what = long_name(variable(cells, var))
    if var in PROBABILITIES:
        what = what.partition(" (")[0].removeprefix("analytic " * ("(" in what))
    return captions.literal(f"Best {dim} by {own_name(cells, var) or what}", None)


def _choose_axes(
    cells: xr.Dataset, dim: str, x: str | None, y: str | None
) -> list[tuple[str, str]]:
    """For x and for y, what the axis shows and the dimension that it runs along."""
    noise, rival = noise_key(cells), [other for other in METHODS if other != dim]
    order = [other for other in axis_order(cells) if other not in METHODS] + rival
    along = dict.fromkeys(NOISE_KEYS, noise) | {d: d for d in order}
    for name, key in (("x", x), ("y", y)):
        if key is not None and key not in along:
            raise InputError(unknown(f"{name} axis of a map of the best {dim}", str(key), along))
    if x and y and along[x] == along[y]:
        raise InputError(f"--x {x} and --y {y} run along one dimension: change one of them")
    left = [d for d in order if d not in (along.get(x or ""), along.get(y or ""))]
    left.sort(key=lambda d: cells.sizes[d] == 1)
    return [(key, along[key]) for key in (x or left.pop(0), y or left.pop(0))]


def _sides(axis: Any, panel: xr.Dataset, key: str, dim: str, other: str) -> tuple[Floats, Floats]:
    """Where each tile begins and ends on one axis, by `other` and `dim`. This also sets the axis.

    Tiles are equally wide. Only a noise coordinate that also changes with `other` is to scale.
    """
    shape = panel.sizes[other], panel.sizes[dim]
    texts = captions.ticks(panel, dim)
    if key == dim and panel[dim].dtype.kind == "f":
        texts = _rounded(panel[dim].values)
    elif key != dim:
        level = panel[key].broadcast_like(panel.entrants).transpose(..., other, dim)
        values = level.values.reshape(shape)
        if not np.allclose(values, values[0], rtol=1e-9):
            return _to_scale(axis, values, log=key == "sigma")
        texts = _rounded(values[0])
    fitting = _DIGITS // (1 + max(map(len, texts))) if axis.axis_name == "x" else _LINES
    step = 1 if dim in LABEL_DIMS else -(-len(texts) // fitting)
    axis.set_ticks(range(0, len(texts), step), texts[::step])
    axis.set_tick_params(length=2 * (step > 1), direction="out")
    getattr(axis.axes, f"set_{axis.axis_name}lim")(-0.5, len(texts) - 0.5)
    places = np.broadcast_to(np.arange(len(texts), dtype=np.float64), shape)
    return places - 0.5, places + 0.5


def _rounded(values: Floats) -> list[str]:
    """To three digits, or to as many more as tell the values apart."""
    for digits in range(3, 13):
        texts = [f"{float(f'{value:.{digits}g}'):.12g}" for value in values]
        if len(set(texts)) == len(texts):
            break
    return [text.replace("-", "\N{MINUS SIGN}") for text in texts]


def _to_scale(axis: Any, values: Floats, *, log: bool) -> tuple[Floats, Floats]:
    middles = np.log(values) if log else values
    if middles.shape[1] == 1:
        edges = middles + np.array([-0.5, 0.5])
    else:
        padded = np.pad(middles, [(0, 0), (1, 1)], "reflect", reflect_type="odd")
        edges = (padded[:, 1:] + padded[:, :-1]) / 2
    edges = np.exp(edges) if log else edges
    name = axis.axis_name
    axis.axes.set(**{f"{name}scale": "log" if log else "linear"})
    axis.axes.set(**{f"{name}lim": (np.nanmin(edges), np.nanmax(edges))})
    axis.set_tick_params(which="both", direction="out")
    return edges[:, :-1], edges[:, 1:]


def _tint(look: styles.Look) -> tuple[float, float, float]:
    red, green, blue = (0.2 + 0.8 * part for part in to_rgb(look.color))
    return red, green, blue


def _kinds(cells: xr.Dataset) -> dict[str, xr.DataArray]:
    """What each contest came to. A tie may also be within the noise of a third entrant."""
    dim = next(d for d in cells.leading.dims if d not in cells.entrants.dims)
    held = cells.entrants > 0
    sound, leaders = (cells.entrants > 1) & ~cells.unreliable, cells.leading.sum(dim)
    equal = (leaders > 2) & (leaders == cells.entrants)
    return {
        "within noise": sound & cells.near.any(dim),
        "tie": sound & (leaders > 1) & ~equal,
        "all equal": sound & equal,
        "unreliable": held & cells.unreliable,
        "no rival": (cells.entrants == 1) & ~cells.unreliable,
        "unfinished": held & cells.incomplete,
    }


def _paint(axes: Axes, tiles: xr.Dataset, boxes: Floats, looks: list[styles.Look]) -> None:
    """`boxes` holds the left, right, bottom and top of each tile."""
    kinds = {name: where.values for name, where in _kinds(tiles).items()}
    leading = tiles.leading.values
    count = leading.sum(-1)
    size = min(_ROOM / max(count.shape[0], count.shape[1] / 1.5) / 9, 1)  # of signs
    middles = np.stack([boxes[..., :2].mean(-1), boxes[..., 2:].mean(-1)], -1)

    def cover(where: Any, gid: str, sides: Floats = boxes, **style: Any) -> None:
        if where.any():
            corners = sides[where][:, [[0, 2], [1, 2], [1, 3], [0, 3]]]
            axes.add_collection(PolyCollection(corners, gid=gid, **style), autolim=False)

    def sign(where: Any, gid: str, style: styles.Style) -> None:
        if where.any():
            scaled = style | {"markersize": style["markersize"] * size}
            axes.plot(*middles[where].T, **scaled, scalex=False, scaley=False, gid=gid)

    blank = kinds["unreliable"] | kinds["no rival"]
    coloured = ~blank & ~kinds["all equal"] & (tiles.entrants.values > 0)
    band = (boxes[..., 1] - boxes[..., 0]) / np.maximum(count, 1)  # those that tie share a tile
    for i, look in enumerate(looks):
        left = boxes[..., 0] + band * leading[..., :i].sum(-1)
        sides = np.stack([left, left + band, boxes[..., 2], boxes[..., 3]], -1)
        cover(coloured & leading[..., i], f"best {i}", sides, color=_tint(look), linewidth=0)
        alone = leading[..., i] & (count == 1)
        sign(alone & coloured & (size > 0.7), "marker", _marker(look))
        sign(alone & kinds["unreliable"], "unreliable", curve_styles.DOUBT | {"color": look.color})
        sign(alone & kinds["no rival"], "no rival", _marker(look) | {"color": look.color})
    cover(kinds["all equal"], "all equal", color=_ALL_EQUAL, linewidth=0)
    cover(blank, "no winner", color=_NO_WINNER, linewidth=0)
    hatch = _HATCH | {"hatch": _HATCH["hatch"] * (1 if size > 0.7 else 2)}
    cover(kinds["within noise"], "within noise", facecolor=(1, 1, 1, 0.25), **hatch)
    cover(count > 0, "tiles", facecolor="none", edgecolor="white", linewidth=0.8 * size**2)
    sign(kinds["tie"], "behind a tie", _SIGN | {"marker": "o", "markersize": 9, "color": "white"})
    sign(kinds["tie"] | kinds["all equal"], "tie", _TIE)
    sign(kinds["unreliable"] & (count > 1), "unreliable", curve_styles.DOUBT | {"color": "0.35"})
    sign(kinds["unfinished"], "unfinished", curve_styles.UNFINISHED)


def _marker(look: styles.Look) -> styles.Style:
    size = styles.pen(look)["markersize"] + 0.5
    outline = {"markeredgecolor": "0.15", "markeredgewidth": 0.4}
    return _SIGN | outline | {"marker": look.marker, "markersize": size, "color": "white"}


def _entries(cells: xr.Dataset, dim: str, looks: list[styles.Look]) -> page.Entries:
    """Every entrant, so that one sees who lost everywhere, and each kind of tile that occurs."""
    names = captions.ticks(cells, dim)
    entries: page.Entries = [
        ((Patch(color=_tint(look), linewidth=0), Line2D([], [], **_marker(look))), names[i])
        for i, look in enumerate(looks)
        if cells.entered.isel({dim: i}).any()
    ]
    keys = {
        "within noise": (Patch(facecolor="0.45", **_HATCH), "Lead within noise"),
        "tie": (Line2D([], [], **_TIE), "Tie"),
        "all equal": ((Patch(color=_ALL_EQUAL, linewidth=0), Line2D([], [], **_TIE)), "All tie"),
        "unreliable": (Line2D([], [], **curve_styles.DOUBT, color="0.35"), "Unreliable"),
        "no rival": ((Patch(color=_NO_WINNER), Line2D([], [], **_LONE)), "No rival"),
        "unfinished": (Line2D([], [], **curve_styles.UNFINISHED), "Unfinished or missing"),
    }
    kinds = _kinds(cells)
    return entries + [entry for kind, entry in keys.items() if kinds[kind].any()]
