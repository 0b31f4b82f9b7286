"""``simulation_study``: compare methods against a known truth."""

import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from crossbag._checks import MAX_SEED, check_count, check_fraction, check_progress, draw_seed
from crossbag._results import Scores, TargetError, read
from crossbag._types import RandomStateLike
from crossbag._warnings import warn
from crossbag.checkpoints._file import locked, refusal
from crossbag.checkpoints._identity import digest
from crossbag.studies import _study_file
from crossbag.studies._fits import on_workers, one_fit, seeded
from crossbag.studies._simulation_result import SimulationStudy
from crossbag.studies._study_file import Row, in_one_line, key_of

_FIGURES = "estimate", "se", "lower", "upper"
# Threads and machines differ in the last digits, and an iterative solver magnifies that.
_SAME = 1e-6


def simulation_study(
    make_data: Callable[[np.random.Generator], Any],
    methods: Mapping[str, Callable[[Any, int], Any]],
    truth: Any,
    *,
    n_datasets: int = 1000,
    n_seeds: int = 1,
    level: float = 0.95,
    n_jobs: int | None = None,
    random_state: RandomStateLike = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | str = "auto",
) -> SimulationStudy:
    """Fit several methods to the same simulated datasets, to compare their bias and coverage.

    The methods can be anything, and need not use cross-bagging. A fit that fails is counted and
    kept, and the study goes on. Warnings are counted, and not shown.

    Parameters
    ----------
    make_data : callable
        Takes a NumPy ``Generator``, and returns a dataset of any type. It may also draw from the
        global generators, which are seeded for it. It is called anew for each fit.
    methods : mapping from str to callable
        The methods by name. Each takes ``(data, seed)``, and returns what ``seed_audit`` accepts:
        for instance ``(estimate, standard_error)``, a fitted DoubleML model, or a result of EconML
        or statsmodels. The global generators are seeded with that int for the call.
    truth : float, array, dict or callable
        The true value of each target, or a function of the dataset that returns them.
    n_datasets : int, default 1000
        The number of datasets. With 1,000, a coverage near 95% is known to within 0.7 points.
    n_seeds : int, default 1
        The number of seeds for each method on each dataset. Several show the seed's part in the
        error.
    level : float, default 0.95
        The confidence level. A model's own interval is used if it has one, as with Student's t.
    n_jobs : int, optional
        The number of workers, as in joblib; -1 uses all cores. The results do not depend on it.
    random_state : int, Generator or RandomState, optional
        Decides the datasets and the seeds. Without it, the datasets have the seeds 0, 1, 2 and so
        on.
    checkpoint : str or path, optional
        A CSV file that grows as fits end, and from which the study resumes. One saved fit of each
        method is repeated, to see that the file is this study's. A later call may add datasets,
        seeds or methods.
    progress : "auto" or bool, default "auto"
        Whether to show a progress bar. "auto" shows one after 2 seconds in a terminal or notebook.

    Returns
    -------
    SimulationStudy
        Every fit, and the measures of performance with their Monte Carlo standard errors.

    See Also
    --------
    compare_methods : Compare how far methods depend on the seed, on one dataset.

    References
    ----------
    T. P. Morris, I. R. White and M. J. Crowther (2019), "Using simulation studies to evaluate
    statistical methods", Statistics in Medicine 38 (11), 2074-2102.

    Examples
    --------
    On five observations, an interval from the normal distribution covers 88% of the time:

    >>> import numpy as np
    >>> import statsmodels.api as sm
    >>> from crossbag import simulation_study
    >>> methods = {
    ...     "normal": lambda x, seed: (x.mean(), x.std(ddof=1) / np.sqrt(5)),
    ...     "Student": lambda x, seed: sm.OLS(x, np.ones(5)).fit(),
    ... }
    >>> study = simulation_study(lambda rng: rng.normal(1, size=5), methods, 1, n_datasets=300)
    >>> study.summary().eval("abs(coverage - 0.95) < 3 * coverage_mcse").tolist()
    [False, True]
    """
    _check(make_data, methods, checkpoint, progress)
    counts = check_count("n_datasets", n_datasets, 2), check_count("n_seeds", n_seeds)
    seed = None if random_state is None else draw_seed(random_state)
    plan = _Plan(make_data, truth, check_fraction("level", level), seed)
    functions = {in_one_line(name): method for name, method in methods.items()}
    wanted: list[Any] = [(name, *at) for at in product(*map(range, counts)) for name in functions]
    identity = {"level": plan.level, "data": plan.fingerprint()}

    with ExitStack() as stack:
        path = None if checkpoint is None else stack.enter_context(locked(checkpoint))
        rows = _resumed(path, plan, functions, identity) if path else []
        done = set(map(key_of, rows))
        tasks = [partial(plan.fit, functions[key[0]], *key) for key in wanted if key not in done]
        results = on_workers(tasks, n_jobs, progress, "simulation study", in_order=False)
        for _, found in stack.enter_context(closing(results)):
            rows += (found := [row | identity for row in found])
            if path:
                _study_file.append(path, found)

    study = SimulationStudy(
        _columns(rows, wanted, dict(zip(functions, methods, strict=True))), plan.level
    )
    for name, fits in study.to_frame().groupby("method", sort=False):
        if fits.failed.all():
            warn(f"Every fit of the method {name!r} failed, the first with {fits.error.iloc[0]}")
    return study


