"""A slice of total travel time: a curve over one split, or contours over two."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxsig._report.figures.style import (
    COLOURS,
    INK,
    MUTED,
    SMALL,
    TOTAL_TIME,
    as_text,
    axes_or_new,
    drawable,
    figure_of,
    legend,
    new_figure,
    tidy,
)
from jaxsig._search.slices import Slice

_MINIMUM: dict[str, Any] = {"marker": "o", "color": COLOURS[1], "mec": "white", "ms": 7}
_PLAN: dict[str, Any] = {"marker": "o", "mfc": "none", "mec": INK, "ms": 9.5}
_LEVELS = 14
_SHOWN = 0.75  # of the points; total time soars where a green is short, and would flatten the rest


def draw_slice(cut: Slice, ax: Axes | None) -> Figure:
    """See `jaxsig.plot.objective_slice`."""
    if len(cut.phases) == 2:
        main = bottom = axes_or_new(ax, 5.8, 4.8)
        _contours(main, cut)
        _name_split(main.yaxis, cut.phases[1])
        heights, own_height = cut.values[1][cut.minima[:, 1]], cut.plan[1]
    else:
        if ax is None:
            main, bottom = new_figure(6, 4.6).subplots(2, sharex=True, height_ratios=(2.2, 1))
        else:
            main = bottom = axes_or_new(ax, 6, 4)
        _curve(main, bottom, cut)
        heights, own_height = cut.total_time[cut.minima[:, 0]], cut.plan_total_time
    _name_split(bottom.xaxis, cut.phases[0])

    marks: dict[str, Any] = {"linestyle": "", "zorder": 4, "scalex": False, "scaley": False}
    (minima,) = main.plot(cut.values[0][cut.minima[:, 0]], heights, **_MINIMUM, **marks)
    (plan,) = main.plot(cut.plan[0], own_height, **_PLAN, **marks)
    minima.set(clip_on=False, label="minima")
    plan.set(clip_on=False)
    entries: list[tuple[Artist, object]] = [(plan, "the plan"), (minima, "minimum")]
    if cut.missed:
        entries.append((Line2D([], [], linestyle=""), f"blank: {cut.missed} missed the gap"))
    legend(main, entries, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, handletextpad=0.1)
    return figure_of(main)


def _curve(ax: Axes, below: Axes, cut: Slice) -> None:
    (split,), total = cut.values, cut.total_time
    ax.plot(split, total, color=COLOURS[0], linewidth=1.7, label="total time")
    ax.set(xlim=(split[0], split[-1]), ylabel=TOTAL_TIME)
    tidy(ax)
    ax.yaxis.set_major_formatter("{x:,.10g}")
    ceiling = _ceiling(cut)
    if ceiling < np.nanmax(total):
        floor = np.nanmin(total)
        ax.set_ylim(floor - 0.06 * (ceiling - floor), ceiling)
    if below is not ax:
        slope = np.diff(total) / np.diff(split)
        below.axhline(0, color=MUTED, linewidth=0.7)
        below.plot((split[1:] + split[:-1]) / 2, slope, ".", color=COLOURS[0], markersize=3)
        below.set_ylabel("Slope\n(veh-h per split)")
        tidy(below)
        seen = slope[np.maximum(total[1:], total[:-1]) <= ceiling]
        if seen.size and (spread := np.ptp(seen)):
            below.set_ylim(seen.min() - 0.1 * spread, seen.max() + 0.1 * spread)


def _ceiling(cut: Slice) -> float:
    """A total time above every minimum, the ridges between them, and most of the slice."""
    total = cut.total_time
    corners = zip(cut.minima.min(axis=0), cut.minima.max(axis=0), strict=True)
    among_minima = total[tuple(slice(first, last + 1) for first, last in corners)]
    ridge = np.nanmax(among_minima) if total.ndim == 1 else total[tuple(cut.minima.T)].max()
    highest = max(np.nanquantile(total, _SHOWN), ridge, cut.plan_total_time)
    spread = highest - np.nanmin(total)
    return float(highest + 0.5 * spread if spread else np.inf)


def _contours(ax: Axes, cut: Slice) -> None:
    total = cut.total_time
    levels = _levels(np.nanmin(total), min(_ceiling(cut), np.nanmax(total)))
    colours = colormaps["YlGnBu"]
    norm = BoundaryNorm(levels, colours.N, extend="max")
    filled = ax.contourf(*cut.values, total.T, levels, cmap=colours, norm=norm, extend="max")
    ax.contour(filled, colors="white", linewidths=0.35, alpha=0.7)
    digits = max(0, 1 - int(np.floor(np.log10(levels[2] - levels[0]))))
    bar = figure_of(ax).colorbar(filled, ax=ax, ticks=levels[::2], format=f"{{x:,.{digits}f}}")
    bar.set_label(TOTAL_TIME)
    bar.ax.spines["outline"].set_visible(False)
    bar.ax.tick_params(which="both", labelsize=SMALL + 1, length=0)
    tidy(ax, grid=None)


def _levels(least: float, most: float) -> Float[np.ndarray, " levels"]:
    """Closer together near the bottom, so that a smooth bowl has evenly spaced contours."""
    spread = max(most - least, 1e-6 * abs(least), 1e-12)
    return least + spread * np.linspace(0, 1, _LEVELS + 1) ** 2


def _name_split(axis: Any, phase: tuple[object, object]) -> None:
    junction, name = map(drawable, phase)
    label = f"Junction {junction}, phase {name} (green / cycle)"
    axis.set_label_text(label, **as_text(label))
