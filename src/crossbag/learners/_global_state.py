"""The global generators of NumPy, Python, PyTorch and Keras, which seedless learners draw from.

No framework is imported here. Its generators are handled once the user's code has imported it.
"""

import functools
import random
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np
from joblib.parallel import get_active_backend

from crossbag.learners._interrupts import noticing_interrupts

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# The global generators and the warning filters belong to the process, so its threads take turns.
process_state = threading.RLock()
_thread = threading.local()
_locks: dict[Any, Any] = {}


class _Generator(NamedTuple):
    get_state: Callable[[], Any]
    set_state: Callable[[Any], Any]
    seed: Callable[[int], Any]
    #: Makes it as unpredictable as it is after a plain import.
    unseed: Callable[[], Any]


def _in_torch(torch: Any) -> list[_Generator]:
    """The CPU's generator, and those of the GPUs once they are in use."""
    found = [torch.default_generator, *torch.cuda.default_generators]
    return [_Generator(g.get_state, g.set_state, g.manual_seed, g.seed) for g in found]


def _in_keras(state: Any) -> list[_Generator]:
    """The generator of ``keras.random``. Without one, Keras seeds a new one from ``random``."""
    get = functools.partial(state.get_global_attribute, "global_seed_generator")
    put = functools.partial(state.set_global_attribute, "global_seed_generator")
    return [_Generator(get, put, lambda seed: put(None), lambda: put(None))]


#: For each framework: the module that holds its generators, and how to find them there.
_FRAMEWORKS = {"torch": _in_torch, "keras.src.backend.common.global_state": _in_keras}


def _framework_generators() -> dict[tuple[str, int], _Generator]:
    found: dict[tuple[str, int], _Generator] = {}
    for name, generators_in in _FRAMEWORKS.items():
        if (module := sys.modules.get(name)) is not None:
            try:
                found |= {(name, i): each for i, each in enumerate(generators_in(module))}
            except AttributeError:  # its import has not finished
                continue
    return found


def seeding_lock() -> AbstractContextManager[Any]:
    """Makes the threads of one joblib call take turns with the global generators.

    Each depth of nesting has its own lock, so that a task may wait for tasks of its own.
    """
    return _locks.setdefault(get_active_backend()[0].nesting_level, threading.RLock())


def seed_global_state(seed: int) -> None:
    """Make learners reproducible that take no seed and draw from a global generator."""
    np.random.seed(seed)
    random.seed(seed)
    for generator in _framework_generators().values():
        generator.seed(int(seed))


def repeated_after_imports(work: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function that seeds the global generators and then fits a learner.

    A framework that the learner is the first to import has missed that seed, so the function is
    then called again. That happens once in a process, and so once in each worker.
    """

    @functools.wraps(work)
    def repeated(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        while True:
            seeded = _framework_generators().keys()
            try:
                result = work(*args, **kwargs)
            except Exception:
                if _framework_generators().keys() <= seeded:
                    raise
            else:
                if _framework_generators().keys() <= seeded:
                    return result

    return repeated


@contextmanager
def global_state_restored() -> Iterator[None]:
    numpy_state, python_state = np.random.get_state(), random.getstate()
    states = {key: generator.get_state() for key, generator in _framework_generators().items()}
    try:
        yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)
        for key, generator in _framework_generators().items():
            if key in states:
                generator.set_state(states[key])
            else:
                generator.unseed()


@contextmanager
def isolated(seed: int = 0, silent: bool = True) -> Iterator[None]:
    """Seed the global generators and, if ``silent``, ignore warnings; put both back afterwards.

    A Ctrl-C that a learner catches in the meantime is raised again.
    """
    with process_state, noticing_interrupts(), global_state_restored(), ExitStack() as stack:
        if silent:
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
