"""The data of one EconML fit, encoded as the host encodes it, and the bags drawn from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from econml.panel.dml import DynamicDML
from econml.utilities import filter_none_kwargs

from crossbag.engine._bags import BagSampler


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

    @classmethod
    def encode(cls, est: Any, Y: Any, T: Any, Z: Any, **others: Any) -> "Inputs":
        strata = {}
        if est.discrete_treatment:
            strata["Treatment"], T = T, T.reshape(-1, 1)
        if est.transformer:
            T = est.transformer.transform(T)
        if est.discrete_instrument:
            strata["Instrument"], Z = Z, est.z_transformer.transform(Z.reshape(-1, 1))
        if est.discrete_outcome:
            strata["Outcome"], Y = Y, est.outcome_transformer.transform(Y.ravel()).reshape(-1, 1)
        # A panel's treatment changes within a unit, and the host does not stratify on it.
        return cls(Y=Y, T=T, Z=Z, strata={} if isinstance(est, DynamicDML) else strata, **others)

    def keywords(self) -> dict[str, Any]:
        return filter_none_kwargs(
            X=self.X, W=self.W, Z=self.Z, sample_weight=self.sample_weight, groups=self.groups
        )

    def sampler(self, rho: float) -> BagSampler:
        return BagSampler(len(self.Y), rho, self.strata, self.groups)

    def fixed_halves(self) -> list[tuple[Any, Any]]:
        """Two folds that depend on no seed."""
        bag = self.sampler(0.5).draw(seed=0, index=0)
        first, second = np.flatnonzero(bag.in_bag), np.flatnonzero(bag.out_of_bag)
        return [(first, second), (second, first)]
