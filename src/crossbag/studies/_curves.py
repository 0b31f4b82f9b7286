"""Stability curves: the share of pairs of seeds that differ by more than each ``eps``."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from crossbag._types import Floats
from crossbag.reporting._plot import new_axes
from crossbag.studies import _pairs


def plot_curves(
    estimates: Mapping[str, Floats], ax: Any = None, goal: tuple[float, float] | None = None
) -> Any:
    """One curve per name. The axis is logarithmic, since methods differ by orders of magnitude."""
    ax = new_axes() if ax is None else ax
    spans = [float(np.ptp(values, axis=0).max()) for values in estimates.values()]
    spans = [span for span in (*spans, *(goal or ())[:1]) if span > 0] or [1.0]
    grid = np.geomspace(min(spans) / 30, 1.2 * max(spans), 120)
    for position, (name, values) in enumerate(estimates.items()):
        ones = np.ones(values.shape[1])
        curve = [_pairs.share(_pairs.disagreements(values, eps * ones)) for eps in grid]
        ax.plot(grid, curve, label=name, linestyle="-" if position < 10 else "--")
    if goal is not None:
        ax.axvline(goal[0], color="0.6", linestyle=":", linewidth=1)
        ax.plot(*goal, "k*", markersize=10, label=f"tolerance ({goal[0]:g}, {goal[1]:g})")
    ax.set(xscale="log", xlabel="eps", ylim=(-0.02, 1.02))
    ax.set_ylabel("share of seed pairs that differ by more")
    if any(estimates):
        ax.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return ax
