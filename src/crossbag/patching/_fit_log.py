"""A list of a script's fits, for the command line. It does not depend on warning filters."""

import functools
import importlib
import importlib.util
import inspect
import sys
import sysconfig
import textwrap
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from sklearn import model_selection

from crossbag._warnings import InferenceWarning, doubts_given
from crossbag.engine._finished import Finished, listeners
from crossbag.patching._drop_in import DropIn
from crossbag.patching._patch import patched_classes

_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[1]),
    "<frozen",
)
_FITTING_PACKAGES = ("doubleml", "econml", "crossbag")
# A fit has one line in the log, which holds this many of its targets.
_VALUES_SHOWN = 3
_WIDEST_FACT = 80
BY_HAND = "sklearn.model_selection.cross_val_predict"
NO_FOLDS = "has no folds, and was left as it is"
_thread = threading.local()


def log_fits() -> list[dict[str, Any]]:
    """From now on, note in the list that is returned each fit that the user's code asks for."""
    fits: list[dict[str, Any]] = []
    for cls in patched_classes():
        for name in ("fit", "fit_nuisance", "refit_final", "tune"):
            if hasattr(cls, name):
                setattr(cls, name, _logged(getattr(cls, name), [] if name == "tune" else fits))
    for cls in _meta_learners():
        cls.fit = _logged(cls.fit, fits)
    listeners.append(functools.partial(_note_a_run, fits))
    model_selection.cross_val_predict = _noting_folds(model_selection.cross_val_predict, fits)
    return fits


def _meta_learners() -> list[Any]:
    """EconML's estimators that do not cross-fit, and yet depend on their learners' seeds."""
    if not importlib.util.find_spec("econml"):
        return []
    module = importlib.import_module("econml.metalearners")
    return [getattr(module, name) for name in module.__all__]


def _note_a_run(fits: list[dict[str, Any]], finished: Finished) -> None:
    if not getattr(_thread, "is_fitting", False):
        model, place = finished.report.model, _users_line() or (None, None)
        doubts = [each.message for each in finished.warnings if each.category is InferenceWarning]
        name = model["function" if model["class"] == "cross_bagged" else "class"]
        fits.append(_entry(None, finished.report, *place) | {"class": name, "doubts": doubts})


def _noting_folds(function: Callable[..., Any], fits: list[dict[str, Any]]) -> Callable[..., Any]:
    """scikit-learn's ``cross_val_predict``, which notes each line of the user's that calls it."""

    @functools.wraps(function)
    def noting(*args: Any, **kwargs: Any) -> Any:
        caller = sys._getframe(1)
        file, result = caller.f_code.co_filename, function(*args, **kwargs)
        entry = _entry(None, None, file, caller.f_lineno) | {"class": BY_HAND, "doubts": []}
        if not file.startswith(_LIBRARIES) and entry not in fits:
            fits.append(entry)
        return result

    noting.__module__ = model_selection.__name__  # where pickle will find it
    return noting


def _logged(method: Callable[..., Any], fits: list[dict[str, Any]]) -> Callable[..., Any]:
    @functools.wraps(method)
    def logged(estimator: Any, *args: Any, **kwargs: Any) -> Any:
        if getattr(_thread, "is_fitting", False):  # a part of a fit that is noted already
            return method(estimator, *args, **kwargs)
        _thread.is_fitting = True
        doubts: list[str] = []
        token = doubts_given.set(doubts)
        try:
            result = method(estimator, *args, **kwargs)
        finally:
            _thread.is_fitting = False
            doubts_given.reset(token)
        if place := _users_line():
            entries: Any = [entry | {"doubts": []} for entry in _entries(estimator, *place)]
            entries[-1]["doubts"] = doubts  # with several features, each names its own
            fits.extend(entries)
        return result

    return logged


