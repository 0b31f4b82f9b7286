"""One fit of an audit or a study, and many of them on joblib's workers."""

import sys
import time
import traceback
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed

from crossbag._results import read_pair
from crossbag._types import Floats
from crossbag.engine._finished import reports_given
from crossbag.learners._global_state import (
    global_state_restored,
    repeated_after_imports,
    seed_global_state,
    seeding_lock,
)
from crossbag.learners._interrupts import noticing_interrupts
from crossbag.patching._patch import carried
from crossbag.reporting._progress import progress_bar

# These are about code, and say nothing of a fit.
_NOT_COUNTED = (
    DeprecationWarning,
    PendingDeprecationWarning,
    FutureWarning,
    ImportWarning,
    ResourceWarning,
)


class Outcome(NamedTuple):
    seconds: float
    #: The estimates, their standard errors and both limits, as four rows. None if the fit failed.
    figures: Floats | None = None
    names: Sequence[str] | None = None
    #: 1 or 0 as all its cross-bagged runs converged or not; NaN if it had none.
    converged: float = np.nan
    #: The text of its first warning.
    warning: str = ""
    #: If it failed: the text of the error, the error for an audit to raise, and the traceback.
    error: str = ""
    failure: Exception | None = None
    trace: str = ""


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Meanwhile the global generators belong to this thread, and start from ``seed``."""
    with seeding_lock(), noticing_interrupts(), global_state_restored():
        seed_global_state(seed)
        yield


@repeated_after_imports
def one_fit(
    fit: Callable[[int], Any], seed: int, level: float = 0.95, warns: bool = True
) -> Outcome:
    """Call ``fit(seed)``. Its warnings are noted whatever the filters, and given if ``warns``."""
    with seeded(seed):
        token, began = reports_given.set(reports := []), time.perf_counter()  # type: ignore[var-annotated]
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                result = fit(seed)
            seconds = time.perf_counter() - began
            _give_again(caught if warns else [])
        except Exception as error:
            failure = RuntimeError(f"fit({seed}) failed: {type(error).__name__}: {error}")
            failure.__cause__ = error
            return _failed(time.perf_counter() - began, error, failure)
        finally:
            reports_given.reset(token)
        try:
            scores = read_pair(result)
            figures = np.vstack([*scores.flat(), scores.limits(level)])
            if not figures.size or not np.isfinite(figures[0]).all():
                raise ValueError(f"fit must return finite estimates, got {result!r}.")
        except (TypeError, ValueError) as error:
            return _failed(seconds, error, type(error)(f"{error} The seed was {seed}."))
    reports += [scores.report] * (hasattr(scores.report, "converged") and not reports)
    texts = [
        f"{each.category.__name__}: {each.message}"
        for each in caught
        if not issubclass(each.category, _NOT_COUNTED)
    ]
    converged = float(all(report.converged for report in reports)) if reports else np.nan
    return Outcome(seconds, figures, scores.names, converged, "".join(texts[:1]))


def _failed(seconds: float, error: Exception, failure: Exception) -> Outcome:
    text = f"{type(error).__name__}: {error}"
    return Outcome(seconds, error=text, failure=failure, trace=traceback.format_exc())


def _give_again(caught: list[warnings.WarningMessage]) -> None:
    """Under the user's own filters, which may name the module that warned."""
    loaded = list(sys.modules.items()) if caught else []
    modules = {getattr(module, "__dict__", {}).get("__file__"): name for name, module in loaded}
    given: dict[Any, Any] = {}
    for each in caught:
        module = modules.get(each.filename, "__main__")
        warnings.warn_explicit(
            each.message, each.category, each.filename, each.lineno, module, given
        )


def _patched(patched: Any, position: int, task: Callable[[], Any]) -> Any:
    with seeding_lock(), patched():
        return position, task()


def on_workers(
    tasks: Sequence[Callable[[], Any]],
    n_jobs: int | None,
    progress: bool | str,
    label: str,
    in_order: bool,
) -> Generator[tuple[int, Any], None, None]:
    """Each task's position and result. Close it to leave early."""
    parallel = Parallel(n_jobs, return_as="generator" if in_order else "generator_unordered")
    results = parallel(delayed(_patched)(carried(), *each) for each in enumerate(tasks))
    with progress_bar(progress, label, "fit", len(tasks)) as bar:
        try:
            for result in results:
                bar.update()
                yield result
        finally:
            with warnings.catch_warnings(), closing(results):
                warnings.simplefilter("ignore")  # joblib's, of tasks that were not needed
