"""What an adapter hands to the engine."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

from crossbag._types import Output, Predictions
from crossbag.adjustments._adjustment import Combination
from crossbag.adjustments._recalibration import Recalibration, recalibrations
from crossbag.bags._sampler import BagSampler
from crossbag.learners._steps import Fit, Step, fits_in
from crossbag.stability._statistic import Statistic
from crossbag.validity._doubt import Doubt


class Host(NamedTuple):
    """What a host adds to the report, and to the checks of the interval."""

    module: str = ""
    notes: Sequence[str] = ()
    #: The model's average effects, by which the interval is checked where the targets may not
    #: serve: for a callable, and for a final forest. They may also be the first of the targets.
    averages: Statistic | None = None
    averages_are_targets: bool = False
    #: Its own reasons to doubt the interval, given the final predictions.
    doubts: Callable[[Predictions], Iterable[Doubt]] = lambda pooled: ()
    #: The nuisances that its score cannot take recalibrated, each with the reason.
    left_alone: Mapping[Output, str] = MappingProxyType({})
    #: The setting that gives a bag the rows of five folds.
    rows_of_folds: str = "rho=0.8"
    #: What was fitted, in plain types, for the report's record.
    model: Mapping[str, Any] = MappingProxyType({})
    #: False where the targets are no estimates, and so have no interval to check.
    has_interval: bool = True


@dataclass(frozen=True)
class Problem:
    steps: Sequence[Step]
    sampler: BagSampler
    statistic: Statistic
    host: Host = Host()  # noqa: RUF009
    #: The nuisances whose candidates are among the steps.
    combinations: Sequence[Combination] = ()
    #: Whether the learners in the steps were chosen from the data.
    chooses_learners: bool = False

    @property
    def fits(self) -> list[Fit]:
        return fits_in(self.steps)

    def recalibrations(self) -> tuple[list[Recalibration], dict[Output, str]]:
        """One for each nuisance whose calibration can be measured; and why not for the others."""
        parts = {fit.name for each in self.combinations for fit in each.candidates.values()}
        plain = [fit for step in self.steps for fit in step.nuisances if fit.name not in parts]
        nuisances = plain + [each.nuisance for each in self.combinations]
        inside = {fit.name for fit in self.fits} - parts - {fit.name for fit in plain}
        chain = "part of a chain of learners inside each bag"
        left_alone = {fit.name: chain for fit in self.fits if fit.name in inside}
        return recalibrations(nuisances, self.sampler, left_alone | dict(self.host.left_alone))
