"""Tell whether a checkpoint's learners are today's, by fitting its first bag again.

A digest of a learner cannot see that a function which it calls, or a global variable, was edited.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from crossbag._types import Floats
from crossbag.bags._job import Job
from crossbag.learners._global_state import isolated
from crossbag.learners._members import MemberCounts

# How many predictions of each output are stored, and how many trees a forest grows for them. Both
# are small to keep the comparison cheap, and are part of the file format.
_MOST_VALUES, _MEMBERS = 4096, MemberCounts(2)
# Threads and machines differ in the last digits, and an iterative solver magnifies that.
_RELATIVE_TOLERANCE = 1e-5
# A learner that is not reproducible is refitted _REFITS times, and may differ from the file by
# _NOISE_FACTOR times the most that it differs from itself.
_NOISE_FACTOR = _REFITS = 3

NOT_REPRODUCIBLE = (
    "A learner gives other predictions for the same rows and seed, as one with a time budget does. "
    "The checkpoint's bags agree with it within that noise and were kept, but a small change to "
    "the learner could have gone unseen, and the result cannot be replayed from its seed."
)


def first_bag(job: Job) -> list[Floats]:
    """A sample of each output of the first bag, from the user's own learners."""
    with isolated():
        _, predictions = job.topped_up(
            0, lambda bag: job.predictions(bag, job.steps), members=_MEMBERS
        )
    outputs = job.layout.unpack(predictions).values()
    return [values.ravel()[:: 1 + values.size // _MOST_VALUES] for values in outputs]


def with_other_routes(job: Job) -> Iterator[Callable[[], list[Floats]]]:
    """``first_bag`` as it was if the comparisons of the forests' fast paths ended otherwise.

    A forest that passes grows two trees here, and one that does not grows them all. That can differ
    between two machines, of which one lacks a compiler.
    """
    learners = [fit.learner for fit in job.fits]
    today = [each.n_members for each in learners]

    def refit(counts: list[int]) -> list[Floats]:
        try:
            for learner, count in zip(learners, counts, strict=True):
                learner.n_members = count
            return first_bag(job)
        finally:
            for learner, count in zip(learners, today, strict=True):
                learner.n_members = count

    for counts in ([each.ensemble_size for each in learners], [0] * len(learners)):
        if counts != today:
            yield partial(refit, counts)


def agrees(stored: list[Floats], refit: Callable[[], list[Floats]], notices: list[str]) -> bool:
    """Whether a refit gives the stored values, or as nearly as it gives its own again."""
    first = refit()
    sizes = [_RELATIVE_TOLERANCE * _distance(values, 0 * values) for values in stored]
    gaps = np.array([_distance(*pair) for pair in zip(stored, first, strict=True)])
    if (gaps <= sizes).all():
        return True
    again = [
        [_distance(*pair) for pair in zip(refit(), first, strict=True)] for _ in range(_REFITS)
    ]
    if (gaps <= sizes + _NOISE_FACTOR * np.max(again, axis=0)).all():
        notices.append(NOT_REPRODUCIBLE)
        return True
    return False


def _distance(first: Floats, second: Floats) -> float:
    """The root mean squared difference."""
    return float(np.sqrt(np.mean((first - second) ** 2)))