def _check(make_data: Any, methods: Any, checkpoint: Any, progress: Any) -> None:
    if not callable(make_data):
        raise TypeError(f"make_data must be a function of a random generator, got {make_data!r}.")
    is_valid = isinstance(methods, Mapping) and all(
        isinstance(name, str) and callable(method) for name, method in methods.items()
    )
    if not is_valid or not methods:
        raise TypeError(f"methods must map names to functions of (data, seed), got {methods!r}.")
    if len({in_one_line(name) for name in methods}) < len(methods):
        raise ValueError(f"The methods' names must differ in more than spaces: {list(methods)}.")
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise TypeError(f"checkpoint must be a path or None, got {checkpoint!r}.")
    check_progress(progress)


@dataclass(frozen=True)
class _Plan:
    """Each dataset and seed is a function of its number, so that any worker can make it."""

    make_data: Callable[[np.random.Generator], Any]
    truth: Any
    level: float
    seed: int | None

    def _seed(self, *key: int) -> int:
        entropy = [0] if self.seed is None else [1, self.seed]
        return int(np.random.SeedSequence(entropy, spawn_key=key).generate_state(1)[0]) % MAX_SEED

    def dataset(self, index: int) -> tuple[Any, Scores]:
        """The data, and its truth."""
        seed = index if self.seed is None else self._seed(index)
        with seeded(seed), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                data = self.make_data(np.random.default_rng(seed))
                given = self.truth(data) if callable(self.truth) else self.truth
            except Exception as error:
                raise RuntimeError(
                    f"make_data or truth failed on dataset {index}: {type(error).__name__}: {error}"
                ) from error
        with suppress(TargetError):
            if np.isfinite(values := (truth := read(given)).flat()[0]).all() and values.size:
                return data, truth
        raise ValueError(f"truth must be, or return, finite numbers. Got {given!r}.")

    def fingerprint(self) -> str:
        """Of the first dataset. ``digest`` sees less than a pickle does, but takes anything."""
        first, second = (self.dataset(0)[0] for _ in range(2))
        for hashed in joblib.hash, digest:
            with suppress(Exception):
                if (found := hashed(first)) == hashed(second):
                    return f"x{found[:12]}"
        raise ValueError(
            "make_data gave two datasets for one generator, so the methods would not see the same "
            "data. Draw from the generator that it is given, and not from one of your own."
        )

    def fit(self, method: Any, name: str, dataset: int, repeat: int) -> list[Row]:
        seed, (data, truth) = self._seed(dataset, repeat), self.dataset(dataset)
        outcome = one_fit(partial(method, data), seed, self.level, warns=False)
        figures, values, names = outcome.figures, truth.flat()[0], outcome.names or truth.names
        if figures is None:
            figures = np.full((4, len(values)), np.nan)
        elif truth.names and outcome.names and set(outcome.names) <= set(truth.names):
            values = values[[list(truth.names).index(each) for each in outcome.names]]
        if len(values) not in (1, count := figures.shape[1]):
            raise ValueError(
                f"The method {name!r} gave {count} estimates, and truth has {len(values)}."
            )
        shared = {"method": name, "dataset": dataset, "repeat": repeat, "seed": seed}
        shared |= {
            "n_targets": count,
            "converged": outcome.converged,
            "seconds": round(outcome.seconds, 6),
        }
        shared |= {"warning": in_one_line(outcome.warning), "error": in_one_line(outcome.error)}
        return [
            shared
            | {
                "position": i,
                "target": in_one_line(names[i]) if names and len(names) == count else "",
            }
            | {"truth": float(values[i % len(values)])}
            | dict(zip(_FIGURES, figures[:, i].tolist(), strict=True))
            for i in range(count)
        ]


