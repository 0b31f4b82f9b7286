"""NumPy's and Python's global generators, which learners without a seed draw from."""

import random
import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import numpy as np
from joblib.parallel import get_active_backend

# The global generators and the warning filters belong to the process, so its threads take turns.
_process_state = threading.RLock()
_thread = threading.local()
_locks: dict[Any, Any] = {}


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


@contextmanager
def isolated(seed: int = 0, quiet: bool = True) -> Iterator[None]:
    """Seed the global generators and, if ``quiet``, silence warnings; put both back afterwards."""
    with _process_state, global_state_restored(), ExitStack() as stack:
        if quiet:
            stack.enter_context(warnings.catch_warnings())
            warnings.simplefilter("ignore")
        seed_global_state(seed)
        was_isolated, _thread.isolated = is_isolated(), True
        try:
            yield
        finally:
            _thread.isolated = was_isolated


def is_isolated() -> bool:
    return getattr(_thread, "isolated", False)
