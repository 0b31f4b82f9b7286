"""The doubly robust policy learners, which hold a ``DRLearner`` with a policy as its last stage."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from crossbag._results import Scores
from crossbag._settings import CrossBag
from crossbag._types import Array
from crossbag.econml._base import WithReport
from crossbag.econml._decisions import under_other_seeds
from crossbag.econml._fit import Result, fit_on_bags
from crossbag.econml._host import Inside, Nuisances, policy_learner
from crossbag.econml._targets import Targets, chosen_targets, regression
from crossbag.learners._global_state import isolated


def _with_learner(policy: Any, learner: Any) -> Any:
    policy = copy.copy(policy)
    policy.drlearner_ = learner
    return policy


class PolicyValue(Targets):
    """The mean of ``predict_value`` at each row's recommendation, which is 0 for no treatment."""

    def __init__(self, policy: Any, with_limits: bool) -> None:
        super().__init__(with_limits)
        self.policy = policy

    def names(self, inside: Inside, data: dict[str, Any]) -> list[str]:
        return ["policy value"]

    def scores(
        self, inside: Inside, data: dict[str, Any], nuisances: Nuisances, with_scale: bool = True
    ) -> Scores:
        policy, X, weights = (
            _with_learner(self.policy, inside.est),
            data["X"],
            data.get("sample_weight"),
        )
        chosen = np.arange(len(X)), policy.predict(X)
        values = np.column_stack([np.zeros(len(X)), policy.predict_value(X).reshape(len(X), -1)])
        outcomes = nuisances[0].reshape(len(X), -1)
        gains = outcomes - outcomes[:, :1]
        # A policy that treats nobody has no sampling error, so eps_se refers to the
        # standard error of treating everybody.
        ones = np.ones(len(X))
        se, scale = (regression(each, ones, weights)[1].max() for each in (gains[chosen], gains))
        return Scores(np.average(values[chosen], weights=weights), se, scale)


class Policy(WithReport):
    """The base of the drop-in policy learners, which cross-bags the ``DRLearner`` inside."""

    drlearner_: Any

    def _fit_on_bags(self, settings: CrossBag, arguments: dict[str, Any]) -> None:
        targets = chosen_targets(
            settings.targets,
            lambda word: PolicyValue(self, word == "interval"),
            partial(_with_learner, self),
        )
        learner = policy_learner(Inside(self).working_copy().est)
        result = fit_on_bags(learner, settings, arguments, targets)
        Inside(learner).adopt(result.fitted)
        report = replace(result.finished.report, policy_change_share=self._change_share(result))
        self.drlearner_, self.stability_ = learner, report
        result.finished.warn()

    def _change_share(self, result: Result) -> float:
        """The share of rows whose recommendation would change under another seed."""

        def votes(learner: Inside) -> Array:
            return np.asarray(_with_learner(self, learner.est).predict_proba(result.final.inputs.X))

        with isolated():
            ours = votes(result.fitted)
            others = under_other_seeds(votes, ours, result.finished, result.first, result.final)
            return float(np.mean([np.mean(ours.argmax(-1) != each.argmax(-1)) for each in others]))
