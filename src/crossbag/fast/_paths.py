"""The table of fast paths, and the changes that a run makes to its own copies of a learner."""

from typing import Any

from crossbag.fast import boosting, forests, penalised
from crossbag.fast._permit import Permit
from crossbag.fast._places import grids_of, in_places, is_wrapper, last_step
from crossbag.fast._stand_in import StandIn
from crossbag.fast.kernel._sizes import is_count

#: Each path gives the stand-in for a class, or None. A subclass may do anything, and has none.
PATHS = (forests, boosting, penalised)
# What a composite reads from an ensemble does not depend on its size, and more trees cost time.
_SHORT = 2


def stand_in_for(learner: Any) -> Any:
    """The class of the stand-in for ``learner``, or None."""
    if isinstance(learner, StandIn):
        return type(learner)
    return next(filter(None, (path.stand_in_for(type(learner)) for path in PATHS)), None)


def stand_ins_in(learner: Any) -> list[tuple[Any, Any]]:
    """Each part of ``learner`` for which a stand-in may stand, with that one's class."""
    return [(part, cls) for part in in_places(learner) if (cls := stand_in_for(part))]


def put_stand_ins(learner: Any, permit: Permit, with_ensembles: bool = True) -> None:
    """Change a private copy in place."""
    for part, cls in stand_ins_in(learner):
        if with_ensembles or not cls.members:
            part.__class__, part.permit = cls, permit


def shorten_ensembles(learner: Any) -> None:
    """Leave a few trees in each ensemble of a private copy, whatever size its grids ask for."""

    def short(size: Any) -> Any:
        return min(size, _SHORT) if is_count(size) else size

    for part, cls in stand_ins_in(learner):
        if cls.grows_trees:
            part.n_estimators = short(part.n_estimators)
    searches = filter(is_wrapper, in_places(learner))
    for grid in [grid for search in searches for grid in grids_of(search)]:
        for key in [key for key in grid if key.endswith("n_estimators")]:
            grid[key] = [_SHORT] if hasattr(grid[key], "rvs") else [*map(short, grid[key])]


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


def set_members_to_compare(learner: Any) -> None:
    """As ``set_members``, but all else stays as the user set it, for scikit-learn to judge."""
    ensemble = last_step(learner)
    cls = stand_in_for(ensemble)
    setattr(ensemble, cls.members, cls.members_to_compare(ensemble))


def work_per_member(learner: Any, n_train: float, n_test: float, n_features: int) -> float:
    """In values looked at. Infinite where that is unknown, as after a Pipeline's steps."""
    if last_step(learner) is not learner or not n_members(learner):
        return float("inf")
    return float(stand_in_for(learner).work_per_member(learner, n_train, n_test, n_features))
