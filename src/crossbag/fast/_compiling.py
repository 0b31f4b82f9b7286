"""Compile a fast path once for each installation, and load it once in each process."""

import contextlib
import hashlib
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from importlib import resources
from pathlib import Path
from typing import Any

from crossbag.fast._permit import describe

_lock = threading.RLock()
_loaded: dict[Callable[..., Any], Any] = {}
_announce: ContextVar[Callable[[str], None] | None] = ContextVar("announce", default=None)


@contextlib.contextmanager
def announcing_compilation(announce: Callable[[str], None]) -> Iterator[None]:
    """Meanwhile ``announce`` gets the name of whatever has to be compiled, before that starts."""
    token = _announce.set(announce)
    try:
        yield
    finally:
        _announce.reset(token)


def why_not_compiled() -> str:
    try:
        import numba
    except Exception as error:  # it may be installed and broken, as beside too new a NumPy
        return f"Numba cannot be imported: {describe(error)}"
    return "Numba's compiler is switched off" if numba.config.DISABLE_JIT else ""  # type: ignore[attr-defined]


def load(
    name: str,
    function: Callable[..., Any],
    signature: Any,
    packages: Sequence[str],
    *constants: Any,
) -> Any:
    """``function``, compiled. Its code lies in ``packages``, and may depend on ``constants``."""
    if function not in _loaded:
        with _lock:
            if function not in _loaded:
                # Numba notices edits to the function's own file only, so its name covers the rest.
                function.__qualname__ = f"{function.__name__}_{_digest(packages, constants)}"
                with _announced(name):
                    _loaded[function] = compile_once(function, signature)
    return _loaded[function]


def compile_once(function: Callable[..., Any], signature: Any) -> Any:
    """``function``, compiled for this signature alone, and kept on disk if that can be done."""
    import numba

    jit = numba.njit(nogil=True, error_model="numpy")
    compiled = jit(function)
    # RuntimeError means that no folder is writable, and OSError that the one chosen failed.
    with contextlib.suppress(RuntimeError, OSError):
        # Numba tries NUMBA_CACHE_DIR, the package's __pycache__ and the user's cache, in turn.
        compiled.enable_caching()
        with _one_process_at_a_time(Path(str(compiled.stats.cache_path))):
            try:
                compiled.compile(signature)
            except Exception:  # a damaged file can raise anything as it is unpickled
                if not compiled.signatures:
                    compiled.recompile()  # empties the cache
                    compiled.compile(signature)
    if not compiled.signatures:
        compiled = jit(function)
        compiled.compile(signature)
    compiled.disable_compile()
    return compiled


def _announced(name: str) -> contextlib.AbstractContextManager[Any]:
    from numba.core import event

    waiting = [announce] if (announce := _announce.get()) else []

    class FirstCompilation(event.Listener):
        def on_start(self, event: Any) -> None:
            if waiting:
                waiting.pop()(name)

        def on_end(self, event: Any) -> None:
            pass

    return event.install_listener("numba:compile", FirstCompilation())  # type: ignore[no-any-return]


def _digest(packages: Sequence[str], constants: Any) -> str:
    digest = hashlib.sha256(repr(constants).encode())
    for package in packages:
        for file in sorted(resources.files(package).iterdir(), key=lambda file: file.name):
            if file.name.endswith(".py"):
                digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


@contextlib.contextmanager
def _one_process_at_a_time(folder: Path) -> Iterator[None]:
    """Let workers that start together wait for the first one's result, where locks exist."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with contextlib.suppress(OSError):
                fcntl.lockf(stack.enter_context(open(folder / "kernel.lock", "a")), fcntl.LOCK_EX)
        yield
