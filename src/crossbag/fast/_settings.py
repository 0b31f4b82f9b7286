"""A stand-in's parameters: whether scikit-learn takes them, and of which kinds they are.

A kind is a parameter with its value, such as ``Lasso.selection=cyclic``. A number counts only by
its type, unless it is 0, 1 or infinite, which may switch something on or off. A stand-in serves
only the kinds that have passed a comparison in this run.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import compress
from numbers import Integral, Number, Real
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

# A run sets these for itself, or they decide no prediction.
_OF_NO_KIND = {"n_estimators", "n_jobs", "verbose", "oob_score", "cv"}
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
    return [name for name in cls._get_param_names() if name != "random_state"]


@cache
def _getter(cls: type) -> Callable[[Any], tuple[Any, ...]]:
    return attrgetter(*_names(cls))


@cache
def _counts_by_value(cls: type) -> bool:
    """Of anything else, scikit-learn checks the type alone."""
    return issubclass(cls, str | Number | np.generic)


def read(model: Any) -> Reading:
    """The reading is remembered, since scikit-learn's validation takes as long as a small fit."""
    cls, seed = model.__class__, model.random_state
    values = _getter(cls)(model)
    types = tuple(map(type, values))
    is_seed = isinstance(seed, int | np.integer) and 0 <= seed < 2**32
    key = cls, types, is_seed or type(seed), *compress(values, map(_counts_by_value, types))
    if (reading := _readings.get(key)) is None:
        if len(_readings) >= _MOST_REMEMBERED:
            _readings.clear()
        names = set(_names(cls))
        kinds = (f"{cls.__name__}.{k}={_kind(getattr(model, k))}" for k in names - _OF_NO_KIND)
        unknown = min(names - cls.known, default="")
        reading = _readings[key] = Reading(_is_valid(model), unknown, frozenset(kinds))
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
        number: Any = int if isinstance(value, Integral) else float
        return str(number(value)) if value in (0, 1, math.inf) else number.__name__
    return type(value).__name__
