"""A user's function as a statistic: record its calls of ``cross_val_predict``, and answer them.

The first evaluation gets made-up predictions, and shows what is to be learned. Each later one gets
pooled predictions, and must make the same calls.
"""

import copy
import functools
import operator
import os
import pickle
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from joblib import parallel_config
from sklearn.base import clone

from crossbag._checks import draw_seed
from crossbag._results import TargetError
from crossbag._settings import CrossBag
from crossbag._types import Floats, Predictions
from crossbag.checkpoints._identity import digest
from crossbag.engine._callables import inside_a_target
from crossbag.handwritten._calls import Arguments, Call
from crossbag.handwritten._watch import silenced, watching
from crossbag.learners._bag import Bag
from crossbag.learners._global_state import isolated, process_state
from crossbag.learners._learner import are_alike
from crossbag.learners._stacking import observed_values
from crossbag.learners._steps import Fit

_under_way: ContextVar["Replay | None"] = ContextVar("under_way", default=None)
_STARTED_BY = "_crossbag_replay"
_TO_THE_LOOP = "write the whole step as the body of a loop, for crossbag.cross_bag"
_ELSEWHERE = (
    "calls cross_val_predict in another thread or process, where its calls cannot be followed. "
    "Call it directly, and give n_jobs to the CrossBag."
)


def replay_under_way() -> "Replay | None":
    """The replay whose function is being evaluated, if any."""
    starter = getattr(threading.current_thread(), _STARTED_BY, None)
    if starter and starter.is_evaluating and threading.get_ident() != starter.thread:
        starter.refuse(_ELSEWHERE)
    if (replay := _under_way.get()) and replay.process != os.getpid():
        replay.refuse(_ELSEWHERE)
    return replay


