"""The package's warning class, and warnings that point at the user's line."""

import inspect
import re
import warnings

_LIBRARIES = {"crossbag", "doubleml", "econml"}


class StabilityWarning(UserWarning):
    """A result does not carry the promise of seed stability that was asked for."""

    __module__ = "crossbag"


#: A warning that is yet to be given.
Notice = tuple[str, type[Warning]]


def cause_of(message: str) -> str:
    """A message without its numbers and array printouts, which differ from bag to bag."""
    words = re.sub(r"\d[\d.eE+-]*|\b(nan|inf|True|False|shape|dtype)\b", " ", message)
    return " ".join(re.findall(r"[^\W\d]+", words))


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first frame that belongs neither to crossbag nor to a host."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
