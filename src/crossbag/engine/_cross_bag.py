"""``cross_bag``: the engine for any statistic of out-of-bag predictions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from crossbag._settings import CrossBag, check_resampling, share_in_bag
from crossbag._types import Predictions
from crossbag.bags._sampler import BagSampler, labelled_strata, named_strata
from crossbag.engine._loop import run
from crossbag.engine._problem import Problem
from crossbag.learners._nuisance import Nuisance
from crossbag.learners._steps import Fit
from crossbag.reporting._report import StabilityReport
from crossbag.stability._final_stage import Scores


@dataclass(frozen=True, eq=False)
class CrossBagResult:
    """The result of ``cross_bag``.

    Attributes
    ----------
    estimate : float or array
        The statistic of the pooled predictions.
    standard_error : float, array or None
    predictions : dict of arrays
        Each nuisance's pooled out-of-bag predictions.
    stability : StabilityReport
    """

    __module__ = "crossbag"

    estimate: Any
    standard_error: Any
    predictions: Predictions
    stability: StabilityReport


def cross_bag(
    nuisances: Mapping[str, Nuisance],
    statistic: Callable[[Predictions], Any],
    *,
    standard_error: Callable[[Predictions], Any] | None = None,
    resampling: CrossBag | None = None,
    strata: Any = None,
    groups: Any = None,
) -> CrossBagResult:
    """Compute a statistic of out-of-bag predictions that does not move with the seed.

    1. Fit every nuisance on random subsamples, and average each row's predictions over the
       subsamples that left it out.
    2. Measure the seed error from how ``statistic`` differs between halves of the subsamples.
    3. Add subsamples until that error meets the tolerance.

    Parameters
    ----------
    nuisances : mapping from names to Nuisance
    statistic : callable
        Takes a dict of pooled predictions under the same names, and returns a number or an array
        of targets. It is called a few hundred times, and must not be random. Clip and normalise
        here, after pooling.
    standard_error : callable, optional
        Like ``statistic``, for its standard error. Without it, give ``eps``.
    resampling : CrossBag, default ``CrossBag()``
    strata : array of shape (n_rows,), optional
        Every level, such as a treatment arm, is both in and out of every bag.
    groups : array of shape (n_rows,), optional
        Rows with the same label, such as a cluster, enter and leave a bag together.

    Returns
    -------
    CrossBagResult

    Warns
    -----
    StabilityWarning
        If the tolerance is missed.
    """
    settings = CrossBag() if resampling is None else check_resampling(resampling)
    n_rows = _check_nuisances(nuisances)
    if not callable(statistic) or not (standard_error is None or callable(standard_error)):
        raise TypeError(
            f"statistic and standard_error must be callable, got {statistic!r} and "
            f"{standard_error!r}."
        )
    if callable(settings.targets):
        raise ValueError("cross_bag takes no callable in targets: return them from statistic.")
    if standard_error is None and settings.targets == "interval":
        raise ValueError("targets='interval' needs standard_error=.")
    if standard_error is None and settings.eps is None and settings.n_bags is None:
        raise ValueError("Give a tolerance, as in resampling=CrossBag(eps), or standard_error=.")

    def score(predictions: Predictions, seed: int = 0) -> Scores:
        # Each function gets its own arrays, since it may clip them in place.
        estimate, se = (
            None if function is None else function({k: v.copy() for k, v in predictions.items()})
            for function in (statistic, standard_error)
        )
        return Scores(estimate, se)

    steps = [Fit(name, nuisance) for name, nuisance in nuisances.items()]
    levels = named_strata(strata) | labelled_strata(settings, n_rows)
    sampler = BagSampler(n_rows, share_in_bag(settings), levels, groups)
    finished = run(Problem(steps, sampler, score), settings)
    estimate, se, _ = score(finished.predictions)
    finished.warn()
    return CrossBagResult(estimate, se, finished.predictions, finished.report)


def _check_nuisances(nuisances: Any) -> int:
    if not isinstance(nuisances, Mapping) or not all(
        isinstance(nuisance, Nuisance) for nuisance in nuisances.values()
    ):
        raise TypeError(f"nuisances must map names to Nuisance objects, got {nuisances!r}.")
    sizes = {name: len(nuisance.y) for name, nuisance in nuisances.items()}
    if len(set(sizes.values())) != 1:
        raise ValueError(f"There must be nuisances, all with the same number of rows, got {sizes}.")
    return next(iter(sizes.values()))