class Replay:
    def __init__(self, function: Callable[..., Any], name: str, given: Any, settings: CrossBag):
        """``given`` holds the function's positional and keyword arguments."""
        self._function, self._name, self._given, self._settings = function, name, given, settings
        self.process, self.thread, self.is_evaluating = os.getpid(), threading.get_ident(), False
        #: For each call in turn: what it learns, its last arguments, and a copy of its first ones.
        self._recorded: list[tuple[Call, Arguments, Arguments]] = []
        #: A seed from NumPy's global generator at the first call, and the first call's ``n_jobs``.
        self.seed: int | None = None
        self.n_jobs: int | None = None
        self._changes_arguments = True
        self._predict: Callable[[Fit], Floats] = _made_up(0)
        self._is_recording = self._is_thorough = self._is_answering = False
        self._position, self._if_changed = 0, ""
        self._fault: Exception | None = None

    @property
    def calls(self) -> list[Call]:
        """Calls with the same arguments count as one."""
        return list(dict.fromkeys(call for call, _, _ in self._recorded))

    def record(self, seed: int) -> None:
        """Find the calls, and see that they are the same under other seeds and predictions."""
        try:
            predict = self._recorded_with(_made_up(0), seed)
        except Exception:
            if self._fault or not self._recorded:
                raise
            predict = self._recorded_with(_from_two_folds(), seed)  # it may need real predictions
        if not self._recorded:
            self.refuse(
                "never calls crossbag's cross_val_predict, so there is nothing to cross-bag. "
                f"Import that function from crossbag, or {_TO_THE_LOOP}."
            )
        depends = (
            "depends on the result of an earlier call. Its learner would train on rows that "
            f"other bags have seen. To chain learners, {_TO_THE_LOOP}."
        )
        varies = (
            "changes from one evaluation to the next. The function must not be random, or keep "
            f"any state. Prepare its data outside it, or {_TO_THE_LOOP}."
        )
        for index, (each, cause) in enumerate([(predict, varies), (_made_up(1), depends)], 1):
            self._if_changed = cause
            with isolated(seed + index), np.errstate(all="ignore"), self._on_trial():
                self._evaluate(each, is_thorough=True)

    @contextmanager
    def _on_trial(self) -> Iterator[None]:
        """A function need not take made-up predictions."""
        try:
            yield
        except Exception:
            if self._fault:
                raise

    def _recorded_with(self, predict: Callable[[Fit], Floats], seed: int) -> Any:
        self._recorded, self._is_recording, self._changes_arguments = [], True, True
        try:
            with isolated(seed), np.errstate(all="ignore"):
                self._evaluate(predict, is_thorough=True)
        finally:
            self._is_recording = False
        return predict

    def silently(self, pooled: Predictions) -> Any:
        """The caller shields the global generators and the warnings."""
        return self._evaluate(lambda fit: pooled[fit.name])

    def for_the_user(self, pooled: Predictions) -> Any:
        """The one evaluation that prints, warns and draws, and that gets the user's own objects."""
        with process_state:
            return self._evaluate(lambda fit: pooled[fit.name], is_thorough=True, is_silent=False)

    def _evaluate(
        self, predict: Callable[[Fit], Floats], is_thorough: bool = False, is_silent: bool = True
    ) -> Any:
        self._predict, self._is_thorough, self._position = predict, is_thorough, 0
        args, kwargs = given = _copied(
            self._given, is_silent and self._changes_arguments, is_silent
        )
        with ExitStack() as stack:
            stack.callback(_under_way.reset, _under_way.set(self))
            stack.callback(setattr, self, "is_evaluating", False)
            self.is_evaluating = True
            stack.enter_context(inside_a_target())
            stack.enter_context(parallel_config("sequential"))  # so that joblib's tasks stay here
            if is_silent:
                stack.enter_context(silenced())
            if is_thorough:
                stack.enter_context(
                    watching(self._refuse_folds, lambda thread: setattr(thread, _STARTED_BY, self))
                )
            try:
                result = self._function(*args, **kwargs)
            finally:
                if self._fault:  # which the function may have caught
                    raise self._fault
        if self._position != len(self._recorded):
            self._refuse_a_change("The number of calls")
        if self._is_recording:
            self._changes_arguments = not _same(given, self._given)
        return result

    def answer(self, given: Arguments, n_jobs: Any, resampling: Any, wants_report: bool) -> Any:
        """The result of one call of ``cross_val_predict``."""
        self.join(resampling)
        if wants_report:
            self.refuse("asks a call for its report. The one report is the function's .stability.")
        if self._is_recording:
            self._note(given, n_jobs)
        elif self._position >= len(self._recorded):
            self._refuse_a_change("The number of calls")
        call, originals, copies = self._recorded[self._position]
        self._position += 1
        for name, now, original, copied in zip(
            given._fields, given, originals, copies, strict=True
        ):
            is_known = self._is_recording or (now is original and not self._is_thorough)
            if not (is_known or _same(now, copied)):
                self._refuse_a_change(f"The argument {name} of call {self._position}")
        self._recorded[self._position - 1] = call, given, copies
        with self._unwatched():
            return call.decoded(self._predict(call.fit))

    def join(self, resampling: CrossBag | None) -> None:
        if resampling not in (None, self._settings):
            self.refuse("gives a call its own resampling. Give it to the outer cross_bagged alone.")

    def _note(self, given: Arguments, n_jobs: Any) -> None:
        if not self._recorded:
            self.seed = draw_seed(None)  # the function may have seeded that generator
        self.n_jobs = self.n_jobs or n_jobs
        earlier = [copies for _, _, copies in self._recorded]

        def copied(position: int, value: Any) -> Any:
            """Equal data is held once. The copy stays as it is if the function goes on to edit."""
            for each in earlier:
                if _same(value, each[position]):
                    return each[position]
            return clone(value, safe=False) if position == 0 else copy.deepcopy(value)

        with self._unwatched():
            copies = Arguments(*(copied(*pair) for pair in enumerate(given)))
            same = (c for c, _, other in self._recorded if all(map(operator.is_, copies, other)))
            call = next(same, None) or Call(f"call {self._position + 1}", copies)
        self._recorded.append((call, given, copies))

    @contextmanager
    def _unwatched(self) -> Iterator[None]:
        """For crossbag's own work, whose errors the function is not to catch."""
        token, self._is_answering = _under_way.set(None), True
        try:
            yield
        except Exception as error:
            self._fault = error
            raise
        finally:
            _under_way.reset(token)
            self._is_answering = False

    def _refuse_folds(self, source: str) -> None:
        if not self._is_answering:
            self.refuse(
                f"uses scikit-learn's {source}, whose splits have a seed that bags do not replace. "
                "Get all held-out predictions from crossbag's cross_val_predict, where train= "
                "limits a learner to one arm. Tune or split outside the function, or "
                f"{_TO_THE_LOOP}."
            )

    def _refuse_a_change(self, what: str) -> NoReturn:
        self.refuse(
            f"must make the same calls of cross_val_predict each time. {what} {self._if_changed}"
        )

    def refuse(self, cause: str) -> NoReturn:
        self._fault = self._fault or TargetError(f"The cross-bagged function {self._name} {cause}")
        raise self._fault


