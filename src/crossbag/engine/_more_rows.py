"""Are half of the rows too few? Fit rounds of five folds, and see how far the estimate moves.

The rounds go through the run's own steps and statistic, and are pooled apart. A few rounds give
noisy predictions, which bias a statistic by about 1 / rounds. The jackknife over G groups of rounds
removes that, and measures the noise. With T the statistic on all groups, and T_g without group g::

    value = G * T - (G - 1) * mean(T_g)
    variance = (G - 1) / G * sum_g (T_g - mean(T_g))^2

Both the estimate and the logarithm of its standard error are compared with the run's own.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from crossbag._settings import has_tolerance
from crossbag._types import Floats
from crossbag.bags._sampler import FIRST_FOLD, N_FOLDS
from crossbag.engine._launch import OutOfTime
from crossbag.engine._run import Run
from crossbag.validity._doubt import Doubt
from crossbag.validity._shift import Estimator, Shift

ON_FOLDS = 1 - 1 / N_FOLDS
# What is worth a warning: a move in standard errors, and a change of log(standard error).
_LARGE = np.array([[0.3], [0.2]])
# It must also exceed this share of that, by more than its own noise explains at this level.
_HARMLESS, _LEVEL = 1 / 3, 0.1
# The rounds may cost this share of the run's bags. If they suggest a move, they may be this many.
_BUDGET, _ROUNDS_IF_SUSPECT = 1 / 6, 8
_GROUPS = 8
# A few rounds measure their own noise poorly. So that of the bags counts as this many degrees of
# freedom, taken from so many splits. A fit to 80% of the rows has about this share of its variance.
_PRIOR_DF, _SPLITS, _OF_THE_BAGS = 3, 7, 0.5
# The rounds end early once the move is small by this many times its noise.
_CLEARLY_SMALL = 1.5
# In standard errors: a noise at which the report says that the figure tells little.
_ROUGH = 0.5
_TOO_ROUGH = "The effect of rho on the estimate was measured only to within {:.1f} standard errors."
_NOT_MEASURED = "The effect of rho on the estimate was not measured: {}."
# A standard error ten times the run's comes from propensities of 0, which more rounds would smooth.
_WILD = math.log(10)
# A comparison is not worth its cost unless folds have this much more of the rows.
_MORE = 0.02


class Comparison(NamedTuple):
    """``shift`` is None if it was not measured. ``note`` says why, or that it is rough."""

    shift: Shift | None = None
    is_large: Floats | None = None
    note: str = ""

    def doubts(self, setting: str, rho: float) -> Iterator[Doubt]:
        if self.shift is not None and self.is_large is not None and self.is_large.any():
            yield Doubt(
                f"Use CrossBag({setting}).",
                f"The interval may be worse than on folds: a bag holds {rho:.0%} of the rows, and "
                f"the {ON_FOLDS:.0%} of five folds move "
                f"{self.shift.describe(int(self.is_large.argmax()))}.",
            )


def compare_with_folds(run: Run, estimator: Estimator) -> Comparison:
    sampler = run.problem.sampler
    gain = sampler.share_at(ON_FOLDS) - sampler.share_at(sampler.rho)
    if gain < _MORE or not has_tolerance(run.settings):
        return Comparison()
    found, cause = None, "max_seconds left no time for it"
    try:
        with np.errstate(all="ignore"):  # a target need not have a standard error
            for found in _ever_more_precise(run, estimator):  # noqa: B007
                pass
    except OutOfTime:
        pass
    except Exception as error:
        cause = f"a fit on five folds failed, with {type(error).__name__}"
    return found or Comparison(note=_NOT_MEASURED.format(cause))


def _ever_more_precise(run: Run, estimator: Estimator) -> Iterator[Comparison]:
    """A comparison after each batch of rounds, until the answer is clear or the budget is spent."""
    pool, sampler = run.record.pool, run.problem.sampler

    def at(flat: Floats) -> Floats:
        with run.probe() as probe:
            probe.before_evaluating()
            estimate, se = estimator.at(run.adjustments.nuisances(flat.copy()))
            return np.array([estimate, np.log(se)])

    mean = pool.mean()
    own = at(mean)
    usable, unit = np.isfinite(own.sum(axis=0)), np.array([np.exp(own[1]), np.ones(own.shape[1])])
    if estimator.with_limits:  # which follow from the estimates and their standard errors
        usable[len(usable) // 3 :] = False
    if not usable.any():
        yield Comparison()
        return
    halves = pool.halves(range(min(_SPLITS, pool.n_splits)), mean)
    of_the_run = np.mean([p * (1 - p) * (at(a) - at(b)) ** 2 for a, b, p in halves], axis=0)
    of_a_round = _OF_THE_BAGS * of_the_run * pool.counts.sum() / pool.layout.n_rows

    # The cost of a fit goes with its rows, at least.
    n_ways = len(sampler.directions)
    affordable = int(_BUDGET * pool.n_bags * (sampler.rho / (N_FOLDS * ON_FOLDS)) ** n_ways)
    sums, counts = np.zeros((_GROUPS, len(mean))), np.zeros((_GROUPS, pool.layout.n_rows))
    n_rounds = 0
    for goal in _batches(affordable, 2 if sampler.round_size == 1 else 1):
        _add_rounds(run, range(n_rounds, goal), N_FOLDS**n_ways, sums, counts)
        n_rounds, n_groups = goal, min(goal, _GROUPS)
        left_out = ([], *([group] for group in range(n_groups)))
        whole, *parts = (at(_pooled(run, mean, sums, counts, each)) for each in left_out)
        correction = (n_groups - 1) * (whole - np.mean(parts, axis=0))
        jackknife = (n_groups - 1) * np.var(parts, axis=0)
        weight = _PRIOR_DF / (_PRIOR_DF + n_groups - 1)
        variance = weight * of_a_round / n_rounds + (1 - weight) * jackknife
        # The correction is rough where it is large, so it counts as noise.
        noise = np.sqrt(variance + of_the_run + correction**2) / unit
        value = whole + correction
        move = np.abs(value - own) / unit
        if not np.isfinite(move[:, usable]).all():
            raise FloatingPointError
        if (value[1] - own[1] > _WILD)[usable].any():
            yield Comparison(note=_NOT_MEASURED.format("a few rounds of folds predict too noisily"))
            if n_rounds >= _ROUNDS_IF_SUSPECT:
                return
            continue
        quantile = -stdtrit(_PRIOR_DF + n_groups - 1, _LEVEL / 2 / usable.sum())
        is_large = usable & (move > _LARGE) & (move > _HARMLESS * _LARGE + quantile * noise)
        shift = Shift(estimator.names, own[0], value[0], unit[0], np.exp(value[1]))
        is_rough = noise[0, usable].max() > _ROUGH
        note = _TOO_ROUGH.format(2 * noise[0, usable].max()) * bool(is_rough)
        yield Comparison(shift, (is_large * np.nan_to_num(move / _LARGE)).max(axis=0), note)
        # The noise of few rounds has heavy tails, so only the whole budget settles a large move.
        is_spent = n_rounds >= _ROUNDS_IF_SUSPECT and n_rounds + _GROUPS > affordable
        is_settled = is_spent and move - quantile * noise > _LARGE
        is_suspect = move + (n_rounds < affordable) * _CLEARLY_SMALL * noise > _LARGE
        if n_rounds > _GROUPS and is_spent:
            is_suspect = is_large  # beyond a long run's budget, rounds only confirm a warning
        if (usable & is_settled).any() or not (usable & is_suspect).any():
            return


def _batches(affordable: int, fewest: int) -> list[int]:
    """The numbers of rounds at which to look. Beyond 8, they fill the groups equally.

    One round has no jackknife, and serves only on large data, where its noise causes little bias.
    """
    most = affordable - affordable % _GROUPS if affordable > _GROUPS else max(fewest, affordable)
    doubling = (2**k for k in range(1, int(math.log2(max(most, _ROUNDS_IF_SUSPECT))) + 1))
    confirming = [2 * most] * (most > _GROUPS)
    return sorted({most, *confirming, *(count for count in doubling if 8 * count > most)})


def _add_rounds(run: Run, rounds: range, size: int, sums: Floats, counts: Floats) -> None:
    folds = range(FIRST_FOLD + size * rounds.start, FIRST_FOLD + size * rounds.stop)
    run.progress.say("comparing with five folds", at_once=False)
    results = run.workers.fit(folds, run.record.members, run.record.pool.retired, run.deadline)
    for index in range(size * rounds.start, size * rounds.stop):
        if (result := next(results, None)) is None:
            raise OutOfTime
        sums[index // size % _GROUPS] += result.flat
        counts[index // size % _GROUPS] += result.out_of_bag


def _pooled(run: Run, mean: Floats, sums: Floats, counts: Floats, left_out: list[int]) -> Floats:
    """A row that topping up kept in every training set has the run's own prediction."""
    pool, weights = run.record.pool, 1.0 - np.isin(np.arange(_GROUPS), left_out)
    times_out = (weights @ counts)[pool.row_of]
    for name in pool.retired:
        times_out[pool.layout.blocks[name][0]] = 0
    return np.where(times_out > 0, weights @ sums / np.maximum(times_out, 1), mean)
