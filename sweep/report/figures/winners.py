"""Draw a map of the best strategy or detector, with a tile in the winner's colour for each contest.

A contest compares the values of `dim`, which is "strategy" or "detector", at one combination of a
sweep's other parameters. The values that have a result there are its entrants, and the best of
them lead. The outcome has, for each value, the flags `entered`, `leading` and `near` (behind, but
within the sampling noise). For each contest it has the count `entrants`, and the flags `unreliable`
(a leader's sample is too small) and `incomplete` (some value is unfinished or missing).

A map has one dimension along x and one along y, and each combination of the rest gets a panel. An
axis shows a key, which is its dimension or else a noise key (sigma, snr_db or ebn0_db) that the
sweep has as a coordinate. A look is a colour with a marker.
"""

import math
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
from sweep.numerics.arrays import Floats, Mask
from sweep.report.best import Contest
from sweep.report.figures import captions, page, styles
from sweep.report.figures.axes import axis_order
from sweep.report.figures.curve_styles import UNFINISHED, UNRELIABLE
from sweep.report.figures.styles import Look, Style
from sweep.report.load import grid_dims
from sweep.report.quantities import PROBABILITIES, caveats, cut_short_warning, long_name, variable
from sweep.report.selection import noise_key, noise_level, user_name
from sweep.workflow.axes import LABEL_DIMS, METHODS

# The greys of a tile in which all entrants tie, and of a tile that has no winner.
_ALL_EQUAL_COLOR = "0.78"
_NO_WINNER_COLOR = "0.95"
# The hatching of a tile in which the lead is within the noise.
_HATCH: Style = {"hatch": "/////", "edgecolor": "white", "linewidth": 0}
# A sign is a marker in the middle of a tile. The sign of a tie is drawn on a white disc.
_SIGN: Style = {"linestyle": "none", "markeredgewidth": 0}
_TIE_SIGN: Style = _SIGN | {"marker": "$=$", "markersize": 6, "color": "black"}
_BEHIND_TIE_SIGN: Style = _SIGN | {"marker": "o", "markersize": 9, "color": "white"}
_NO_RIVAL_SIGN: Style = _SIGN | {"marker": "o", "markersize": 4, "color": "0.35"}
# The shorter side of a panel is at least so many points long.
_PANEL_POINTS = 130
# So many characters of tick labels fit along x, and so many tick labels along y.
_X_CHARACTERS = 52
_Y_LABELS = 14


def draw_winners(
    outcome: Contest, var: str, dim: str, x: str | None, y: str | None, title: str | None
) -> Figure:
    """Draw which value of `dim` is best by the variable `var`, as a map over `x` and `y`.

    `x`, `y` and `title` are chosen automatically where they are None.
    """
    cells = outcome.cells
    (x, x_dim), (y, y_dim) = _choose_axes(cells, dim, x, y)
    cells = cells.sortby([name for name in (x_dim, y_dim) if name not in LABEL_DIMS])
    for key in {x, y} - {x_dim, y_dim}:
        # A contest whose noise level is not known has no place on the map.
        level = noise_level(cells, key)
        entrants = cells.entrants.where(level.notnull(), 0)
        cells = cells.assign_coords({key: level}).assign(entrants=entrants)
    panel_dims = [name for name in grid_dims(cells) if name not in (dim, x_dim, y_dim)]
    places = page.panel_places(cells.entrants > 0, panel_dims)

    rows = cells.sizes[y_dim]
    is_strip = rows == 1 and y == y_dim  # the title gives the value of the only row
    is_low = is_strip or (y_dim in LABEL_DIMS and rows < 5)  # with no y title, a panel can be low
    only_row = {y_dim: 0} if is_strip else {}
    figure = page.new_figure(
        places,
        [captions.phrases(cells, place | only_row) for place in places],
        x_title=captions.axis_title(cells, x),
        y_title="" if is_strip else captions.axis_title(cells, y),
        share_y=False,
        title=title,
        heading=_heading(cells, var, dim),
        panel_height=0.55 + 0.4 * rows if is_low else None,
    )
    owners = [styles.Owner(dim, label) for label in cells[dim].values]
    look_of = styles.assign_looks(owners)
    looks = [look_of[owner] for owner in owners]
    for axes, place in zip(figure.axes, places, strict=True):
        panel = cells.isel({name: [index] for name, index in place.items()})
        filled = (panel.entrants > 0).squeeze(panel_dims)
        panel = panel.isel({x_dim: filled.any(y_dim).values, y_dim: filled.any(x_dim).values})
        left, right = _lay_out_axis(axes.xaxis, panel, x, x_dim, y_dim)
        bottom, top = _lay_out_axis(axes.yaxis, panel, y, y_dim, x_dim)
        edges = np.stack([left, right, bottom.T, top.T], -1)
        _paint_tiles(axes, panel.squeeze(panel_dims).transpose(y_dim, x_dim, dim), edges, looks)
        if is_strip:
            axes.set_yticks([])
        if x_dim in LABEL_DIMS:
            page.slant_crowded_labels(axes)

    notes = caveats(cells, var)
    if outcome.unpaired:
        notes.append(f"Unpaired noise: {outcome.unpaired}.")
    if "theory" not in var and (warning := cut_short_warning(cells.get("cut_short"))):
        notes.append(f"{warning}.")
    page.finish(figure, _legend_entries(cells, dim, looks), notes, inside=False)
    return figure


