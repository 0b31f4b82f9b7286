"""When two sets of predictions, or two fits of a composite learner, count as the same."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from crossbag._types import Floats

#: The largest root mean squared gap between two models' predictions, over their SD. On NHEFS and
#: the 401(k) data a solver's ordinary tolerance is up to 0.007, and stopping early gives 0.04.
TOLERANCE = 0.015
#: Predictions may be constant, so their SD counts as at least this share of the target's.
LEAST_SPREAD = 0.01
#: The largest SD of a class indicator.
INDICATOR_SD = 0.5


def gap_in(
    what: str, ours: Floats, theirs: Floats, target_sd: float, tolerance: float = TOLERANCE
) -> str:
    """How far apart two sets of predictions are, or "" if within the tolerance.

    The last axis runs over rows. The other axes may run over a path, whose largest root mean
    squared gap is then set against its largest SD.
    """
    gap = np.sqrt(np.mean((ours - theirs) ** 2, axis=-1)).max()
    rounding = 1e-9 * np.abs(theirs).max() + np.finfo(np.float64).tiny
    spread = max(theirs.std(axis=-1).max(), LEAST_SPREAD * target_sd, rounding)
    return "" if gap <= tolerance * spread else f"{what} differ by {gap / spread:.2g} of their SD"


def search_scores(item: Any, seen: set[int] | None = None) -> Iterator[Floats]:
    """The candidates' mean scores, for each search that a fitted learner has kept."""
    seen = set() if seen is None else seen
    if isinstance(item, list | tuple):
        for each in item:
            yield from search_scores(each, seen)
    elif id(item) not in seen and type(item).__module__.startswith(
        ("sklearn", "econml", "crossbag")
    ):
        seen.add(id(item))
        held = getattr(item, "__dict__", {})
        for name, scores in sorted(held.get("cv_results_", {}).items()):
            if name.startswith("mean_test_"):
                yield np.asarray(scores, dtype=np.float64)
        yield from search_scores([held[name] for name in sorted(held)], seen)


def fail_alike(ours: Sequence[Floats], theirs: Sequence[Floats]) -> bool:
    """Whether the same candidates went without a score."""
    return len(ours) == len(theirs) and all(
        np.array_equal(np.isfinite(a), np.isfinite(b)) for a, b in zip(ours, theirs, strict=True)
    )


def gap_in_scores(ours: Sequence[Floats], theirs: Sequence[Floats]) -> str:
    """Each may differ by ``TOLERANCE`` of its own size, or of the median size in its search."""
    for first, second in zip(ours, theirs, strict=True):
        if (scored := np.isfinite(second)).any():
            sizes = np.abs(second[scored])
            allowed = TOLERANCE * np.maximum(sizes, np.median(sizes))
            if (np.abs(first[scored] - second[scored]) > allowed).any():
                return "the scores of its search differ"
    return ""


def gap_in_outputs(ours: Sequence[Floats], theirs: Sequence[Floats]) -> str:
    """``gap_in`` each of several outputs, whose first axis runs over rows."""
    for first, second in zip(ours, theirs, strict=True):
        if first.shape != second.shape:
            return "the whole learner needs other rows"
        if first.size:
            size = min(float(np.abs(second).max()), INDICATOR_SD)
            if gap := gap_in("the whole learner's predictions", first.T, second.T, size):
                return gap
    return ""
