"""Make Ctrl-C stop a run, even if a learner catches it.

scikit-learn's networks and skorch catch ``KeyboardInterrupt`` and return half trained. Such a fit
must be neither pooled nor saved.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

_thread = threading.local()


def stop_if_interrupted() -> None:
    """Raise again what Ctrl-C has raised inside ``noticing_interrupts``, if anything."""
    if raised := getattr(_thread, "raised", None):
        raise raised from None


def _noting(handler: Callable[..., Any], *arguments: Any) -> None:
    try:
        handler(*arguments)
    except BaseException as error:
        _thread.raised = error
        raise


@contextmanager
def noticing_interrupts() -> Iterator[None]:
    """If Ctrl-C raises an exception inside the block, the block ends with that exception.

    The program's own handler still decides what Ctrl-C does, and is put back afterwards.
    """
    is_main = threading.current_thread() is threading.main_thread()  # no other gets signals
    previous = signal.getsignal(signal.SIGINT) if is_main else None
    with ExitStack() as on_exit:
        if callable(previous) and getattr(previous, "func", None) is not _noting:
            on_exit.callback(signal.signal, signal.SIGINT, previous)
            on_exit.callback(setattr, _thread, "raised", None)
            _thread.raised = None
            signal.signal(signal.SIGINT, partial(_noting, previous))
        on_exit.callback(stop_if_interrupted)
        yield
