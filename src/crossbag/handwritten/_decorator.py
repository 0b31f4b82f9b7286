"""``cross_bagged``: put the result of a hand-written function under the promise."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from crossbag._checks import MAX_SEED, draw_seed
from crossbag._results import Scores, TargetError, read, read_pair
from crossbag._settings import CrossBag, asks_for_effects, check_resampling, has_own_targets
from crossbag._types import Predictions
from crossbag.engine._callables import call_target, refuse_a_run_inside_a_target, repeatable
from crossbag.engine._cross_bag import CrossBagResult
from crossbag.engine._finished import Finished
from crossbag.engine._loop import solve
from crossbag.engine._problem import Host, Problem
from crossbag.engine._provenance import in_words
from crossbag.handwritten._calls import sampler_for, with_share_of_folds
from crossbag.handwritten._replay import Replay, replay_under_way
from crossbag.learners._global_state import isolated
from crossbag.patching import _drop_in
from crossbag.stability._statistic import Statistic

# Each split costs two evaluations of the whole function, which is as for a callable in DoubleML.
_SPLITS = 63
#: As a share of the tolerance: far above rounding error, and far below a difference that matters.
_AGREEMENT = 1e-3


def cross_bagged(function: Any = None, *, resampling: CrossBag | None = None) -> Any:
    """Make a function's estimate stable over seeds, if it cross-fits by ``cross_val_predict``.

    The function must call crossbag's ``cross_val_predict``, and not scikit-learn's. It then takes
    the same arguments and returns the same kind of result as before:

    1. It runs with made-up predictions, which shows what its calls are to learn.
    2. Those learners are fitted on the same bags. The function is evaluated on the pooled
       predictions, and bags are added until its result meets the tolerance.
    3. It runs a last time. Only that run prints, warns and draws, and its result is returned.

    So it is evaluated hundreds of times, and must not write files or change its arguments.

    Parameters
    ----------
    function : callable
        Returns a number, a tuple ``(estimate, standard_error)``, a dict, a Series or a statsmodels
        result. Further items may follow those two in a tuple, such as residuals. A longer tuple of
        plain numbers is read as several estimates.
    resampling : CrossBag, optional
        The tolerance and the other settings. The default is ``CrossBag()``, which needs a standard
        error. Unless they are stated here, ``rho``, the seed and ``n_jobs`` come from the calls. A
        callable in ``targets`` gets what the function returns.

    Returns
    -------
    callable
        The function, with two attributes. ``stability`` is the ``StabilityReport`` of its last
        call. ``run`` takes the function's arguments, and returns a ``CrossBagResult`` with a report
        of its own, which is what threads and workers need.

    Raises
    ------
    ValueError
        On a call, if the claim would be false: the function uses one of scikit-learn's splitters,
        it is random in itself, or one call of ``cross_val_predict`` depends on another's result.
        Folds that are made by plain arithmetic cannot be seen, and nor can a fixed seed.

    See Also
    --------
    cross_bag : For chains of learners, and anything else that a loop over folds can hold.

    Examples
    --------
    The partially linear model:

    >>> import numpy as np
    >>> from sklearn.linear_model import LinearRegression
    >>> from crossbag import CrossBag, cross_bagged, cross_val_predict
    >>> from crossbag.datasets import make_treatment_data
    >>> @cross_bagged(resampling=CrossBag(random_state=0))
    ... def partialling_out(X, d, y):
    ...     u = y - cross_val_predict(LinearRegression(), X, y)
    ...     v = d - cross_val_predict(LinearRegression(), X, d)
    ...     effect = u @ v / (v @ v)
    ...     return effect, np.sqrt((u - effect * v) ** 2 @ v**2) / (v @ v)
    >>> frame = make_treatment_data(300, random_state=0)
    >>> effect, se = partialling_out(frame.filter(like="W"), frame.A, frame.Y)
    >>> partialling_out.stability.converged
    True
    >>> bool(abs(effect) < 3 * se)  # the true effect is 0
    True
    """
    if resampling is not None and asks_for_effects(check_resampling(resampling)):
        raise ValueError("targets='effects' is for EconML. Return your targets from the function.")
    if function is None:
        return functools.partial(cross_bagged, resampling=resampling)
    is_lazy = inspect.isgeneratorfunction(function) or inspect.iscoroutinefunction(function)
    if not callable(function) or is_lazy:
        raise TypeError(
            f"cross_bagged needs a plain function, got {function!r}. Give settings by name, as in "
            "@cross_bagged(resampling=CrossBag())."
        )

    @functools.wraps(function)
    def decorated(*args: Any, **kwargs: Any) -> Any:
        if outer := replay_under_way():  # its calls belong to the function that called it
            outer.join(resampling)
            return function(*args, **kwargs)
        vars(decorated)["stability"] = None
        result, finished = _run(function, resampling, (args, kwargs))
        vars(decorated)["stability"] = result.stability
        finished.warn()
        return result.returned

    def run(*args: Any, **kwargs: Any) -> CrossBagResult:
        """Call the function, and return its result together with that call's report."""
        result, finished = _run(function, resampling, (args, kwargs))
        finished.warn()
        return result

    vars(decorated).update(stability=None, run=run)
    return decorated


