"""A curve with its breakpoints and optima, in matplotlib."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

MOST_BREAKPOINTS = 60
"""More than so many would only thicken the line."""
PLAIN = {"parse_math": False, "usetex": False}


def draw(
    ax: Any,
    line: tuple[np.ndarray, np.ndarray],
    breakpoints: np.ndarray,
    marks: Sequence[tuple[float, float | None, bool]],
    names: tuple[str, str],
) -> Any:
    """`marks` are the places of the optima, and whether each is the best."""
    ax = _new_axes() if ax is None else ax
    levels, values = line[0], np.where(np.isfinite(line[1]), line[1], np.nan)
    (drawn,) = ax.plot(levels, values, linewidth=1.8)
    if 0 < (corners := np.isin(levels, breakpoints)).sum() <= MOST_BREAKPOINTS:
        ax.plot(levels[corners], values[corners], "o", color=drawn.get_color(), markersize=3.5, label="breakpoint")
    for best, label, style in ((False, "local optimum", ("o", 8, "white")), (True, "best optimum", ("*", 15, "C3"))):
        if places := [mark[:2] for mark in marks if mark[2] == best]:
            marker, size, face = style
            x, y = zip(*places, strict=True)
            ax.plot(x, y, marker, markersize=size, color="C3", markerfacecolor=face, label=label, zorder=3)
    for first, last in _runs(np.isinf(line[1])):
        ax.axvspan(levels[first], levels[last], color="0.88", label="unbounded")
    _cut_off_poles(ax, values[~np.isnan(values)], [mark[1] for mark in marks])
    ax.set_xlabel(names[0], **PLAIN)
    ax.set_ylabel(names[1], **PLAIN)
    ax.grid(alpha=0.25)
    if handles := dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True)):
        ax.legend(handles.values(), handles.keys())
    return ax


def _new_axes() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plotting needs matplotlib. Install it with: pip install 'pyomo_lowrank[plot]'") from error
    return pyplot.subplots(layout="constrained")[1]


def _cut_off_poles(ax: Any, values: np.ndarray, marked: list[Any]) -> None:
    """Keep an end that shoots off from flattening the rest of the curve."""
    if len(values) < 100:
        return
    body = np.append(values[len(values) // 20 : -len(values) // 20], marked)
    low, high, reach = body.min(), body.max(), np.ptp(body)
    if 0 < 5 * reach < np.ptp(values):
        ax.set_ylim(max(values.min(), low - reach) - 0.1 * reach, min(values.max(), high + reach) + 0.1 * reach)


def _runs(mask: np.ndarray) -> np.ndarray:
    """The first and the last index of each run of true entries."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2) - [0, 1]