def _resumed(path: Path, plan: _Plan, methods: Mapping[str, Any], identity: Row) -> list[Row]:
    """The file's rows, if it is this study's. Only then is it made ready for more."""
    rows = _study_file.read(path)
    for row in rows:
        for is_other, cause in [
            (row["method"] not in methods, f"the method {row['method']!r}"),
            (row["seed"] != plan._seed(row["dataset"], row["repeat"]), "another random_state"),
            (row["level"] != identity["level"], f"level={row['level']}"),
            (row["data"] != identity["data"], "other data"),
        ]:
            if is_other:
                raise refusal(path, f"it is of another study, with {cause}")
    for name, method in methods.items():
        if own := [row for row in rows if row["method"] == name]:
            key = key_of(
                min(own, key=lambda row: (bool(row["error"]), row["dataset"], row["repeat"]))
            )
            saved, again = [r for r in own if key_of(r) == key], plan.fit(method, *key)
            if (
                not saved[0]["error"]
                and not again[0]["error"]
                and not _agree(saved, again, ["truth"])
            ):
                raise refusal(path, "it is of another study, with another truth or other targets")
            if _agree(saved, again, _FIGURES):
                continue
            if _agree(again, plan.fit(method, *key), _FIGURES):
                raise refusal(path, f"it is of another study, in which {name!r} gave other results")
            warn(
                f"The method {name!r} gives other results for the same data and seed, so a change "
                "to it since its saved fits could not be seen. Give its generators the seed."
            )
    _study_file.rewrite(path, rows)
    return rows


def _agree(first: list[Row], second: list[Row], names: Any) -> bool:
    a, b = (
        np.array([[row[k] for k in names] for row in sorted(rows, key=_position)])
        for rows in (first, second)
    )
    return a.shape == b.shape and np.allclose(a, b, rtol=_SAME, atol=0, equal_nan=True)


def _position(row: Row) -> int:
    return int(row["position"])


def _columns(rows: list[Row], wanted: list[Any], names: Mapping[str, str]) -> dict[str, list[Any]]:
    """The wanted fits in order. One that failed gets a row for each target of its method."""
    fits: dict[Any, list[Row]] = {key: [] for key in wanted}
    for row in sorted(rows, key=_position):
        fits.get(key_of(row), []).append(row | {"target": row["target"] or row["position"]})
    usual = {key[0]: own for key, own in reversed(fits.items()) if not own[0]["error"]}
    table = []
    for key, own in fits.items():
        if own[0]["error"] and key[0] in usual:
            truths = {row["target"]: row["truth"] for row in own}
            own = [
                own[0] | {"target": t, "truth": truths.get(t, own[i % len(own)]["truth"])}
                for i, t in enumerate(row["target"] for row in usual[key[0]])
            ]
        flags = {"warned": bool(own[0]["warning"]), "failed": bool(own[0]["error"])}
        table += [row | flags | {"method": names[key[0]]} for row in own]
    shown = (
        "method",
        "dataset",
        "seed",
        "target",
        "truth",
        *_FIGURES,
        "converged",
        "warned",
        "failed",
    )
    return {name: [row[name] for row in table] for name in (*shown, "seconds", "warning", "error")}
