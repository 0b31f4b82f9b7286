"""Turn the user's ``eps`` or ``eps_se`` into one tolerance for each target."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from crossbag._results import label
from crossbag._settings import CrossBag, has_tolerance
from crossbag._types import Floats

#: As a share of a value: what the rounding errors of a statistic can add up to.
ROUNDING = 64 * np.finfo(np.float64).eps


def tolerances(
    settings: CrossBag, scale: Floats, estimate: Floats, by_name: Any = np.nan
) -> Floats:
    """``eps_se`` refers to ``scale``. In an exact fit, it asks no more than rounding allows.

    ``by_name`` is what ``eps_by_name`` gave.
    """
    if settings.eps_se is None:
        return np.resize(np.asarray(settings.eps), len(scale))
    relative = np.maximum(settings.eps_se * scale, ROUNDING * np.abs(estimate))
    return np.where(np.isnan(by_name), relative, by_name)


def eps_by_name(settings: CrossBag, names: Sequence[str], keys: Sequence[str] | None) -> Floats:
    """Each target's entry in a dict of ``eps``, or NaN. Its name counts before its key."""
    given = settings.eps if isinstance(settings.eps, Mapping) else {}
    count = len(names) // 3 if settings.targets == "interval" else len(names)
    found, labels = np.full(count, np.nan), np.array([keys or names[:count], names[:count]])
    for row, (key, eps) in product(labels, given.items()):
        if label(key) not in labels:
            known = ", ".join(map(repr, list(dict.fromkeys(labels.ravel().tolist()))[:20]))
            raise ValueError(f"eps names {key!r}, which is no target. The targets are {known}.")
        if (matches := row == label(key)).any():
            if np.size(eps) not in (1, matches.sum()):
                raise ValueError(
                    f"eps[{key!r}] has {np.size(eps)} entries, for {matches.sum()} targets."
                )
            found[matches] = eps
    return np.resize(found, len(names))


def check_eps_count(settings: CrossBag, n_estimates: int) -> None:
    """An estimate's tolerance may also serve for its two confidence limits."""
    n_targets = n_estimates * (3 if settings.targets == "interval" else 1)
    if isinstance(settings.eps, tuple) and len(settings.eps) not in (n_estimates, n_targets):
        raise ValueError(
            f"eps has {len(settings.eps)} entries, {settings.eps}, but there are {n_targets} "
            "targets. Give one number, or one per target."
        )


def check_scale(
    settings: CrossBag, scale: Floats, names: Sequence[str], by_name: Floats, is_zero: Any = False
) -> None:
    """Refuse standard errors that ``eps_se`` cannot refer to, or that ``is_zero`` marks."""
    is_zero = np.broadcast_to(is_zero, len(scale))
    unusable = np.flatnonzero((~((scale >= 0) & (scale < np.inf)) | is_zero) & np.isnan(by_name))
    if settings.eps_se is not None and has_tolerance(settings) and len(unusable):
        i = unusable[0]
        found = f"a standard error of {0 if is_zero[i] else scale[i]:g}"
        raise ValueError(
            f"The target {names[i]!r} has {'no standard errors' if np.isnan(scale[i]) else found}, "
            f"so it needs eps in its own units, and not eps_se: give eps={{{names[i]!r}: ...}}. Or "
            "leave that target out."
        )
