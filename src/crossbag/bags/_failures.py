"""Learners that fail on bags: how often that may be, and what the user is told."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy.special import bdtrc

from crossbag._types import Output
from crossbag.bags._rare_sets import in_covariates
from crossbag.learners._bag import FAILED, RANDOM_ROWS, ROWS_ADDED, Bag, LearnerError
from crossbag.learners._steps import Fit

# A message names this many, to stay readable.
_SETS_SHOWN = _LEARNERS_SHOWN = 3
# A screen for a weak signal that passes on five folds can fail on a sixth of the half-sized bags.
_MOST_FAILING = 1 / 4
# The share is tested after each failed bag, so the level of one test is low.
_LEVEL = 0.001


def count_random_rows(bag: Bag, learner: Output, error: str) -> None:
    bag.failure = learner, error
    bag.tally[f"{FAILED}{learner}"] = 1
    bag.tally[RANDOM_ROWS] = bag.tally.pop(ROWS_ADDED, 0)


def _failed_bags(tally: Counter[str]) -> Counter[str]:
    found = (key for key in tally if key.startswith(FAILED))
    return Counter({key.removeprefix(FAILED): tally[key] for key in found})


def too_many_failures(tally: Counter[str], n_before: int, rho: float) -> str:
    """A sentence if, with one more failed bag, a binomial test finds their share too high.

    That is above min(1/4, (1 - rho) / 2). The second bound exposes a learner that cannot predict
    some row: it fails on the share 1 - rho of the bags, which random rows would seem to mend.
    """
    count, n_bags = _failed_bags(tally).total() + 1, n_before + 1
    if bdtrc(count - 1, n_bags, min(_MOST_FAILING, (1 - rho) / 2)) >= _LEVEL:
        return ""
    return f"{count} of the first {n_bags} bags ran only with further rows, which is too many."


def notes_on_random_rows(tally: Counter[str], n_bags: int) -> Iterator[str]:
    if failed := _failed_bags(tally):
        names = ", ".join(repr(name) for name, _ in failed.most_common(_LEARNERS_SHOWN))
        more = " and others" if len(failed) > _LEARNERS_SHOWN else ""
        yield (
            f"Learner {names}{more} failed on {failed.total():,} of {n_bags:,} bags. Each of those "
            "was topped up with random rows until it ran, "
            f"{tally[RANDOM_ROWS] / failed.total():.0f} on average."
        )


def explain_failure(fit: Fit, bag: Bag) -> str:
    """How the bag differs from the whole data, if that can be the cause."""
    everyone, nowhere = fit.training_rows, np.zeros_like(bag.in_bag)
    try:
        whole = Bag(bag.index, ~nowhere, nowhere, bag.rng)
        fit.run(whole, bag.shuffled(everyone, fit.rows), np.arange(len(fit.y)))
    except LearnerError:
        return "It fails on the whole data too, so the size of a bag is not the cause."
    rows = everyone[bag.in_bag[everyone if fit.rows is None else fit.rows[everyone]]]
    facts = [f"It had {len(rows):,} of its {len(everyone):,} training rows"]
    for label in fit.classes if fit.classes is not None and fit.has_own_target else ():
        have, exist = ((fit.y[part] == label).sum() for part in (rows, everyone))
        facts.append(f"{have:,} of {exist:,} with class {label}")
    sets = in_covariates(fit.X, everyone, fit.feature_names, "any", len(everyone))
    lacked = [item for item in sets if not np.isin(item.rows, rows).any()]
    facts += [f"0 of {len(item.rows)} with {item.label}" for item in lacked[:_SETS_SHOWN]]
    return (
        f"{', '.join(facts)}. It fits on the whole data, so raise rho to give a bag more rows, "
        "merge rare levels, or keep a variable balanced with CrossBag(strata=...)."
    )
