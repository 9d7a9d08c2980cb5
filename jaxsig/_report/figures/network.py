"""The network as a map, with a band on the right-hand side of each link."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Complex, Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import (
    BoundaryNorm,
    Colormap,
    LinearSegmentedColormap,
    ListedColormap,
    Normalize,
)
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from jaxsig._errors import InputError, choose
from jaxsig._report.figures.style import (
    INK,
    MUTED,
    SMALL,
    as_text,
    axes_or_new,
    drawable,
    figure_of,
)
from jaxsig._report.layout import Places, place_nodes
from jaxsig._report.record import StoredResults

LinkValues = Float[np.ndarray, " links"]

_STREET = "#cbd2d9"
_LOADS = ("#fbdf9d", "#fdb57a", "#f47a5e", "#cf4070", "#862781")  # ever darker, as in magma
_OVERLOAD = "#1d1147"
_CHANGES = ("#053f73", "#3d93c9", "#dfe3e8", "#ec8a3c", "#9c3400")
_MOST_NAMED, _LONGEST_NAME = 60, 4  # signals, and characters


class Bands(NamedTuple):
    """What a map shows. Widths are veh/h, of which `widest` fills a band."""

    values: LinkValues
    widths: LinkValues
    widest: float
    colours: Colormap
    norm: Normalize
    title: str
    width_title: str = "flow"


def draw_network(
    results: StoredResults,
    show: str,
    *,
    before: bool = False,
    ax: Axes | None = None,
    places: Places | None = None,
) -> Figure:
    """See `jaxsig.plot.network`. Maps of one network can share their `places`."""
    bands_of = choose("quantity", show, _SHOWN)
    if (before or show == "change") and "initial_flow" not in results.links:
        raise InputError("only the result of a search has flows from before")
    if before and show == "change":
        raise InputError("the change is from before to after, so it takes no before=True")
    bands = bands_of(results.links, "initial_" if before else "")
    places = places or place_nodes(results.links, results.nodes)
    view = _view(places)
    wide, high = np.ptp(view.real), np.ptp(view.imag)
    extent = max(wide, high)
    ax = axes_or_new(ax, 5.6, 0.95 + 5.4 * high / wide)
    xlim, ylim = _xy(view, places).T
    ax.set(xlim=xlim, ylim=ylim, aspect=1 / places.stretch, xticks=[], yticks=[], frame_on=False)

    ends = places.points[np.stack([places.tail, places.head], axis=1)]
    length = abs(ends[:, 1] - ends[:, 0])
    typical = np.median(length[length > 0]) if length.any() else extent
    least = extent / max(140, 1.5 * len(length) ** 0.5)
    room = float(np.clip(0.2 * typical, least, extent / 45))  # for the widest band
    hairline = float(np.clip(25 * typical / extent, 0.15, 0.6))
    ax.add_collection(
        LineCollection(list(_xy(ends, places)), colors=_STREET, linewidths=hairline, zorder=1)
    )
    order = np.argsort(abs(bands.values), kind="stable")  # the largest on top
    order = order[bands.widths[order] > 1e-4 * bands.widest]
    width = room * (0.12 + 0.88 * bands.widths / bands.widest)
    drawn = PolyCollection(
        _xy(_outlines(ends, width, 0.09 * room, places), places)[order],  # type: ignore[arg-type]
        array=bands.values[order],
        cmap=bands.colours,
        norm=bands.norm,
        linewidths=0,
        zorder=2,
    )
    ax.add_collection(drawn)
    _mark_nodes(ax, results.phases, places, extent, typical)
    _key(ax, drawn, bands, places, thickness=0.02 * wide / high)
    return figure_of(ax)


def _flow(links: pd.DataFrame, prefix: str) -> Bands:
    flow = _finite(links[f"{prefix}flow"])
    # One scale for before and after, so that their maps compare.
    most = max(1.0, *(_finite(links[c]).max() for c in ("flow", "initial_flow") if c in links))
    colours = ListedColormap(colormaps["YlGnBu"](np.linspace(0.3, 1, 128)))
    return Bands(flow, flow, most, colours, Normalize(0, most), "Flow (veh/h)")


def _volume_capacity(links: pd.DataFrame, prefix: str) -> Bands:
    return _flow(links, prefix)._replace(
        values=_finite(links[f"{prefix}volume_capacity"]),
        colours=ListedColormap(_LOADS).with_extremes(over=_OVERLOAD),
        norm=BoundaryNorm(np.linspace(0, 1, len(_LOADS) + 1), len(_LOADS)),
        title="Volume / capacity",
    )


def _change(links: pd.DataFrame, prefix: str) -> Bands:
    change = _finite(links["flow"] - links["initial_flow"])
    most = max(1.0, abs(change).max())  # less than a vehicle is not magnified
    colours = LinearSegmentedColormap.from_list("change", _CHANGES)
    norm = Normalize(-most, most)
    return Bands(change, abs(change), most, colours, norm, "Change in flow (veh/h)", "change")


_SHOWN = {"volume_capacity": _volume_capacity, "flow": _flow, "change": _change}


def _finite(column: pd.Series) -> LinkValues:
    return np.nan_to_num(column.to_numpy(float), posinf=0, neginf=0)


def _outlines(
    ends: Complex[np.ndarray, "links 2"], width: LinkValues, gap: float, places: Places
) -> Complex[np.ndarray, "links 4"]:
    """Bands that come to a point at their heads. Parallel links lie side by side."""
    tail, head = ends.T
    length = abs(head - tail)
    ahead = (head - tail) / np.where(length > 0, length, 1)
    right = -1j * ahead
    outer = pd.Series(width + gap).groupby([places.tail, places.head]).cumsum().to_numpy()
    inner, point = outer - width, np.minimum(1.5 * width, length / 2)
    corners = (inner * right, inner * right, outer * right - point * ahead, outer * right)
    return np.stack([tail, head, head, tail], axis=1) + np.stack(corners, axis=1)


def _xy(points: Any, places: Places) -> Float[np.ndarray, "... 2"]:
    """Back in the user's coordinates, so that they can draw on the map."""
    return np.stack([points.real / places.stretch, points.imag], axis=-1)


