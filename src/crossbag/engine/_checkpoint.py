"""Save and resume a run. The format is described in docs/long-runs.md."""

import json
import os
import time
import zipfile
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from crossbag._settings import CrossBag
from crossbag._types import Floats
from crossbag.bags._job import Job
from crossbag.bags._pool import Pool
from crossbag.bags._thinning import Thinning
from crossbag.engine._fingerprint import fingerprint, rule_digest
from crossbag.engine._problem import Problem
from crossbag.engine._state import State
from crossbag.engine._witness import agrees, corrections_since_version_1, version_1_agrees, witness
from crossbag.fast.forests._tree_counts import Planner, TreeCounts
from crossbag.learners._bag import Tally
from crossbag.stability._seed_error import Noise

FORMAT, VERSION = "crossbag-checkpoint", 2
SECONDS_BETWEEN_SAVES = 20.0


def _scratch(path: Path) -> Path:
    return path.with_name(path.name + ".partial")


def _refusal(path: Path, cause: str) -> ValueError:
    return ValueError(
        f"Cannot resume from {path}: {cause}. The file is left as it was; "
        "choose another checkpoint path, or delete it to start again."
    )


def _read(path: Path, names: tuple[str, ...] | None = None) -> dict[str, Any]:
    with path.open("rb") as file:
        if file.read(4) != b"PK\x03\x04":
            raise _refusal(path, "it is not a crossbag checkpoint")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                wanted = archive.files if FORMAT in archive.files else []
                content = {name: archive[name] for name in wanted if not names or name in names}
            meta = json.loads(content[FORMAT].tobytes()) if content else None
        except (zipfile.BadZipFile, EOFError, OSError, ValueError, NotImplementedError) as error:
            raise _refusal(path, "it is truncated or damaged") from error
    if not isinstance(meta, dict):
        raise _refusal(path, "it is not a crossbag checkpoint")
    if meta.get("version") not in range(1, VERSION + 1):
        raise _refusal(path, f"its format version, {meta.get('version')}, needs a newer crossbag")
    return content | meta


def _noise(saved: dict[str, Any], prefix: str) -> Noise:
    found = ((item.name, saved.get(prefix + item.name)) for item in fields(Noise))
    return Noise(**{k: v if v.ndim else v.item() for k, v in found if v is not None})


def check_path(checkpoint: str | os.PathLike[str] | None) -> Path | None:
    """Fail now if the path cannot be written, or holds something else."""
    if checkpoint is None:
        return None
    path = Path(checkpoint).expanduser().resolve()
    try:
        if path.exists():
            path.open("r+b").close()
            _read(path, (FORMAT,))
        _scratch(path).open("wb").close()
        _scratch(path).unlink()
    except OSError as error:
        raise type(error)(f"The checkpoint {path} cannot be written: {error.strerror}.") from error
    return path


def peek(path: Path | None) -> tuple[int, bool] | None:
    """The seed of the saved run, if any, and whether it holds bags from a version-1 file."""
    if path is None or not path.exists():
        return None
    saved = _read(path, (FORMAT,))
    return saved["seed"], saved["version"] == 1 or saved["old_bags"] > 0


