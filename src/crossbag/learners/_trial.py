"""The comparisons that a learner's fast paths must pass before any result rests on them.

Every use of a fast path comes through ``try_fast_paths``: the bags of both hosts, EconML's
diagnostics and the refits of its final forest.

1. The parts. The learner is fitted twice with its stand-ins, each of which compares itself with
   scikit-learn's learner on the rows that it is given.
2. The whole. A learner that is more than one stand-in, alone or at the end of a Pipeline, is fitted
   with stand-ins and without. Its predictions and its searches' scores must agree.

A difference or an exception leaves the learner to the user's own classes, with the reason.
"""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

from joblib import parallel_config

from crossbag import fast
from crossbag._types import Floats
from crossbag.learners._global_state import isolated
from crossbag.learners._learner import Learner

# The bags on which fast paths are compared. It takes two to tell a near tie from a fault.
_SAMPLES = 2


class Task(NamedTuple):
    """Some learners, and work that fits fresh copies of them."""

    learners: Collection[Learner]
    #: Takes the index of a sample of rows, which is 0 or 1, and whether to use stand-ins. Gives
    #: the held-out predictions, with the same seeds for the same index.
    predict: Callable[[int, bool], Sequence[Floats]]


def try_fast_paths(tasks: Sequence[Task]) -> None:
    """Settle the permits of learners that have taken their fast paths."""
    learners = {learner for task in tasks for learner in task.learners}
    # A comparison in another thread or process could be lost, or come in another order.
    with isolated(), parallel_config("sequential"):
        for check, next_phase in (
            (_parts, fast.TrialPhase.WHOLE),
            (_whole, fast.TrialPhase.IN_USE),
        ):
            for task in tasks:
                try:
                    check(task)
                except Exception as error:  # the user's learner will give its own, if it has one
                    cause = fast.describe(error.__cause__ or error)
                    for learner in task.learners:
                        learner.permit.withdraw(f"it failed with its fast path, with {cause}")
            for learner in learners:
                learner.go_on_to(next_phase)


def tried(given: Any, fit: Callable[[Any], Any]) -> Learner:
    """A source of copies of a mean of members, after the trial in which ``fit`` fits one."""
    learner = Learner(given)
    learner.take_fast_paths(with_ensembles=True)

    def predict(index: int, quick: bool) -> list[Floats]:
        fit(learner.fresh(index, quick=quick))
        return []

    try_fast_paths([Task([learner], predict)])
    return learner


def _on_trial(task: Task) -> list[Learner]:
    return [each for each in task.learners if not (each.why_own or each.permit.fault)]


def _parts(task: Task) -> None:
    for index in range(_SAMPLES):
        if _on_trial(task):
            task.predict(index, True)


def _whole(task: Task) -> None:
    composites = [each for each in _on_trial(task) if each.is_composite and each.permit.passed]
    if not composites:
        return

    def outcome(index: int, quick: bool) -> tuple[Sequence[Floats], list[Floats]]:
        for learner in composites:
            learner.handed_out.clear()
        predictions = task.predict(index, quick)
        return predictions, list(fast.search_scores([each.handed_out for each in composites]))

    # Rounding can tip a near tie between candidates. That does not recur, and a fault does.
    for index in range(_SAMPLES):
        (ours, our_scores), (theirs, their_scores) = outcome(index, True), outcome(index, False)
        if not fast.fail_alike(our_scores, their_scores):
            gap = "other candidates of its search fail"
            break
        gap = fast.gap_in_scores(our_scores, their_scores) or fast.gap_in_outputs(ours, theirs)
        if not gap:
            return
    for learner in composites:
        learner.permit.withdraw(fast.DISAGREES.format(gap))
