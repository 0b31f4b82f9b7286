"""``seed_audit``: does an analysis depend on its seed?"""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from crossbag._checks import (
    MAX_SEED,
    check_count,
    check_fraction,
    check_positive,
    check_progress,
    draw_seed,
)
from crossbag._types import Array, Floats, Indices, RandomStateLike
from crossbag.studies import _pairs
from crossbag.studies._curves import plot_curves
from crossbag.studies._fits import Outcome, on_workers, one_fit

Z_95 = float(ndtri(0.975))


@dataclass(frozen=True, eq=False, repr=False)
class SeedAudit:
    """The result of ``seed_audit``: one analysis under many seeds.

    Attributes
    ----------
    seeds : array of shape (n_seeds,)
        The seeds that were tried.
    estimates : array of shape (n_seeds,) or (n_seeds, n_targets)
        The estimate under each seed. It has a second axis if there are several targets.
    standard_errors : array or None
        The standard errors, in the same shape, if the analysis gave any.
    seconds : array of shape (n_seeds,)
        The time that each fit took.
    converged : array of shape (n_seeds,), or None
        1 where a fit's cross-bagged runs all converged, 0 where one did not, and NaN where it had
        none. This and ``warned`` are None in an audit that was saved before crossbag 0.5.
    warned : boolean array of shape (n_seeds,), or None
        Whether each fit gave a warning, other than of deprecation, even if that was not shown.

    Examples
    --------
    Here an estimate is 1 plus seed noise with a standard deviation of 0.1. Two seeds then differ
    by more than 0.1 about half of the time, and hardly ever by more than 1:

    >>> import numpy as np
    >>> from crossbag import seed_audit
    >>> audit = seed_audit(lambda seed: (np.random.default_rng(seed).normal(1, 0.1), 0.2), 200)
    >>> 0.4 < audit.delta_hat(eps=0.1) < 0.6
    True
    >>> lower, upper = audit.delta_hat_interval(eps=0.1)
    >>> lower < audit.delta_hat(eps=0.1) < upper
    True
    >>> audit.r(eps=1, delta=0.01)
    0.0
    >>> float(audit.flip_rate)
    0.0
    >>> audit.to_frame().columns.tolist()
    ['mean', 'seed_se', 'min', 'max', 'flip_rate']
    >>> audit.plot().get_xlabel()
    'eps'
    """

    __module__ = "crossbag"

    seeds: Array
    estimates: Floats
    standard_errors: Floats | None
    seconds: Floats
    converged: Floats | None = None
    warned: Array | None = None

    def _shares(self) -> dict[str, float]:
        """Those of the fits that converged, among those that could, and of the fits that warned."""
        given = {"converged": self.converged, "warned": self.warned}
        return {name: float(pd.Series(each, dtype=float).mean()) for name, each in given.items()}

    @property
    def _columns(self) -> Floats:
        return self.estimates.reshape(len(self.seeds), -1)

    def _counts(self, eps: Any) -> Indices:
        """For each seed, the number of other seeds that differ from it by more than ``eps``."""
        n_targets = self._columns.shape[1]
        values = [check_positive("eps", each) for each in np.ravel(np.asarray(eps, dtype=object))]
        if len(values) not in (1, n_targets):
            raise ValueError(f"eps has {len(values)} entries, but there are {n_targets} targets.")
        return _pairs.disagreements(self._columns, np.resize(values, n_targets))

    def delta_hat(self, eps: Any) -> float:
        """The share of pairs of seeds whose estimates differ by more than ``eps`` in any target.

        Parameters
        ----------
        eps : float or sequence of float
            The tolerance: one number, or one per target.

        Returns
        -------
        float
            An unbiased estimate of the probability that two runs differ by that much.

        Notes
        -----
        This is the empirical criterion of the paper's section 5.1. For S seeds::

            delta_hat = sum_(i < j) 1[|estimate_i - estimate_j| > eps] / (S * (S - 1) / 2)
        """
        return _pairs.share(self._counts(eps))

    def delta_hat_interval(self, eps: Any, level: float = 0.95) -> tuple[float, float]:
        """An approximate confidence interval for the probability that ``delta_hat`` estimates.

        Parameters
        ----------
        eps : float or sequence of float
            The tolerance: one number, or one per target.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        tuple of float
            The lower and upper limits.

        Notes
        -----
        Pairs that share a seed are dependent. So this is the Clopper-Pearson interval for an
        effective number of independent pairs, which is at least half the number of seeds::

            pairs = delta_hat * (1 - delta_hat) / jackknife variance of delta_hat
        """
        return _pairs.share_interval(self._counts(eps), check_fraction("level", level))

    def r(self, eps: Any, delta: float) -> float:
        """The paper's stability ratio, ``delta_hat(eps) / delta``, from its section 5.1.

        Parameters
        ----------
        eps : float or sequence of float
            The tolerance: one number, or one per target.
        delta : float
            The greatest acceptable probability of a difference larger than ``eps``.

        Returns
        -------
        float
            At most 1 if the analysis meets the tolerance. A value of 10 means that seeds disagree
            ten times as often as is acceptable.
        """
        return self.delta_hat(eps) / check_fraction("delta", delta)

    @property
    def flip_rate(self) -> Any:
        """For each target, the share of pairs of seeds that reach different conclusions at 5%.

        The three conclusions are significantly positive, significantly negative, and not
        significant. This is None if the analysis gave no standard errors.
        """
        if self.standard_errors is None:
            return None
        significant = np.abs(self.estimates) > Z_95 * self.standard_errors
        conclusion, n_seeds = np.sign(self.estimates) * significant, len(self.seeds)
        agreeing = sum((conclusion == sign).sum(axis=0) ** 2 for sign in (-1, 0, 1))
        rate = (n_seeds**2 - agreeing) / (n_seeds * (n_seeds - 1))
        return np.where(np.isnan(self.standard_errors).any(axis=0), np.nan, rate)[()]

    def to_frame(self) -> pd.DataFrame:
        """Summarise the estimates over the seeds.

        Returns
        -------
        DataFrame
            One row per target, with the estimates' ``mean``, their standard deviation ``seed_se``,
            their ``min`` and ``max``, and ``flip_rate``.
        """
        values, flips = self._columns, self.flip_rate
        table = {
            "mean": values.mean(axis=0),
            "seed_se": values.std(axis=0, ddof=1),
            "min": values.min(axis=0),
            "max": values.max(axis=0),
            "flip_rate": np.nan if flips is None else flips,
        }
        return pd.DataFrame(table).rename_axis("target")

    def plot(self, ax: Any = None) -> Any:
        """Plot ``delta_hat`` against ``eps``, as in the paper's Figure 1.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. The default is a new figure. Either way, Matplotlib is needed.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        return plot_curves({"": self._columns}, ax)

    def __repr__(self) -> str:
        if len(self.seeds) < 2:  # what is left of an audit that failed
            return f"Seed audit with the estimates {self.estimates}"
        table = self.to_frame().dropna(axis=1, how="all")
        text = table.to_string(float_format="{:.4g}".format, max_rows=20, index=len(table) > 1)
        shares = self._shares()
        trouble = [f"{1 - shares['converged']:.0%} did not converge"] * (shares["converged"] < 1)
        trouble += [f"{shares['warned']:.0%} warned"] * (shares["warned"] > 0)
        told = f", of which {' and '.join(trouble)}" * bool(trouble)
        return f"Seed audit over {len(self.seeds):,} seeds{told}\n{text}"


def _audit_of(seeds: Array, outcomes: Sequence[Outcome]) -> SeedAudit:
    """Of the first seeds, as many as there are ``outcomes``."""
    figures = np.array([each.figures for each in outcomes] or np.empty((0, 4, 1)))
    estimates, errors = (
        figures[:, row, 0 if figures.shape[2] == 1 else slice(None)] for row in (0, 1)
    )
    return SeedAudit(
        seeds[: len(outcomes)],
        estimates,
        None if np.isnan(errors).all() else errors,
        np.array([each.seconds for each in outcomes]),
        np.array([each.converged for each in outcomes]),
        np.array([bool(each.warning) for each in outcomes], dtype=bool),
    )


def seed_audit(
    fit: Callable[[int], Any],
    n_seeds: int = 100,
    *,
    random_state: RandomStateLike = None,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> SeedAudit:
    """Run an analysis under many seeds, to see how far its result depends on them.

    The analysis can be anything, and need not use cross-bagging.

    Parameters
    ----------
    fit : callable
        Takes an int, and returns a number, a list, array, dict or Series of them, a tuple
        (estimate, standard error), a fitted DoubleML model, a ``CrossBagResult``, or a result of
        DoubleML, EconML, statsmodels or DoWhy.
        NumPy's and Python's global generators are seeded with that int for the call.
    n_seeds : int, default 100
        The number of seeds to try.
    random_state : int, Generator or RandomState, optional
        Draws the seeds. Without it they are 0, 1, 2 and so on.
    n_jobs : int, optional
        The number of workers, as in joblib; -1 uses all cores.
    progress : "auto" or bool, default "auto"
        Whether to show a progress bar. "auto" shows one after 2 seconds in a terminal or notebook.

    Returns
    -------
    SeedAudit
        The estimates under each seed, with the paper's measures of their stability.

    Raises
    ------
    RuntimeError
        If a fit fails. The error's ``seed`` is that fit's, and its ``audit`` is a ``SeedAudit`` of
        the seeds before it.

    See Also
    --------
    compare_methods : Audit several methods side by side.
    simulation_study : Compare methods against a known truth.

    References
    ----------
    N. Williams and A. Schuler, "Improving reproducibility by controlling random seed stability in
    machine learning based estimation via bagging", arXiv:2604.17694.

    Examples
    --------
    With ordinary cross-fitting, two seeds often differ by more than 0.001 on these data:

    >>> from doubleml import DoubleMLData, DoubleMLPLR
    >>> from sklearn.linear_model import LinearRegression
    >>> from crossbag import seed_audit
    >>> from crossbag.datasets import make_treatment_data
    >>> data = DoubleMLData(make_treatment_data(100, random_state=0), y_col="Y", d_cols="A")
    >>> def fit(seed):  # DoubleML draws its folds from NumPy's global generator
    ...     return DoubleMLPLR(data, LinearRegression(), LinearRegression(), n_folds=2).fit()
    >>> audit = seed_audit(fit, n_seeds=10)
    >>> audit.estimates.shape
    (10,)
    >>> audit.delta_hat(eps=0.001) > 0.5
    True
    """
    if not callable(fit):
        raise TypeError(f"fit must be a function of a seed, got {fit!r}.")
    seeds = np.arange(check_count("n_seeds", n_seeds, 2))
    check_progress(progress)
    if random_state is not None:
        seeds = np.random.default_rng(draw_seed(random_state)).choice(MAX_SEED, n_seeds, False)
    tasks, done = [partial(one_fit, fit, seed) for seed in seeds.tolist()], list[Any]()
    with closing(on_workers(tasks, n_jobs, progress, "seed audit", in_order=True)) as outcomes:
        for position, outcome in outcomes:
            failure: Any = outcome.failure
            if not failure and done and outcome.figures.shape != done[0].figures.shape:
                failure = ValueError(
                    f"fit returned {done[0].figures.shape[1]} estimates for seed {seeds[0]}, "
                    f"but {outcome.figures.shape[1]} for seed {seeds[position]}."
                )
            if failure:
                failure.seed, failure.audit = int(seeds[position]), _audit_of(seeds, done)
                if isinstance(failure, RuntimeError) and not failure.__cause__:  # on a worker
                    failure.__cause__ = RuntimeError(outcome.trace)
                raise failure
            done.append(outcome)
    return _audit_of(seeds, done)