def _choose_axes(
    cells: xr.Dataset, dim: str, x: str | None, y: str | None
) -> list[tuple[str, str]]:
    """Return, for x and for y, the key that the axis shows and the dimension that it runs along.

    An axis that the user leaves open gets the first unused dimension, if possible one that varies.
    """
    candidates = [name for name in axis_order(cells) if name not in METHODS]
    candidates += [method for method in METHODS if method != dim]
    dim_of_key = dict.fromkeys(NOISE_KEYS, noise_key(cells)) | {name: name for name in candidates}
    for axis_name, key in (("x", x), ("y", y)):
        if key is not None and key not in dim_of_key:
            what = f"{axis_name} axis of a map of the best {dim}"
            raise InputError(unknown(what, str(key), dim_of_key))
    if x and y and dim_of_key[x] == dim_of_key[y]:
        raise InputError(f"--x {x} and --y {y} run along one dimension: change one of them")
    used = [dim_of_key[key] for key in (x, y) if key]
    unused = [name for name in candidates if name not in used]
    unused.sort(key=lambda name: cells.sizes[name] == 1)
    x = x or unused.pop(0)
    y = y or unused.pop(0)
    return [(x, dim_of_key[x]), (y, dim_of_key[y])]


def _heading(cells: xr.Dataset, var: str, dim: str) -> str:
    """Return the first line of the title, such as "Best detector by bit error rate"."""
    quantity = long_name(variable(cells, var))
    if var in PROBABILITIES and "(" in quantity:
        # The name is like "analytic ... (simulated for zf)", and the map mixes both kinds.
        quantity = quantity.partition(" (")[0].removeprefix("analytic ")
    return captions.literal(f"Best {dim} by {user_name(cells, var) or quantity}", None)


def _lay_out_axis(
    axis: Any, panel: xr.Dataset, key: str, dim: str, other_dim: str
) -> tuple[Floats, Floats]:
    """Set the range and the ticks of a Matplotlib axis, and return where each tile begins and ends.

    The axis shows `key` and runs along `dim`. Both results have the shape (other_dim, dim). Tiles
    are equally wide, unless the key is a noise coordinate that also changes with `other_dim`.
    """
    shape = panel.sizes[other_dim], panel.sizes[dim]
    if key != dim:
        level = panel[key].broadcast_like(panel.entrants).transpose(..., other_dim, dim)
        values = level.values.reshape(shape)
        if not np.allclose(values, values[0], rtol=1e-9):
            return _lay_out_to_scale(axis, values, log=key == "sigma")
        labels = _rounded_labels(values[0])
    elif panel[dim].dtype.kind == "f":
        labels = _rounded_labels(panel[dim].values)
    else:
        labels = captions.tick_labels(panel, dim)

    if dim in LABEL_DIMS:
        step = 1
    elif axis.axis_name == "x":
        labels_that_fit = _X_CHARACTERS // (1 + max(map(len, labels)))
        step = math.ceil(len(labels) / labels_that_fit)
    else:
        step = math.ceil(len(labels) / _Y_LABELS)
    axis.set_ticks(range(0, len(labels), step), labels[::step])
    axis.set_tick_params(length=2 if step > 1 else 0, direction="out")
    set_limits = axis.axes.set_xlim if axis.axis_name == "x" else axis.axes.set_ylim
    set_limits(-0.5, len(labels) - 0.5)
    middles = np.broadcast_to(np.arange(len(labels), dtype=np.float64), shape)
    return middles - 0.5, middles + 0.5


