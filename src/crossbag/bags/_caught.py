"""The learners' warnings, which each bag collects so that the run can give each cause once."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from crossbag._warnings import cause_of
from crossbag.learners._bag import Bag
from crossbag.learners._global_state import isolated

#: An entry of ``warnings.filters``, with its category by name so that a worker need not import it.
Filter = tuple[str, Any, str, Any, int]

# What scikit-learn's networks say when they catch Ctrl-C. A search would go on to its next fit.
_INTERRUPTED = "Training interrupted by user."


class Caught(NamedTuple):
    """A learner's warning, as plain text."""

    learner: str
    category: str
    message: str

    @property
    def kind(self) -> str:
        return f"{self.learner}|{self.category}|{cause_of(self.message)}"


def _name_of(category: type) -> str:
    return f"{category.__module__}:{category.__qualname__}"


def _can_be_raised_again(category: type) -> bool:
    """Whether its name finds it, and a message is enough to make one."""
    try:
        return "." not in category.__qualname__ and bool(str(category("message")))
    except Exception:
        return False


def users_filters() -> list[Filter]:
    with isolated(silent=False):  # another thread's run may have put its own in their place
        return [
            (action, text, _name_of(category), module, line)
            for action, text, given, module, line in warnings.filters
            for category in (given if isinstance(given, tuple) else [given])
        ]


def follow(filters: Sequence[Filter]) -> None:
    """Ignore what ``filters`` ignore, and let all else through. The caller restores the filters.

    A filter for a module can only act here, since the run gives its warnings at the user's line.
    Python's default is such a filter: it hides deprecations unless they point at the script.
    """
    warnings.resetwarnings()
    for action, text, name, module, line in filters:
        home, _, label = name.partition(":")
        if category := getattr(sys.modules.get(home), label, None):
            entry = "ignore" if action == "ignore" else "always", text, category, module, line
            warnings.filters.append(entry)  # type: ignore[attr-defined]
    warnings.simplefilter("always", append=True)


def collect(bag: Bag) -> dict[str, Caught]:
    """From now on, put each kind of warning in the result. The caller restores ``showwarning``."""
    caught: dict[str, Caught] = {}

    def record(message: Any, category: type, *_: Any, **__: Any) -> None:
        if str(message) == _INTERRUPTED:
            raise KeyboardInterrupt from None
        nearest = next(filter(_can_be_raised_again, category.__mro__))
        item = Caught(str(bag.working), _name_of(nearest), str(message))
        caught.setdefault(item.kind, item)

    warnings.showwarning = record
    return caught
