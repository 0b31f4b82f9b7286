"""Turn the user's ``eps`` or ``eps_se`` into one tolerance for each target."""

import numpy as np

from crossbag._settings import CrossBag
from crossbag._types import Floats


def tolerances(settings: CrossBag, scale: Floats) -> Floats:
    """``scale`` holds the standard errors to which ``eps_se`` refers."""
    eps, eps_se = settings.eps, settings.eps_se
    if eps_se is not None:
        if settings.n_bags is None and not (scale >= 0).all():
            raise ValueError(
                f"eps_se needs standard errors, but those of the targets are {scale}. Give eps."
            )
        return eps_se * scale
    if isinstance(eps, tuple):
        check_eps_count(settings, len(scale))
        return np.resize(eps, len(scale))
    return np.full(len(scale), eps)


def check_eps_count(settings: CrossBag, n_targets: int) -> None:
    """An estimate's tolerance may also serve for its two confidence limits."""
    allowed = {n_targets, n_targets // 3} if settings.targets == "interval" else {n_targets}
    if isinstance(settings.eps, tuple) and len(settings.eps) not in allowed:
        raise ValueError(
            f"eps has {len(settings.eps)} entries, {settings.eps}, but there are {n_targets} "
            "targets. Give one number, or one per target."
        )
