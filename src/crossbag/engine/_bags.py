"""Stratified subsamples of whole units, each a pure function of the run's seed and its index."""

import math
from bisect import bisect_left
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from crossbag._types import Array, Indices, Mask
from crossbag.learners._steps import Bag

_MAX_REDRAWS = 1000


def _codes(name: str, values: Any, n_rows: int) -> tuple[Indices, Array]:
    """Labels numbered by first appearance, so that bags do not depend on how they are spelled."""
    values = np.asarray(values)
    if values.size != n_rows or values.ndim == 0 or len(values) != n_rows:
        raise ValueError(f"{name} needs one label for each of {n_rows} rows, got {values.shape}.")
    return pd.factorize(values.ravel(), use_na_sentinel=False)


class BagSampler:
    """Draws bags in which every level of every stratifying variable is both in and out.

    ``strata`` maps a name for error messages, such as "Treatment", to one label per row.
    """

    #: Each row's unit in a second direction, if there is one.
    crossed: Indices | None = None
    #: The bags drawn ahead: their seed, each row's times out, and the fewest after each bag.
    _tally: tuple[int, Array, list[int]] | None = None

    def __init__(
        self, n_rows: int, rho: float, strata: Mapping[str, Any] | None = None, groups: Any = None
    ) -> None:
        self.n_rows = n_rows
        self.unit: Indices | None = None
        if groups is not None:
            if pd.isna(np.asarray(groups)).any():
                raise ValueError("groups has missing labels. Give every row a group.")
            self.unit = _codes("groups", groups, n_rows)[0]
        unit = np.arange(n_rows) if self.unit is None else self.unit
        self.n_units = int(unit.max(initial=-1)) + 1
        self.noun = "row" if self.n_units == n_rows else "group"
        if self.n_units < 4 or self._size(rho, self.n_units) < 2:
            raise ValueError(
                f"Too few {self.noun}s: {self.n_units}, at rho={rho}. Cross-bagging needs at "
                "least 4, and at least 2 of them in a bag."
            )
        self.cell = np.zeros(n_rows, dtype=np.intp)
        holders = []
        for name, values in (strata or {}).items():
            codes, labels = _codes(name, values, n_rows)
            holders += self._holders(name, codes, labels, unit)
            self.cell = pd.factorize(self.cell * len(labels) + codes)[0]
        self.members = self._members(unit)
        self.sizes = [min(max(self._size(rho, len(m)), 1), len(m) - 1) for m in self.members]
        # A level that holds a whole stratum is in and out of every bag by construction.
        self._at_risk = [
            units for units in holders if not any(units[m].all() for m in self.members)
        ]

    @staticmethod
    def _size(rho: float, n_units: int) -> int:
        return math.floor(rho * n_units + 1e-9)

    def _holders(self, name: str, codes: Indices, labels: Array, unit: Indices) -> list[Mask]:
        """For each level, the units that hold it."""
        holders = []
        for code, label in enumerate(labels.tolist()):
            units = np.zeros(self.n_units, dtype=bool)
            units[unit[codes == code]] = True
            if units.sum() < 2:
                raise ValueError(
                    f"{name} level {label!r} has 1 {self.noun}, and a bag needs it both in and "
                    "out. Merge or drop that level."
                )
            holders.append(units)
        return holders

    def _members(self, unit: Indices) -> list[Indices]:
        """The units of each stratum. A unit that spans several belongs to its rarest."""
        rarity = np.argsort(np.argsort(np.bincount(self.cell), kind="stable"))
        stratum = np.full(self.n_units, len(rarity))
        np.minimum.at(stratum, unit, rarity[self.cell])
        counts = np.bincount(stratum)
        # A lone unit cannot be both in and out, so it is drawn along with the largest stratum.
        stratum[counts[stratum] == 1] = counts.argmax()
        return [np.flatnonzero(stratum == value) for value in np.unique(stratum)]

    def draw(self, seed: int, index: int) -> Bag:
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0, index)))
        return self.draw_from(rng, index)

    def draw_from(self, rng: np.random.Generator, index: int) -> Bag:
        for _ in range(_MAX_REDRAWS):
            chosen = np.zeros(self.n_units, dtype=bool)
            for members, size in zip(self.members, self.sizes, strict=True):
                chosen[members[rng.random(len(members)).argpartition(size)[:size]]] = True
            if all(0 < chosen[units].sum() < units.sum() for units in self._at_risk):
                in_bag = chosen if self.unit is None else chosen[self.unit]
                return Bag(index, in_bag, ~in_bag, rng)
        raise ValueError(
            f"No bag was found with every level both in and out, in {_MAX_REDRAWS} tries. "
            f"Merge the levels that only a few {self.noun}s hold."
        )

    def bags_until(self, seed: int, times_out: int, limit: int) -> tuple[int, int]:
        """The bags it takes to leave every row out ``times_out`` times, but ``limit`` at most.

        Also returns how often the least lucky row is left out by then.
        """
        if self._tally is None or self._tally[0] != seed:
            self._tally = seed, np.zeros(self.n_rows, dtype=np.int32), [0]
        _, outside, fewest = self._tally
        while len(fewest) <= limit and fewest[-1] < times_out:
            outside += self.draw(seed, len(fewest) - 1).out_of_bag
            fewest.append(int(outside.min()))
        n_bags = min(bisect_left(fewest, times_out), limit)
        return n_bags, fewest[n_bags]


class TwoWaySampler(BagSampler):
    """Draws clusters in two directions. A row is in, or out, only if both of its clusters are."""

    def __init__(self, n_rows: int, rho: float, strata: Mapping[str, Any], groups: Array) -> None:
        super().__init__(n_rows, rho, strata, groups[:, 0])
        self._second = BagSampler(n_rows, rho, strata, groups[:, 1])
        cells = np.unique(self.cell, return_counts=True)
        self._common_cells = cells[0][cells[1] > 1]
        self.crossed = self._second.unit

    def draw_from(self, rng: np.random.Generator, index: int) -> Bag:
        for _ in range(_MAX_REDRAWS):
            first, second = super().draw_from(rng, index), self._second.draw_from(rng, index)
            in_bag = first.in_bag & second.in_bag
            if np.isin(self._common_cells, self.cell[in_bag]).all():
                return Bag(index, in_bag, first.out_of_bag & second.out_of_bag, rng)
        raise ValueError(
            f"No two-way bag was found that holds every level, in {_MAX_REDRAWS} tries. Merge the "
            "rare levels, raise rho, or cluster one way."
        )
