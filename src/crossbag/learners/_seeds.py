"""Find and replace every seed and thread count in a learner, however nested."""

import random
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from numbers import Integral
from typing import Any

import numpy as np
from joblib.parallel import get_active_backend

from crossbag._checks import MAX_SEED

Slots = list[tuple[Any, list[str]]]

THREAD_NAMES = ("n_jobs", "nthread", "num_threads", "thread_count")
_MODEL_METHODS = ("fit", "train", "transform", "split")
# These use every core unless told otherwise, so an unset count must be set too.
_THREAD_NAME_OF = {"lightgbm": "n_jobs", "xgboost": "n_jobs", "catboost": "thread_count"}
_locks: dict[Any, Any] = {}


def is_seed(name: Any, value: Any) -> bool:
    if not isinstance(name, str) or not (
        name == "seed" or name.endswith(("_seed", "random_state"))
    ):
        return False
    values = value if isinstance(value, list | tuple) else [value]
    kinds = (Integral, np.random.RandomState, np.random.Generator, type(None))
    return all(isinstance(each, kinds) and not isinstance(each, bool) for each in values)


def parameters(model: Any) -> dict[Any, Any] | None:
    """The settings of an estimator, a splitter or a parameter grid; None for anything else."""
    if isinstance(model, dict):
        return model
    if isinstance(model, type):
        return None
    if hasattr(model, "get_params"):
        return dict(model.get_params(deep=False))
    if hasattr(model, "__dict__") and any(hasattr(model, name) for name in _MODEL_METHODS):
        return vars(model)
    return None


def is_frozen(model: Any) -> bool:
    """Whether this is a model that scikit-learn never refits, and never copies."""
    return type(model).__name__ == "FrozenEstimator"


def _owners(model: Any, seen: dict[int, Any]) -> Iterator[tuple[Any, dict[Any, Any]]]:
    if id(model) in seen or is_frozen(model):
        return
    seen[id(model)] = model
    if isinstance(model, list | tuple):
        for item in model:
            yield from _owners(item, seen)
    elif (settings := parameters(model)) is not None:
        yield model, settings
        for value in list(settings.values()):
            yield from _owners(value, seen)


def _libraries(model: Any) -> set[str]:
    return {base.__module__.partition(".")[0] for base in type(model).__mro__}


def seed_slots(model: Any) -> Slots:
    """Each object inside ``model`` that takes a seed, with the names it takes it under."""
    slots = []
    for owner, settings in _owners(model, {}):
        names = [name for name, value in settings.items() if is_seed(name, value)]
        if not names and "catboost" in _libraries(owner):
            # CatBoost lists only the parameters that were set, and its default seed is fixed.
            names = ["random_seed"]
        if names:
            slots.append((owner, names))
    return slots


def _assign(owner: Any, names: list[str], value: int) -> None:
    if isinstance(owner, dict):
        for name in names:
            owner[name] = [value] if isinstance(owner[name], list | tuple) else value
    elif hasattr(owner, "set_params"):
        owner.set_params(**dict.fromkeys(names, value))
    else:
        for name in names:
            setattr(owner, name, value)


def reseed(slots: Slots, seed: int) -> None:
    """Give each slot its own seed, derived from ``seed``, in place."""
    for position, (owner, names) in enumerate(slots):
        if position:
            seed = int(np.random.SeedSequence(seed).generate_state(1)[0]) % MAX_SEED
        _assign(owner, names, seed)


def use_one_thread(model: Any) -> None:
    """Set every thread count in ``model`` to 1, in place."""
    for owner, settings in list(_owners(model, {})):
        names = [name for name in THREAD_NAMES if settings.get(name) is not None]
        names = names or [_THREAD_NAME_OF[lib] for lib in _libraries(owner) & {*_THREAD_NAME_OF}]
        if names:
            _assign(owner, names, 1)


def seeding_lock() -> AbstractContextManager[Any]:
    """Makes the threads of one joblib call take turns with the global generators.

    Each depth of nesting has its own lock, so that a task may wait for tasks of its own.
    """
    return _locks.setdefault(get_active_backend()[0].nesting_level, threading.RLock())


def seed_global_state(seed: int) -> None:
    """Make learners reproducible that take no seed and draw from a global generator."""
    np.random.seed(seed)
    random.seed(seed)


@contextmanager
def global_state_restored() -> Iterator[None]:
    numpy_state, python_state = np.random.get_state(), random.getstate()
    try:
        yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)
