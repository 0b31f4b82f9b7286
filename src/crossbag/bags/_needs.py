"""Sets of units of which every bag must hold some, and the way to make a bag hold them."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import bdtr

from crossbag._types import Floats, Indices, Mask
from crossbag.learners._scarce import Scarce

# A shortfall rarer than this is not worth a look at every bag.
_NEGLIGIBLE = 1e-9
# Where rare levels cover more of the data than this, their full shares would not fit in a bag.
_CROWDED = 0.25


def largest_at_risk(rho: float, enough: int = 100) -> int:
    """The size beyond which a set of units never falls short of ``enough``."""
    return math.ceil((enough + 8 * math.sqrt(enough) + 20) / rho)


def whole_strata(units: Indices, stratum: Indices, sizes: Indices) -> Indices:
    """The sizes of the strata that lie wholly among ``units``."""
    touched, counts = np.unique(stratum[units], return_counts=True)
    return counts[counts == sizes[touched]]


class Needs:
    def __init__(self, sets: Sequence[Scarce], unit: Indices, stratum: Indices, rho: float) -> None:
        sizes = np.bincount(stratum)
        found: dict[bytes, tuple[Indices, int, Scarce]] = {}
        for item in sets:
            units = np.unique(unit[item.rows])
            share, most = math.floor(rho * len(units) + 1e-9), len(units) - 1
            is_whole = whole_strata(units, stratum, sizes).sum() == len(units)
            if not most or (is_whole and item.at_least <= max(share, 1)):
                continue  # whole strata get their share anyway
            enough = math.ceil(item.enough * len(units) / len(item.rows))
            count = min(max(item.at_least, min(share, enough)), most)
            known = found.get(units.tobytes())
            if bdtr(count - 1, len(units), rho) > _NEGLIGIBLE and (not known or known[1] < count):
                found[units.tobytes()] = units, count, item
        self.sets = [item for _, _, item in found.values()]
        members = [units for units, _, _ in found.values()]
        self.counts = np.array([count for _, count, _ in found.values()], dtype=np.intp)
        self.units = np.concatenate([np.empty(0, dtype=np.intp), *members])
        self.owner = np.repeat(np.arange(len(members)), [len(units) for units in members])
        of_covariates = np.array([item.is_covariate for item in self.sets], dtype=bool)
        if len(np.unique(self.units[of_covariates[self.owner]])) > _CROWDED * len(stratum):
            self.counts[of_covariates] = 1
        place = np.arange(len(self.units)) - np.searchsorted(self.owner, self.owner)
        self._is_first = place < self.counts[self.owner]

    def unmet(self, chosen: Mask) -> Mask:
        return np.bincount(self.owner, chosen[self.units], len(self.counts)) < self.counts

    def first_in_line(self, keys: Floats) -> Indices:
        """Units that meet every need: those of each set with the lowest keys."""
        return self.units[np.lexsort((keys[self.units], self.owner))][self._is_first]
