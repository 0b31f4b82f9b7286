"""``patch`` and ``unpatch``: make the hosts' own classes take ``resampling``.

The constructors are wrapped in place, so the patch holds under every import path, also for names
imported earlier. An instance that is to be cross-bagged becomes one of the drop-in class; all
others stay plain host objects. Neither kind needs the patch again, to work or to be unpickled.
"""

import functools
import importlib
import importlib.util
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from crossbag._settings import CrossBag, check_resampling
from crossbag.patching import _drop_in

_LIBRARIES = ("doubleml", "econml", "crossbag")

#: For each class and attribute that is patched, what the class itself held there.
_originals: dict[tuple[Any, str], Any] = {}


def _is_built_by_a_host(estimator: Any) -> bool:
    """The hosts build estimators for their own ends: children, preliminary models, scorers.

    Only the caller's frame tells those from the user's, since they take the same arguments.
    """
    frame: Any = sys._getframe(2)
    if not isinstance(estimator, _drop_in.DropIn):  # which calls its host's constructor itself
        while frame.f_code.co_name == "__init__" and frame.f_locals.get("self") is estimator:
            frame = frame.f_back
    caller = frame.f_globals.get("__name__", "").split(".")
    is_library = caller[0] in _LIBRARIES and "tests" not in caller
    return is_library and frame.f_code.co_name not in _drop_in.OTHER_CONSTRUCTORS


def _patched_constructor(host: Any, drop_in: Any, reason: str) -> Callable[..., None]:
    """The host's constructor under the patch. Without a ``drop_in``, ``reason`` says why not."""
    original = host.__init__

    @functools.wraps(original)
    def __init__(estimator: Any, *args: Any, **kwargs: Any) -> None:
        asked = _drop_in.wants_bags(kwargs)
        by_default = _drop_in.patch_default is not None and "resampling" not in kwargs
        if not (asked or by_default) or _is_built_by_a_host(estimator):
            kwargs.pop("resampling", None)
        elif drop_in is not None and type(estimator) is host:
            # A __new__ on the host would be plainer, but CPython cannot take one away again.
            estimator.__class__ = drop_in
            return drop_in.__init__(estimator, *args, **kwargs)
        else:
            name = type(estimator).__name__
            why = reason or f"Derive it from {drop_in.__module__}.{host.__name__} instead."
            if asked:
                raise NotImplementedError(f"{name} cannot be cross-bagged. {why}")
            _drop_in.warn_left_on_folds(estimator, why)
        return original(estimator, *args, **kwargs)

    return __init__


def _watched_base(base: Any, hosts: tuple[type, ...]) -> Callable[..., None]:
    """A base class's constructor, which warns that subclasses without a drop-in stay on folds."""
    original = base.__init__

    @functools.wraps(original)
    def __init__(estimator: Any, *args: Any, **kwargs: Any) -> None:
        is_unknown = _drop_in.patch_default is not None and not isinstance(estimator, hosts)
        if is_unknown and not _is_built_by_a_host(estimator):
            why = "crossbag does not know its nuisances. State them with crossbag.cross_bag."
            _drop_in.warn_left_on_folds(estimator, why)
        return original(estimator, *args, **kwargs)

    return __init__


def _adapters() -> list[Any]:
    hosts = (name for name in ("doubleml", "econml") if importlib.util.find_spec(name))
    return [importlib.import_module(f"crossbag.{name}") for name in hosts]


def _drop_ins(adapter: Any) -> list[Any]:
    return [each for name in adapter.__all__ if isinstance(each := getattr(adapter, name), type)]


def patched_classes() -> list[type]:
    """Every class that the patch in force watches, and every drop-in class."""
    drop_ins = [cls for adapter in _adapters() for cls in _drop_ins(adapter)]
    return list(dict.fromkeys([*(host for host, _ in _originals), *drop_ins]))


