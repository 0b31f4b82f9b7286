"""Look for discontinuities. Theorem 2 assumes that the statistic is differentiable.

A step function, such as a quantile, looks perfectly stable until a seed falls across a step.
"""

from dataclasses import replace

import numpy as np

from crossbag._types import Floats
from crossbag.stability._seed_error import Noise, Probe
from crossbag.stability._statistic import ESTIMATE

# Each direction reaches twice as far as a seed does, so a few serve for many seeds. Not tuned: it
# is the number of balanced splits of 32 groups.
_DIRECTIONS = 31
# On a large pool each row's part is small, so that one direction is much like another. Not tuned:
# it saves 48 evaluations in a run's last check, and no calibration at that size backs it.
_DIRECTIONS_IF_LARGE = 7
# A step keeps a tenth of its height over an interval of 2^-30, and a smooth curve does not.
_HALVINGS, _SHARE_KEPT = 30, 0.1


def with_jumps(probe: Probe, noise: Noise, eps: Floats, known_to_jump: bool = False) -> Noise:
    """``noise`` with the largest jump within the reach of another seed.

    With D_k(s) = Psi(G_k) - Psi(H_k) at s times the halves' distance from the mean, a linear Psi
    has D_k(2) = 2 D_k(1). The jump is the largest |D_k(2) - 2 D_k(1)|.

    A boosted final stage moves many rows by about as much at any distance, which that would count
    several times over. So for a set of rows, with mean squares over them, J^2 is at most the larger
    of two terms. max D_k(1)^2 - 2 sigma^2 raises the tolerance to the largest gap between two runs
    of half the length. max D_k(2)^2 - median D_k(2)^2 is a step that only some directions reach.
    """
    unseen = np.maximum(jump_at_edges(probe), shift_of_adjustments(probe))
    few = probe.pool.is_large and not known_to_jump
    splits = range(min(len(probe.pairs), _DIRECTIONS_IF_LARGE if few else _DIRECTIONS))
    far = np.array(probe.on_halves(splits, 2.0)[0])[:, :, ESTIMATE]
    near = np.array(probe.pairs[: len(splits)])[:, :, ESTIMATE]
    left_over = np.abs((far[:, 0] - far[:, 1]) - 2 * (near[:, 0] - near[:, 1]))
    jump = probe.per_target(left_over.max(axis=0))[ESTIMATE]
    if n_sets := probe.rows.n_sets:
        long, short = (probe.rows.by_target(np.abs(d[:, 0] - d[:, 1])) ** 2 for d in (far, near))
        beyond = np.maximum(
            short.max(axis=0) - short.mean(axis=0) / 2, long.max(axis=0) - np.median(long, axis=0)
        )
        jump[-n_sets:] = np.fmin(jump, np.sqrt(beyond))[-n_sets:]
    left_over = probe.rows.by_target(left_over)
    split, target = np.unravel_index(np.nan_to_num(left_over / eps).argmax(), left_over.shape)
    is_step = bool((noise.jump > eps / 2).any()) or (
        jump[target] > eps[target] / 2 and _is_step(probe, int(split), int(target), jump[target])
    )
    return replace(noise, jump=np.max([noise.jump, jump, unseen], axis=0), is_step=is_step)


def jump_at_edges(probe: Probe) -> Floats:
    """The nonlinear part of the move if one more bag shifted the probabilities that are 0 or 1.

    A probability that is 0 in every bag so far shows no noise, however much depends on it. The
    second difference is taken at two distances, since clipping can make either one vanish.
    """
    nudge = probe.pool.nudge_from_edges(probe.mean)
    if not nudge.any():
        return np.zeros(probe.values.shape[1])
    half, whole, double = (probe.table(probe.mean + share * nudge) for share in (0.5, 1, 2))
    curvatures = 2 * half - whole - probe.centre, 2 * whole - double - probe.centre
    return probe.per_target(np.abs(curvatures).max(axis=0))[ESTIMATE]


def shift_of_adjustments(probe: Probe) -> Floats:
    """How far the estimates would move under the weights and slopes of an endless run.

    The pool's noise adds about 1 / V of a bag's variance to each sum of squares, so a small pool
    gives a noisy candidate too little weight, and a slope that is too flat. Runs that stop at
    different V would then disagree.
    """
    if not probe.adjustments:
        return np.zeros(probe.values.shape[1])
    noise = probe.adjustments.noise_of_the_mean(probe.mean, _DIRECTIONS)
    in_the_limit = probe.table(probe.mean.copy(), noise=noise)
    return probe.per_target(np.abs(in_the_limit - probe.centre))[ESTIMATE]


def _is_step(probe: Probe, split: int, target: int, jump: float) -> bool:
    """Bisect the way across a jump, always keeping the half with the larger change."""
    start, end, _ = next(probe.pool.halves(range(split, split + 1), probe.mean, 2.0))

    def at(share: float) -> float:
        return probe.table(start + share * (end - start), split + 1)[ESTIMATE, target]

    (low, high), (left, right) = (0.0, 1.0), (at(0), at(1))
    for _ in range(_HALVINGS):
        value = at(middle := (low + high) / 2)
        if abs(value - left) > abs(right - value):
            high, right = middle, value
        else:
            low, left = middle, value
    return bool(abs(right - left) > _SHARE_KEPT * jump)
