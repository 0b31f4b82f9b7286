"""Checks of scalar arguments, with errors that name the value."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from crossbag._types import RandomStateLike

MAX_SEED = 2**31 - 1


def _number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    return float(value)


def check_positive(name: str, value: Any) -> float:
    if not 0 < _number(name, value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}.")
    return float(value)


def check_fraction(name: str, value: Any) -> float:
    if not 0 < _number(name, value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value}.")
    return float(value)


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    return int(value)


def check_progress(value: Any) -> None:
    if not isinstance(value, bool) and value != "auto":
        raise ValueError(f"progress must be 'auto', True or False, got {value!r}.")


def check_random_state(value: Any) -> RandomStateLike:
    if value is None or isinstance(value, np.random.Generator | np.random.RandomState):
        return value
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(
            f"random_state must be an int, a Generator, a RandomState or None, got {value!r}."
        )
    return check_count("random_state", value, minimum=0)


def draw_seed(random_state: RandomStateLike) -> int:
    """Return an int as it is; otherwise draw one, from NumPy's global state for None."""
    random_state = check_random_state(random_state)
    if isinstance(random_state, int):
        return random_state
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(MAX_SEED))
    return int((random_state or np.random).randint(MAX_SEED))
