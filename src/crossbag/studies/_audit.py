"""``seed_audit``: does an analysis depend on its seed?"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from crossbag._checks import (
    MAX_SEED,
    check_count,
    check_fraction,
    check_positive,
    check_progress,
    draw_seed,
)
from crossbag._types import Array, Floats, Indices, RandomStateLike
from crossbag.learners._global_state import global_state_restored, seed_global_state, seeding_lock
from crossbag.reporting._progress import progress_bar
from crossbag.stability._final_stage import Z_95
from crossbag.studies import _pairs
from crossbag.studies._curves import plot_curves

# Where DoubleML models, cross_bag results and EconML's inference results keep the two figures.
_ATTRIBUTES = (
    ("coef", "se"),
    ("estimate", "standard_error"),
    ("mean_point", "stderr_mean"),
    ("point_estimate", "stderr"),
)


@dataclass(frozen=True, eq=False, repr=False)
class SeedAudit:
    """The result of ``seed_audit``.

    Attributes
    ----------
    seeds : array of shape (n_seeds,)
    estimates : array of shape (n_seeds,), or (n_seeds, n_targets) for several targets
    standard_errors : array shaped like ``estimates``, or None
    seconds : array of shape (n_seeds,)
        The time that each fit took.
    """

    __module__ = "crossbag"

    seeds: Array
    estimates: Floats
    standard_errors: Floats | None
    seconds: Floats

    @property
    def _columns(self) -> Floats:
        return self.estimates.reshape(len(self.seeds), -1)

    def _counts(self, eps: Any) -> Indices:
        n_targets = self._columns.shape[1]
        values = [check_positive("eps", each) for each in np.ravel(np.asarray(eps, dtype=object))]
        if len(values) not in (1, n_targets):
            raise ValueError(f"eps has {len(values)} entries, but there are {n_targets} targets.")
        return _pairs.disagreements(self._columns, np.resize(values, n_targets))

    def delta_hat(self, eps: Any) -> float:
        """The share of pairs of seeds that differ by more than ``eps`` in any target.

        ``eps`` is one number, or one per target.
        """
        return _pairs.share(self._counts(eps))

    def delta_hat_interval(self, eps: Any, level: float = 0.95) -> tuple[float, float]:
        """An approximate confidence interval for the rate that ``delta_hat`` estimates."""
        return _pairs.share_interval(self._counts(eps), check_fraction("level", level))

    def r(self, eps: Any, delta: float) -> float:
        """``delta_hat(eps) / delta``. The analysis meets the tolerance if this is at most 1."""
        return self.delta_hat(eps) / check_fraction("delta", delta)

    @property
    def flip_rate(self) -> Any:
        """For each target, the share of pairs of seeds that reach different conclusions at 5%.

        The conclusions are: positive, negative and not significant. None without standard errors.
        """
        if self.standard_errors is None:
            return None
        significant = np.abs(self.estimates) > Z_95 * self.standard_errors
        conclusion, n_seeds = np.sign(self.estimates) * significant, len(self.seeds)
        agreeing = sum((conclusion == sign).sum(axis=0) ** 2 for sign in (-1, 0, 1))
        rate = (n_seeds**2 - agreeing) / (n_seeds * (n_seeds - 1))
        return np.where(np.isnan(self.standard_errors).any(axis=0), np.nan, rate)[()]

    def to_frame(self) -> pd.DataFrame:
        """One row per target: the estimates' mean and spread over the seeds, and ``flip_rate``."""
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
        """Draw ``delta_hat`` against ``eps``, and return the Matplotlib axes."""
        return plot_curves({"": self._columns}, ax)

    def __repr__(self) -> str:
        table = self.to_frame().dropna(axis=1, how="all")
        text = table.to_string(float_format="{:.4g}".format, max_rows=20, index=len(table) > 1)
        return f"Seed audit over {len(self.seeds):,} seeds\n{text}"


def _figures(result: Any) -> tuple[Floats, Floats]:
    estimate, se = result if isinstance(result, tuple) and len(result) == 2 else (result, None)
    for estimate_name, se_name in () if isinstance(result, pd.Series) else _ATTRIBUTES:
        if hasattr(result, estimate_name):
            estimate, se = getattr(result, estimate_name), getattr(result, se_name, None)
            break
    try:
        estimate, se = (np.array(part, dtype=np.float64).ravel() for part in (estimate, se))
    except (TypeError, ValueError):
        raise TypeError(
            "fit must return numbers, a pair (estimate, standard error), a fitted DoubleML model "
            f"or an EconML result such as est.ate_inference(X), got {type(result).__name__}."
        ) from None
    if np.isnan(se).all():
        se = np.full_like(estimate, np.nan)
    if not estimate.size or not np.isfinite(estimate).all():
        raise ValueError(f"fit must return finite estimates, got {result!r}.")
    if se.shape != estimate.shape or (se < 0).any():
        raise ValueError(
            f"A pair is read as (estimate, standard error), but {se} cannot be that of {estimate}. "
            "Return several estimates as a list."
        )
    return estimate, se


def _run(fit: Callable[[int], Any], seed: int) -> tuple[Floats, Floats, float]:
    with seeding_lock(), global_state_restored():
        seed_global_state(seed)
        began = time.perf_counter()
        try:
            result = fit(seed)
        except Exception as error:
            raise RuntimeError(f"fit({seed}) failed: {type(error).__name__}: {error}") from error
        return *_figures(result), time.perf_counter() - began


def seed_audit(
    fit: Callable[[int], Any],
    n_seeds: int = 100,
    *,
    random_state: RandomStateLike = None,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> SeedAudit:
    """Run an analysis under many seeds, to see how far its result depends on them.

    Parameters
    ----------
    fit : callable
        Takes an int, and returns a number, a list or array of them, a tuple (estimate, standard
        error), a fitted DoubleML model, a ``CrossBagResult`` or an EconML inference result.
        NumPy's and Python's global generators are seeded with that int for the call.
    n_seeds : int, default 100
    random_state : int, Generator or RandomState, optional
        Draws the seeds. Without it they are 0, 1, 2 and so on.
    n_jobs : int, optional
        Workers, as in joblib.
    progress : "auto" or bool

    Returns
    -------
    SeedAudit
    """
    if not callable(fit):
        raise TypeError(f"fit must be a function of a seed, got {fit!r}.")
    seeds = np.arange(check_count("n_seeds", n_seeds, 2))
    check_progress(progress)
    if random_state is not None:
        seeds = np.random.default_rng(draw_seed(random_state)).choice(MAX_SEED, n_seeds, False)
    runs: list[tuple[Floats, Floats, float]] = []
    with progress_bar(progress, "seed audit", "seed", n_seeds) as bar:
        tasks = (delayed(_run)(fit, seed) for seed in seeds.tolist())
        for run in Parallel(n_jobs, return_as="generator")(tasks):
            if runs and run[0].size != runs[0][0].size:
                raise ValueError(
                    f"fit returned {runs[0][0].size} estimates for seed {seeds[0]}, but "
                    f"{run[0].size} for seed {seeds[len(runs)]}."
                )
            runs.append(run)
            bar.update()
    estimates, errors, seconds = map(np.array, zip(*runs, strict=True))
    if estimates.shape[1] == 1:
        estimates, errors = estimates[:, 0], errors[:, 0]
    return SeedAudit(seeds, estimates, None if np.isnan(errors).all() else errors, seconds)
