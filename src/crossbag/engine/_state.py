"""Everything a run has gathered so far, which is what a checkpoint holds."""

import sys
from dataclasses import dataclass, field
from typing import Any

from crossbag.engine._job import BagResult
from crossbag.engine._pool import Pool
from crossbag.engine._seed_error import Noise

_MAX_DISTINCT_WARNINGS = 50


@dataclass
class State:
    pool: Pool
    seed: int
    trees: int | None
    #: The bag count of the next check.
    goal: int
    #: Each forest's trees per bag, once a pilot has settled them. No count is below ``trees``.
    plan: dict[str, int] | None = None
    #: The checks that were followed by more bags.
    checks: list[Noise] = field(default_factory=list)
    one_class_bags: int = 0
    #: For each kind of warning: the learner, the category, the first message and a count of bags.
    warnings: dict[str, list[Any]] = field(default_factory=dict)
    #: False while an update is half done, when an interrupted run must not be saved.
    whole: bool = True

    def add(self, result: BagResult) -> None:
        self.whole = False
        self.pool.add(result.out_of_bag, result.cells)
        self.one_class_bags += result.saw_one_class
        for item in result.warnings:
            if item.kind in self.warnings or len(self.warnings) < _MAX_DISTINCT_WARNINGS:
                self.warnings.setdefault(item.kind, [*item, 0])[-1] += 1
        self.whole = True

    def aim_at(self, goal: int, check: Noise) -> None:
        self.whole = False
        self.goal = goal
        self.checks.append(check)
        self.whole = True

    def follow(self, plan: dict[str, int]) -> None:
        assert self.trees
        self.whole = False
        self.plan, self.trees = plan, min([self.trees, *plan.values()])
        self.whole = True

    def learner_warnings(self) -> list[tuple[str, type[Warning]]]:
        found = []
        for learner, path, message, count in self.warnings.values():
            module, _, name = path.partition(":")
            category = getattr(sys.modules.get(module), name, None)
            if not (isinstance(category, type) and issubclass(category, Warning)):
                category = UserWarning
            where = f"[learner {learner!r}, in {count} of {self.pool.n_bags} bags]"
            found.append((f"{message} {where}", category))
        return found