class Checkpoint:
    def __init__(
        self, path: Path, problem: Problem, settings: CrossBag, job: Job, planner: Planner
    ) -> None:
        self.path, self._problem, self._settings = path, problem, settings
        self._job, self._planner = job, planner
        self._refit = partial(witness, job, settings.forest_path)
        self._identity = fingerprint(problem)
        self._bag_settings = {"rho": settings.rho, "forest_path": settings.forest_path}
        self._rule = rule_digest(settings, problem.final_stage)
        self._witness: list[Floats] | None = None
        self._saved_at, self._saved = time.monotonic(), (0, 0)

    def load(self) -> State | None:
        """The saved run, if any. Under another rule it keeps its bags but not its checks."""
        if not self.path.exists():
            self._witness = self._refit()
            return None
        saved = _read(self.path)
        self._check(saved)
        pool = Pool(self._problem.steps, self._job.layout, saved["n_groups"])
        used = len(saved["sums"])
        pool.sums[:used], pool.counts[:used] = saved.pop("sums"), saved.pop("counts")
        pool.n_bags = saved["n_bags"]
        trees = TreeCounts(saved["trees"], saved.get("plan"), pilot=saved.get("pilot", 0))
        state = State(pool, saved["seed"], trees, goal=pool.n_bags, warnings=saved["warnings"])
        if not (self._adopt_version_1 if saved["version"] == 1 else self._adopt)(saved, state):
            cause = "it was made with other learners: the same rows now give other predictions"
            raise _refusal(self.path, cause)
        # A callable's code may be the same while its meaning has changed, and the check of a
        # stage that can grow is trusted for the rest of the run.
        is_stale = callable(self._settings.targets) and self._problem.final_stage.can_grow
        if saved["rule"] == self._rule and not is_stale:
            state.goal = saved["goal"]
            state.checks = [_noise(saved, f"check{i}_") for i in range(saved["n_checks"])]
        return state

    def _adopt(self, saved: dict[str, Any], state: State) -> bool:
        state.tally.update(saved["tally"])
        state.thinning, state.centre = Thinning(saved["periods"]), saved["centre"]
        state.old_bags, state.lacking = saved["old_bags"], saved["lacking"]
        self._witness = [saved[f"witness{i}"] for i in range(len(self._job.layout.blocks))]
        return agrees(self._witness, self._refit, state)

    def _adopt_version_1(self, saved: dict[str, Any], state: State) -> bool:
        state.tally[Tally.ONE_CLASS], state.old_bags = saved["one_class_bags"], saved["n_bags"]
        state.lacking = list(corrections_since_version_1(self._problem, state))
        self._witness = self._refit()
        # A learner that draws when it is built cannot give its old bags again.
        redrawn = any(fit.learner.seeds.draws_when_built() for fit in self._problem.fits)
        return redrawn or version_1_agrees(self._job, state, self._planner)

    def _check(self, saved: dict[str, Any]) -> None:
        settings = self._settings
        expected: dict[str, Any] = dict(self._bag_settings)
        if isinstance(settings.random_state, int):
            expected["random_state"] = settings.random_state
        found = saved["bag_settings"] | {"random_state": saved["seed"]}
        for name, value in expected.items():
            if found[name] != value:
                cause = f"it has other bag settings ({name}={found[name]}, not {value})"
                raise _refusal(self.path, cause)
        identity = fingerprint(self._problem, 1) if saved["version"] == 1 else self._identity
        for name, value in identity.items():
            if saved["identity"][name] != value:
                raise _refusal(self.path, f"it was made with other {name}")
        name = "max_bags" if settings.n_bags is None else "n_bags"
        if saved["n_bags"] > self._planner.limit:
            cause = f"it pools {saved['n_bags']} bags, more than {name}={getattr(settings, name)}"
            raise _refusal(self.path, cause)

    def save_if_due(self, state: State) -> None:
        if time.monotonic() - self._saved_at >= SECONDS_BETWEEN_SAVES:
            self.save(state)

    def save(self, state: State) -> None:
        pool = state.pool
        if (progress := (pool.n_bags, state.goal)) == self._saved:
            return
        meta = {
            "version": VERSION,
            "identity": self._identity,
            "bag_settings": self._bag_settings,
            "rule": self._rule,
            "seed": state.seed,
            "trees": state.trees.fewest,
            "plan": state.trees.plan,
            "pilot": state.trees.pilot,
            "goal": state.goal,
            "n_bags": pool.n_bags,
            "n_groups": len(pool.sums),
            "n_checks": len(state.checks),
            "tally": state.tally,
            "periods": state.thinning.periods,
            "old_bags": state.old_bags,
            "lacking": state.lacking,
            "warnings": state.warnings,
        }
        arrays: dict[str, Any] = {
            FORMAT: np.frombuffer(json.dumps(meta).encode(), dtype=np.uint8),
            "sums": pool.sums[: pool.n_bags],
            "centre": state.centre,
            "counts": pool.counts[: pool.n_bags],
        }
        arrays |= {f"witness{index}": values for index, values in enumerate(self._witness or ())}
        for index, check in enumerate(state.checks):
            arrays |= {f"check{index}_{name}": value for name, value in vars(check).items()}
        scratch = _scratch(self.path)
        try:
            with scratch.open("wb") as file:
                np.savez(file, **arrays)
                file.flush()
                os.fsync(file.fileno())
            scratch.replace(self.path)
        finally:
            scratch.unlink(missing_ok=True)
        self._saved_at, self._saved = time.monotonic(), progress
