"""Digests of a run's data and learners that are the same in every process."""

import functools
import hashlib
import re
import types
from collections.abc import Iterator
from numbers import Real
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import sparse

from crossbag.engine._problem import Problem
from crossbag.learners._seeds import THREAD_NAMES, is_frozen, is_seed, parameters

_NO_EFFECT = {*THREAD_NAMES, "verbose", "verbosity"}
_ROWS_AT_A_TIME = 65_536


def _array_pieces(values: Any) -> Iterator[bytes]:
    """The values, whatever their dtype or memory order."""
    yield str(values.shape).encode()
    for start in range(0, len(values), _ROWS_AT_A_TIME):
        part = values[start : start + _ROWS_AT_A_TIME]
        if part.dtype.kind in "biuf":
            yield np.ascontiguousarray(part, dtype="<f8").tobytes()
        else:
            yield str(part.tolist()).encode()


def _pieces(item: Any, inside: tuple[int, ...] = ()) -> Iterator[bytes]:
    if id(item) in inside:
        return
    parts: Any
    if isinstance(item, np.ndarray) and item.ndim:
        yield from _array_pieces(item)
        return
    if isinstance(item, Real) and not isinstance(item, bool):
        # A tuned penalty may differ in its last digits from one machine to the next.
        label, parts = f"{float(item):.12g}", ()
    elif isinstance(item, pd.DataFrame):
        label, parts = "frame", [(str(name), column.to_numpy()) for name, column in item.items()]
    elif sparse.issparse(item):
        label, parts = "sparse", (item.shape, item.indptr, item.indices, item.data)
    elif isinstance(item, list | tuple):
        label, parts = "list", item
    elif isinstance(item, set | frozenset):
        label, parts = "set", sorted(item, key=repr)
    elif isinstance(item, types.CodeType):
        label, parts = "code", (item.co_code, item.co_consts, item.co_names)
    elif isinstance(item, types.FunctionType):
        label, parts = item.__name__, _function_parts(item)
    elif isinstance(item, functools.partial):
        label, parts = "partial", (item.func, item.args, item.keywords)
    elif is_frozen(item):
        label, parts = joblib.hash(item), ()
    elif (settings := parameters(item)) is not None:
        label = type(item).__name__
        parts = [
            (str(name), settings[name])
            for name in sorted(settings, key=str)
            if name not in _NO_EFFECT and not is_seed(name, settings[name])
        ]
    elif hasattr(item, "dist") and hasattr(item, "kwds"):  # a SciPy distribution in a search
        label, parts = item.dist.name, (item.args, item.kwds)
    else:
        label, parts = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(item)), ()
    yield f"{label}(".encode()
    for part in parts:
        yield from _pieces(part, (*inside, id(item)))
    yield b")"


def _function_parts(function: types.FunctionType) -> tuple[Any, ...]:
    """A library's function is known by its name; one of the user's own, by its code."""
    if "site-packages" in function.__code__.co_filename:
        return ()
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    return function.__code__, function.__defaults__, closure


def digest(item: Any) -> str:
    result = hashlib.sha256()
    for piece in _pieces(item):
        result.update(piece)
    return result.hexdigest()


def fingerprint(problem: Problem) -> dict[str, str]:
    sampler = problem.sampler
    fits = [fit for step in problem.steps for fit in step.parts]
    data = [(fit.X, fit.y, fit.mask, fit.predict_on, fit.weights, fit.rows) for fit in fits]
    return {
        "data": digest([sampler.cell, sampler.unit, sampler.crossed, data]),
        "learners": digest([(fit.learner.template, fit.classes) for fit in fits]),
        "model settings": digest([(list(s.shapes.values()), s.settings) for s in problem.steps]),
    }
