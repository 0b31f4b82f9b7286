"""Solve the inequality in ``_stopping`` for the bags V and a final forest's members m.

The bags' term falls as 1 / V and the forest's as 1 / m, so many pairs (V, m) reach the tolerance.
This file picks a cheap one. A poor pick costs time or a claim, but cannot make a claim false.
The figures beside the constants are from ``benchmarks/stopping_rule.py --constants``.
"""

import math
from typing import Any

import numpy as np

from crossbag._types import Floats
from crossbag.stability._stopping import Terms

# A term that leaves less than this share of eps^2 puts the tolerance out of reach. Without it, runs
# near that point take 45% more bags, and 73% of them claim in place of 68%.
_LEAST_REMAINDER = 0.05
# The other terms are then reduced only to this share of it, since more work would hardly show.
# Reducing them to eps^2 takes 6 times the bags, for the same miss.
_MINOR_SHARE = 0.25
# A bag costs about as much as this many members: from 1 for a ridge to 6 for LightGBM. The clock
# may not decide a run's digits, and a ratio that is 4 times off costs at most a ninth more time.
_MEMBERS_PER_BAG = 4
# The forest gets at most this share of eps^2, which keeps the bags' part within reach.
_MOST_FOR_THE_FOREST = 0.9


def bags_needed(
    terms: Terms, eps: Floats, n_bags: int, most_bags: int, size: float = 1, most_members: int = 1
) -> float:
    """The V at which the bags' term fits beside the others, with ``size`` members in the end."""
    for_both = _remainder(eps**2, terms.final_stage)
    usual = times_too_large(terms.bags, _remainder(for_both, terms.member / size))
    strict = times_too_large(
        terms.bags_at_the_limit, _remainder(for_both, terms.member_at_the_limit / most_members)
    )
    return n_bags * (max(usual, strict) if n_bags * strict > most_bags else usual)


def members_needed(terms: Terms, eps: Floats, most_members: int) -> float:
    """The least m at which the forest's term fits beside the others, with the bags so far.

    If that is beyond the limit, the m at which the forest is no longer the larger part.
    """
    for_both = eps**2 - terms.final_stage
    needed = times_too_large(terms.member, for_both - terms.bags) * (1 + 1e-9)  # for rounding
    if needed > most_members:
        return times_too_large(terms.member, np.maximum(terms.bags, np.abs(for_both) / 4))
    return needed


def members_in_the_end(
    terms: Terms, eps: Floats, n_bags: int, n_grown: int, most_members: int
) -> float:
    """The m to plan for while bags can still be added.

    With the terms B / V and F / m, and a bag that costs c members, the cheapest pair gives the
    forest the share sqrt(F) / (sqrt(F) + sqrt(c B)) of what the two have between them. But one more
    bag makes the ``n_grown`` members so far useless, so it may be cheaper to add none.
    """
    with np.errstate(all="ignore"):
        share = 1 / (1 + np.sqrt(_MEMBERS_PER_BAG * n_bags * terms.bags / terms.member))
    for_both = _remainder(eps**2, terms.final_stage)
    planned = times_too_large(terms.member, np.fmin(share, _MOST_FOR_THE_FOREST) * for_both)
    at_once = times_too_large(terms.member, for_both - terms.bags) * (1 + 1e-9)  # for rounding
    if 0 < planned < at_once <= most_members:
        more_bags = n_bags * (times_too_large(terms.bags, for_both - terms.member / planned) - 1)
        planned = at_once if at_once - n_grown < planned + _MEMBERS_PER_BAG * more_bags else planned
    return min(planned, most_members)


def times_too_large(term: Floats, allowed: Floats) -> float:
    """The largest ratio, over the targets, of a term to what it may be. A term of 0 gives 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(allowed > 0, term / allowed, math.inf)
    return float(np.where(term > 0, np.nan_to_num(ratio, nan=np.inf, posinf=np.inf), 0).max())


def _remainder(total: Floats, term: Any) -> Floats:
    """What the other terms should add up to, if all together may be ``total``."""
    is_in_reach = total - term > _LEAST_REMAINDER * total
    return np.where(is_in_reach, total - term, np.maximum(total, _MINOR_SHARE * term))
