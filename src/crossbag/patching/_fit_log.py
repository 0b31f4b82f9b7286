"""A list of a script's fits, for the command line. It does not go through warnings."""

import functools
import inspect
import sysconfig
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from crossbag.patching._patch import patched_classes

_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[1]),
    "<frozen",
)
_VALUES_SHOWN = 3
_thread = threading.local()


def log_fits() -> list[dict[str, Any]]:
    """From now on, note in the list that is returned each fit that the user's code asks for."""
    fits: list[dict[str, Any]] = []
    for cls in patched_classes():
        for name in ("fit", "fit_nuisance", "tune"):
            if hasattr(cls, name):
                setattr(cls, name, _logged(getattr(cls, name), [] if name == "tune" else fits))
    return fits


def _logged(method: Callable[..., Any], fits: list[dict[str, Any]]) -> Callable[..., Any]:
    @functools.wraps(method)
    def logged(estimator: Any, *args: Any, **kwargs: Any) -> Any:
        if getattr(_thread, "is_fitting", False):  # a part of a fit that is noted already
            return method(estimator, *args, **kwargs)
        _thread.is_fitting = True
        try:
            result = method(estimator, *args, **kwargs)
        finally:
            _thread.is_fitting = False
        if place := _users_line():
            fits.append(_entry(estimator, *place))
        return result

    return logged


def _users_line() -> tuple[str, int] | None:
    frame = inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame = frame.f_back
    return (frame.f_code.co_filename, frame.f_lineno) if frame else None


def _entry(estimator: Any, file: str, line: int) -> dict[str, Any]:
    report = getattr(estimator, "stability_", None) or getattr(estimator, "stability", None)
    entry: dict[str, Any] = {"class": type(estimator).__name__, "file": file, "line": line}
    if report is None:
        coef = np.ravel(getattr(estimator, "coef", [])).tolist()
        estimate = [value if np.isfinite(value) else None for value in coef] or None
        figures = {"estimate": estimate, "eps": None, "achieved_eps": None, "converged": False}
        return entry | figures | {"status": "left on folds", "report": None}
    whole = report.to_dict()
    entry |= {name: whole[name] for name in ("estimate", "eps", "achieved_eps", "converged")}
    return entry | {"status": "converged" if report.converged else "NOT converged", "report": whole}


def describe(fit: dict[str, Any]) -> str:
    def shown(values: list[float | None]) -> str:
        numbers = ["nan" if value is None else f"{value:.4g}" for value in values[:_VALUES_SHOWN]]
        return " ".join(numbers + ["..."] * (len(values) > _VALUES_SHOWN))

    figures = {"estimate": fit["estimate"], "tolerance reached": fit["achieved_eps"]}
    parts = [f"{name} {shown(values)}" for name, values in figures.items() if values]
    place = f"{Path(fit['file']).name}:{fit['line']}"
    return f"{fit['class']} at {place}: {', '.join([*parts, fit['status']])}"
