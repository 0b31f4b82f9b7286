"""The data of one EconML fit, encoded as the host encodes it, and the bags drawn from it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from econml.panel.dml import DynamicDML
from econml.utilities import filter_none_kwargs

from crossbag._types import Array, Indices
from crossbag.bags._sampler import BagSampler

_ARRAYS = ("Y", "T", "X", "W", "Z", "sample_weight", "groups")


@dataclass(frozen=True)
class Inputs:
    Y: Any
    T: Any
    X: Any
    W: Any
    Z: Any
    sample_weight: Any
    groups: Any
    #: The discrete variables, with the user's own labels.
    strata: dict[str, Any]
    #: Whether the order of a group's rows is that of time.
    is_panel: bool = False

    @classmethod
    def encode(cls, est: Any, Y: Any, T: Any, Z: Any, **others: Any) -> "Inputs":
        strata, is_panel = {}, isinstance(est, DynamicDML)
        if est.discrete_treatment:
            strata["Treatment"], T = T, T.reshape(-1, 1)
        if est.transformer:
            T = est.transformer.transform(T)
        if est.discrete_instrument:
            strata["Instrument"], Z = Z, est.z_transformer.transform(Z.reshape(-1, 1))
        if est.discrete_outcome:
            strata["Outcome"], Y = Y, est.outcome_transformer.transform(Y.ravel()).reshape(-1, 1)
        # A panel's treatment changes within a unit, and the host does not stratify on it.
        return cls(Y=Y, T=T, Z=Z, strata={} if is_panel else strata, is_panel=is_panel, **others)

    def keywords(self) -> dict[str, Any]:
        """The arrays beside ``Y`` and ``T`` that were given, as keywords for the host."""
        return dict(filter_none_kwargs(**{name: getattr(self, name) for name in _ARRAYS[2:]}))

    @property
    def covariates(self) -> Array:
        given = [part for part in (self.X, self.W) if part is not None]
        return np.hstack(given) if given else np.empty((len(self.Y), 0))

    def sampler(self, rho: float, further: dict[str, Any] | None = None) -> BagSampler:
        return BagSampler(len(self.Y), rho, self.strata | (further or {}), self.groups)

    def take(self, rows: Indices) -> "Inputs":
        arrays = {k: v[rows] for k in _ARRAYS if (v := getattr(self, k)) is not None}
        return replace(self, strata={k: v[rows] for k, v in self.strata.items()}, **arrays)

    def order_by_content(self) -> Indices:
        return order_by_content(
            [getattr(self, name) for name in _ARRAYS], self.groups, self.is_panel
        )


def order_by_content(tables: list[Any], groups: Any = None, is_panel: bool = False) -> Indices:
    """A shuffled order of the rows that depends on their contents, and not on how they came.

    The rows are sorted by their values and then permuted with a fixed seed. Groups stay together,
    and in a panel their rows keep the order of time.
    """
    columns = (c for t in tables if t is not None for c in np.reshape(t, (len(t), -1)).T)
    keys = [column if column.dtype.kind in "biuf" else column.astype(str) for column in columns]
    order = np.lexsort(keys[:1] if len(np.unique(keys[0])) == len(keys[0]) else keys[::-1])
    unit = np.arange(len(order)) if groups is None else pd.factorize(groups.ravel()[order])[0]
    place = np.random.default_rng(0).permutation(unit.max() + 1)[unit]
    return order[np.lexsort((order, place)) if is_panel else place.argsort(kind="stable")]
