"""Where in a user's learner a stand-in may stand: wherever only its predictions are read.

The list is of what is allowed. Any other wrapper, a subclass, or a wrapper with a parameter that is
not listed here keeps the learners inside it as they are.
"""

from collections.abc import Iterator
from typing import Any

from sklearn.pipeline import Pipeline

_SEARCH = "cv error_score n_jobs pre_dispatch refit return_train_score scoring verbose"
_HALVING = f"{_SEARCH} aggressive_elimination factor max_resources min_resources resource"
_STACK = "estimators final_estimator"

#: For each wrapper, the parameters whose learners it only fits and asks, and its other parameters.
_WRAPPERS = {
    "sklearn.Pipeline": ("", "steps memory transform_input verbose"),
    "sklearn.GridSearchCV": ("estimator", f"{_SEARCH} param_grid"),
    "sklearn.RandomizedSearchCV": (
        "estimator",
        f"{_SEARCH} param_distributions n_iter random_state",
    ),
    "sklearn.HalvingGridSearchCV": ("estimator", f"{_HALVING} param_grid random_state"),
    "sklearn.HalvingRandomSearchCV": (
        "estimator",
        f"{_HALVING} param_distributions n_candidates random_state",
    ),
    "sklearn.StackingRegressor": (_STACK, "cv n_jobs passthrough verbose"),
    "sklearn.StackingClassifier": (_STACK, "cv n_jobs passthrough stack_method verbose"),
    "sklearn.VotingRegressor": ("estimators", "n_jobs verbose weights"),
    "sklearn.VotingClassifier": ("estimators", "flatten_transform n_jobs verbose voting weights"),
    "sklearn.CalibratedClassifierCV": ("estimator", "cv ensemble method n_jobs"),
    "sklearn.TransformedTargetRegressor": (
        "regressor",
        "check_inverse func inverse_func transformer",
    ),
    "sklearn.MultiOutputRegressor": ("estimator", "n_jobs"),
    "sklearn.OneVsRestClassifier": ("estimator", "n_jobs verbose"),
    "econml.GridSearchCVList": ("estimator_list", f"{_SEARCH} param_grid_list"),
    "crossbag.SuperLearnerRegressor": ("estimators", "cv"),
    "crossbag.SuperLearnerClassifier": ("estimators", "cv"),
}


def last_step(learner: Any) -> Any:
    while type(learner) is Pipeline and learner.steps:
        learner = learner.steps[-1][1]
    return learner


def in_places(item: Any) -> Iterator[Any]:
    """``item``, and each learner or wrapper inside it of which only the predictions are used."""
    if isinstance(item, list | tuple):
        for each in item:
            yield from in_places(each)
    elif hasattr(item, "fit") and not isinstance(item, type):
        yield item
        places = _places(item)
        # A stack's named learners are those of its list.
        inside = [each for name, each in places.items() if name not in _named(item)]
        for grid in grids_of(item) if places else ():
            inside += [grid[key] for key in grid if _is_place([item.estimator], key, grid)]
        yield from in_places(inside)


def grids_of(item: Any) -> list[dict[str, Any]]:
    """The grids of a search, as far as they are well formed."""
    given = vars(item).get("param_grid", vars(item).get("param_distributions"))
    grids = given if isinstance(given, list | tuple) else [given]
    return [grid for grid in grids if type(grid) is dict and all(type(k) is str for k in grid)]


def is_wrapper(item: Any) -> bool:
    return _name(item) in _WRAPPERS


def _name(item: Any) -> str:
    return f"{type(item).__module__.partition('.')[0]}.{type(item).__name__}"


def _named(item: Any) -> dict[str, Any]:
    pairs = getattr(item, "estimators", None)
    listed = pairs if isinstance(pairs, list | tuple) else ()
    return {p[0]: p[1] for p in listed if _is_named(p)}


def _is_named(pair: Any) -> bool:
    return isinstance(pair, list | tuple) and len(pair) == 2 and isinstance(pair[0], str)


def _places(item: Any) -> dict[str, Any]:
    """What ``item`` only fits and asks, by the names under which ``set_params`` reaches it."""
    if not is_wrapper(item):
        return {}
    holds, others = (names.split() for names in _WRAPPERS[_name(item)])
    settings = item.get_params(deep=False)
    listed = (grid[k] for grid in grids_of(item) for k in grid if k.endswith("scoring"))
    if settings.keys() - {*holds, *others} or not _only_predicts(
        [settings.get("scoring"), *listed]
    ):
        return {}
    if type(item) is Pipeline:
        steps = item.steps if isinstance(item.steps, list | tuple) else ()
        return dict(filter(_is_named, steps[-1:]))
    return _named(item) | {name: settings[name] for name in holds}


def _only_predicts(scoring: Any) -> bool:
    """A scorer of the user's own gets the fitted learner, and may read any of its attributes."""
    if isinstance(scoring, dict | list | tuple | set):
        return all(map(_only_predicts, scoring.values() if isinstance(scoring, dict) else scoring))
    return isinstance(scoring, str | None) or _name(scoring) == "sklearn._Scorer"


def _is_place(models: list[Any], key: str, grid: dict[str, Any], prefix: str = "") -> bool:
    """Whether a grid's ``key`` names a place in all ``models``, whatever else the grid sets."""
    name, _, rest = key.partition("__")
    places = [_places(model) for model in models]
    if not all(name in each for each in places):
        return False
    listed = grid.get(prefix + name, ())
    if not rest or not isinstance(listed, list | tuple):
        return not rest
    return _is_place([*(each[name] for each in places), *listed], rest, grid, f"{prefix}{name}__")
