"""Fresh, reseeded copies of a user's learner, which itself is never touched."""

import copy
import inspect
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import clone
from sklearn.model_selection import TimeSeriesSplit
from sklearn.pipeline import Pipeline

from crossbag.fast.forests._quick import QuickForest, with_quick_forest
from crossbag.fast.forests._recognition import find_forest
from crossbag.learners._global_state import isolated
from crossbag.learners._seeds import Seeds, parts_of
from crossbag.learners._threads import use_one_thread


class Learner:
    """A source of unfitted copies of one learner."""

    def __init__(self, learner: Any) -> None:
        # A constructor may draw, which must neither move nor depend on the user's generator.
        with isolated():
            self.template = clone(learner, safe=False)
            self.seeds = Seeds(clone(learner, safe=False))
        #: The splitter for which the order of the rows is data, if the learner has one.
        self.ordered_by = splitter_in_time(self.template)
        forest = find_forest(self.template)
        #: The size of the user's forest; 0 if the forest path does not apply.
        self.n_trees = 0 if forest is None else int(forest.n_estimators)
        self._variants = {(0, False, True): self.seeds}

    def fresh(
        self, seed: int, n_trees: int = 0, one_thread: bool = False, by_kernel: bool = True
    ) -> Any:
        """A copy with every seed replaced; with ``n_trees``, its forest is a quick one.

        The caller seeds the global generators, and keeps other threads out.
        """
        key = (n_trees, one_thread, by_kernel)
        if key not in self._variants:
            with isolated():
                variant = clone(self.template, safe=False)
                if one_thread:
                    use_one_thread(variant)
                variant = with_quick_forest(variant, n_trees, by_kernel) if n_trees else variant
                self._variants[key] = Seeds(variant)
        seeds = self._variants[key]
        if isinstance(seeds.model, QuickForest):
            return type(seeds.model)(seeds.model.blueprint, n_trees, seed)
        seeds.set(seed)
        # A constructor may pass its seed on, or draw. Where none does, a copy is much quicker.
        if seeds.has_own_constructor:
            return clone(seeds.model, safe=False)
        return copy.deepcopy(seeds.model)


def splitter_in_time(learner: Any) -> str:
    """The name of an inner ``cv`` that reads time from the order of the rows, or "".

    A splitter from another library may do so, and is given the benefit of the doubt.
    """
    for _, settings in parts_of(learner):
        cv = settings.get("cv")
        if hasattr(cv, "split") and not isinstance(cv, str):
            has_seed = hasattr(cv, "random_state")
            is_known = type(cv).__module__.partition(".")[0] in ("sklearn", "econml")
            if isinstance(cv, TimeSeriesSplit) or not (is_known or has_seed):
                return type(cv).__name__
    return ""


def weight_argument(model: Any) -> str:
    """The name under which ``model.fit`` takes sample weights."""
    if (
        isinstance(model, Pipeline)
        and not get_config()["enable_metadata_routing"]
        and "sample_weight" not in inspect.signature(model.fit).parameters
    ):
        name, last = model.steps[-1]
        return f"{name}__{weight_argument(last)}"
    return "sample_weight"


def are_alike(first: Any, second: Any) -> bool:
    """Whether two learners or arrays surely behave alike. What cannot be compared is unlike."""
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, np.ndarray):
        holes = first.dtype.kind == "f"
        return first.dtype == second.dtype and np.array_equal(first, second, equal_nan=holes)
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(are_alike, first, second))
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(are_alike(first[k], second[k]) for k in first)
    if hasattr(first, "get_params") and not isinstance(first, type):
        # The attributes hold what set_output and metadata requests have changed, too.
        settings = ((item.get_params(deep=False), vars(item)) for item in (first, second))
        return are_alike(*settings)
    if isinstance(first, str | int | float | np.generic):
        return bool(first == second or (first != first and second != second))
    return False
