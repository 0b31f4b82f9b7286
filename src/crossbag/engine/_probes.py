"""Evaluate the statistic on the pool as it stands, shielded from the user's global state."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from crossbag.adjustments._adjustment import Adjustments
from crossbag.engine._problem import Statistic
from crossbag.learners._global_state import isolated
from crossbag.learners._logs import without_logs
from crossbag.stability._final_stage import statistic_seed
from crossbag.stability._rule import Rule
from crossbag.stability._seed_error import Probe

#: Raises ``OutOfTime`` once no more may be measured. None sets no limit.
TimeLimit = Callable[[], None] | None


class Probes:
    """Keeps one ``Probe`` until bags are added, so that nothing is evaluated twice."""

    def __init__(
        self, statistic: Statistic, adjustments: Adjustments, rule: Rule, seed: int
    ) -> None:
        self._statistic, self.adjustments = statistic, adjustments
        self._rule, self._seed = rule, seed
        self._probe: Probe | None = None

    @contextmanager
    def current(self, time_limit: TimeLimit = None) -> Iterator[Probe]:
        rule, seed = self._rule, self._seed
        with isolated(statistic_seed(seed, 0)), np.errstate(all="ignore"), without_logs():
            if self._probe is None or self._probe.n_bags != self.adjustments.pool.n_bags:
                limits = rule.settings.targets == "interval"
                self._probe = Probe(self.adjustments, self._statistic, rule.stage, seed, limits)
                rule.tolerance(self._probe.scale)  # refuses an eps that does not suit the targets
            self._probe.before_evaluating = time_limit or (lambda: None)
            yield self._probe

    def forget(self) -> None:
        """Call when the pool has changed, though its number of bags has not."""
        self._probe = None
