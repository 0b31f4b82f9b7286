"""Model selection that neither a seed nor the order of the rows can move.

The host's selectors run once, with fixed seeds, on repeated folds that the rows' contents decide.
The runners-up, which are candidates that score nearly as well as the best, are bagged as well, and
``FirstStage`` takes a weighted mean of them all.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, NoReturn

import numpy as np
from econml.sklearn_extensions.model_selection import ListSelector, SklearnCVSelector
from sklearn.base import clone

from crossbag._settings import CrossBag, share_in_bag, thins_forests
from crossbag._types import Indices, Output
from crossbag.bags._rare_sets import in_covariates, reads_levels
from crossbag.econml._host import (
    Inside,
    as_list,
    fit_fold,
    leaves,
    plain_searches,
    preliminary_estimator,
    set_choice,
)
from crossbag.econml._inputs import Inputs
from crossbag.fast import last_step, n_members
from crossbag.learners._bag import LearnerError
from crossbag.learners._encoders import check_levels
from crossbag.learners._global_state import isolated
from crossbag.learners._inner_folds import deal
from crossbag.learners._learner import Learner
from crossbag.learners._seeds import Seeds
from crossbag.learners._stacking import Stacking
from crossbag.learners._trial import Task, tried, try_fast_paths

Folds = list[tuple[Indices, Indices]]

# Three times the host's two folds steady the choice, at three times the cost.
REPEATS = 3
# A large rho needs many folds in one set. The limit, reached at rho = 0.95, bounds their cost.
_FOLDS_TO_SELECT_ON, _MOST_FOLDS = 2 * REPEATS, 20
# The folds are the same for every seed, so a learner that fails on an odd one gets other folds. If
# it fails on a fifth of all training sets, one of this many draws of six serves 99 times in 100.
_MOST_DRAWS = 16
# Each runner-up is fitted in every bag, so there are few.
_MOST_RUNNERS_UP = 2
# A score is an R squared or an accuracy, and its standard error is below 1 / sqrt(rows).
# A candidate within this many of those from the best is a runner-up.
_CLOSE_IN_STANDARD_ERRORS = 3.0
# A level with more rows than this is all but sure to be in every training set by chance.
_FEW_ROWS = 40
# scikit-learn's default.
_TREES_FOR_A_STEADY_SCORE = 100


class Selection(NamedTuple):
    #: The host's nuisance model, or its list of two, with every choice made.
    stages: Any
    #: The nuisances, fitted models and scores of ordinary cross-fitting on one set of folds. They
    #: serve diagnostics such as ``models_y`` and ``score``, and never the estimate.
    nuisances: tuple[Any, ...]
    models: Any
    scores: Any
    #: Each chosen learner, fitted. Some show their methods only then.
    fitted: dict[Output, Any]
    #: The training rows of one fold, as positions in the user's data.
    some_rows: Indices
    #: For each learner's name, the other candidates that score nearly as well.
    runners_up: dict[Output, list[Any]]


class _LazyList(Sequence[Any]):
    """A list that is made at its first use. It is copied and pickled as a plain one."""

    def __init__(self, make: Callable[[], list[Any]]) -> None:
        self._make = make

    @cached_property
    def _items(self) -> list[Any]:
        with isolated():
            return self._make()

    def __getitem__(self, index: Any) -> Any:
        return self._items[index]

    def __len__(self) -> int:
        return len(self._items)

    def __reduce__(self) -> Any:
        return list, (self._items,)


def learners_of(est: Any) -> dict[str, Any]:
    """The arguments that name a first-stage learner, or a choice among them."""
    return {k: v for k, v in vars(est).items() if k.startswith("model_") and k != "model_final"}


def has_a_choice(stages: Any) -> bool:
    """Whether some learner is to be chosen from a list or by cross-validation."""
    return any(isinstance(leaf, ListSelector | SklearnCVSelector) for _, leaf in leaves(stages))


class _QuicklyScored(SklearnCVSelector):
    """Scores a forest on its fast path, which takes half off a default ``LinearDML``.

    Other random trees move the score by about 0.1 / sqrt(rows). That can only swap two candidates
    that are both bagged, or drop one that is too far behind to get any weight.
    """

    def train(self, is_selecting: bool, folds: Folds, X: Any, y: Any, **others: Any) -> Any:
        self.__class__, forest = SklearnCVSelector, self.searcher.estimator  # type: ignore[assignment]

        def score(model: Any, train: Indices, test: Indices) -> float:
            return float(model.fit(X[train], y[train]).score(X[test], y[test]))

        is_plain = all(value is None for name, value in others.items() if name != "groups")
        if is_plain and n_members(forest) >= _TREES_FOR_A_STEADY_SCORE:
            learner = tried(forest, lambda model: score(model, *folds[0]))
            if not learner.why_own:
                scores = [score(learner.as_seeded(learner.n_members, True), *f) for f in folds]
                set_choice(self, clone(forest), float(np.mean(scores)))
                return self
        return self.train(is_selecting, folds, X, y, **others)


def select(
    inside: Inside,
    inputs: Inputs,
    settings: CrossBag,
    once: bool = False,
    scores_quickly: bool = True,
) -> Selection:
    """Choose on repeated folds, or on one set if ``once``. The caller isolates the generators."""
    learners, covariates, rho = learners_of(inside.est), inputs.covariates, share_in_bag(settings)
    quick = thins_forests(settings)
    everyone, units = np.arange(len(covariates)), inputs.sampler(rho).unit_of_row
    for name, learner in learners.items():
        check_levels(name, learner, covariates, everyone, units, None)
    order = inputs.order_by_content()
    ordered = inputs.take(order)
    failure: tuple[Exception, int] | None = None
    for draw in range(_MOST_DRAWS if settings.top_up else 1):
        repeats = list(_repeated_folds(ordered, rho, [*learners.values()], draw))
        repeats = repeats[:1] if once else repeats
        try:
            stages, nuisances, models, scores, fitted = _cross_fit(
                inside, ordered, repeats, quick, quick and scores_quickly
            )
            break
        except Exception as error:
            failure = failure or (error, len(repeats[0][0][0]))
    else:
        assert failure is not None
        _explain_failure(inside, ordered, quick, *failure)
    runners_up = {k: _runners_up(v, len(order)) for k, v in leaves(stages)}
    restored = tuple(values[np.argsort(order)] for values in nuisances)
    return Selection(
        stages, restored, models, scores, fitted, np.sort(order[repeats[0][0][0]]), runners_up
    )


def _explain_failure(
    inside: Inside, inputs: Inputs, quick: bool, error: Exception, n_train: int
) -> NoReturn:
    """Try all the rows, to tell a learner that needs more of them from one that always fails."""
    everyone = np.arange(len(inputs.Y))
    try:
        _cross_fit(inside, inputs, [[(everyone, everyone)] * 2], quick)
    except Exception:
        raise error from None
    raise LearnerError(
        f"A learner fits on all {len(everyone):,} rows, but failed on a bag's share of them, "
        f"{n_train:,}: {type(error).__name__}: {error}\nRaise rho so that a bag holds more, or "
        "merge rare levels."
    ) from error


def _repeated_folds(
    inputs: Inputs, rho: float, learners: list[Any], draw: int = 0
) -> Iterator[Folds]:
    """Folds that train on a share ``rho`` at least, with each rare level spread over them."""
    sampler, rng = inputs.sampler(rho), np.random.default_rng(draw)
    everyone, unit = np.arange(sampler.n_rows), sampler.unit_of_row
    n_folds = min(max(2, math.ceil(1 / (1 - rho) - 1e-9)), _MOST_FOLDS, sampler.n_units)
    rare = in_covariates(inputs.covariates, everyone, None, reads_levels(learners), _FEW_ROWS)
    labels = sampler.cell.copy()
    found = (*(item.rows for item in rare), *sampler.levels)
    sets = sorted((rows for rows in found if 1 < len(rows) <= _FEW_ROWS), key=len, reverse=True)
    for position, rows in enumerate(sets, 1):
        labels[rows] = -position
    for _ in range(max(1, _FOLDS_TO_SELECT_ON // n_folds)):
        fold = deal(rng, everyone, sampler.unit, labels, n_folds)
        # Where sets overlap, one can still lie wholly in a test fold. Move one of its units out.
        for rows in sets * 2:
            if np.ptp(unit[rows]) and not np.ptp(fold[rows]):
                fold[unit == unit[rng.choice(rows)]] = (fold[rows[0]] + 1) % n_folds
        yield [(everyone[fold != k], everyone[fold == k]) for k in np.unique(fold)]


def _cross_fit(
    inside: Inside, inputs: Inputs, repeats: list[Folds], quick: bool, scores_quickly: bool = False
) -> tuple[Any, ...]:
    """Cross-fit as the host does, but choose on all sets of folds and fit on the first.

    Returns the first five fields of a ``Selection``. The user's own forests would cost a whole
    ordinary fit, and are seldom looked at. So with ``quick``, the fast path gives the scores, and
    those forests are grown only when they are asked for.
    """
    stages = copy.deepcopy(inside.new_stages())
    Seeds(stages).set(0, rebuild=True)
    folds, keywords = repeats[0], inputs.keywords()
    if (preliminary := preliminary_estimator(stages)) is not None:
        _freeze_learners(preliminary, inputs, folds)

    def on_folds(stage: Any, args: tuple[Any, ...]) -> list[Any]:
        return list(zip(*(fit_fold(stage, *fold, args, keywords) for fold in folds), strict=True))

    nuisances: tuple[Any, ...] = ()
    scores: Any = ()
    fitted: dict[Output, Any] = {}
    models = []
    for stage in as_list(stages):
        args = (*nuisances, inputs.Y, inputs.T)
        for search in plain_searches(stage) if scores_quickly else ():
            search.__class__ = _QuicklyScored  # until it is trained
        stage.train(True, [fold for each in repeats for fold in each], *args, **keywords)
        swaps = _quick_forests(stage, folds, args, keywords) if quick else {}
        values, trained, scored = on_folds(copy.deepcopy(stage, dict(swaps)), args)
        for parts in zip(*values, strict=True):
            nuisances += (np.full((len(inputs.Y), *parts[0].shape[1:]), np.nan),)
            for (_, test), part in zip(folds, parts, strict=True):
                nuisances[-1][test] = part
        later = _LazyList(partial(lambda *given: list(on_folds(*given)[1]), stage, args))
        models.append(later if swaps else list(trained))
        fitted |= {name: leaf.best_model for name, leaf in leaves(trained[0])}
        has_scores = scores is not None and scored[0] is not None
        scores = (*scores, *map(list, zip(*scored, strict=True))) if has_scores else None
    return stages, nuisances, models if isinstance(stages, list) else models[0], scores, fitted


def _quick_forests(
    stage: Any, folds: Folds, args: tuple[Any, ...], keywords: dict[str, Any]
) -> dict[int, Any]:
    """Fast-path copies of the forests and super learners, by the ids of the originals."""
    best = (leaf.best_model for _, leaf in leaves(stage))
    # With a warm start, a forest goes on from the trees that selection grew, and a copy would not.
    chosen = (model for model in best if not getattr(last_step(model), "warm_start", False))
    learners = {
        id(model): Learner(model)
        for model in chosen
        if n_members(model) or isinstance(last_step(model), Stacking)
    }
    for learner in learners.values():
        learner.take_fast_paths(with_ensembles=True)

    def copies(quick: bool) -> dict[int, Any]:
        on_fast_paths = ((key, each) for key, each in learners.items() if not each.why_own)
        return {key: each.as_seeded(each.n_members, quick) for key, each in on_fast_paths}

    def predict(index: int, quick: bool) -> list[Any]:
        with isolated(index):
            trial = copy.deepcopy(stage, copies(quick))
            return list(fit_fold(trial, *folds[index], args, keywords)[0])

    try_fast_paths([Task(learners.values(), predict)])
    return copies(quick=True)


def _runners_up(leaf: Any, n_rows: int) -> list[Any]:
    """The other candidates of a selector that score nearly as well as its best, in order.

    They are those with best - score < 3 * max(1, |best|) / sqrt(n_rows).
    """

    def candidates(selector: Any) -> Iterator[Any]:
        if isinstance(selector, ListSelector):
            for each in selector.models:
                yield from candidates(each)
        else:
            yield selector

    if not isinstance(leaf, ListSelector):
        return []
    best, kind = leaf.best_score, hasattr(leaf.best_model, "predict_proba")
    close = [
        each
        for each in candidates(leaf)
        if each.best_model is not leaf.best_model
        and hasattr(each.best_model, "predict_proba") == kind
        and best - each.best_score
        < _CLOSE_IN_STANDARD_ERRORS * max(1, abs(best)) / math.sqrt(n_rows)
    ]
    return [each.best_model for each in sorted(close, key=lambda c: -c.best_score)][
        :_MOST_RUNNERS_UP
    ]


def _freeze_learners(preliminary: Any, inputs: Inputs, folds: Folds) -> None:
    """Make the choices of DRIV's preliminary estimator now, or it would repeat them in each bag."""
    trial = copy.deepcopy(preliminary)
    trial.cv = [(np.setdiff1d(train, test), test) for train, test in folds]
    T, Z = preliminary_treatment_and_instrument(preliminary, inputs)
    if len(trial.cv[0][0]):
        trial.fit(inputs.Y, T, **(inputs.keywords() | {"Z": Z}), inference=None)
        for name, leaf in leaves(Inside(trial).trained_stages):
            if hasattr(preliminary, str(name)):
                setattr(preliminary, str(name), clone(leaf.best_model, safe=False))


def preliminary_treatment_and_instrument(preliminary: Any, inputs: Inputs) -> tuple[Any, Any]:
    """DRIV hands both on as vectors, with a binary one as 0 and 1."""
    if inputs.T.size != len(inputs.T) or inputs.Z.size != len(inputs.Z):
        raise ValueError(
            "DRIV needs a treatment and an instrument that are each binary or one continuous "
            f"column. Encoded, they have shapes {inputs.T.shape} and {inputs.Z.shape}."
        )
    T, Z = inputs.T.ravel(), inputs.Z.ravel()
    return (
        T.astype(int) if preliminary.discrete_treatment else T,
        Z.astype(int) if preliminary.discrete_instrument else Z,
    )
