"""One bag: its rows, the source of its seeds, and what its fits have to tell."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from crossbag._checks import MAX_SEED
from crossbag._types import Indices, Mask
from crossbag.fast.forests._tree_counts import WHOLE_FORESTS, TreeCounts


class LearnerError(RuntimeError):
    """A learner failed on a bag."""


@dataclass
class Bag:
    index: int
    in_bag: Mask
    #: The rows to predict: all others, except those that share a cluster with the bag.
    out_of_bag: Mask
    rng: np.random.Generator
    #: Each row's unit, if rows are drawn in groups.
    unit: Indices | None = None
    trees: TreeCounts = WHOLE_FORESTS
    one_thread: bool = False
    #: The fits that this bag leaves out.
    skipped: set[str] = field(default_factory=set)
    #: Fit as the release did that wrote version-1 checkpoints, to compare with one of them.
    as_version_1: bool = False
    #: How often each guard acted, by the keys in ``Tally``.
    tally: Counter[str] = field(default_factory=Counter)
    #: If not None, the fitted learners are stored here by name.
    models: dict[str, Any] | None = None
    #: Results that several steps need.
    shared: dict[Any, Any] = field(default_factory=dict)
    #: The learner at work, to attribute warnings to.
    working: str = ""

    def seed(self) -> int:
        return int(self.rng.random() * MAX_SEED)

    def shuffled(self, positions: Indices, rows: Indices | None = None) -> Indices:
        """``positions`` (among ``rows``, if given) in random order, with each unit's together.

        The order of the data is a seed like any other to a learner with unshuffled inner folds.
        """
        positions = self.rng.permutation(positions)
        if self.unit is None:
            return positions
        unit = self.unit[positions if rows is None else rows[positions]]
        return positions[np.argsort(self.rng.random(self.unit.max() + 1)[unit], kind="stable")]

    @contextmanager
    def blaming(self, name: str, learner: Any, context: Callable[[], str] = str) -> Iterator[None]:
        self.working = name
        try:
            yield
        except (LearnerError, MemoryError):
            raise
        except Exception as error:
            raise LearnerError(
                f"Learner {name!r} ({type(learner).__name__}) failed on bag {self.index}: "
                f"{type(error).__name__}: {error}\n{context()}".rstrip()
            ) from error


class Tally:
    """The keys under which bags count what happened in them. Checkpoints store these."""

    ONE_CLASS = "one class"
    FILLED = "filled"
    #: Followed by the way in which a forest's trees were grown.
    ROUTE = "route: "
    #: These two are followed by the name of a fit.
    HELD_BAGS, HELD_VALUES = "held bags: ", "held values: "
