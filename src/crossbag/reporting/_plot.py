"""The picture of one run."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

# As many bars as stay legible in each inset.
_SHARES_SHOWN, _CANDIDATES_SHOWN = 5, 18


def new_axes(width: float = 6.4) -> Any:
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(width, 4.0), layout="constrained")[1]


def plot_report(report: Any, ax: Any = None) -> Any:
    ax = new_axes(10 if report.learner_weights or report.row_seed_se else 6.4) if ax is None else ax
    _plot_history(ax, report.history, report.noise_shares, len(report.noisy_rows))
    if report.row_seed_se:
        _plot_rows(axes_beside(ax), report.row_seed_se)
    if report.learner_weights:
        _plot_weights(axes_beside(ax), report.learner_weights, report.learner_losses)
    return ax


def axes_beside(ax: Any) -> Any:
    """New axes in the right part of the room that ``ax`` had."""
    if (room := ax.get_subplotspec()) is None:
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position([left, bottom, 0.5 * width, height])
        return ax.figure.add_axes([left + 0.7 * width, bottom, 0.3 * width, height])
    gap = 0 if ax.figure.get_layout_engine() else 0.5  # room for the candidates' names
    parts = room.subgridspec(1, 2, width_ratios=[5, 3], wspace=gap)
    ax.set_subplotspec(parts[0])
    return ax.figure.add_subplot(parts[1])


def _plot_rows(ax: Any, seed_errors: Mapping[str, Any]) -> None:
    """A histogram of the rows' seed errors, with a line at their root mean square."""
    for index, (name, values) in enumerate(seed_errors.items()):
        finite, colour = values[np.isfinite(values)], f"C{index}"
        span = 0, finite.max(initial=0) or 1
        ax.hist(finite, bins=30, range=span, alpha=0.6, color=colour, label=name)
        ax.axvline(np.sqrt(np.mean(values**2)), color=colour, linestyle="--")
    ax.set(xlabel="seed error of a row's effect", ylabel="rows")
    ax.legend(
        frameon=False, fontsize="small", title="dashed: root mean square", title_fontsize="small"
    )


def _plot_weights(ax: Any, weights: Mapping[str, Any], losses: Mapping[str, Any]) -> None:
    """A bar for each candidate's weight, labelled with its loss. Of many, the heaviest."""
    bars = [(nuisance, name) for nuisance, names in weights.items() for name in names]
    shown = sorted(bars, key=lambda bar: -weights[bar[0]][bar[1]])[:_CANDIDATES_SHOWN]
    bars = [bar for bar in bars if bar in shown]
    colours = [f"C{list(weights).index(nuisance)}" for nuisance, _ in bars]
    drawn = ax.barh(range(len(bars)), [weights[a][b] for a, b in bars], color=colours)
    ax.bar_label(drawn, [f"loss {losses[a][b]:.4g}" for a, b in bars], fontsize="small", padding=3)
    ax.set_yticks(range(len(bars)), [", ".join(bar) for bar in bars], fontsize="small")
    ax.set(xlim=(0, 1.45), xticks=[0, 0.5, 1], xlabel="weight", ylim=(len(bars) - 0.5, -0.5))


def _plot_history(
    ax: Any, history: Sequence[Mapping[str, Any]], shares: Mapping[str, float], n_noisy_rows: int
) -> None:
    """The tolerance reached at each check, for the target that ended furthest from its own."""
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


def _plot_shares(ax: Any, shares: Mapping[str, float], n_noisy_rows: int) -> None:
    names = sorted(shares, key=lambda name: shares[name])[-_SHARES_SHOWN:]
    bars = ax.barh(range(len(names)), [shares[name] for name in names], color="0.6")
    ax.set_yticks(range(len(names)), names)
    ax.bar_label(bars, [f"{shares[name]:.0%}" for name in names], fontsize="small", padding=2)
    rows = f", most from {n_noisy_rows} row{'s' * (n_noisy_rows > 1)}" if n_noisy_rows else ""
    ax.set_title(f"seed noise{rows}", fontsize="small")
    ax.set(xlim=(0, 1.2), xticks=[], frame_on=False)
    ax.tick_params(labelsize="small", length=0)
