"""Fresh, reseeded copies of a user's learner, which itself is never touched."""

import copy
import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import clone
from sklearn.model_selection import TimeSeriesSplit
from sklearn.pipeline import Pipeline

from crossbag import fast
from crossbag.learners._global_state import isolated
from crossbag.learners._seeds import Seeds, parts_of
from crossbag.learners._threads import use_one_thread


class Learner:
    """A source of unfitted copies of one learner.

    ``parts`` names the attributes that hold its learners, if it is an estimator of a host's.
    """

    def __init__(self, learner: Any, parts: Sequence[str] = ()) -> None:
        # A constructor may draw, which must neither move nor depend on the user's generator.
        with isolated():
            self.template = clone(learner, safe=False)
            self.seeds = Seeds(clone(learner, safe=False))
        self._parts = parts
        #: The splitter for which the order of the rows is data, if the learner has one.
        self.ordered_by = splitter_in_time(self.template)
        #: The size of an ensemble that may be fitted a few members at a time; otherwise 0.
        self.n_members = 0
        #: Why the user's own learner is fitted; "" if it has stand-ins.
        self.why_own = "fast_paths=False"
        self._with_ensembles = False
        self._variants = {(0, False, False): self.seeds}

    def take_fast_paths(self, with_ensembles: bool) -> None:
        self._with_ensembles = with_ensembles
        self.n_members = fast.n_members(self.template) if with_ensembles else 0
        found = [fast.stand_in_for(p) for p in fast.predicting_parts(self._inside(self.template))]
        if any(cls and (with_ensembles or not cls.members) for cls in found):
            self.why_own = ""
        else:
            name = type(fast.last_step(self.template)).__name__
            self.why_own = "forest_path=False" if any(found) else f"no fast path for this {name}"

    def leave_fast_paths(self, reason: str) -> None:
        self.why_own, self.n_members = reason, 0

    def _inside(self, model: Any) -> Any:
        return [getattr(model, name) for name in self._parts] if self._parts else model

    def fresh(
        self, seed: int, n_members: int = 0, one_thread: bool = False, quick: bool = False
    ) -> Any:
        """A copy with every seed replaced, and with its stand-ins if ``quick``.

        The caller seeds the global generators, and keeps other threads out.
        """
        key = (n_members, one_thread, quick and not self.why_own)
        if key not in self._variants:
            self._variants[key] = self._variant(*key)
        seeds = self._variants[key]
        if isinstance(seeds.model, fast.StandIn) and len(seeds.slots) == 1:
            model: Any = copy.copy(seeds.model)  # its one seed is its own, and this is far quicker
            model.random_state = seed
            return model
        seeds.set(seed)
        # A constructor may pass its seed on, or draw. Where none does, a copy is much quicker.
        if seeds.has_own_constructor:
            return clone(seeds.model, safe=False)
        return copy.deepcopy(seeds.model)

    def _variant(self, n_members: int, one_thread: bool, quick: bool) -> Seeds:
        with isolated():
            model = clone(self.template, safe=False)
            if one_thread:
                use_one_thread(model)
            if n_members:
                fast.set_members(model, n_members)
            if quick:
                fast.put_stand_ins(self._inside(model), self._with_ensembles)
            return Seeds(model)


def quick_ensemble(learner: Any, n_members: int = 0) -> Any:
    """A copy of a mean of members with its stand-in, for work that no estimate rests on."""
    model = clone(learner)
    fast.set_members(model, n_members or fast.n_members(model))
    fast.put_stand_ins(model)
    return model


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
