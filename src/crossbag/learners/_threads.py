"""The threads that a learner asks for, and holding it to one where the bags use the cores."""

import inspect
import math
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from numbers import Integral
from typing import Any

from threadpoolctl import ThreadpoolController

from crossbag.learners._seeds import parts_of

THREAD_NAMES = ("n_jobs", "nthread", "nthreads", "num_thread", "num_threads", "thread_count")
# These use every core unless told otherwise, so an unset count must be set too.
_THREAD_NAME_OF = {"lightgbm": "n_jobs", "xgboost": "n_jobs", "catboost": "thread_count"}
# These do too, and only OpenMP can tell them otherwise.
_OPENMP_MODULE = "sklearn.ensemble._hist_gradient_boosting"
_DEVICE_NAMES = ("device", "device_type", "task_type", "tree_method")
_TIME_BUDGET_NAMES = ("time_budget", "time_limit", "max_runtime_secs")


@lru_cache(maxsize=1)
def _found_pools(n_modules: int) -> ThreadpoolController:
    """Finding the thread pools is slow, and only an import can add one."""
    return ThreadpoolController()


def thread_pools() -> ThreadpoolController:
    """Those of BLAS and OpenMP."""
    return _found_pools(len(sys.modules))


def _counts(model: Any) -> Iterator[tuple[Any, str, int | None]]:
    """Each part with a thread count, that parameter's name, and its value or None for all cores."""
    for part, settings in parts_of(model):
        if hasattr(part, "set_params"):
            libraries = {base.__module__.partition(".")[0] for base in type(part).__mro__}
            defaults = [_THREAD_NAME_OF[name] for name in libraries & _THREAD_NAME_OF.keys()]
            for name in [n for n in THREAD_NAMES if settings.get(n) is not None] or defaults:
                count = settings.get(name)
                if not count and defaults:
                    yield part, name, None
                elif count and isinstance(count, Integral):  # any other is the learner's to refuse
                    yield part, name, int(count)


def use_one_thread(model: Any) -> None:
    """Set the thread counts of a private copy, at any depth, to 1 in place."""
    for part, name, _ in list(_counts(model)):
        part.set_params(**{name: 1})


def threads_asked(model: Any) -> set[int | None]:
    """The counts other than 1 in ``model``, as joblib reads them. None is a library's default."""
    bases = (base for part, _ in parts_of(model) for base in type(part).__mro__)
    uses_openmp = any(base.__module__.startswith(_OPENMP_MODULE) for base in bases)
    by_part: dict[int, list[int | None]] = {}
    for part, _, count in _counts(model):
        by_part.setdefault(id(part), []).append(count)
    # Where one part has a count under several names, the least holds.
    least = (min(each, key=lambda n: n if n and n > 0 else math.inf) for each in by_part.values())
    return {*least, None if uses_openmp else 1} - {1}


@contextmanager
def catboost_within_its_threads() -> Iterator[None]:
    """CatBoost's ``predict`` takes every core, whatever the model's own ``thread_count``."""
    cls = getattr(sys.modules.get("catboost"), "CatBoost", None)
    if (predict := getattr(cls, "_predict", None)) is None:
        yield
        return

    def within(model: Any, *args: Any, **kwargs: Any) -> Any:
        call = inspect.signature(predict).bind(model, *args, **kwargs)
        if call.arguments.get("thread_count") == -1:
            call.arguments["thread_count"] = model.get_param("thread_count") or -1
        return predict(*call.args, **call.kwargs)

    cls._predict = within  # type: ignore[union-attr]
    try:
        yield
    finally:
        cls._predict = predict  # type: ignore[union-attr]


def must_keep_its_threads(model: Any) -> bool:
    """Workers would crowd one GPU, and one thread would learn less within a time budget."""
    return any(
        any(re.search("gpu|cuda|mps", str(settings.get(name)), re.I) for name in _DEVICE_NAMES)
        or any(settings.get(name) for name in _TIME_BUDGET_NAMES)
        for _, settings in parts_of(model)
    )
