"""``cross_bag``: the engine for any statistic of out-of-bag predictions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from crossbag._results import Scores, read, with_errors
from crossbag._settings import CrossBag, check_resampling, has_own_targets, share_in_bag
from crossbag._types import Indices, Named, Output, Predictions
from crossbag.bags._sampler import BagSampler, labelled_strata, named_strata
from crossbag.engine._callables import do_without_standard_errors, repeatable
from crossbag.engine._loop import solve
from crossbag.engine._problem import Host, Problem
from crossbag.engine._provenance import in_words
from crossbag.learners._loop_body import BodyStep
from crossbag.learners._nuisance import Nuisance
from crossbag.learners._steps import Fit, Step
from crossbag.reporting._report import StabilityReport
from crossbag.stability._statistic import Statistic

# A loop's body that fails on this many bags in a row is at fault itself. A run allows it to fail on
# a quarter of them, so a sound one is refused less than once in 60,000.
_TRIAL_BAGS = 8


@dataclass(frozen=True, eq=False)
class CrossBagResult:
    """The result of ``cross_bag``, or of the ``run`` method that ``cross_bagged`` adds.

    Attributes
    ----------
    estimate : object
        What the statistic returns for the pooled predictions.
    standard_error : float, array or None
        Its standard error, if the statistic or a function for that gave one.
    predictions : dict of arrays
        Each nuisance's pooled out-of-bag predictions, by name, with one entry per row.
    stability : StabilityReport
        How far another seed would move the estimate.
    returned : object
        Under ``cross_bagged``, all that the function returned. If that is a tuple that starts with
        an estimate and its standard error, ``estimate`` is its first item. With a callable or a
        dict in ``targets``, ``estimate`` is a Series of those targets.

    Examples
    --------
    The out-of-bag mean squared error of a regression:

    >>> from sklearn.linear_model import LinearRegression
    >>> from crossbag import CrossBag, Nuisance, cross_bag
    >>> from crossbag.datasets import make_treatment_data
    >>> frame = make_treatment_data(200, random_state=0)
    >>> result = cross_bag(
    ...     {"y": Nuisance(LinearRegression(), frame[["W1"]], frame.Y)},
    ...     lambda pooled: ((frame.Y - pooled["y"]) ** 2).mean(),
    ...     resampling=CrossBag(eps=0.01, random_state=0),
    ... )
    >>> result.predictions["y"].shape
    (200,)
    >>> result.stability.converged
    True
    """

    __module__ = "crossbag"

    estimate: Any
    standard_error: Any
    predictions: Named
    stability: StabilityReport
    returned: Any = None


def cross_bag(
    nuisances: Mapping[Any, Nuisance] | Callable[[Indices, Indices, int], Any],
    statistic: Callable[[Named], Any],
    *,
    standard_error: Callable[[Named], Any] | None = None,
    resampling: CrossBag | None = None,
    strata: Any = None,
    groups: Any = None,
    observed: Mapping[Any, Any] | None = None,
) -> CrossBagResult:
    """Compute a statistic of out-of-bag predictions that does not move with the seed.

    Use this for an estimator that is not in DoubleML or EconML. You say what to learn and how to
    turn the predictions into an estimate, and it runs the paper's adaptive algorithm:

    1. Fit every nuisance on random subsamples ("bags"), and average each row's predictions over
       the bags that left it out.
    2. Measure the seed error, which is the Monte Carlo standard error of the statistic.
    3. Add bags until that error meets the tolerance.

    Parameters
    ----------
    nuisances : mapping to Nuisance, or callable
        The functions to learn, by name. All must have the same rows. Or the body of a loop over
        folds, ``fit_predict(train, test, seed)``: it gets two arrays of row positions and an int,
        learns from the ``train`` rows, and returns a dict of predictions for the ``test`` rows.
        Hand ``seed`` to whatever is random in it. It has no fast paths.
    statistic : callable
        Takes a dict of pooled predictions under the same names, and returns the targets: numbers,
        a dict or Series that names them, or a statsmodels result, which has standard errors too. It
        is called a few hundred times, at first on made-up predictions, and must not be random. Clip
        and normalise here, after pooling.
    standard_error : callable, optional
        Takes the same dict, and returns the standard error of each target. Without it, give
        ``eps`` or ``n_bags`` in ``resampling``.
    resampling : CrossBag, optional
        The tolerance and the other settings. The default is ``CrossBag()``.
    strata : array of shape (n_rows,), optional
        Labels, such as the treatment arm. Every level is both in and out of every bag.
    groups : array of shape (n_rows,), optional
        Rows with the same label, such as a cluster, enter and leave a bag together.
    observed : mapping, optional
        Only for ``fit_predict``, which needs it. For each name that it returns: the target that
        this predicts, with NaN in rows where it predicts something else, such as the other arm's
        outcome. Or None if there is no such target, in which case it is never recalibrated.

    Returns
    -------
    CrossBagResult
        The estimate, its standard error, the pooled predictions and the stability report.

    Warns
    -----
    StabilityWarning
        If the tolerance is missed.

    Notes
    -----
    The estimate is that of the paper's section 4. Let f_v be a learner fitted on bag v, and let
    M_iv be 1 if bag v leaves row i out and 0 otherwise::

        pooled_i = sum_v M_iv * f_v(x_i) / sum_v M_iv
        estimate = statistic(pooled)

    The paper's Theorem 2 gives the seed error from the gradient of the statistic. Here no gradient
    is needed, since it is found by balanced repeated replication. Each of K splits puts a share
    p_k of the bags, about half, in A_k and the rest in B_k, and both are pooled::

        seed_se^2 = mean_k p_k * (1 - p_k) * (statistic(A_k) - statistic(B_k))^2

    ``CrossBag`` gives the stopping rule.

    References
    ----------
    N. Williams and A. Schuler, "Improving reproducibility by controlling random seed stability in
    machine learning based estimation via bagging", arXiv:2604.17694.

    Examples
    --------
    The augmented inverse probability weighted (AIPW) estimate of an average treatment effect:

    >>> import numpy as np
    >>> from sklearn.linear_model import LinearRegression, LogisticRegression
    >>> from crossbag import CrossBag, Nuisance, cross_bag
    >>> from crossbag.datasets import make_treatment_data
    >>> frame = make_treatment_data(400, random_state=0)
    >>> X, a, y = frame.filter(like="W").to_numpy(), frame.A.to_numpy(), frame.Y.to_numpy()
    >>> nuisances = {
    ...     "propensity": Nuisance(LogisticRegression(), X, a),
    ...     "treated": Nuisance(LinearRegression(), X, y, train=a == 1),
    ...     "control": Nuisance(LinearRegression(), X, y, train=a == 0),
    ... }
    >>> def scores(pooled):
    ...     p = np.clip(pooled["propensity"], 0.01, 0.99)
    ...     y1, y0 = pooled["treated"], pooled["control"]
    ...     return y1 - y0 + a * (y - y1) / p - (1 - a) * (y - y0) / (1 - p)
    >>> result = cross_bag(
    ...     nuisances,
    ...     lambda pooled: scores(pooled).mean(),
    ...     standard_error=lambda pooled: scores(pooled).std() / np.sqrt(len(y)),
    ...     resampling=CrossBag(eps_se=0.5, random_state=0),
    ...     strata=a,
    ... )
    >>> result.stability.converged
    True

    The true effect in these data is 0:

    >>> bool(abs(result.estimate) < 3 * result.standard_error)
    True

    The same estimate from the body of a loop:

    >>> def fit_predict(train, test, seed):
    ...     arms = {"treated": train[a[train] == 1], "control": train[a[train] == 0]}
    ...     p = {k: LinearRegression().fit(X[v], y[v]).predict(X[test]) for k, v in arms.items()}
    ...     propensity = LogisticRegression().fit(X[train], a[train]).predict_proba(X[test])
    ...     return p | {"propensity": propensity[:, 1]}
    >>> in_arm = {"treated": np.where(a == 1, y, np.nan), "control": np.where(a == 0, y, np.nan)}
    >>> from_a_loop = cross_bag(
    ...     fit_predict,
    ...     lambda pooled: scores(pooled).mean(),
    ...     observed=in_arm | {"propensity": a},
    ...     resampling=CrossBag(eps=0.02, random_state=0),
    ...     strata=a,
    ... )
    >>> bool(abs(from_a_loop.estimate - result.estimate) < 0.02)
    True
    """
    settings = CrossBag() if resampling is None else check_resampling(resampling)
    is_a_body = callable(nuisances) and not isinstance(nuisances, Mapping)
    if observed is not None and not is_a_body:
        raise TypeError("observed is only for a fit_predict function: a Nuisance has its target.")
    n_rows = _check_observed(observed, strata, groups) if is_a_body else _check_nuisances(nuisances)
    names: Any = observed if is_a_body else nuisances
    if not callable(statistic) or not (standard_error is None or callable(standard_error)):
        raise TypeError(
            f"statistic and standard_error must be callable, got {statistic!r} and "
            f"{standard_error!r}."
        )
    if has_own_targets(settings):
        raise ValueError(
            "cross_bag takes no callable in targets, and no dict: return them from statistic. A "
            "dict in eps can then name the keys of the dict that it returns."
        )
    if settings.targets == "effects":
        raise ValueError("targets='effects' is for EconML. Return your targets from statistic.")

    def by_name(predictions: Predictions) -> Named:
        # Each function gets its own arrays, since it may clip them in place.
        return {name: predictions[Output(name)].copy() for name in names}

    def evaluate(predictions: Predictions) -> tuple[Any, Any, Scores]:
        try:
            estimate = statistic(by_name(predictions))
        except Exception:
            if standard_error is None:  # the statistic cannot show that it has its own
                do_without_standard_errors(settings)
            raise
        scores = read(estimate)
        if standard_error is None:
            return estimate, scores.se, scores
        return estimate, (se := standard_error(by_name(predictions))), with_errors(scores, se)

    levels = named_strata(strata) | labelled_strata(settings, n_rows)
    sampler = BagSampler(n_rows, share_in_bag(settings), levels, groups)
    steps: list[Step]
    if callable(nuisances) and is_a_body:
        # No seed of the run's enters here, so that every run reads the outputs alike.
        steps = [BodyStep(nuisances, names, (sampler.draw(0, i) for i in range(_TRIAL_BAGS)))]
    else:
        steps = [Fit(Output(name), nuisance) for name, nuisance in names.items()]
    psi = Statistic(lambda p, _: repeatable(lambda: evaluate(p)[2], "The statistic"))
    model = {"class": "cross_bag", "function": in_words(statistic)}
    host = Host(rows_of_folds='rho="folds"', model=model)
    finished = solve(Problem(steps, sampler, psi, host), settings)
    estimate, se, _ = evaluate(finished.predictions)
    finished.warn()
    return CrossBagResult(estimate, se, by_name(finished.predictions), finished.report)


def _check_observed(observed: Any, *labels: Any) -> int:
    """Check the targets of a loop's body, and return the number of rows."""
    if not isinstance(observed, Mapping) or not observed:
        raise TypeError(
            "fit_predict needs observed: a dict from each name that it returns to the target that "
            f"this predicts, or to None. Got {observed!r}."
        )
    given = [each for each in observed.values() if each is not None]
    shapes = [np.shape(each) for each in given or labels if each is not None]
    if len({shape[:1] for shape in shapes}) != 1 or not shapes[0]:
        raise ValueError(
            "observed needs at least one target, and one entry per row in each. Its targets have "
            f"the shapes {shapes}."
        )
    return int(shapes[0][0])


def _check_nuisances(nuisances: Any) -> int:
    """Check the nuisances, and return their common number of rows."""
    if not isinstance(nuisances, Mapping) or not all(
        isinstance(nuisance, Nuisance) for nuisance in nuisances.values()
    ):
        raise TypeError(
            f"nuisances must map names to Nuisance objects, or be a function, got {nuisances!r}."
        )
    sizes = {name: len(nuisance.y) for name, nuisance in nuisances.items()}
    if len(set(sizes.values())) != 1:
        raise ValueError(f"There must be nuisances, all with the same number of rows, got {sizes}.")
    return next(iter(sizes.values()))