def _run(
    function: Callable[..., Any], settings: CrossBag | None, given: Any
) -> tuple[CrossBagResult, Finished]:
    refuse_a_run_inside_a_target()
    if settings is None:
        settings = _drop_in.patch_default or CrossBag()
        settings = (
            settings if settings.targets == "interval" else replace(settings, targets="estimate")
        )
    name, targets = in_words(function), settings.targets

    # 1. Find the calls, and the settings that they imply.
    replay = Replay(function, name, given, settings)
    is_seeded = settings.random_state is not None
    replay.record(0 if is_seeded else draw_seed(None) % (MAX_SEED - 2))
    calls = replay.calls
    seeds = settings.random_state, *(call.random_state for call in calls)
    seed = next((each for each in seeds if each is not None), replay.seed)
    if settings.checkpoint is not None and all(each is None for each in seeds):
        seed = np.random.default_rng(seed)  # unlike an int, this gives way to a saved run's seed
    settings = with_share_of_folds(settings, calls)
    settings = replace(settings, random_state=seed, n_jobs=settings.n_jobs or replay.n_jobs)

    # 2. Add bags until the function's result is stable.
    def targets_in(returned: Any) -> Scores:
        if has_own_targets(settings):
            return call_target(targets, returned, lambda _: _read(returned))
        return _read(returned)

    def scores(pooled: Predictions, seed: int) -> Scores:
        return repeatable(lambda: targets_in(replay.silently(pooled)), f"The function {name}")

    n_folds = {call.n_folds for call in calls}
    host = Host(
        rows_of_folds='rho="folds"' if max(n_folds) == 5 else "rho=0.8",
        model={"class": "cross_bagged", "function": name},
    )
    steps, sampler = [call.fit for call in calls], sampler_for(calls, settings)
    finished = solve(Problem(steps, sampler, Statistic(scores, None, _SPLITS), host), settings)

    # 3. Evaluate it for the user.
    returned, report = replay.for_the_user(finished.predictions), finished.report
    with isolated(), np.errstate(all="ignore"):
        final = targets_in(returned)
    estimate = final.flat()[0]
    gap = np.abs(estimate - report.estimate[: len(estimate)])
    if (gap > _AGREEMENT * report.eps[: len(estimate)] + 1e-9 * np.abs(estimate)).any():
        replay.refuse(
            f"gave {estimate} at last, and {report.estimate} on the same predictions before. It "
            "must not be random, or keep any state."
        )
    predictions = {str(c.fit.name): c.decoded(finished.predictions[c.fit.name]) for c in calls}
    value = returned[0] if _starts_with_a_pair(returned) else returned
    if has_own_targets(settings):
        value = pd.Series(estimate, report.names)
    se = None if final.se is None else np.squeeze(final.flat()[1])[()]
    return CrossBagResult(value, se, predictions, report, returned), finished


def _starts_with_a_pair(returned: Any) -> bool:
    if not isinstance(returned, tuple) or len(returned) < 2:
        return False
    return len(returned) == 2 or not all(isinstance(each, Number) for each in returned)


def _read(returned: Any) -> Scores:
    try:
        if not _starts_with_a_pair(returned):
            return read(returned)
        first = read(returned[0])
        return first if first.se is not None else read_pair(returned[:2])
    except TargetError as error:
        raise TargetError(
            f"{error} Or pick the targets from what it returns, as in "
            "CrossBag(targets=lambda returned: returned[0])."
        ) from None
