"""Digests of a run's data and learners that are the same in every process.

Checkpoints store them, so what they read must never change. They only give a quick refusal with
its cause: a match proves nothing, so ``_first_bag`` also compares predictions.
"""

import functools
import hashlib
import re
import types
from collections.abc import Iterator, Mapping, Sequence, Set
from numbers import Real
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import sparse

from crossbag._settings import AtRows, CrossBag
from crossbag.bags._sampler import BagSampler
from crossbag.learners._seeds import is_named_seed
from crossbag.learners._steps import Step
from crossbag.stability._statistic import FinalStage

#: The parameters that change no prediction.
NO_EFFECT = frozenset(
    {"n_jobs", "nthread", "num_threads", "thread_count", "verbose", "verbosity", "memory"}
)
#: Arrays are converted in slices, so that a digest never copies a whole large table.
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


def _parameters(item: Any) -> dict[Any, Any] | None:
    """The settings of an estimator, a splitter or a parameter grid; None for anything else."""
    if isinstance(item, dict):
        return item
    if isinstance(item, type):
        return None
    if hasattr(item, "get_params"):
        try:
            return dict(item.get_params(deep=False))
        except TypeError:  # DoubleML's models have another method of that name
            return {}
    acts = any(hasattr(item, name) for name in ("fit", "train", "transform", "split"))
    return vars(item) if acts and hasattr(item, "__dict__") else None


def _pieces(item: Any, ignored: Set[str], inside: tuple[int, ...] = ()) -> Iterator[bytes]:
    """Bytes that describe ``item``. ``inside`` has the ids of its containers, to end cycles."""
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
    elif hasattr(item, "columns") and hasattr(item, "to_numpy"):
        label, parts = "frame", [(str(name), item[name].to_numpy()) for name in item.columns]
    elif hasattr(item, "column_names") and hasattr(item, "to_pandas"):  # an Arrow table
        label, parts = "table", [item.to_pandas()]
    elif isinstance(item, pd.Series):
        label, parts = "series", [item.to_numpy()]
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
    elif type(item).__name__ == "FrozenEstimator":
        label, parts = joblib.hash(item), ()
    elif (settings := _parameters(item)) is not None:
        label = type(item).__name__
        parts = [
            (str(name), settings[name])
            for name in sorted(settings, key=str)
            if name not in ignored and not is_named_seed(name, settings[name])
        ]
    elif hasattr(item, "dist") and hasattr(item, "kwds"):  # a SciPy distribution in a search
        label, parts = item.dist.name, (item.args, item.kwds)
    else:
        label, parts = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(item)), ()
    yield f"{label}(".encode()
    for part in parts:
        yield from _pieces(part, ignored, (*inside, id(item)))
    yield b")"


def _function_parts(function: types.FunctionType) -> tuple[Any, ...]:
    """A library's function is known by its name; one of the user's own, by its code."""
    if "site-packages" in function.__code__.co_filename:
        return ()
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    return function.__code__, function.__defaults__, closure


def digest(item: Any, ignored: Set[str] = NO_EFFECT) -> str:
    result = hashlib.sha256()
    for piece in _pieces(item, ignored):
        result.update(piece)
    return result.hexdigest()


def identity(
    steps: Sequence[Step], sampler: BagSampler, ignored: Set[str] = NO_EFFECT
) -> dict[str, str]:
    """A digest each of the data, the learners and the model's settings."""
    fits = [fit for step in steps for fit in step.parts]
    data = [(fit.X, fit.y, fit.mask, fit.predict_on, fit.weights, fit.rows) for fit in fits]
    data = [*data, *(fit.params for fit in fits if fit.params)]  # type: ignore[list-item]
    parts = {
        "data": [sampler.cell, sampler.unit, sampler.crossed, data],
        "learners": [(fit.learner.template, fit.classes) for fit in fits],
        "model settings": [(list(s.shapes.values()), s.settings) for s in steps],
    }
    return {name: digest(part, ignored) for name, part in parts.items()}


def rule_digest(settings: CrossBag, stage: FinalStage) -> str:
    """A digest of what decides when a run stops. Of a callable, only its own code counts."""

    def named(item: Any) -> Any:
        if isinstance(item, Mapping):
            return [(str(key), named(each)) for key, each in item.items()]
        if isinstance(item, AtRows):
            return vars(item)["digest"]
        return getattr(item, "__code__", type(item).__name__) if callable(item) else item

    tolerance = [named(settings.eps), settings.eps_se, settings.delta, named(settings.targets)]
    tolerance += ["recalibrate"] * settings.recalibrate
    limits = [settings.min_bags, settings.max_bags, settings.n_bags]
    return digest([*tolerance, *limits, *([stage.settings] if stage.is_chaotic else [])])
