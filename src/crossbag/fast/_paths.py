"""The table of fast paths, and where in a user's learner their stand-ins may go."""

from collections.abc import Iterator
from typing import Any

from sklearn.pipeline import Pipeline

from crossbag.fast import boosting, forests, penalised
from crossbag.fast._stand_in import StandIn

#: Each path gives the stand-in for a class, or None. A subclass may do anything, and has none.
PATHS = (forests, boosting, penalised)

#: The learners that only fit and ask the learners in these parameters, and never look inside them.
_CONTAINERS = {
    "sklearn.GridSearchCV": ("estimator", "param_grid"),
    "sklearn.RandomizedSearchCV": ("estimator", "param_distributions"),
    "sklearn.HalvingGridSearchCV": ("estimator", "param_grid"),
    "sklearn.HalvingRandomSearchCV": ("estimator", "param_distributions"),
    "sklearn.StackingRegressor": ("estimators", "final_estimator"),
    "sklearn.StackingClassifier": ("estimators", "final_estimator"),
    "sklearn.VotingRegressor": ("estimators",),
    "sklearn.VotingClassifier": ("estimators",),
    "sklearn.CalibratedClassifierCV": ("estimator",),
    "sklearn.TransformedTargetRegressor": ("regressor",),
    "sklearn.MultiOutputRegressor": ("estimator",),
    "sklearn.OneVsRestClassifier": ("estimator",),
    "econml.GridSearchCVList": ("estimator_list",),
    "crossbag.SuperLearnerRegressor": ("estimators",),
    "crossbag.SuperLearnerClassifier": ("estimators",),
}


def stand_in_for(learner: Any) -> Any:
    """The class of the stand-in for ``learner``, or None."""
    if isinstance(learner, StandIn):
        return type(learner)
    return next(filter(None, (path.stand_in_for(type(learner)) for path in PATHS)), None)


def last_step(learner: Any) -> Any:
    while type(learner) is Pipeline and learner.steps:
        learner = learner.steps[-1][1]
    return learner


def predicting_parts(item: Any) -> Iterator[Any]:
    """The learners inside ``item`` of which nothing but their predictions is used."""
    item = last_step(item)
    kind = f"{type(item).__module__.partition('.')[0]}.{type(item).__name__}"
    if isinstance(item, dict):
        yield from predicting_parts(list(item.values()))
    elif isinstance(item, list | tuple):
        for each in item:
            yield from predicting_parts(each)
    elif kind in _CONTAINERS and not _scores_with_own_code(getattr(item, "scoring", None)):
        yield from predicting_parts([getattr(item, name) for name in _CONTAINERS[kind]])
    elif hasattr(item, "fit") and not isinstance(item, type):
        yield item


def _scores_with_own_code(scoring: Any) -> bool:
    """A scorer of the user's own gets the fitted learner, and may read any of its attributes."""
    scorers = scoring.values() if isinstance(scoring, dict) else [scoring]
    return any(
        callable(each) and not type(each).__module__.startswith("sklearn") for each in scorers
    )


def put_stand_ins(learner: Any, with_ensembles: bool = True) -> bool:
    """Change a private copy in place, and say whether it got any stand-in."""
    found = [(part, stand_in_for(part)) for part in predicting_parts(learner)]
    found = [(part, cls) for part, cls in found if cls and (with_ensembles or not cls.members)]
    for part, cls in found:
        part.__class__ = cls
    return bool(found)


def n_members(learner: Any) -> int:
    """The size of ``learner``, if it predicts by a mean of independent members; otherwise 0."""
    ensemble = last_step(learner)
    cls = stand_in_for(ensemble)
    count = getattr(ensemble, cls.members) if cls and cls.members else 0
    # An invalid count is left for the learner itself to refuse.
    return max(int(count), 0) if hasattr(count, "__index__") else 0


def set_members(learner: Any, count: int) -> None:
    """Change a private copy of a mean of members in place."""
    ensemble = last_step(learner)
    vars(ensemble).update(stand_in_for(ensemble).with_members(ensemble, count))


def work_per_member(learner: Any, n_train: float, n_test: float, n_features: int) -> float:
    """In values looked at. Infinite where that is unknown, as after a Pipeline's steps."""
    if last_step(learner) is not learner or not n_members(learner):
        return float("inf")
    return float(stand_in_for(learner).work_per_member(learner, n_train, n_test, n_features))
