"""Everything a run has gathered so far, which is what a checkpoint holds."""

import sys
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from crossbag._types import Floats, Output
from crossbag._warnings import Notice, cause_of
from crossbag.bags._job import BagResult
from crossbag.bags._pool import Pool
from crossbag.learners._members import MemberCounts
from crossbag.stability._seed_error import Noise

#: A learner whose warnings differ in every bag must not fill the memory or the screen.
_MAX_DISTINCT_WARNINGS = 50


@dataclass
class RunRecord:
    pool: Pool
    seed: int
    members: MemberCounts
    #: The bag count of the next check.
    goal: int
    #: The measurements of each check of the stopping rule that was followed by more bags.
    checks: list[Noise] = field(default_factory=list)
    #: Counts of unusual events, such as bags with one class.
    tally: Counter[str] = field(default_factory=Counter)
    #: By each nuisance's label, what has fitted it: a fast path, or the user's own learner.
    routes: dict[str, set[str]] = field(default_factory=dict)
    #: For each kind of warning: the learner, the category, the first message and a count of bags.
    warnings: dict[str, list[Any]] = field(default_factory=dict)
    #: The pooled predictions at the last check. A resumed run evaluates its statistic on them, to
    #: see whether that has changed.
    last_checked: Floats | None = None
    #: Why bags from an earlier release would average to other predictions than new ones, if they
    #: would. The run then cannot be reported as converged.
    corrections: list[str] = field(default_factory=list)
    #: What the user should hear about this resumption. Not saved.
    notices: list[str] = field(default_factory=list)
    ran_out_of_time: bool = False
    #: False while an update is half done, when an interrupted run must not be saved.
    whole: bool = True

    def add(self, result: BagResult) -> None:
        self.whole = False
        self.pool.add(result.out_of_bag, result.flat)
        self.tally.update(result.tally)
        self.note_routes(result.routes)
        for item in result.warnings:
            if item.kind in self.warnings or len(self.warnings) < _MAX_DISTINCT_WARNINGS:
                self.warnings.setdefault(item.kind, [*item, 0])[-1] += 1
        self.whole = True

    def note_routes(self, routes: Mapping[Any, Iterable[str]]) -> None:
        for name, taken in routes.items():
            self.routes.setdefault(str(name), set()).update(taken)

    def aim_at(self, goal: int, check: Noise, retired: Iterable[Output]) -> None:
        """Record a check, stop fitting the ``retired`` candidates, and set the next goal."""
        self.whole = False
        self.pool.retire(retired)
        self.goal = goal
        self.checks.append(check)
        self.last_checked = self.pool.mean()
        self.whole = True

    def follow(self, members: MemberCounts, goal: int) -> None:
        """Adopt new numbers of trees per bag, and the goal that goes with them."""
        self.whole = False
        self.members, self.goal = members, goal
        self.whole = True

    def learner_warnings(self) -> list[Notice]:
        """One warning for each cause, however many learners met it."""
        causes: dict[tuple[str, str], list[list[Any]]] = {}
        for item in self.warnings.values():
            causes.setdefault((item[1], cause_of(item[2])), []).append(item)
        found = []
        for (path, _), items in causes.items():
            module, _, name = path.partition(":")
            category = getattr(sys.modules.get(module), name, None)
            if not (isinstance(category, type) and issubclass(category, Warning)):
                category = UserWarning
            learners = list(dict.fromkeys(repr(item[0]) for item in items))
            who = ", ".join(learners[:3]) + (" and others" if len(learners) > 3 else "")
            count = max(item[3] for item in items)
            source = f"learner {who}, in {count} of {self.pool.n_bags} bags"
            found.append(Notice(items[0][2], category, source))
        return found
