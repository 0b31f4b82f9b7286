"""The record in a report: what was fitted, with which learners, settings and versions."""

import inspect
import platform
import re
import sys
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from crossbag._settings import CrossBag, has_tolerance
from crossbag._version import __version__
from crossbag.checkpoints._identity import NO_EFFECT, digest
from crossbag.engine._problem import Problem
from crossbag.learners._global_state import isolated
from crossbag.learners._seeds import is_named_seed, parts_of
from crossbag.learners._tables import column_names, shape_of

# A longer array is data, and the record gives only its shape.
_MOST_VALUES = 100
_DIGEST_LENGTH = 16


def record_of(problem: Problem, settings: CrossBag, seed: int) -> dict[str, Any]:
    """The report's ``model``, ``learners``, ``settings`` and ``versions``."""
    learners = {str(k): v for step in problem.steps for k, v in step.described().items()}
    arrays = (each for fit in problem.fits for each in (fit.X, fit.y, fit.mask, fit.weights))
    distinct = list({id(each): each for each in arrays}.values())
    data = {"n_rows": problem.sampler.n_rows, "data_digest": digest(distinct)[:_DIGEST_LENGTH]}
    given = {item.name: getattr(settings, item.name) for item in fields(settings)}
    given |= {"random_state": seed, "rho": problem.sampler.rho}
    given |= {} if has_tolerance(settings) else {"eps_se": None}
    modules = {type(part).__module__ for part, _ in parts_of(list(learners.values()))}
    with isolated():
        return {
            "model": {**problem.host.model, **data},
            "learners": {name: in_words(each) for name, each in learners.items()},
            "settings": {
                name: _plain(value)
                for name, value in given.items()
                if name not in ("n_jobs", "progress", "checkpoint")  # which change no result
            },
            "versions": _versions([problem.host.module, *sorted(modules)]),
        }


def described_model(
    model: Any, data: Mapping[str, Any] | None = None, unused: Collection[str] = ()
) -> dict[str, Any]:
    """A host's class, the names of its ``data``, and the options that are not its defaults."""
    cls = getattr(model, "_host", type(model))
    with isolated():  # reading an option may warn that it is deprecated
        options = {k: v for k, v in _changed_options(model, cls).items() if k not in unused}
        found = {name: _plain(value) for name, value in (data or {}).items() if value is not None}
        return {"class": type(model).__name__, **found, "options": _plain(options)}


def names_in(data: Any) -> Any:
    """The name of a Series or the columns of a table; None for an array."""
    names = data.name if isinstance(data, pd.Series) else column_names(data)
    return names if names is None or np.isscalar(names) else [*map(str, names)]


def in_words(item: Any) -> str:
    """Like ``repr``, but never shortened, and without seeds, threads and memory addresses."""
    if isinstance(item, list | tuple):
        inner = ", ".join(map(in_words, item))
        return f"[{inner}]" if isinstance(item, list) else f"({inner})"
    if isinstance(item, Mapping):
        return "{" + ", ".join(f"{key!r}: {in_words(each)}" for key, each in item.items()) + "}"
    if inspect.isroutine(item) or inspect.isclass(item):
        return str(getattr(item, "__qualname__", item))
    cls = type(item)  # an object's own __getattr__ may do anything
    if hasattr(cls, "fit") or hasattr(cls, "get_params") or hasattr(cls, "get_n_splits"):
        try:
            options = (f"{k}={in_words(v)}" for k, v in _changed_options(item, cls).items())
            return f"{cls.__name__}({', '.join(options)})"
        except Exception:  # the record must not cost a fit, whatever an object holds
            return f"{cls.__name__}(...)"
    if hasattr(cls, "shape") and item.shape:
        is_short = np.prod(item.shape) <= _MOST_VALUES and hasattr(item, "tolist")
        return str(item.tolist()) if is_short else f"<values of shape {shape_of(item)}>"
    return re.sub(
        r" at 0x[0-9a-fA-F]+", "", repr(item.item() if isinstance(item, np.generic) else item)
    )


def _changed_options(item: Any, cls: type) -> dict[str, Any]:
    """The arguments of its constructor, as it holds them now, less those at their defaults."""
    defaults: dict[str, Any] = {}
    for base in reversed(cls.__mro__):
        if inspect.isfunction(constructor := vars(base).get("__init__")):
            defaults |= {k: v.default for k, v in inspect.signature(constructor).parameters.items()}
    try:
        values = dict(type(item).get_params(item, deep=False))
    except Exception:  # a host's estimator, or a splitter
        values = {}
        for name in inspect.signature(cls).parameters:
            with suppress(Exception):
                values[name] = object.__getattribute__(item, name)
    return {
        name: value
        for name, value in values.items()
        if name not in NO_EFFECT
        and not is_named_seed(name, value)
        and value is not defaults.get(name)
        and not (np.isscalar(value) and np.isscalar(defaults.get(name)) and value == defaults[name])
    }


def _plain(value: Any) -> Any:
    """``value`` in the types of JSON."""
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        is_data = len(value) > _MOST_VALUES and not isinstance(value, list)
        return f"<{len(value):,} values>" if is_data else tuple(map(_plain, value))
    for kind, plain in (bool | np.bool_, bool), (int | np.integer, int), (float, float), (str, str):
        if isinstance(value, kind):
            return plain(value)
    return None if value is None else in_words(value)


def _versions(modules: list[str]) -> dict[str, str]:
    found = {"crossbag": __version__}
    for name in (m.partition(".")[0] for m in [*modules, "sklearn", "numpy", "scipy", "pandas"]):
        if isinstance(version := getattr(sys.modules.get(name), "__version__", None), str):
            found.setdefault("scikit-learn" if name == "sklearn" else name, version)
    return found | {"python": platform.python_version()}
