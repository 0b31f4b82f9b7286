"""Fresh, reseeded copies of a user's learner, which itself is never touched."""

import copy
import inspect
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import clone, is_classifier
from sklearn.model_selection import TimeSeriesSplit
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from crossbag import fast
from crossbag._types import Output
from crossbag.learners._bag import Bag
from crossbag.learners._global_state import isolated
from crossbag.learners._seeds import Seeds, parts_of
from crossbag.learners._threads import use_one_thread


class Learner:
    """A source of unfitted copies of one learner.

    ``parts`` names the attributes that hold its learners, if it is an estimator of a host's.
    ``gives_labels`` says that ``predict`` is asked even if it is a classifier.
    """

    def __init__(self, learner: Any, parts: Sequence[str] = (), gives_labels: bool = False) -> None:
        # A constructor may draw, which must neither move nor depend on the user's generator.
        with isolated():
            self.template = clone(learner, safe=False)
            self.seeds = Seeds(clone(learner, safe=False))
        self._parts = parts
        #: The splitter for which the order of the rows is data, if the learner has one.
        self.ordered_by = splitter_in_time(self.template)
        #: Whether its features are a kernel or distances, with a column for each row.
        self.is_pairwise = False
        with suppress(Exception):  # it has no tags
            self.is_pairwise = bool(get_tags(self.template).input_tags.pairwise)
        #: The number of members of which its predictions are the mean; 0 for any other learner.
        self.ensemble_size = fast.n_members(self.template)
        #: Whether the order of its training rows could matter.
        self.minds_order = not (self.ensemble_size and type(self.template) is not Pipeline)
        if self.ensemble_size and gives_labels and is_classifier(self.template):
            self.ensemble_size = 0  # a majority vote is no mean
        #: The same, if a bag may fit only a few of them; otherwise 0.
        self.n_members = 0
        #: Why the user's own learner is fitted; "" if it has stand-ins.
        self.why_own = "fast_paths=False"
        #: Why no fast path may serve, if that does not show in the learner itself.
        self.refusal = ""
        self.permit = fast.Permit(fast.TrialPhase.IN_USE)
        #: The copies that were made while the whole learner is being compared.
        self.handed_out: list[Any] = []
        self._with_ensembles = False
        self._variants = {(0, False, False): self.seeds}

    def take_fast_paths(self, with_ensembles: bool) -> None:
        """Find the places for stand-ins, which then have to pass ``try_fast_paths``."""
        found = [cls for _, cls in fast.stand_ins_in(self._inside(self.template))]
        if self.refusal:
            self.why_own = self.refusal
        elif any(with_ensembles or not cls.members for cls in found):
            self.why_own = fast.why_not_compiled()
        else:
            name = type(fast.last_step(self.template)).__name__
            self.why_own = "forest_path=False" if found else f"no fast path for this {name}"
        if not self.why_own:
            self.permit, self._with_ensembles, self._variants = fast.Permit(), with_ensembles, {}
            self.n_members = self.ensemble_size if with_ensembles else 0

    def go_on_to(self, phase: fast.TrialPhase) -> None:
        """End one phase of the trial. After a fault, only the user's own classes are fitted."""
        if self.why_own:
            return
        if not (self.permit.passed or self.n_members):  # a forest may still be thinned
            reasons = ", ".join(sorted(self.permit.refusals))
            self.permit.withdraw(reasons or "the first bags gave nothing to compare")
        if self.permit.fault:
            self.why_own, self.n_members = self.permit.fault, 0
        self.permit.phase = fast.TrialPhase.IN_USE if self.why_own else phase
        self._variants, self.handed_out = {}, []

    @property
    def is_composite(self) -> bool:
        """Whether its predictions are other than those of one stand-in."""
        return not fast.stand_in_for(fast.last_step(self.template))

    def members_in(self, bag: Bag, name: Output, feeds: bool = False) -> int:
        """How many members the fit ``name`` gets in ``bag``; 0 to leave the learner as it is."""
        count = bag.members.in_a_bag(str(name), self.n_members)
        # A fit that this one feeds would learn the noise of a few members.
        return self.n_members if count and feeds else count

    def _inside(self, model: Any) -> Any:
        return [getattr(model, name) for name in self._parts] if self._parts else model

    def fresh(
        self, seed: int, n_members: int = 0, one_thread: bool = False, quick: bool = False
    ) -> Any:
        """A copy with every seed replaced, and with its stand-ins if ``quick``.

        The caller seeds the global generators, and keeps other threads out.
        """
        seeds = self._variant(n_members, one_thread, quick)
        if isinstance(seeds.model, fast.StandIn) and len(seeds.slots) == 1:
            model: Any = copy.copy(seeds.model)  # its one seed is its own, and this is far quicker
            model.random_state = seed
            return model
        seeds.set(seed)
        return self._copy(seeds)

    def as_seeded(self, n_members: int = 0, quick: bool = False) -> Any:
        """As ``fresh``, but with the seeds that the learner was given."""
        return self._copy(self._built(n_members, False, quick and not self.why_own))

    def _copy(self, seeds: Seeds) -> Any:
        # A constructor may pass its seed on, or draw. Where none does, a copy is much quicker.
        given = seeds.model
        model = clone(given, safe=False) if seeds.has_own_constructor else copy.deepcopy(given)
        if self.permit.phase is fast.TrialPhase.WHOLE:
            self.handed_out.append(model)
        return model

    def _variant(self, n_members: int, one_thread: bool, quick: bool) -> Seeds:
        key = (n_members, one_thread, quick and not self.why_own)
        if key not in self._variants:
            self._variants[key] = self._built(*key)
        return self._variants[key]

    def _built(self, n_members: int, one_thread: bool, quick: bool) -> Seeds:
        with isolated():
            model, phase = clone(self.template, safe=False), self.permit.phase
            if one_thread:
                use_one_thread(model)
            if phase is fast.TrialPhase.WHOLE:
                fast.shorten_ensembles(self._inside(model))
            elif phase is fast.TrialPhase.PARTS and self.n_members:
                fast.set_members_to_compare(model)
            elif n_members:
                fast.set_members(model, n_members)
            if quick:
                fast.put_stand_ins(self._inside(model), self.permit, self._with_ensembles)
            return Seeds(model)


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
