"""The picture of one run."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


def new_axes() -> Any:
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(6.4, 4.0), layout="constrained")[1]


def plot_history(history: Sequence[Mapping[str, Any]], ax: Any = None) -> Any:
    """The tolerance reached at each check, for the target that ended furthest from its own."""
    ax = new_axes() if ax is None else ax
    last = history[-1]
    with np.errstate(all="ignore"):
        worst = int(np.argmax(np.nan_to_num(last["achieved_eps"] / last["eps"])))
    bags = np.array([check["n_bags"] for check in history])
    reached = np.array([check["achieved_eps"][worst] for check in history])
    span = np.linspace(0.8 * bags[0], 1.1 * bags[-1], 100)
    trend = reached[-1] * np.sqrt(bags[-1] / span)
    ax.plot(span, trend, color="0.6", linestyle=":", label=r"$1/\sqrt{\mathrm{bags}}$ trend")
    ax.plot(bags, reached, "o", label="reached at a check")
    if np.isfinite(last["eps"][worst]):
        ax.axhline(last["eps"][worst], color="black", linestyle="--", label="tolerance")
    suffix = "" if len(last["eps"]) == 1 else f" (worst of {len(last['eps'])} targets)"
    ax.set(xlabel="bags", ylabel=f"eps{suffix}", xlim=(0, None), ylim=(0, None))
    ax.legend(frameon=False)
    return ax