def _install() -> None:
    constructors = {}
    for adapter in _adapters():
        for drop_in in _drop_ins(adapter):
            constructors[drop_in._host] = _patched_constructor(drop_in._host, drop_in, "")
        for host, reason in getattr(adapter, "_left_on_folds", dict)().items():
            constructors[host] = _patched_constructor(host, None, reason)
        for base in adapter._base_classes():
            constructors[base] = _watched_base(base, tuple(constructors))
    for host, constructor in constructors.items():
        for name, value in {"__init__": constructor, **_drop_in.other_constructors(host)}.items():
            _originals[host, name] = vars(host).get(name)
            setattr(host, name, value)


class _Patch:
    """On leaving a ``with`` block, puts back the state from before the call to ``patch``."""

    def __init__(self) -> None:
        self._was_patched, self._default = bool(_originals), _drop_in.patch_default

    def __enter__(self) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        if self._was_patched:
            patch(self._default)
        else:
            unpatch()

    def __repr__(self) -> str:
        return "<crossbag.patch(); undo with crossbag.unpatch()>"


def patch(resampling: CrossBag | None = None) -> _Patch:
    """Make DoubleML's and EconML's own estimators take ``resampling=CrossBag(...)``.

    Use it where you cannot change the imports to ``crossbag.doubleml`` or ``crossbag.econml``. It
    takes effect at once and may be repeated. It holds under every import path, also for names that
    were imported earlier.

    Parameters
    ----------
    resampling : CrossBag, optional
        Settings for every estimator built from now on that is given none, so that an unchanged
        script is cross-bagged. An estimator that has to stay on folds warns, by name. To keep one
        on folds yourself, pass it ``resampling=None``.

    Returns
    -------
    context manager
        In a ``with`` statement, it restores the earlier state at the end of the block. Otherwise
        you can ignore it, and the patch holds until ``unpatch``.

    Notes
    -----
    The patch holds in the process that calls it, and on the workers that crossbag starts. A
    function that builds estimators on a worker of your own must call it there.

    Examples
    --------
    >>> import doubleml
    >>> from sklearn.linear_model import LinearRegression
    >>> import crossbag
    >>> frame = crossbag.datasets.make_treatment_data(300, random_state=0)
    >>> data = doubleml.DoubleMLData(frame, y_col="Y", d_cols="A")
    >>> with crossbag.patch(crossbag.CrossBag(eps_se=0.5, random_state=0)):
    ...     model = doubleml.DoubleMLPLR(data, LinearRegression(), LinearRegression())
    >>> model.fit().stability.converged
    True
    """
    if resampling is not None:
        check_resampling(resampling)
    undo = _Patch()
    if not _originals:
        _install()
    _drop_in.patch_default = resampling
    return undo


def carried() -> Callable[[], AbstractContextManager[None]]:
    """For a task on a worker: gives the block in which this process's patch, if any, holds."""
    if not _originals:
        return nullcontext
    return functools.partial(_patch_elsewhere, _drop_in.patch_default)


def _patch_elsewhere(resampling: CrossBag | None) -> AbstractContextManager[None]:
    """A thread of the same process is under the patch already."""
    is_patched = _originals and _drop_in.patch_default == resampling
    return nullcontext() if is_patched else patch(resampling)


def unpatch() -> None:
    """Undo ``patch``, so that DoubleML's and EconML's classes are as they were.

    Estimators that were built under the patch keep working. Without a patch in force, this does
    nothing.

    Examples
    --------
    >>> import doubleml
    >>> import crossbag
    >>> original = doubleml.DoubleMLPLR.__init__
    >>> _ = crossbag.patch()
    >>> crossbag.unpatch()
    >>> doubleml.DoubleMLPLR.__init__ is original
    True
    """
    _drop_in.patch_default = None
    while _originals:
        (host, name), original = _originals.popitem()
        if original is None:
            delattr(host, name)
        else:
            setattr(host, name, original)