def _mark_nodes(
    ax: Axes, phases: pd.DataFrame | None, places: Places, extent: float, typical: float
) -> None:
    """Name the signals where their names fit, or else dot them. Without signals, name the nodes."""
    labels, points = places.nodes.to_numpy(), places.points
    if phases is not None and "node" in phases:
        signals = phases[phases["node"].isin(places.nodes)].drop_duplicates("junction")
        labels = signals["junction"].to_numpy()
        points = points[places.nodes.get_indexer(signals["node"])]
    if not points.size:
        return
    plane, xy = np.stack([points.real, points.imag], axis=1), _xy(points, places)
    apart = KDTree(plane).query(plane, k=2)[0][:, 1]
    names = [drawable(label) for label in labels[: _MOST_NAMED + 1]]
    longest = max(map(len, names))
    if len(names) <= _MOST_NAMED and longest <= _LONGEST_NAME and apart.min() > extent / 22:
        size = 7 + 3 * max(longest, 2)
        ax.scatter(xy[:, 0], xy[:, 1], size**2, "white", edgecolors=MUTED, linewidths=0.6, zorder=3)
        style = {"ha": "center", "va": "center_baseline", "size": 6.5, **as_text(*names)}
        for (x, y), name in zip(xy, names, strict=True):
            ax.text(x, y, name, color=INK, clip_on=True, **style)
    elif phases is not None and "node" in phases:
        size = np.clip(60 * min(typical, np.median(apart)) / extent, 1.6, 5)
        ax.scatter(
            xy[:, 0], xy[:, 1], size**2, "white", edgecolors=INK, linewidths=size / 6, zorder=3
        )


def _view(places: Places) -> Complex[np.ndarray, " 2"]:
    """Two corners of a box around the nodes, which is neither a strip nor a column."""
    x, y = places.points.real, places.points.imag
    margin = 0.07 * (max(np.ptp(x), np.ptp(y)) or 1.0)
    wide, high = np.ptp(x) + margin, np.ptp(y) + margin
    size = complex(max(wide, high / 1.15), max(high, 0.4 * wide))
    return complex(x.min() + x.max(), y.min() + y.max()) / 2 + np.array([-size, size]) / 2


def _key(ax: Axes, drawn: PolyCollection, bands: Bands, places: Places, thickness: float) -> None:
    is_open = isinstance(bands.norm, BoundaryNorm)
    bar = figure_of(ax).colorbar(
        drawn,
        cax=ax.inset_axes((0.2, -1.5 * thickness, 0.6, thickness)),
        orientation="horizontal",
        extend="max" if is_open else "neither",
        extendfrac=0.12,
        format="{x:,g}",
    )
    bar.ax.spines["outline"].set_visible(False)
    bar.ax.tick_params(labelsize=SMALL, length=0)
    if not is_open:
        bar.ax.locator_params(nbins=5)
    bar.set_label(bands.title, size=SMALL + 1)
    note = f"Width: {bands.width_title}, up to {bands.widest:,.0f} veh/h"
    if places.invented == len(places.nodes):
        note += ". Schematic: no coordinates"
    elif places.invented:
        note += f". {places.invented:,} of {len(places.nodes):,} positions are guessed"
    below = {"xycoords": bar.ax.xaxis.label, "xytext": (0, -3), "textcoords": "offset points"}
    bar.ax.annotate(note, (0.5, 0), ha="center", va="top", size=SMALL, color=MUTED, **below)  # type: ignore[arg-type]
