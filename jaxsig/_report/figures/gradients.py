"""Gradient estimators against the exact gradient, and what their accuracy costs."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from jaxsig._report.figures.style import (
    COLOURS,
    MUTED,
    axes_or_new,
    figure_of,
    legend,
    new_figure,
    tidy,
)

_EXACT = "implicit"
_MARKERS = (("o", 46), ("+", 34), ("s", 14), ("^", 22))  # and areas; they stay apart when stacked


def draw_gradients(gradients: pd.DataFrame, estimators: pd.DataFrame, ax: Axes | None) -> Figure:
    """See `jaxsig.plot.gradients`."""
    panels = new_figure(8, 3.9).subplots(1, 2) if ax is None else [axes_or_new(ax, 4, 4)]
    values, *costs = panels
    exact = gradients[_EXACT].to_numpy(float)
    entries: list[tuple[Artist, object]] = []
    styles = zip(estimators.index.drop(_EXACT), cycle(COLOURS), cycle(_MARKERS), strict=False)
    for name, colour, (marker, area) in styles:
        paint = {"color": colour} if marker == "+" else {"fc": "none", "ec": colour}
        style: dict[str, Any] = {"marker": marker, "linewidths": 0.9, **paint}
        entries.append((values.scatter(exact, gradients[name], s=area, **style), name))
        seconds, error = estimators.loc[name, ["seconds", "error"]]
        for cost in costs:
            # An error below rounding is drawn at rounding, as a logarithmic axis has no zero.
            cost.scatter(seconds, np.maximum(error, np.finfo(float).eps), s=60, **style)

    rule: dict[str, Any] = {"color": MUTED, "linewidth": 0.9, "linestyle": "--", "zorder": 0.9}
    entries.append((values.axline((np.median(exact),) * 2, slope=1, **rule), f"{_EXACT} (exact)"))
    values.set(xlabel="Exact gradient (veh-h per split)", ylabel="Estimate (veh-h per split)")
    for cost in costs:
        cost.axvline(estimators.loc[_EXACT, "seconds"], **rule)
        cost.set(xlabel="Time, without compiling (s)", ylabel="Relative error", xscale="log")
        if estimators["error"].notna().any():
            cost.set_yscale("log")
        cost.margins(0.12)
        cost.xaxis.set_minor_formatter(NullFormatter())
        cost.set_xlim(10 ** np.floor(np.log10(cost.get_xlim()[0])), None)
        cost.set_xlim(None, 10 ** np.ceil(np.log10(cost.get_xlim()[1])))
    for panel in panels:
        tidy(panel, grid="both")
    if ax is None:
        legend(figure_of(values), entries, loc="outside upper center", ncols=len(entries))
    else:
        legend(ax, entries, loc="upper left")
    return figure_of(values)