def _users_line() -> tuple[str | None, int | None] | None:
    """The file and line of the user's code that asked for this fit.

    A thread that was handed ``model.fit`` itself runs no line of the user's, so both are None. The
    result is None in a thread in which a host fits a part of some other fit.
    """
    frame, is_part = inspect.currentframe(), False
    while frame and frame.f_code.co_filename.startswith(_LIBRARIES):
        module = frame.f_globals.get("__name__", "")
        is_part |= module != __name__ and module.partition(".")[0] in _FITTING_PACKAGES
        frame = frame.f_back
    if frame:
        return frame.f_code.co_filename, frame.f_lineno
    return None if is_part else (None, None)


def _entries(estimator: Any, file: str | None, line: int | None) -> list[dict[str, Any]]:
    """One entry for a fit, or one for each feature of a ``CausalAnalysis``."""
    report = getattr(estimator, "stability_", None) or getattr(estimator, "stability", None)
    if not isinstance(report, dict):
        return [_entry(estimator, report, file, line)]
    return [_entry(estimator, v, file, line) | {"feature": str(k)} for k, v in report.items()]


def _entry(estimator: Any, report: Any, file: str | None, line: int | None) -> dict[str, Any]:
    entry: dict[str, Any] = {"class": type(estimator).__name__, "file": file, "line": line}
    if report is None:
        refitted = estimator._refitted_estimate() if isinstance(estimator, DropIn) else None
        status = "left on folds" if refitted is None else "refitted, stability not measured"
        status = NO_FOLDS if isinstance(estimator, tuple(_meta_learners())) else status
        coef = np.ravel(getattr(estimator, "coef", []) if refitted is None else refitted).tolist()
        estimate = [value if np.isfinite(value) else None for value in coef] or None
        figures = {"estimate": estimate, "eps": None, "achieved_eps": None, "converged": False}
        return entry | figures | {"status": status, "report": None}
    whole = report.to_dict()
    entry |= {name: whole[name] for name in ("estimate", "eps", "achieved_eps", "converged")}
    return entry | {"status": "converged" if report.converged else "NOT converged", "report": whole}


def _apart(fit: dict[str, Any], fits: list[dict[str, Any]]) -> str:
    """Which of its line's fits this is, and what it has that they do not all share."""
    keys = ("class", "file", "line", "feature")
    alike = [each for each in fits if all(each.get(key) == fit.get(key) for key in keys)]
    if len(alike) < 2 or not fit["file"]:
        return ""

    def facts(entry: dict[str, Any]) -> dict[str, Any]:
        report = entry["report"] or {"model": {}, "learners": {}}
        model = {k: v for k, v in report["model"].items() if k not in ("options", "data_digest")}
        return {**model, **report["model"].get("options", {}), **report["learners"]}

    own = [(k, v) for k, v in facts(fit).items() if any(facts(e).get(k) != v for e in alike)]
    shown = (f"{k} {', '.join(map(str, v)) if isinstance(v, list) else v}" for k, v in own)
    number = next(i for i, each in enumerate(alike, 1) if each is fit)
    details = "; ".join(textwrap.shorten(each, _WIDEST_FACT, placeholder="...") for each in shown)
    return f", fit {number} of {len(alike)}" + (details and f" ({details})")


def describe(fit: dict[str, Any], fits: list[dict[str, Any]]) -> str:
    def shown(values: list[float | None]) -> str:
        numbers = ["nan" if value is None else f"{value:.4g}" for value in values[:_VALUES_SHOWN]]
        return " ".join(numbers + ["..."] * (len(values) > _VALUES_SHOWN))

    figures = {"estimate": fit["estimate"], "tolerance reached": fit["achieved_eps"]}
    parts = [f"{name} {shown(values)}" for name, values in figures.items() if values]
    place = f"at {Path(fit['file']).name}:{fit['line']}" if fit["file"] else "in a thread"
    place += f", feature {fit['feature']}" if "feature" in fit else ""
    place += _apart(fit, fits)
    doubts = " Also: ".join(fit["doubts"]).replace("\n", " ")
    doubts = doubts and f", but the interval is in doubt. {doubts}"
    return f"{fit['class']} {place}: {', '.join([*parts, fit['status']])}{doubts}"
