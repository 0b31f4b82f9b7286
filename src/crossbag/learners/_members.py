"""How many members an ensemble fits in one bag.

A forest is a mean of independent trees, so a few trees in each of many bags have the same limit as
all of its trees in each. The counts change how soon the pool settles, and not where.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class MemberCounts:
    #: No ensemble fits fewer. 0 or None leaves every learner as it is.
    fewest: int | None
    #: By the name of a fit, once a pilot has settled them.
    plan: Mapping[str, int] | None = None
    #: The bags that the plan rests on, while it is open to revision; otherwise 0.
    pilot: int = 0

    def to_fields(self) -> dict[str, Any]:
        """As a checkpoint holds them."""
        return {"trees": self.fewest, "plan": self.plan, "pilot": self.pilot}

    @classmethod
    def from_fields(cls, saved: Mapping[str, Any]) -> "MemberCounts":
        return cls(saved["trees"], saved["plan"], saved["pilot"])

    def in_a_bag(self, name: str, size: int) -> int:
        """For an ensemble of ``size`` members; 0 to leave the learner as it is."""
        if not self.fewest or not size:
            return 0
        return min((self.plan or {}).get(name, self.fewest), size)


WHOLE = MemberCounts(None)
