"""The picture of one run."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_SHARES_SHOWN = 5


def new_axes() -> Any:
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(6.4, 4.0), layout="constrained")[1]


def plot_history(
    history: Sequence[Mapping[str, Any]],
    shares: Mapping[str, float],
    n_noisy_rows: int,
    ax: Any = None,
) -> Any:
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
    ax.legend(frameon=False, loc="upper right")
    if len(shares) > 1 or n_noisy_rows:
        _plot_shares(ax.inset_axes([0.66, 0.42, 0.3, 0.24]), shares, n_noisy_rows)
    return ax


def _plot_shares(ax: Any, shares: Mapping[str, float], n_noisy_rows: int) -> None:
    names = sorted(shares, key=lambda name: shares[name])[-_SHARES_SHOWN:]
    bars = ax.barh(range(len(names)), [shares[name] for name in names], color="0.6")
    ax.set_yticks(range(len(names)), names)
    ax.bar_label(bars, [f"{shares[name]:.0%}" for name in names], fontsize="small", padding=2)
    rows = f", most from {n_noisy_rows} row{'s' * (n_noisy_rows > 1)}" if n_noisy_rows else ""
    ax.set_title(f"seed noise{rows}", fontsize="small")
    ax.set(xlim=(0, 1.2), xticks=[], frame_on=False)
    ax.tick_params(labelsize="small", length=0)
