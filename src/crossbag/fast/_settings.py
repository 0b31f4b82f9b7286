"""A stand-in's parameters: whether scikit-learn takes them, and of which kinds they are.

A kind is a parameter with its value, such as ``Lasso.selection=cyclic``. A number counts only by
its type, unless it is 0, 1 or infinite, which may switch something on or off. A stand-in serves
only the kinds that have passed a comparison in this run.
"""

import math
from functools import cache
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

_PLAIN = (str, bool, int, float, type(None), np.generic)
# A run sets these for itself, or they decide no prediction. An ensemble's size is in the first set.
_OF_NO_KIND = {"random_state", "n_estimators", "n_jobs", "verbose", "oob_score", "cv"}
# A random search never repeats its parameters.
_MOST_REMEMBERED = 1000


class Reading(NamedTuple):
    is_valid: bool
    #: A parameter that the stand-in does not know, as from a later scikit-learn; otherwise "".
    unknown: str
    kinds: frozenset[str]


_readings: dict[tuple[Any, ...], Reading] = {}


@cache
def _names(cls: Any) -> list[str]:
    return list(cls._get_param_names())


def read(model: Any) -> Reading:
    """The reading is remembered, since scikit-learn's validation takes as long as a small fit."""
    key: list[Any] = [cls := model.__class__]
    for name in _names(cls):
        value = getattr(model, name)
        key.append(type(value))
        if name == "random_state" and isinstance(value, int | np.integer):
            key.append(0 <= value < 2**32)
        elif isinstance(value, _PLAIN):  # of anything else, scikit-learn checks the type alone
            key.append(value)
    if (reading := _readings.get(tuple(key))) is None:
        if len(_readings) >= _MOST_REMEMBERED:
            _readings.clear()
        names = set(_names(cls))
        kinds = (f"{cls.__name__}.{k}={_kind(getattr(model, k))}" for k in names - _OF_NO_KIND)
        reading = Reading(_is_valid(model), min(names - cls.known, default=""), frozenset(kinds))
        _readings[tuple(key)] = reading
    return reading


def _is_valid(model: Any) -> bool:
    try:
        model._validate_params()
    except (TypeError, ValueError):
        return False
    return True


def _kind(value: Any) -> str:
    if isinstance(value, str | bool | np.bool_ | None):
        return str(value)
    if isinstance(value, Real):
        number = int if isinstance(value, Integral) else float
        return str(number(value)) if value in (0, 1, math.inf) else number.__name__
    return type(value).__name__