def _rounded_labels(values: Floats) -> list[str]:
    """Return the values as text, to three digits or to as many more as tell them apart."""
    for digits in range(3, 13):
        rounded = [float(f"{value:.{digits}g}") for value in values]
        labels = [f"{value:.12g}" for value in rounded]  # 1200, and not 1.2e+03
        if len(set(labels)) == len(labels):
            break
    return [label.replace("-", "\N{MINUS SIGN}") for label in labels]


def _lay_out_to_scale(axis: Any, values: Floats, *, log: bool) -> tuple[Floats, Floats]:
    """Set an axis on which each tile lies at its value, and return where the tiles begin and end.

    Each row of `values` is a line of tiles along the axis. Neighbours meet halfway.
    """
    middles = np.log(values) if log else values
    if middles.shape[1] == 1:
        edges = middles + np.array([-0.5, 0.5])
    else:
        padded = np.pad(middles, [(0, 0), (1, 1)], "reflect", reflect_type="odd")
        edges = (padded[:, 1:] + padded[:, :-1]) / 2
    if log:
        edges = np.exp(edges)
    name = axis.axis_name
    axis.axes.set(**{f"{name}scale": "log" if log else "linear"})
    axis.axes.set(**{f"{name}lim": (np.nanmin(edges), np.nanmax(edges))})
    axis.set_tick_params(which="both", direction="out")
    return edges[:, :-1], edges[:, 1:]


def _kinds_of_outcome(cells: xr.Dataset) -> dict[str, xr.DataArray]:
    """Return, for each kind of outcome that a map marks, the contests that had it.

    A contest can have several. For example, a tie may also be within the noise of a third entrant.
    """
    dim = next(name for name in cells.leading.dims if name not in cells.entrants.dims)
    has_entrants = cells.entrants > 0
    is_decided = (cells.entrants > 1) & ~cells.unreliable
    leaders = cells.leading.sum(dim)
    are_all_equal = (leaders > 2) & (leaders == cells.entrants)
    return {
        "within noise": is_decided & cells.near.any(dim),
        "tie": is_decided & (leaders > 1) & ~are_all_equal,
        "all equal": is_decided & are_all_equal,
        "unreliable": has_entrants & cells.unreliable,
        "no rival": (cells.entrants == 1) & ~cells.unreliable,
        "unfinished": has_entrants & cells.incomplete,
    }


