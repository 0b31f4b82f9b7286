"""Stratified subsamples of whole units, each a pure function of the run's seed and its index."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from crossbag._settings import CrossBag
from crossbag._types import Array, Indices, Mask
from crossbag.bags._top_up import TopUp, largest_at_risk, with_random_units
from crossbag.learners._bag import ROWS_ADDED, Bag, RareSet

# A level that is spread over clusters cannot be a stratum, so a bag that misses it is drawn again.
# Not tuned: if half of all draws serve, this many fail once in 1e15.
_MAX_REDRAWS = 50
# Bags that are drawn ahead are kept in up to 8 MB: two bytes a row, and 2 kB for each bag.
_ROWS_KEPT_AHEAD, _ROWS_PER_EMPTY_BAG = 2**22, 1000
# Rounds pay from about this many units on: see benchmarks/large_data.py. On 10,000 rows they can
# take twice the bags. A longer round would put the first check too late.
_UNITS_FOR_ROUNDS, _LONGEST_ROUND = 20_000, 10

#: From this index on, the "bags" are the training sets of rounds of five folds. They never enter
#: a run's pool, and show what more rows would change.
FIRST_FOLD, N_FOLDS = 10**12, 5


def _codes(name: str, values: Any, n_rows: int) -> tuple[Indices, Array]:
    """Labels numbered by first appearance, so that bags do not depend on how they are spelled."""
    values = np.asarray(values)
    if values.size != n_rows or values.ndim == 0 or len(values) != n_rows:
        raise ValueError(f"{name} needs one label for each of {n_rows} rows, got {values.shape}.")
    return pd.factorize(values.ravel(), use_na_sentinel=False)


def named_strata(strata: Any, name: str = "Stratum") -> dict[str, Any]:
    """A user's labels, or each column of a table of them, under a name for messages."""
    if strata is None:
        return {}
    if np.ndim(strata) == 2:
        return {f"{name} column {key!r}": column for key, column in pd.DataFrame(strata).items()}
    return {name: strata}


def labelled_strata(settings: CrossBag, n_rows: int, frame: Any = None) -> dict[str, Any]:
    """The further strata of ``settings``. Names refer to the columns of ``frame``."""
    given = (settings.strata,) if isinstance(settings.strata, str) else settings.strata
    if given is None:
        return {}
    if len(given) == n_rows or not all(isinstance(name, str) for name in given):
        return named_strata(np.array(given, dtype=object), "strata")
    if frame is None:
        raise ValueError(
            f"strata needs one label for each of {n_rows} rows here, got {len(given)}. Only "
            "DoubleML's data has columns to name."
        )
    if unknown := [name for name in given if name not in frame.columns]:
        raise ValueError(
            f"strata needs column names or one label for each of {n_rows} rows, and the data has "
            f"no column {unknown[0]!r}."
        )
    return {f"strata column {name!r}": frame[name] for name in given}


