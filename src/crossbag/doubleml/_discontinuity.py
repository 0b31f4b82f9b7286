"""``RDFlex``: the covariate adjustment is pooled, and ``rdrobust`` does the rest."""

from typing import Any

import numpy as np

from crossbag._results import Scores
from crossbag._settings import CrossBag, has_own_targets, share_in_bag
from crossbag._types import Array, Floats, Indices, Output, Predictions
from crossbag.bags._sampler import BagSampler, labelled_strata
from crossbag.doubleml._base import WithReport
from crossbag.doubleml._host import InsideRDFlex
from crossbag.engine._callables import call_target
from crossbag.engine._loop import solve
from crossbag.engine._problem import Host, Problem
from crossbag.learners._bag import Bag
from crossbag.learners._inner_folds import cross_fit, deal
from crossbag.learners._nuisance import Nuisance
from crossbag.learners._steps import Fit, Step
from crossbag.stability._statistic import Statistic

_NAMES = ["Conventional", "Bias-Corrected", "Robust"]
# Each split of the bags into halves, for the seed error, costs several calls of rdrobust.
_SPLITS = 15


def _of_iteration(nuisance: Any, iteration: int) -> Output:
    return Output(nuisance, case=f"iteration {iteration}")


class BandwidthChain(Step):
    """Each iteration's adjustment, with the kernel weights that the iteration before calls for.

    A bag finds its own bandwidth, from all rows as the host does, so that noise is measured too.
    """

    def __init__(self, inside: InsideRDFlex, n_iterations: int) -> None:
        self.score, self.kernel, self.options = inside.score, inside.kernel, inside.model.kwargs
        self.n_iterations, self.d = n_iterations, np.asarray(inside.data.d)
        seen, sides = _designs(inside)
        targets = {"ml_g": inside.data.y, "ml_m": inside.data.d}
        self.parts = []
        for name, (learner, method) in inside.learners.items():
            y, weights = np.asarray(targets[name], dtype=np.float64), inside.model.w
            nuisance = Nuisance(
                learner, seen, y, predict_on=sides, method=method, sample_weight=weights
            )
            self.parts.append(fit := Fit(Output(name), nuisance))
            fit.weight_name = "sample_weight"
        self.pooled = self.parts
        # The host's final bandwidth comes from the last iteration but one.
        self.kept = range(n_iterations)[-2:]
        self.shapes = {
            _of_iteration(fit.name.nuisance, i): () for i in self.kept for fit in self.parts
        }
        self.settings = (self.score, self.kernel, self.options, n_iterations)

    def run(self, bag: Bag, train: Indices, test: Indices) -> Predictions:
        weights, results = self.parts[0].weights, {}
        for iteration in range(self.n_iterations):
            if iteration:
                weights = self.kernel(self.score, self._bandwidth(bag, weights))
            for fit in self.parts if iteration in self.kept else ():
                sides = fit.predict(bag, fit.train(bag, train, weights=weights), test)
                results[_of_iteration(fit.name.nuisance, iteration)] = sides.mean(axis=-1)
        return results

    def _bandwidth(self, bag: Bag, weights: Floats) -> float:
        import rdrobust

        rows = bag.shuffled(np.arange(len(self.score)))
        folds, residuals = deal(bag.rng, rows, None, self.d, 2), {}
        for fit in self.parts:
            sides = cross_fit(bag, fit, rows, folds, weights=weights)[0]
            residuals[fit.name.nuisance] = np.empty(len(rows))
            residuals[fit.name.nuisance][rows] = fit.y[rows] - sides.mean(axis=-1)
        with bag.blaming(Output("bandwidth"), rdrobust):
            result = rdrobust.rdrobust(
                residuals["ml_g"], self.score, c=0, fuzzy=residuals.get("ml_m"), **self.options
            )
        return float(result.bws.loc["h"].max())


def _designs(inside: InsideRDFlex) -> tuple[Array, list[Array]]:
    """The learners' features as observed, and just left and right of the cutoff."""

    def design(side: Array, score: Floats) -> Array:
        columns = {
            "cutoff": [side],
            "cutoff and score": [side, score],
            "interacted cutoff and score": [side, side * score, score],
        }
        return np.column_stack([*columns[inside.specification], inside.data.x])

    side, zero = inside.score >= 0, np.zeros_like(inside.score)
    return design(side, inside.score), [design(np.full_like(side, at), zero) for at in (0, 1)]


class Discontinuity(WithReport):
    """The base of the drop-in ``RDFlex``."""

    def _construct(
        self, resampling: CrossBag | None, arguments: dict[str, Any], asked: bool
    ) -> None:
        if resampling is not None:
            self._note_folds(resampling, arguments)
        no_folds = {} if resampling is None else {"n_folds": 2, "n_rep": 1}
        self._host.__init__(self, **(arguments | no_folds))
        self._resampling = resampling
        if resampling is not None:
            self._warn_of_unused_folds()

    @property
    def n_folds(self) -> int:
        """As in DoubleML; 1 for a cross-bagged model, which has no folds."""
        return 1 if self._resampling else int(self._host.n_folds.fget(self))

    def _fit(self, arguments: dict[str, Any]) -> Any:
        if self._resampling is None:
            return self._host.fit(self, **arguments)
        settings, inside = self._settings(), InsideRDFlex(self)
        inside.check_iterations(n_iterations := arguments.get("n_iterations", 2))
        chain, targets = BandwidthChain(inside, n_iterations), settings.targets

        def fitted(pooled: Predictions) -> Any:
            return inside.fitted_on(
                [
                    {name: pooled[_of_iteration(name, i)] for name in inside.learners}
                    for i in chain.kept
                ]
            )

        def statistic(pooled: Predictions, seed: int) -> Scores:
            model = fitted(pooled)
            usual = Scores(model.coef, model.se, names=_NAMES)
            return usual if names else call_target(targets, model, lambda _: usual)

        n_rows = len(inside.score)
        strata = {"Treatment": inside.data.d} | labelled_strata(settings, n_rows, inside.data.data)
        sampler = BagSampler(n_rows, share_in_bag(settings), strata)
        names = None if has_own_targets(settings) else _NAMES
        problem = Problem(
            [chain],
            sampler,
            Statistic(statistic, names, _SPLITS),
            Host("doubleml", rows_of_folds=self._rows_of_folds(), model=self._described()),
        )
        finished = solve(problem, settings)
        vars(self).update(vars(fitted(finished.predictions)), _stability=finished.report)
        finished.warn()
        return self

    def __str__(self) -> str:
        text = str(self._host.__str__(self))
        return text if self._resampling is None else f"{text}\n{self._describe_bags()}"
