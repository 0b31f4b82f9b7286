"""The work for a range of bags, in the form in which it travels to workers and back."""

import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn import config_context

from crossbag._types import Floats, Mask
from crossbag.engine._bags import BagSampler
from crossbag.engine._pool import Layout
from crossbag.learners._seeds import global_state_restored, seed_global_state
from crossbag.learners._steps import Bag, Step

# The global generators and the warning filters belong to the process, so its threads take turns.
_process_state = threading.RLock()
_thread = threading.local()


class Caught(NamedTuple):
    """A learner's warning, as plain text."""

    learner: str
    category: str
    message: str

    @property
    def kind(self) -> str:
        """Messages that differ only in their numbers are one warning."""
        return (
            f"{self.learner}|{self.category}|{re.sub(r'[-+.e]*[0-9][-+.e0-9]*', '', self.message)}"
        )


class BagResult(NamedTuple):
    out_of_bag: Mask
    cells: Floats
    saw_one_class: bool
    warnings: list[Caught]


@contextmanager
def isolated(seed: int = 0, quiet: bool = True) -> Iterator[None]:
    """Seed the global generators and, if ``quiet``, silence warnings; put both back afterwards."""
    with _process_state, global_state_restored(), ExitStack() as stack:
        if quiet:
            stack.enter_context(warnings.catch_warnings())
            warnings.simplefilter("ignore")
        seed_global_state(seed)
        was_isolated, _thread.isolated = is_isolated(), True
        try:
            yield
        finally:
            _thread.isolated = was_isolated


def is_isolated() -> bool:
    return getattr(_thread, "isolated", False)


@dataclass(frozen=True)
class Job:
    steps: Sequence[Step]
    sampler: BagSampler
    layout: Layout
    seed: int
    trees: int | None

    def run(
        self, indices: range, plan: dict[str, int] | None, one_thread: bool = False
    ) -> list[BagResult]:
        results = []
        with isolated():
            warnings.simplefilter("always")
            for index in indices:
                bag = self.sampler.draw(self.seed, index)
                bag.trees, bag.plan, bag.one_thread = self.trees, plan, one_thread
                # Every bag has the same parameters, so checking them on the first is enough.
                with config_context(skip_parameter_validation=index > 0):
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
        seed_global_state(bag.seed())
        cells = np.zeros(self.layout.n_cells)
        columns = self.layout.unpack(cells)
        everyone = np.flatnonzero(bag.in_bag), np.flatnonzero(bag.out_of_bag)
        for step in self.steps:
            train, test = everyone
            if step.rows is not None:
                train = np.flatnonzero(bag.in_bag[step.rows])
                test = np.flatnonzero(bag.out_of_bag[step.rows])
            for name, values in step.run(bag, train, test).items():
                columns[name][test] = values
        return BagResult(bag.out_of_bag, cells, bag.saw_one_class, list(caught.values()))
