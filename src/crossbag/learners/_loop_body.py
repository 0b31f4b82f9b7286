"""The body of a user's loop over folds, as the one step of each bag."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from crossbag._types import Array, Floats, Indices, Output, Predictions
from crossbag.learners._bag import Bag, LearnerError
from crossbag.learners._global_state import isolated
from crossbag.learners._logs import without_logs
from crossbag.learners._nuisance import Nuisance
from crossbag.learners._steps import Fit, Step, finite

_NAME = Output("fit_predict")
# The range of predictions without a target is taken between these percentiles, to leave out rows at
# which a learner has gone astray.
_BULK = 1, 99


class LoopBody:
    """Stands where a fit names its learner. The user's function does the work."""

    fit = predict = predict_proba = None


class BodyStep(Step):
    """Calls ``fit_predict(train, test, seed)``.

    Its ``parts`` are never fitted. They tell the engine what each output is a prediction of.
    """

    def __init__(
        self, function: Callable[..., Any], observed: Mapping[Any, Any], trials: Iterable[Bag]
    ) -> None:
        """The first of the ``trials`` on which the function runs shows the kind of each output."""
        self.function, self.names = function, list(observed)
        self.settings = getattr(function, "__code__", None)
        self.shapes, ranges, probabilities, fits = {}, {}, [], []
        for name, values in self._tried(trials).items():
            target = observed[name.nuisance]
            is_share = bool(((values >= 0) & (values <= 1)).all())
            if target is None:
                self.shapes[name] = values.shape[1:]
                ranges[name] = float(np.ptp(np.percentile(values, _BULK)))
                probabilities += [name] * is_share
                continue
            fits.append(fit := _described(name, np.asarray(target), values, is_share))
            self.shapes |= fit.shapes
            if fit.classes is not None:  # it may be a regression, and leave 0 to 1 in other bags
                ranges[name] = 1.0
        self.ranges, self.probabilities = ranges, probabilities
        self.parts = self.pooled = self.nuisances = fits

    @property
    def learners(self) -> dict[Output, Any]:
        return {}

    def described(self) -> dict[Output, Any]:
        return {_NAME: self.function}

    def _tried(self, trials: Iterable[Bag]) -> Predictions:
        failure = None
        for bag in trials:
            train, test = bag.rows_of(None)
            try:
                with isolated(), without_logs(), bag.blaming(_NAME, LoopBody()):
                    result = self.function(bag.shuffled(train), test.copy(), bag.seed())
            except LearnerError as error:
                failure = failure or error
            else:
                return self._read(result, len(test))
        assert failure is not None
        raise failure

    def _read(self, result: Any, n_rows: int) -> Predictions:
        is_named = isinstance(result, Mapping | pd.DataFrame)
        if not is_named or set(result) != set(self.names):
            found = f"the names {list(result)}" if is_named else f"a {type(result).__name__}"
            raise ValueError(
                f"fit_predict must return a dict with the names in observed, {self.names}, and it "
                f"returned {found}."
            )
        outputs = {Output(name): np.asarray(result[name], dtype=np.float64) for name in self.names}
        for name, values in outputs.items():
            if values.shape[:1] != (n_rows,):
                raise ValueError(
                    f"fit_predict must give one prediction for each of the {n_rows} rows in test, "
                    f"and {name!r} has shape {values.shape}."
                )
        return outputs

    def run(self, bag: Bag, train: Indices, test: Indices) -> Predictions:
        with bag.blaming(_NAME, LoopBody()):
            outputs = self._read(self.function(train, test.copy(), bag.seed()), len(test))
            return {k: finite(v.reshape(len(test), *self.shapes[k])) for k, v in outputs.items()}


def _described(name: Output, target: Array, values: Floats, is_share: bool) -> Fit:
    """The fit that would give such ``values``. Rows with a missing target are not its own."""
    known = ~pd.isna(target).reshape(len(target), -1).any(axis=1)
    labels, width = pd.unique(target[known].ravel()), int(np.prod(values.shape[1:]))
    is_numeric = not any(isinstance(label, str) for label in labels[:1])
    is_binary = set(labels[:3].tolist()) <= {0, 1} if is_numeric else len(labels) == 2
    n_columns = int(np.prod(target.shape[1:]))
    is_classes = n_columns == 1 and (is_binary if width == 1 else width == len(labels) > 2)
    if is_classes and is_share:
        method = "predict_proba"
    elif is_numeric and width == n_columns:
        method, target = "predict", np.where(pd.isna(target), np.nan, target).astype(np.float64)
    else:
        raise ValueError(
            f"The predictions {name!r} have {width} columns, which do not suit observed[{name!r}]. "
            "Return a number for each column of a target, the probability of the larger of two "
            "labels, or a probability for each of more labels. Otherwise give None there."
        )
    train = None if known.all() else known
    features = np.empty((len(target), 0))
    return Fit(name, Nuisance(LoopBody(), features, target, train=train, method=method))
