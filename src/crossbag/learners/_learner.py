"""Fresh, reseeded copies of a user's learner, which itself is never touched."""

import copy
from typing import Any

from sklearn.base import clone
from sklearn.pipeline import Pipeline

from crossbag.learners._forest import QuickForest, find_forest, with_quick_forest
from crossbag.learners._seeds import Slots, reseed, seed_slots, use_one_thread


class Learner:
    """A source of unfitted copies of one learner."""

    def __init__(self, learner: Any) -> None:
        self.template = clone(learner, safe=False)
        forest = find_forest(self.template)
        #: The size of the user's forest; 0 if the forest path does not apply.
        self.n_trees = 0 if forest is None else int(forest.n_estimators)
        self._variants: dict[tuple[int, bool], tuple[Any, Slots]] = {}

    def fresh(self, seed: int, n_trees: int = 0, one_thread: bool = False) -> Any:
        """A copy with every seed replaced; with ``n_trees``, its forest is a quick one."""
        key = (n_trees, one_thread)
        if key not in self._variants:
            variant = clone(self.template, safe=False)
            if one_thread:
                use_one_thread(variant)
            if n_trees:
                variant = with_quick_forest(variant, n_trees)
            self._variants[key] = variant, seed_slots(variant)
        variant, slots = self._variants[key]
        if isinstance(variant, QuickForest):
            return type(variant)(variant.blueprint, n_trees, seed)
        # Copied together, the slots point into the copy. This is several times quicker than clone.
        model, slots = copy.deepcopy((variant, slots))
        reseed(slots, seed)
        return model


def weight_argument(model: Any) -> str:
    """The name under which ``model.fit`` takes sample weights."""
    if isinstance(model, Pipeline):
        name, last = model.steps[-1]
        return f"{name}__{weight_argument(last)}"
    return "sample_weight"
