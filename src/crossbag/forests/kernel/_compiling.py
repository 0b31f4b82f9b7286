"""Compile the kernel once for each installation, and load it once in each process."""

import contextlib
import hashlib
import sys
import threading
from collections.abc import Callable, Iterator
from importlib import resources
from pathlib import Path
from typing import Any

from crossbag.forests.kernel._release import TIE_GAP

_lock = threading.Lock()
_kernel: Callable[..., int] | None = None


def kernel() -> Callable[..., int]:
    """``_entry.run``, compiled."""
    global _kernel
    if _kernel is None:
        with _lock:
            _kernel = _kernel or _load()
    return _kernel


def _load() -> Any:
    from crossbag.forests.kernel._entry import SIGNATURE, run
    from crossbag.forests.kernel._machine import CHECKED

    # Numba notices edits to the cached function's own file only, so the name tells of the rest.
    run.__qualname__ = f"run_{_fingerprint(CHECKED, float(TIE_GAP))}"
    return compile_once(run, SIGNATURE)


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


def _fingerprint(*constants: Any) -> str:
    digest = hashlib.sha256(repr(constants).encode())
    for file in sorted(
        resources.files("crossbag.forests.kernel").iterdir(), key=lambda file: file.name
    ):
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
