"""The work for a range of bags, in the form in which it travels to workers and back."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from sklearn import config_context, get_config

from crossbag._types import Floats, Mask
from crossbag._warnings import cause_of
from crossbag.bags._pool import Layout
from crossbag.bags._sampler import BagSampler
from crossbag.bags._thinning import Thinning
from crossbag.fast.forests._tree_counts import TreeCounts
from crossbag.learners._bag import Bag
from crossbag.learners._global_state import isolated, seed_global_state
from crossbag.learners._steps import Step


class Caught(NamedTuple):
    """A learner's warning, as plain text."""

    learner: str
    category: str
    message: str

    @property
    def kind(self) -> str:
        return f"{self.learner}|{self.category}|{cause_of(self.message)}"


class BagResult(NamedTuple):
    out_of_bag: Mask
    cells: Floats
    tally: Counter[str]
    warnings: list[Caught]


@dataclass(frozen=True)
class Job:
    steps: Sequence[Step]
    sampler: BagSampler
    layout: Layout
    seed: int
    #: scikit-learn keeps its configuration by thread, so workers have to be told.
    config: dict[str, Any] = field(default_factory=get_config)

    def run(
        self, indices: range, trees: TreeCounts, thinning: Thinning, one_thread: bool = False
    ) -> list[BagResult]:
        results = []
        with isolated():
            warnings.simplefilter("always")
            for index in indices:
                bag = self.sampler.draw(self.seed, index)
                bag.trees, bag.one_thread, bag.skipped = trees, one_thread, thinning.skipped(index)
                # Every bag has the same parameters, so checking them on the first is enough.
                checked = {"skip_parameter_validation": True} if index else {}
                with config_context(**(self.config | checked)):
                    results.append(self._fit(bag))
        return results

    def fitted_models(self, n_bags: int) -> list[dict[str, Any]]:
        """The user's own learners, at their full size, fitted on the first few bags."""
        kept = []
        with isolated():
            for index in range(n_bags):
                bag = self.sampler.draw(self.seed, index)
                bag.models = {}
                self._fit(bag)
                kept.append(bag.models)
        return kept

    def _fit(self, bag: Bag) -> BagResult:
        caught: dict[str, Caught] = {}

        def record(message: Any, category: type, *_: Any, **__: Any) -> None:
            item = Caught(bag.working, f"{category.__module__}:{category.__name__}", str(message))
            caught.setdefault(item.kind, item)

        warnings.showwarning = record
        cells = self.predictions(bag, self.steps)
        return BagResult(bag.out_of_bag, cells, bag.tally, list(caught.values()))

    def predictions(self, bag: Bag, steps: Sequence[Step]) -> Floats:
        """The cells that ``steps`` give on this bag. The caller isolates the global generators."""
        seed_global_state(bag.seed())
        cells = np.zeros(self.layout.n_cells)
        columns = self.layout.unpack(cells)
        everyone = np.flatnonzero(bag.in_bag), np.flatnonzero(bag.out_of_bag)
        for step in (step for step in steps if not bag.skipped & step.shapes.keys()):
            train, test = everyone
            if step.rows is not None:
                train = np.flatnonzero(bag.in_bag[step.rows])
                test = np.flatnonzero(bag.out_of_bag[step.rows])
            if step.minds_order and not bag.as_version_1:
                train = bag.shuffled(train, step.rows)
            for name, values in step.run(bag, train, test).items():
                columns[name][test] = values
        return cells
