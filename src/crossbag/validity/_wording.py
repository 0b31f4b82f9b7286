"""How the warnings name learners."""

from collections.abc import Iterable

from crossbag.fast import last_step
from crossbag.learners._steps import Fit

_NAMED = 3


def learner_of(fit: Fit) -> str:
    return type(last_step(fit.learner.template)).__name__


def listed(items: Iterable[str]) -> str:
    """The first few, in a sentence."""
    shown = list(items)
    if len(shown) > _NAMED + 1:
        shown[_NAMED:] = [f"{len(shown) - _NAMED} others"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))
