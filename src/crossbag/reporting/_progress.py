"""The progress bar."""

import sys
from typing import Any

from tqdm import tqdm


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


def progress_bar(progress: bool | str, label: str, unit: str, total: int, done: int = 0) -> Any:
    """A bar that under "auto" appears after 2 seconds, and only where a person is watching."""
    automatic = progress == "auto"
    watched = _in_notebook() or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
    return tqdm(
        desc=label,
        unit=unit,
        total=total,
        initial=done,
        disable=not (watched if automatic else progress),
        delay=2 if automatic else 0,
        smoothing=0,
        leave=not automatic,
    )
