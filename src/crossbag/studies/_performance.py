"""The performance measures of Morris, White and Crowther (2019), for one method and target.

Each is a smooth function of means over the fits. Its Monte Carlo standard error comes from its
influence values, added up within each dataset, since fits on one dataset are not independent.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Measure(NamedTuple):
    value: float
    #: Each dataset's part in its error. They add up to 0.
    influence: pd.Series

    @property
    def mcse(self) -> float:
        count = len(self.influence)
        return math.sqrt((self.influence**2).sum() * count / (count - 1)) if count > 1 else math.nan

    def root(self) -> "Measure":
        value = math.sqrt(self.value)
        return Measure(value, self.influence / (2 * value) if value else self.influence)

    def __sub__(self, other: "Measure") -> "Measure":
        return Measure(self.value - other.value, self.influence.sub(other.influence, fill_value=0))


def _mean(values: pd.Series) -> Measure:
    """Of the values that are not missing. The index has their datasets."""
    values = values.dropna().astype(float)
    mean = float(values.mean())
    return Measure(mean, (values - mean).fillna(np.inf).groupby(level=0).sum() / len(values))


def measures(fits: pd.DataFrame) -> dict[str, Measure]:
    """``fits`` has the rows of ``SimulationStudy.to_frame`` that did not fail."""
    fits = fits.set_index("dataset")
    error, width = fits.estimate - fits.truth, fits.upper - fits.lower
    n_datasets = fits.index.nunique()
    squares = (error - error.mean()) ** 2 * (
        n_datasets / (n_datasets - 1) if n_datasets > 1 else np.nan
    )
    covers = (fits.lower <= fits.truth) & (fits.truth <= fits.upper)
    return {
        "bias": _mean(error),
        "empirical_se": _mean(squares).root(),
        "mean_se": _mean(fits.se**2).root(),
        "rmse": _mean(error**2).root(),
        "coverage": _mean(covers.where(width.notna())),
        "width": _mean(width),
        "power": _mean(_conclusions(fits).abs()),
    }


def _conclusions(fits: pd.DataFrame) -> pd.Series:
    """1 or -1 if the interval lies above or below 0, and otherwise 0."""
    return (1.0 * (fits.lower > 0) - (fits.upper < 0)).where(fits.lower.notna())


def seed_measures(fits: pd.DataFrame) -> dict[str, Measure]:
    fits = fits.set_index("dataset")
    counts = pd.crosstab(fits.index, _conclusions(fits).to_numpy())
    seeds = counts.sum(axis=1)
    return {
        "seed_se": _mean(fits.estimate.groupby(level=0).var()).root(),
        "flip_rate": _mean((seeds**2 - (counts**2).sum(axis=1)) / (seeds * (seeds - 1))),
    }


def as_columns(found: dict[str, Measure], mcse: Callable[[str, Measure], Any]) -> dict[str, float]:
    pairs = ({name: each.value, f"{name}_mcse": mcse(name, each)} for name, each in found.items())
    return {name: value for pair in pairs for name, value in pair.items()}


def textbook_mcse(name: str, measure: Measure) -> float:
    """That of their Table 6, for the three measures where it is not ``Measure.mcse``."""
    count = len(measure.influence)
    if name == "empirical_se" and count > 1:
        return measure.value / math.sqrt(2 * (count - 1))
    is_share = name in ("coverage", "power") and count > 1
    return measure.mcse * math.sqrt((count - 1) / count) if is_share else measure.mcse
