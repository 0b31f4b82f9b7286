"""Drop the training logs that some libraries print unasked, which every bag would repeat."""

import inspect
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, redirect_stdout
from typing import Any

from crossbag.learners._seeds import parts_of

_LOG_BY_DEFAULT = ("lightgbm", "catboost", "skorch", "keras")
_VERBOSITY_NAMES = ("verbose", "verbosity", "logging_level")


class _WithoutLogs:
    """Stands for ``sys.stdout``, and passes on whatever those libraries did not write.

    Setting ``verbose`` would not do: it cannot reach a model that a wrapper builds in ``fit``, and
    LightGBM keeps the level for the program's later fits.
    """

    def __init__(self, stream: Any, is_wanted: Callable[[], bool]) -> None:
        self._stream, self._is_wanted = stream, is_wanted

    def write(self, text: str) -> Any:
        frame = inspect.currentframe()
        writer = frame.f_back.f_globals.get("__name__", "") if frame and frame.f_back else ""
        if writer.partition(".")[0] in _LOG_BY_DEFAULT and not self._is_wanted():
            return len(text)
        return self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def without_logs(unless: Callable[[], bool] = lambda: False) -> AbstractContextManager[Any]:
    """Meanwhile those libraries print nothing, ``unless()``. The caller keeps other threads out."""
    if sys.stdout is None or sys.modules.keys().isdisjoint(_LOG_BY_DEFAULT):
        return nullcontext()
    return redirect_stdout(_WithoutLogs(sys.stdout, unless))  # type: ignore[type-var]


def _default(cls: type, name: str) -> Any:
    """That of the nearest constructor that names the argument. Others pass it on as a keyword."""
    for base in cls.__mro__:
        if inspect.isfunction(constructor := vars(base).get("__init__")):
            parameters = inspect.signature(constructor).parameters
            if name in parameters:
                return parameters[name].default
    return None


def asks_for_logs(learner: Any) -> bool:
    """Whether the user has set the verbosity of some part. scikit-learn's own is never dropped."""
    return any(
        settings[name] not in (None, -1, _default(type(part), name))
        for part, settings in parts_of(learner)
        for name in _VERBOSITY_NAMES
        if name in settings and not type(part).__module__.startswith("sklearn")
    )
