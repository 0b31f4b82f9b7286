"""``SimulationStudy``: the fits of a study, and their tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crossbag.reporting._plot import axes_beside, new_axes
from crossbag.studies._audit import Z_95
from crossbag.studies._performance import as_columns, measures, seed_measures, textbook_mcse


@dataclass(frozen=True, eq=False, repr=False)
class SimulationStudy:
    """The result of ``simulation_study``: several methods on many datasets with a known truth.

    Attributes
    ----------
    level : float
        The confidence level of the intervals.

    Notes
    -----
    The measures are those of Morris, White and Crowther (2019), over the fits that did not fail.
    With e = estimate - truth, on n datasets::

        bias = mean(e)              mcse = sd(e) / sqrt(n)
        empirical_se = sd(e)        mcse = sd(e) / sqrt(2 (n - 1))
        mean_se = sqrt(mean(se^2))  mcse = sd(se^2) / (2 mean_se sqrt(n))
        rmse = sqrt(mean(e^2))      mcse = sd(e^2) / (2 rmse sqrt(n))
        width = mean(upper - lower) mcse = sd(upper - lower) / sqrt(n)

    ``coverage`` is the share p of the intervals that contain the truth, and ``power`` the share
    that exclude 0. Each has the Monte Carlo standard error sqrt(p (1 - p) / n). That of
    ``empirical_se`` assumes normal errors. With several seeds, a dataset's fits are averaged before
    a Monte Carlo standard error is taken.

    References
    ----------
    T. P. Morris, I. R. White and M. J. Crowther (2019), "Using simulation studies to evaluate
    statistical methods", Statistics in Medicine 38 (11), 2074-2102.

    Examples
    --------
    >>> from crossbag import simulation_study
    >>> methods = {
    ...     "all": lambda x, seed: (x.mean(), 1 / 4),
    ...     "first four": lambda x, seed: (x[:4].mean(), 1 / 2),
    ... }
    >>> study = simulation_study(lambda rng: rng.normal(size=16), methods, 0, n_datasets=200)
    >>> study.summary().width.round(2).tolist()
    [0.98, 1.96]
    >>> bool(study.compare("all").rmse.iloc[0] > 0)
    True
    >>> len(study.to_frame())
    400
    >>> study.plot().get_xlabel()
    'coverage'
    """

    __module__ = "crossbag"

    #: The columns of ``to_frame``, as lists, which any release of pandas can read again.
    _columns: dict[str, list[Any]]
    level: float

    def to_frame(self) -> pd.DataFrame:
        """List every fit.

        Returns
        -------
        DataFrame
            One row per fit and target: ``method``, ``dataset``, ``seed``, ``target``, ``truth``,
            ``estimate``, ``se``, ``lower``, ``upper``, ``converged``, ``warned``, ``failed``,
            ``seconds``, and the texts of its first ``warning`` and of any ``error``.
        """
        return pd.DataFrame(self._columns)

    def _by_method(self) -> dict[Any, dict[Any, pd.DataFrame]]:
        found: dict[Any, dict[Any, pd.DataFrame]] = {}
        for (method, target), fits in self.to_frame().groupby(["method", "target"], sort=False):
            found.setdefault(method, {})[target] = fits
        return found

    def summary(self) -> pd.DataFrame:
        """Tabulate each method's performance.

        Returns
        -------
        DataFrame
            One row per ``method`` and ``target``. It has ``bias``, ``empirical_se``, ``mean_se``,
            ``rmse``, ``coverage``, ``width`` and ``power``, each with its Monte Carlo standard
            error, such as ``bias_mcse``. Then come the shares of the fits that ``failed``,
            ``converged`` (NaN for a method without bags) and ``warned``, and the mean ``seconds``.
            With several seeds, ``seed_se`` is the root mean variance over the seeds of a dataset,
            and ``flip_rate`` the share of pairs of them that reach different conclusions.
        """
        rows, has_seeds = [], self.to_frame().groupby("dataset").seed.nunique().max() > 1
        for method, targets in self._by_method().items():
            for target, fits in targets.items():
                sound = fits[~fits.failed]
                row = as_columns(measures(sound), textbook_mcse)
                row |= fits[["failed", "converged", "warned", "seconds"]].mean().to_dict()
                row |= as_columns(seed_measures(sound), textbook_mcse) if has_seeds else {}
                rows.append({"method": method, "target": target, **row})
        return pd.DataFrame(rows)

    def compare(self, baseline: Any) -> pd.DataFrame:
        """Give each other method's paired differences from one method.

        Parameters
        ----------
        baseline : str
            The name of that method.

        Returns
        -------
        DataFrame
            One row per other ``method`` and ``target``. It has the first seven measures of
            ``summary``, less the baseline's, with the Monte Carlo standard errors of those
            differences. They rest on the ``n_datasets`` on which both methods ran. Targets are
            paired by name, or else by position.
        """
        methods, rows = self._by_method(), []
        if baseline not in methods:
            raise ValueError(f"baseline must be one of {list(methods)}, got {baseline!r}.")
        theirs = methods.pop(baseline)
        for method, ours in methods.items():
            shared = [target for target in ours if target in theirs]
            pairs = zip(shared, shared, strict=True) if shared else zip(ours, theirs, strict=False)
            for target, partner in pairs:
                sides = [
                    f[~f.failed].set_index(["dataset", "seed"])
                    for f in (ours[target], theirs[partner])
                ]
                both = sides[0].index.intersection(sides[1].index)
                own, base = (measures(side.loc[both].reset_index()) for side in sides)
                row = as_columns({k: own[k] - base[k] for k in own}, lambda _, each: each.mcse)
                count = both.get_level_values(0).nunique()
                rows.append({"method": method, "target": target, **row, "n_datasets": count})
        return pd.DataFrame(rows)

    def plot(self, ax: Any = None) -> Any:
        """Plot each method's coverage and error, with 95% Monte Carlo intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. The default is a new figure. Either way, Matplotlib is needed.

        Returns
        -------
        matplotlib.axes.Axes
            The axes of the coverage. Those of the bias and the RMSE stand beside them.
        """
        ax, table = new_axes(8) if ax is None else ax, self.summary()
        beside = axes_beside(ax)
        places, labels = np.arange(len(table)), table.method.astype(str)
        if table.method.duplicated().any():
            labels += ", " + table.target.astype(str)
        for axes, name, shift in (ax, "coverage", 0), (beside, "rmse", -0.1), (beside, "bias", 0.1):
            values, reach = table[name], Z_95 * table[f"{name}_mcse"]
            bars = [reach.clip(upper=values), reach.clip(upper=1 - values)] if axes is ax else reach
            axes.errorbar(values, places + shift, xerr=bars, fmt="o", label=name)
        for axes, aim in (ax, self.level), (beside, 0):
            axes.axvline(aim, color="0.6", linestyle=":", linewidth=1)
        ax.set(xlabel="coverage", yticks=places, yticklabels=labels, ylim=(len(table) - 0.5, -0.5))
        beside.set(xlabel="error", yticks=[], ylim=ax.get_ylim())
        beside.legend(
            frameon=False, fontsize="small", ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1)
        )
        return ax

    def __repr__(self) -> str:
        table = self.summary()
        shown = table[
            [
                "method",
                "target",
                "bias",
                "rmse",
                "coverage",
                "coverage_mcse",
                "failed",
                "converged",
                "warned",
            ]
        ]
        text = shown.dropna(axis=1, how="all").to_string(
            float_format="{:.3g}".format, index=False, max_rows=40
        )
        return f"Simulation study on {len(set(self._columns['dataset'])):,} datasets\n{text}"
