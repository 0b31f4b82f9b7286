"""The global generators of NumPy, Python and PyTorch, which learners without a seed draw from.

PyTorch is never imported here. Its generators are handled once the user's code has imported it.
"""

import functools
import importlib.util
import random
import sys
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
#: The seed that the global generators were last given, until their state is restored.
_current_seed: int | None = None


def seeding_lock() -> AbstractContextManager[Any]:
    """Makes the threads of one joblib call take turns with the global generators.

    Each depth of nesting has its own lock, so that a task may wait for tasks of its own.
    """
    return _locks.setdefault(get_active_backend()[0].nesting_level, threading.RLock())


def _torch_generators() -> list[Any]:
    """The CPU's generator and those of the GPUs in use; none if torch has not been imported."""
    torch = sys.modules.get("torch")
    if torch is None or not hasattr(torch, "default_generator"):
        return []
    return [torch.default_generator, *getattr(getattr(torch, "cuda", 0), "default_generators", ())]


class _SeedOnImport:
    """An import hook that seeds torch if a learner first imports it in the middle of a bag.

    Otherwise the first bag in each process, workers included, would draw unseeded weights.
    """

    def __init__(self, loader: Any = None) -> None:
        self._loader = loader

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "torch" or _current_seed is None:
            return None
        for finder in sys.meta_path:
            is_other = finder is not self and hasattr(finder, "find_spec")
            if is_other and (spec := finder.find_spec(name, path, target)) is not None:
                spec.loader = spec.loader and _SeedOnImport(spec.loader)  # type: ignore[assignment]
                return spec
        return None

    def create_module(self, spec: Any) -> Any:
        return self._loader.create_module(spec)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        # On leaving, torch gets the current seed, and what the import itself drew is undone.
        with global_state_restored():
            self._loader.exec_module(module)


@functools.cache
def _watch_for_torch() -> None:
    """The hook stays in place, since removing it could upset an import in another thread."""
    if "torch" not in sys.modules and importlib.util.find_spec("torch") is not None:
        sys.meta_path.insert(0, _SeedOnImport())


def seed_global_state(seed: int) -> None:
    """Make learners reproducible that take no seed and draw from a global generator."""
    global _current_seed
    _watch_for_torch()
    _current_seed = int(seed)
    np.random.seed(seed)
    random.seed(seed)
    for generator in _torch_generators():
        generator.manual_seed(_current_seed)


@contextmanager
def global_state_restored() -> Iterator[None]:
    global _current_seed
    numpy_state, python_state, seed = np.random.get_state(), random.getstate(), _current_seed
    torch_states = [generator.get_state() for generator in _torch_generators()]
    try:
        yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)
        _current_seed = seed
        for position, generator in enumerate(_torch_generators()):
            if position < len(torch_states):
                generator.set_state(torch_states[position])
            elif seed is not None:  # it is new, so nothing has drawn from it under that seed
                generator.manual_seed(seed)
            else:
                generator.seed()  # from the system's entropy, as after a plain import


@contextmanager
def isolated(seed: int = 0, silent: bool = True) -> Iterator[None]:
    """Seed the global generators and, if ``silent``, ignore warnings; put both back afterwards."""
    with _process_state, global_state_restored(), ExitStack() as stack:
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
