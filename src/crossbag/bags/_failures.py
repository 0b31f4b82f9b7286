"""Advice on a learner that failed on a bag."""

import numpy as np

from crossbag.bags._rare_sets import in_covariates
from crossbag.learners._bag import Bag, LearnerError
from crossbag.learners._steps import Fit

_SETS_SHOWN = 3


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