class BagSampler:
    """Draws bags that hold the share ``rho`` of every stratum's units: the paper's step 2.

    ``strata`` maps a name for error messages, such as "Treatment", to one label per row.
    """

    #: Each row's unit in a second direction, if there is one.
    crossed: Indices | None = None
    #: Whether a bag on which a learner keeps failing may be given random rows.
    has_last_resort = False
    #: Above 1, the bags come in independent rounds of this many, which leave each unit out once.
    round_size = 1
    #: The bags drawn ahead: their seed, each row's times out, and the fewest after each bag.
    _ahead: tuple[int, Array, list[int]] | None = None

    def __init__(
        self, n_rows: int, rho: float, strata: Mapping[str, Any] | None = None, groups: Any = None
    ) -> None:
        self.n_rows, self.rho = n_rows, rho
        self.unit: Indices | None = None
        if groups is not None:
            if pd.isna(np.asarray(groups)).any():
                raise ValueError("groups has missing labels. Give every row a group.")
            self.unit = _codes("groups", groups, n_rows)[0]
        self.unit_of_row = unit = np.arange(n_rows) if self.unit is None else self.unit
        self.n_units = int(unit.max(initial=-1)) + 1
        self.noun = "row" if self.n_units == n_rows else "group"
        if self.n_units < 4 or self._size(rho, self.n_units) < 2:
            raise ValueError(
                f"Too few {self.noun}s: {self.n_units}, at rho={rho}. Cross-bagging needs at "
                "least 4, and at least 2 of them in a bag."
            )
        self.cell, by_label = np.zeros((2, n_rows), dtype=np.intp)
        #: The rows of each level of each variable in ``strata``.
        self.levels: list[Indices] = []
        for name, values in (strata or {}).items():
            codes, labels = _codes(name, values, n_rows)
            self.levels += self._checked_levels(name, codes, labels)
            self.cell = pd.factorize(self.cell * len(labels) + codes)[0]
            alphabetical = np.argsort(np.argsort(labels.astype(str)))[codes]
            by_label = pd.factorize(by_label * len(labels) + alphabetical, sort=True)[0]
        self.stratum = self._strata_of_units(by_label)
        order = np.argsort(self.stratum, kind="stable")
        self.members = np.split(order, np.flatnonzero(np.diff(self.stratum[order])) + 1)
        self.sizes = self._sizes_at(rho)
        # A level that holds a whole stratum is in and out of every bag by construction.
        held = (pd.unique(unit[rows]) for rows in self.levels)
        whole = np.bincount(self.stratum)
        self._at_risk = [
            units
            for units in held
            if not (np.bincount(self.stratum[units], None, len(whole)) == whole)[whole > 0].any()
        ]
        self.top_up = TopUp()
        #: Bags that were drawn ahead and have yet to be fitted, by their seed and index.
        self._drawn: dict[tuple[int, int], Bag] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Workers draw their own bags."""
        return vars(self) | {"_drawn": {}, "_ahead": None}

    @staticmethod
    def _size(rho: float, n_units: int) -> int:
        return math.floor(rho * n_units + 1e-9)

    def _checked_levels(self, name: str, codes: Indices, labels: Array) -> list[Indices]:
        rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        for held, label in zip(rows, labels.tolist(), strict=True):
            if not np.ptp(self.unit_of_row[held]):
                raise ValueError(
                    f"{name} level {label!r} has 1 {self.noun}, and a bag needs it both in and "
                    "out. Merge or drop that level."
                )
        return rows

    def _strata_of_units(self, by_label: Indices) -> Indices:
        """A unit that spans several cells belongs to its rarest; a tie goes by the label."""
        sizes, first_rows = np.bincount(self.cell), np.unique(self.cell, return_index=True)[1]
        rarest_first = np.lexsort((by_label[first_rows], sizes))
        stratum = np.full(self.n_units, len(sizes))
        np.minimum.at(stratum, self.unit_of_row, np.argsort(rarest_first)[self.cell])
        counts = np.bincount(stratum)
        # A lone unit cannot be both in and out, so it is drawn along with the largest stratum.
        stratum[counts[stratum] == 1] = counts.argmax()
        return np.argsort(np.argsort(sizes, kind="stable"))[rarest_first[stratum]]

    @property
    def largest_rare_set(self) -> int:
        """The most rows that a set can have and still be at risk of missing a bag."""
        return largest_at_risk(self.rho) * int(np.bincount(self.unit_of_row).max())

    def always_hold(self, sets: Sequence[RareSet]) -> None:
        """From now on, add a row of each of these sets to any bag that has none."""
        at_risk = [item for item in sets if self._is_at_risk(item.rows)]
        self.top_up, self._ahead, self._drawn = TopUp(at_risk), None, {}

    def _is_at_risk(self, rows: Indices) -> bool:
        """A set within one unit is left alone: that unit would never be out of bag."""
        return 1 < len(np.unique(self.unit_of_row[rows])) <= largest_at_risk(self.rho)

    def draw(self, seed: int, index: int, further_rows: Sequence[int] = ()) -> Bag:
        """Bag number ``index``: the plain subsample, topped up."""
        if not further_rows and (bag := self._drawn.pop((seed, index), None)):
            return bag
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0, index)))
        bag = self._plain(rng, seed, index)
        if rows := [*self.top_up.rows_for(bag.in_bag, rng), *further_rows]:
            size = bag.in_bag.sum()
            self._add(bag, rows)
            bag.tally[ROWS_ADDED] = int(bag.in_bag.sum() - size)
        return bag

    def random_rows(self, seed: int, index: int) -> Iterator[list[int]]:
        """Ever longer lists of rows to add to bag ``index``, by units drawn from its seed alone."""
        if self.has_last_resort:
            bag = self.draw(seed, index)
            rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0, index, 0)))
            ways = [with_random_units(inside, unit, rng) for inside, unit in self._ways(bag)]
            for masks in zip(*ways, strict=True):
                if len(rows := np.flatnonzero(np.all(masks, axis=0) & ~bag.in_bag)):
                    yield rows.tolist()

    def _ways(self, bag: Bag) -> list[tuple[Mask, Indices]]:
        """For each direction of clustering: whether a row's unit is in the bag, and that unit."""
        return [(bag.in_bag, self.unit_of_row)]

    def _plain(self, rng: np.random.Generator, seed: int, index: int) -> Bag:
        if index >= FIRST_FOLD:
            in_bag = self._training_set(seed, *divmod(index - FIRST_FOLD, N_FOLDS))
        elif self.round_size > 1:
            in_bag = self._in_a_round(seed, *divmod(index, self.round_size))
        else:
            in_bag = self._subsample(rng)
        return Bag(index, in_bag, ~in_bag, rng, self.unit)

    def _subsample(self, rng: np.random.Generator) -> Mask:
        for _ in range(_MAX_REDRAWS):
            chosen = np.zeros(self.n_units, dtype=bool)
            for members, size in zip(self.members, self.sizes, strict=True):
                lots = rng.random(len(members))
                chosen[members] = lots < np.partition(lots, size)[size]
            if all(0 < chosen[units].sum() < len(units) for units in self._at_risk):
                break
        return chosen if self.unit is None else chosen[self.unit]

    @property
    def best_round_size(self) -> int:
        """K on large data with rho = (K - 1) / K, and otherwise 1.

        A learner that underfits gives each bag a noise of the first order, from which rows it
        leaves out. That cancels over a round. A bag that may be drawn again cannot be in one.
        """
        size = round(1 / (1 - self.rho))
        is_plain = self.crossed is None and not self._at_risk
        fits = size <= _LONGEST_ROUND and math.isclose(self.rho, 1 - 1 / size)
        return size if fits and is_plain and self.n_units >= _UNITS_FOR_ROUNDS else 1

    def _in_a_round(self, seed: int, round_: int, place: int) -> Mask:
        """Each stratum stands in a random circle, and a round's bags leave out arcs that cover it.

        So a bag by itself has the distribution of ``_subsample``, and the limit is the same.
        """
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(3, round_)))
        chosen = np.ones(self.n_units, dtype=bool)
        for members, size in zip(self.members, self.sizes, strict=True):
            arc = place * len(members) // self.round_size + np.arange(len(members) - size)
            chosen[rng.permutation(members).take(arc, mode="wrap")] = False
        return chosen if self.unit is None else chosen[self.unit]

    def _training_set(self, seed: int, round_: int, fold: int) -> Mask:
        """The rows outside one fold. Each stratum's units are dealt to the folds in turn."""
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(2, round_)))
        folds = np.empty(self.n_units, dtype=np.intp)
        folds[np.argsort(self.stratum + rng.random(self.n_units))] = np.arange(self.n_units)
        return np.asarray(folds[self.unit_of_row] % N_FOLDS != fold)

    @property
    def directions(self) -> list["BagSampler"]:
        """For each direction of clustering, the sampler that draws its units."""
        return [self]

    def share_at(self, rho: float) -> float:
        """The share of the units that a bag really gets, which small strata take away from rho."""
        shares = [sum(way._sizes_at(rho)) / way.n_units for way in self.directions]
        return float(math.prod(shares) ** (1 / len(shares)))

    def _sizes_at(self, rho: float) -> list[int]:
        return [min(max(self._size(rho, len(m)), 1), len(m) - 1) for m in self.members]

    def _add(self, bag: Bag, rows: list[int]) -> None:
        bag.in_bag = _with_units_of(rows, bag.in_bag, self.unit_of_row)
        bag.out_of_bag = ~bag.in_bag

    def bags_until(self, seed: int, times_out: int, limit: int) -> tuple[int, int]:
        """The bags it takes to leave every row out ``times_out`` times, but ``limit`` at most.

        Also returns how often the least lucky row is left out by then.
        """
        if self._ahead is None or self._ahead[0] != seed:
            self._ahead = seed, np.zeros(self.n_rows, dtype=np.int32), [0]
        _, outside, fewest = self._ahead
        while len(fewest) <= limit and fewest[-1] < times_out:
            bag = self.draw(seed, len(fewest) - 1)
            if len(self._drawn) * (self.n_rows + _ROWS_PER_EMPTY_BAG) < _ROWS_KEPT_AHEAD:
                self._drawn[seed, bag.index] = bag
            outside += bag.out_of_bag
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

    @property
    def largest_rare_set(self) -> int:
        return max(super().largest_rare_set, self._second.largest_rare_set)

    def _is_at_risk(self, rows: Indices) -> bool:
        return all(np.ptp(way.unit_of_row[rows]) for way in (self, self._second))

    @property
    def directions(self) -> list[BagSampler]:
        return [self, self._second]

    def _plain(self, rng: np.random.Generator, seed: int, index: int) -> Bag:
        if index < FIRST_FOLD:
            for _ in range(_MAX_REDRAWS):
                first, second = self._subsample(rng), self._second._subsample(rng)
                if np.isin(self._common_cells, self.cell[first & second]).all():
                    break
        else:  # a round has every pair of folds
            round_, pair = divmod(index - FIRST_FOLD, N_FOLDS**2)
            first = self._training_set(seed, 2 * round_, pair // N_FOLDS)
            second = self._second._training_set(seed, 2 * round_ + 1, pair % N_FOLDS)
        bag = Bag(index, first & second, ~(first | second), rng, self.unit)
        bag.shared["ways"] = first, second
        return bag

    def _ways(self, bag: Bag) -> list[tuple[Mask, Indices]]:
        first, second = bag.shared["ways"]
        return [(first, self.unit_of_row), (second, self._second.unit_of_row)]

    def _add(self, bag: Bag, rows: list[int]) -> None:
        first, second = (_with_units_of(rows, *way) for way in self._ways(bag))
        bag.in_bag, bag.out_of_bag = first & second, ~(first | second)


def _with_units_of(rows: list[int], in_bag: Mask, unit: Indices) -> Mask:
    is_added = np.zeros(len(unit), dtype=bool)
    is_added[unit[rows]] = True
    return in_bag | is_added[unit]
