"""What the stand-ins of one learner may do, and what they report."""

import sys
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cache
from typing import Any, NamedTuple

from sklearn.exceptions import ConvergenceWarning, DataConversionWarning

from crossbag._warnings import cause_of

# Warnings about the settings, or about the form of the data, which every bag would give again.
_STANDING = (FutureWarning, DeprecationWarning, DataConversionWarning, UserWarning)
# In characters. A reason is quoted in the report, and should take about a line.
_LONGEST_REASON = 120


class TrialPhase(Enum):
    #: Each stand-in is compared with scikit-learn's learner as it is fitted.
    PARTS = auto()
    #: A composite learner is compared as a whole, with short ensembles.
    WHOLE = auto()
    #: The comparisons are over.
    IN_USE = auto()


class Heard(NamedTuple):
    """One of scikit-learn's warnings, with its place, by which the user's filters may know it."""

    message: str
    category: type[Warning]
    filename: str
    lineno: int
    module: str


@dataclass(eq=False)
class Permit:
    """The outcome of the comparisons for one learner. Every copy of its stand-ins carries it."""

    phase: TrialPhase = TrialPhase.PARTS
    #: Why no stand-in may run, once a comparison has failed.
    fault: str = ""
    #: The kinds of settings that have passed a comparison: see ``_settings``.
    passed: set[str] = field(default_factory=set)
    #: Why fits were left to scikit-learn during the comparisons.
    refusals: set[str] = field(default_factory=set)
    #: How often each set of parameters has been compared.
    compared: Counter[str] = field(default_factory=Counter)
    #: By class, scikit-learn's warnings: those of every fit, and those of one that stops short.
    standing: dict[type, list[Heard]] = field(default_factory=dict)
    unconverged: dict[type, list[Heard]] = field(default_factory=dict)

    def __deepcopy__(self, memo: Any) -> "Permit":
        return self

    def withdraw(self, reason: str) -> None:
        """Only the comparisons decide, so that a later bag never depends on the bags before it."""
        if self.phase is not TrialPhase.IN_USE:
            self.fault = self.fault or reason

    def note_warnings(self, cls: type, heard: list[Heard], stops_short: bool) -> str:
        """Keep the warnings of one of scikit-learn's fits. Names one that a stand-in would lose."""
        for item in heard:
            if item.category is ConvergenceWarning and stops_short:
                kept = self.unconverged.setdefault(cls, [])
            elif item.category in _STANDING:
                kept = self.standing.setdefault(cls, [])
            else:
                return f"scikit-learn gives a {item.category.__name__}"
            if all(cause_of(item.message) != cause_of(other.message) for other in kept):
                kept.append(item)
        return ""


@contextmanager
def listening() -> Iterator[list[Heard]]:
    """Hold back the block's warnings. They are in the list once the block has ended."""
    heard: list[Heard] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield heard
    heard += [
        Heard(str(w.message), w.category, w.filename, w.lineno, _module_in(w.filename))
        for w in caught
    ]


def repeat(heard: Iterable[Heard]) -> None:
    for item in heard:
        warnings.warn_explicit(*item)


@cache
def _module_in(filename: str) -> str:
    held = ((name, getattr(each, "__dict__", {})) for name, each in list(sys.modules.items()))
    return next((name for name, names in held if names.get("__file__") == filename), filename)


def describe(error: BaseException) -> str:
    """An error in one line, for the report."""
    first = next(iter(str(error).strip().splitlines()), "")
    return f"{type(error).__name__}: {first[:_LONGEST_REASON]}"


@dataclass
class Record:
    #: Each route that ran inside one fit, with its reason if that is scikit-learn's.
    routes: set[str] = field(default_factory=set)


_record: ContextVar[Record | None] = ContextVar("record", default=None)


@contextmanager
def recording(record: Record) -> Iterator[Record]:
    token = _record.set(record)
    try:
        yield record
    finally:
        _record.reset(token)


def note_route(route: str) -> None:
    if (record := _record.get()) is not None:
        record.routes.add(route)
