"""The statistic turns pooled predictions into targets. Its final stage may have its own seed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from crossbag._checks import MAX_SEED
from crossbag._results import Scores
from crossbag._types import Floats, Predictions

#: The rows of a table of targets, and of its seed errors.
ESTIMATE, SE, LOWER, UPPER = range(4)


class FinalStage:
    """This one has no seed. ``_growth`` has a kind whose noise falls as it is grown."""

    #: Whether to look for noise from the statistic's seed, beyond any that growth removes.
    is_reseeded = False
    #: That search ends early if so many seeds give the same targets.
    seeds_to_rule_out_noise = math.inf
    #: Whether any change of the predictions, however small, moves it as another seed would.
    is_chaotic = False
    #: What the user can do about noise that more bags do not remove.
    advice = ""
    #: A sentence on each of its draws that can be neither repeated nor measured.
    out_of_reach: Sequence[str] = ()
    #: If it is chaotic: what decides its noise, to tell whether saved measurements still apply.
    settings: Any = None

    def other_draws(self) -> Sequence[Scores]:
        """The targets under other seeds of whatever is drawn before the bags."""
        return ()


@dataclass(frozen=True)
class Statistic:
    """The paper's Psi."""

    #: Takes pooled predictions and a seed, which only a random final stage uses.
    scores: Callable[[Predictions, int], Scores]
    #: The targets' names; None if they are the user's own, which only ``scores`` knows.
    names: Sequence[str] | None = None
    #: How many half-sample splits a check can afford.
    n_splits: int = 127
    stage: FinalStage = field(default_factory=FinalStage)
    #: Why it jumps, if it is known to, and whether the jumps keep their size as bags are added.
    jump_cause: str = ""
    has_fixed_steps: bool = False


def tabulate(scores: Scores, with_limits: bool) -> tuple[Floats, Floats]:
    """The estimate, its standard error and its 95% limits as four rows; and the scale."""
    estimate, se = scores.flat()
    scale = np.array(se if scores.scale is None else scores.scale, dtype=np.float64).ravel()
    table = np.array([estimate, se, *scores.limits()])
    if with_limits:
        limits = np.full((4, 2 * estimate.size), np.nan)
        limits[ESTIMATE] = table[[LOWER, UPPER]].ravel()
        return np.hstack([table, limits]), np.tile(scale, 3)
    return table, scale


def statistic_seed(run_seed: int, index: int) -> int:
    """A seed for a random final stage. Index 0 is that of the real fit."""
    sequence = np.random.SeedSequence(run_seed, spawn_key=(1, index))
    return int(sequence.generate_state(1)[0]) % MAX_SEED
