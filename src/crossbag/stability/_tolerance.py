"""Turn the user's ``eps`` or ``eps_se`` into one tolerance for each target."""

from collections.abc import Sequence

import numpy as np

from crossbag._settings import CrossBag, has_tolerance
from crossbag._types import Floats, Mask

#: As a share of a value: what the rounding errors of a statistic can add up to.
ROUNDING = 64 * np.finfo(np.float64).eps


def tolerances(settings: CrossBag, scale: Floats, estimate: Floats) -> Floats:
    """``eps_se`` refers to ``scale``. In an exact fit, it asks no more than rounding allows."""
    if settings.eps_se is not None:
        return np.maximum(settings.eps_se * scale, ROUNDING * np.abs(estimate))
    return np.resize(np.asarray(settings.eps), len(scale))


def check_eps_count(settings: CrossBag, n_estimates: int) -> None:
    """An estimate's tolerance may also serve for its two confidence limits."""
    n_targets = n_estimates * (3 if settings.targets == "interval" else 1)
    if isinstance(settings.eps, tuple) and len(settings.eps) not in (n_estimates, n_targets):
        raise ValueError(
            f"eps has {len(settings.eps)} entries, {settings.eps}, but there are {n_targets} "
            "targets. Give one number, or one per target."
        )


def check_scale(settings: CrossBag, scale: Floats, names: Sequence[str], is_zero: Mask) -> None:
    """Refuse standard errors that ``eps_se`` cannot refer to, or that ``is_zero`` marks."""
    unusable = np.flatnonzero(~((scale >= 0) & (scale < np.inf)) | is_zero)
    if settings.eps is None and has_tolerance(settings) and len(unusable):
        i = unusable[0]
        found = f"a standard error of {0 if is_zero[i] else scale[i]:g}"
        raise ValueError(
            f"The target {names[i]!r} has {'no standard errors' if np.isnan(scale[i]) else found}, "
            "so it needs eps in its own units, and not eps_se. Or leave that target out."
        )
