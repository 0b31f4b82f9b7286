"""What surrounds an evaluation of the user's function: silence, and a watch for hidden folds.

Both change state that belongs to the process, so the caller keeps crossbag's other threads out.
"""

import functools
import inspect
import logging
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from sklearn import model_selection

_SPLITTERS = {
    base
    for cls in (
        *(
            getattr(model_selection, name)
            for name in model_selection.__all__
            if "Search" not in name
        ),
        type(model_selection.check_cv([])),
    )
    for base in getattr(cls, "__mro__", ())
    if "split" in vars(base)
}


@contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    original = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)


class _Muted:
    """Stands for a stream, and drops what the thread that made it writes."""

    def __init__(self, stream: Any) -> None:
        self._stream, self._thread = stream, threading.get_ident()

    def write(self, text: str) -> Any:
        return len(text) if threading.get_ident() == self._thread else self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def silenced() -> Iterator[None]:
    """Meanwhile nothing is printed, logged or displayed, and pyplot draws on figures of its own."""
    with ExitStack() as stack:
        for name in ("stdout", "stderr"):
            if stream := getattr(sys, name):
                stack.enter_context(_replaced(sys, name, _Muted(stream)))
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable()
        if shell := getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)():
            stack.enter_context(_replaced(shell.display_pub, "publish", lambda *_, **__: None))
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            stack.enter_context(_without_figures(pyplot))
        try:
            yield
        finally:
            if not pyplot and "matplotlib.pyplot" in sys.modules:  # the function has imported it
                sys.modules["matplotlib.pyplot"].close("all")


@contextmanager
def _without_figures(pyplot: Any) -> Iterator[None]:
    with (
        pyplot.ioff(),
        _replaced(pyplot, "show", lambda *_, **__: None),
        _replaced(pyplot._pylab_helpers.Gcf, "figs", OrderedDict()),
    ):
        try:
            yield
        finally:
            pyplot.close("all")


@contextmanager
def watching(on_folds: Callable[[str], None], on_thread: Callable[[Any], None]) -> Iterator[None]:
    """Tell of each use of scikit-learn's splitters by this thread, and of each thread it starts."""
    watcher = threading.get_ident()

    def watched(method: Any, tell: Callable[[Any], None]) -> Any:
        @functools.wraps(method)
        def telling(self: Any, *args: Any, **kwargs: Any) -> Any:
            if threading.get_ident() == watcher:
                tell(self)
            return method(self, *args, **kwargs)

        return telling

    def on_split(splitter: Any) -> None:
        if name := _source_of_folds(splitter):
            on_folds(name)

    with ExitStack() as stack:
        for cls in _SPLITTERS:
            stack.enter_context(_replaced(cls, "split", watched(vars(cls)["split"], on_split)))
        start = watched(threading.Thread.start, on_thread)
        stack.enter_context(_replaced(threading.Thread, "start", start))
        yield


def _source_of_folds(splitter: Any) -> str:
    """What the function called to get these folds; "" if they are a learner's own and unshuffled.

    Those choose a penalty, say, for a last regression on all rows, and have no seed.
    """
    name, frame = type(splitter).__name__, inspect.currentframe()
    has_seed = getattr(splitter, "shuffle", hasattr(splitter, "random_state"))
    while frame and frame.f_globals.get("__name__") != "crossbag.handwritten._replay":
        module, function = frame.f_globals.get("__name__", ""), frame.f_code.co_name
        if function == "fit" and hasattr(frame.f_locals.get("self"), "get_params") and not has_seed:
            return ""
        if module.startswith("sklearn.") and function in model_selection.__all__:
            name = function
        frame = frame.f_back
    return name
