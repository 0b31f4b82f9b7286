"""One bag: its rows, the source of its seeds, and what its fits have to tell."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from crossbag._checks import MAX_SEED
from crossbag._types import Indices, Mask, Output
from crossbag.fast import Record
from crossbag.learners._interrupts import stop_if_interrupted
from crossbag.learners._members import WHOLE, MemberCounts

# The keys under which bags count what happened in them. Checkpoints store these. The last is
# followed by a learner's label, and counts the bags that were given random rows for its sake.
ONE_CLASS, ROWS_ADDED, RANDOM_ROWS, FAILED = "one class", "rows added", "random rows", "failed: "


class LearnerError(RuntimeError):
    """A learner failed on a bag."""


class RareSet(NamedTuple):
    """A few rows that a learner may be unable to do without."""

    rows: Indices
    #: What the rows have in common, as in "the 7 rows with ...".
    label: str
    #: What defines the set. Only a set of the kind "outcome" tells anything of the outcomes.
    kind: Literal["outcome", "training rows", "covariate"]
    #: A learner that fails with this many of the rows does not fail for want of them.
    enough: int


@dataclass
class Bag:
    index: int
    in_bag: Mask
    #: The rows to predict: all others, except those that share a cluster with the bag.
    out_of_bag: Mask
    rng: np.random.Generator
    #: Each row's unit, if rows are drawn in groups.
    unit: Indices | None = None
    members: MemberCounts = WHOLE
    #: Whether stand-ins take the learners' places, and what they report, by the name of each fit.
    quick: bool = False
    records: dict[Output, Record] = field(default_factory=lambda: defaultdict(Record))
    one_thread: bool = False
    #: Whether libraries may print the logs that the user has not asked for.
    shows_logs: bool = False
    #: The candidates that this bag does not fit.
    retired: Collection[Output] = ()
    #: What happened in this bag, by the keys above.
    tally: Counter[str] = field(default_factory=Counter)
    #: The fitted learners by name, if they are to be kept.
    keeps_models: bool = False
    models: dict[Output, Any] = field(default_factory=dict)
    #: Results that several steps need.
    shared: dict[Any, Any] = field(default_factory=dict)
    #: The learner at work, to attribute warnings to.
    working: Output = Output("")  # noqa: RUF009
    #: If it was given random rows: the learner that needed them, and its error.
    failure: tuple[Output, str] | None = None

    def seed(self) -> int:
        return int(self.rng.random() * MAX_SEED)

    def rows_of(self, rows: Indices | None) -> tuple[Indices, Indices]:
        """The positions in the bag and out of it, among ``rows`` if they are given."""
        among = slice(None) if rows is None else rows
        return self.in_bag[among].nonzero()[0], self.out_of_bag[among].nonzero()[0]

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
    def blaming(self, name: Output, learner: Any) -> Iterator[None]:
        """Meanwhile errors and warnings are put down to the learner ``name``."""
        self.working = name
        try:
            yield
        except (LearnerError, MemoryError):
            raise
        except Exception as error:
            raise LearnerError(
                f"Learner {name!r} ({type(learner).__name__}) failed on bag {self.index}: "
                f"{type(error).__name__}: {error}"
            ) from error
        finally:
            stop_if_interrupted()


def borrowed(rows: Indices, within: Indices, sets: Sequence[RareSet], count: int) -> Indices:
    """``rows``, a part of the rows ``within``, with ``count`` of each set if ``within`` has them.

    It gets one row of each set in any case, except of the sets that the outcome defines.
    """
    place = np.full(1 + max(within.max(), *(item.rows.max() for item in sets)), np.inf)
    place[within] = np.arange(len(within))
    place[rows] = -1
    for item in sets:
        best = item.rows[np.argsort(place[item.rows])[: max(count, item.kind != "outcome")]]
        if len(added := best[(place[best] >= 0) & (place[best] < np.inf)]):
            rows, place[added] = np.concatenate([rows, added]), -1
    return rows
