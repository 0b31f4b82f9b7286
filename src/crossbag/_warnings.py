"""The package's warning class, and warnings that point at the user's line."""

import inspect
import warnings

_LIBRARIES = {"crossbag", "doubleml", "econml"}


class StabilityWarning(UserWarning):
    """A result does not carry the promise of seed stability that was asked for."""

    __module__ = "crossbag"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first frame that belongs neither to crossbag nor to a host."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
