"""``compare_methods``: seed audits side by side."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from crossbag._checks import check_fraction, check_positive, draw_seed
from crossbag._types import RandomStateLike
from crossbag.studies._audit import SeedAudit, seed_audit
from crossbag.studies._curves import plot_curves


def compare_methods(
    methods: Mapping[str, Callable[[int], Any] | SeedAudit],
    eps: float,
    delta: float = 0.01,
    *,
    n_seeds: int = 100,
    random_state: RandomStateLike = None,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
    ax: Any = None,
) -> pd.DataFrame:
    """Audit several methods under the same seeds, and tabulate their stability and cost.

    Parameters
    ----------
    methods : mapping from str to callable or SeedAudit
        The methods by name. Each is a function of a seed, as in ``seed_audit``, or a finished
        audit, which is used as it is.
    eps : float
        The tolerance to judge them by, in the estimate's units.
    delta : float, default 0.01
        The greatest acceptable probability that two seeds differ by more than ``eps``.
    n_seeds : int, default 100
        The number of seeds to try.
    random_state : int, Generator or RandomState, optional
        Draws the seeds. Without it they are 0, 1, 2 and so on.
    n_jobs : int, optional
        The number of workers, as in joblib; -1 uses all cores.
    progress : "auto" or bool, default "auto"
        Whether to show a progress bar. "auto" shows one after 2 seconds in a terminal or notebook.
    ax : matplotlib.axes.Axes, optional
        If given, each method's ``delta_hat`` is plotted here against ``eps``.

    Returns
    -------
    DataFrame
        One row per method and target, with the columns of ``SeedAudit.to_frame``, ``n_seeds``,
        ``delta_hat``, ``r``, its 95% limits ``r_lower`` and ``r_upper``, the mean ``seconds`` of
        a fit, and the shares of the fits that ``converged`` and ``warned``. ``delta_hat`` and ``r``
        are joint over a method's targets. ``converged`` is NaN for a method without bags.

    Raises
    ------
    RuntimeError
        If a fit fails. The error has that fit's ``seed``, and in ``audits`` the finished fits of
        each method so far.

    Notes
    -----
    This is the comparison of the paper's section 5.1. ``delta_hat`` is the share of pairs of seeds
    that differ by more than ``eps``, and a method meets the tolerance if::

        r = delta_hat / delta <= 1

    References
    ----------
    N. Williams and A. Schuler, "Improving reproducibility by controlling random seed stability in
    machine learning based estimation via bagging", arXiv:2604.17694.

    Examples
    --------
    A mean of 10 random draws misses a tolerance that a mean of 10,000 meets:

    >>> import numpy as np
    >>> from crossbag import compare_methods
    >>> methods = {
    ...     "few": lambda seed: np.random.default_rng(seed).normal(size=10).mean(),
    ...     "many": lambda seed: np.random.default_rng(seed).normal(size=10_000).mean(),
    ... }
    >>> table = compare_methods(methods, eps=0.1, delta=0.01, n_seeds=50)
    >>> table.loc[table.r <= 1, "method"].tolist()
    ['many']
    """
    eps, delta = check_positive("eps", eps), check_fraction("delta", delta)
    valid = isinstance(methods, Mapping) and all(
        callable(method) or isinstance(method, SeedAudit) for method in methods.values()
    )
    if not valid or not methods:
        raise TypeError(f"methods must map names to functions of a seed, got {methods!r}.")
    if ax is not None and not hasattr(ax, "axvline"):
        raise TypeError(f"ax must be Matplotlib axes, such as plt.gca(), got {ax!r}.")
    seed = None if random_state is None else draw_seed(random_state)
    tables, estimates, audits = [], {}, dict[str, SeedAudit]()
    for name, audit in methods.items():
        try:
            if not isinstance(audit, SeedAudit):
                audit = seed_audit(
                    audit, n_seeds, random_state=seed, n_jobs=n_jobs, progress=progress
                )
        except Exception as error:
            if "audit" in vars(error):
                vars(error)["audits"] = audits | {name: vars(error)["audit"]}
                error.args = (f"{error} The method was {name!r}.",)
            raise
        audits[name] = audit
        rate, (lower, upper) = audit.delta_hat(eps), audit.delta_hat_interval(eps)
        table = audit.to_frame().reset_index()
        table.insert(0, "method", name)
        rates = {"r": rate / delta, "r_lower": lower / delta, "r_upper": upper / delta}
        seconds = np.mean(audit.seconds)
        tables.append(
            table.assign(
                n_seeds=len(audit.seeds),
                delta_hat=rate,
                **rates,
                seconds=seconds,
                **audit._shares(),
            )
        )
        estimates[str(name)] = audit._columns
    if ax is not None:
        plot_curves(estimates, ax, (eps, delta))
    return pd.concat(tables, ignore_index=True)