def _same(first: Any, second: Any) -> bool:
    """Whether two arguments are equal, but for seeds. The quick ways to show that come first."""
    if first is second or type(first) is not type(second):
        return first is second
    if isinstance(first, pd.DataFrame | pd.Series):
        return bool(first.equals(second))
    if isinstance(first, np.ndarray) and first.dtype != object:
        return are_alike(first, second)
    if type(first) is dict:
        return first.keys() == second.keys() and all(_same(first[k], second[k]) for k in first)
    if type(first) in (list, tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    with suppress(Exception):  # it cannot be pickled
        if pickle.dumps(first) == pickle.dumps(second):
            return True
    return digest(first) == digest(second)


def _copied(item: Any, with_data: bool, with_axes: bool) -> Any:
    """Arguments for a silent evaluation, which may edit its data and draw on its axes."""
    if type(item) is dict and (with_data or with_axes):
        return {key: _copied(each, with_data, with_axes) for key, each in item.items()}
    if type(item) is tuple or (type(item) is list and with_data):
        return type(item)(_copied(each, with_data, with_axes) for each in item)
    if with_axes and hasattr(item, "axvline") and not isinstance(item, pd.DataFrame | pd.Series):
        from matplotlib.figure import Figure

        return Figure().subplots()
    is_data = isinstance(item, np.ndarray | pd.DataFrame | pd.Series)
    return copy.copy(item) if with_data and is_data else item


def _made_up(seed: int) -> Callable[[Fit], Floats]:
    """Each target's mean, moved a random part of the way to its value in a random row."""

    def predict(fit: Fit) -> Floats:
        rng = np.random.default_rng([seed, *str(fit.name).encode()])
        observed, n_rows = observed_values(fit.y[fit.training_rows], fit.classes), len(fit.y)
        if not len(observed):
            raise ValueError(f"train leaves {fit.name} no rows to learn from.")
        mean, drawn = observed.mean(axis=0), observed[rng.integers(len(observed), size=n_rows)]
        values = mean + rng.uniform(0, 0.6, (n_rows, 1)) * (drawn - mean)
        return np.asarray(values.reshape(n_rows, *fit.width))

    return predict


def _from_two_folds() -> Callable[[Fit], Floats]:
    @functools.cache
    def predict(fit: Fit) -> Floats:
        rng, values = np.random.default_rng(0), np.empty((len(fit.y), *fit.width))
        half = rng.permutation(len(fit.y)) % 2 == 0
        for in_bag in (half, ~half):
            bag = Bag(0, in_bag, ~in_bag, rng)
            values[~in_bag] = fit.run(bag, *bag.rows_of(None))[fit.name]
        return values

    return predict
