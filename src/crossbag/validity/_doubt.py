"""A reason to doubt an interval, and how the warning words it."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from crossbag.fast import last_step
from crossbag.learners._steps import Fit

_NAMED = 3


class Doubt(NamedTuple):
    #: What to do, and what was seen. Each is one or more whole sentences.
    remedy: str
    finding: str

    def __str__(self) -> str:
        return f"{self.remedy} {self.finding}"


def in_one_warning(doubts: Sequence[Doubt]) -> str:
    """It starts with the first doubt's remedy."""
    return "\nAlso: ".join(map(str, doubts))


def learner_of(fit: Fit) -> str:
    return type(last_step(fit.learner.template)).__name__


def listed(items: Iterable[str]) -> str:
    """The first few, in a sentence."""
    shown = list(items)
    if len(shown) > _NAMED + 1:
        shown[_NAMED:] = [f"{len(shown) - _NAMED} others"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))