def _paint_tiles(axes: Axes, tiles: xr.Dataset, edges: Floats, looks: list[Look]) -> None:
    """Colour the tiles of one panel, and put the signs on them.

    tiles: the outcome, with the dimensions (y, x, entrant).
    edges: (y, x, 4), the left, right, bottom and top of each tile.
    looks: one for each entrant.
    """
    kinds = {name: where.values for name, where in _kinds_of_outcome(tiles).items()}
    leading = tiles.leading.values
    leaders = leading.sum(-1)
    rows, columns = leaders.shape
    sign_scale = min(_PANEL_POINTS / max(rows, columns / 1.5) / 9, 1)  # a full sign takes 9 points
    has_large_tiles = sign_scale > 0.7
    middles = np.stack([edges[..., :2].mean(-1), edges[..., 2:].mean(-1)], -1)

    def cover(where: Mask, gid: str, rectangles: Floats = edges, **style: Any) -> None:
        """Draw a rectangle on each of the chosen tiles."""
        if where.any():
            corners: Any = rectangles[where][:, [[0, 2], [1, 2], [1, 3], [0, 3]]]
            axes.add_collection(PolyCollection(corners, gid=gid, **style), autolim=False)

    def sign(where: Mask, gid: str, style: Style) -> None:
        """Draw a marker in the middle of each of the chosen tiles."""
        if where.any():
            scaled = style | {"markersize": style["markersize"] * sign_scale}
            axes.plot(*middles[where].T, **scaled, scalex=False, scaley=False, gid=gid)

    has_no_winner = kinds["unreliable"] | kinds["no rival"]
    is_coloured = ~has_no_winner & ~kinds["all equal"] & (tiles.entrants.values > 0)
    # Entrants that tie share a tile, in which each has a vertical band.
    band_width = (edges[..., 1] - edges[..., 0]) / np.maximum(leaders, 1)
    for entrant, look in enumerate(looks):
        leads = leading[..., entrant]
        left = edges[..., 0] + band_width * leading[..., :entrant].sum(-1)
        bands = np.stack([left, left + band_width, edges[..., 2], edges[..., 3]], -1)
        cover(is_coloured & leads, f"best {entrant}", bands, color=_tint(look), linewidth=0)
        leads_alone = leads & (leaders == 1)
        if has_large_tiles:
            sign(leads_alone & is_coloured, "marker", _winner_sign(look))
        own_colour = {"color": look.color}
        sign(leads_alone & kinds["unreliable"], "unreliable", UNRELIABLE | own_colour)
        sign(leads_alone & kinds["no rival"], "no rival", _winner_sign(look) | own_colour)

    cover(kinds["all equal"], "all equal", color=_ALL_EQUAL_COLOR, linewidth=0)
    cover(has_no_winner, "no winner", color=_NO_WINNER_COLOR, linewidth=0)
    hatch = _HATCH if has_large_tiles else _HATCH | {"hatch": 2 * _HATCH["hatch"]}  # denser
    cover(kinds["within noise"], "within noise", facecolor=(1, 1, 1, 0.25), **hatch)
    cover(leaders > 0, "tiles", facecolor="none", edgecolor="white", linewidth=0.8 * sign_scale**2)
    sign(kinds["tie"], "behind a tie", _BEHIND_TIE_SIGN)
    sign(kinds["tie"] | kinds["all equal"], "tie", _TIE_SIGN)
    sign(kinds["unreliable"] & (leaders > 1), "unreliable", UNRELIABLE | {"color": "0.35"})
    sign(kinds["unfinished"], "unfinished", UNFINISHED)


def _tint(look: Look) -> tuple[float, float, float]:
    """Return a look's colour mixed with a fifth of white."""
    red, green, blue = (0.2 + 0.8 * part for part in to_rgb(look.color))
    return red, green, blue


def _winner_sign(look: Look) -> Style:
    """Return the style of a look's marker in white, which names the winner in grey print too."""
    size = styles.line_style(look)["markersize"] + 0.5
    outline = {"markeredgecolor": "0.15", "markeredgewidth": 0.4}
    return _SIGN | outline | {"marker": look.marker, "markersize": size, "color": "white"}


def _legend_entries(cells: xr.Dataset, dim: str, looks: list[Look]) -> page.Entries:
    """Return an entry for every entrant, even if it never wins, and for each kind of tile used."""
    entries: page.Entries = []
    labels = captions.tick_labels(cells, dim)
    for entrant, look in enumerate(looks):
        if cells.entered.isel({dim: entrant}).any():
            tile = Patch(color=_tint(look), linewidth=0), Line2D([], [], **_winner_sign(look))
            entries.append((tile, labels[entrant]))
    all_equal_tile = Patch(color=_ALL_EQUAL_COLOR, linewidth=0), Line2D([], [], **_TIE_SIGN)
    no_rival_tile = Patch(color=_NO_WINNER_COLOR), Line2D([], [], **_NO_RIVAL_SIGN)
    entry_of_kind = {
        "within noise": (Patch(facecolor="0.45", **_HATCH), "Lead within noise"),
        "tie": (Line2D([], [], **_TIE_SIGN), "Tie"),
        "all equal": (all_equal_tile, "All tie"),
        "unreliable": (Line2D([], [], **UNRELIABLE, color="0.35"), "Unreliable"),
        "no rival": (no_rival_tile, "No rival"),
        "unfinished": (Line2D([], [], **UNFINISHED), "Unfinished or missing"),
    }
    kinds = _kinds_of_outcome(cells)
    return entries + [entry for kind, entry in entry_of_kind.items() if kinds[kind].any()]
