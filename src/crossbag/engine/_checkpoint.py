"""Save and resume a run. The format is described in docs/long-runs.md."""

import json
import os
import time
import zipfile
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from crossbag.engine._fingerprint import digest, fingerprint
from crossbag.engine._pool import Layout, Pool
from crossbag.engine._problem import Problem
from crossbag.engine._seed_error import Noise
from crossbag.engine._settings import CrossBag
from crossbag.engine._state import State

FORMAT, VERSION = "crossbag-checkpoint", 1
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
    if meta.get("version") != VERSION:
        raise _refusal(path, f"its format version, {meta.get('version')}, needs a newer crossbag")
    return content | meta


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


class Checkpoint:
    def __init__(self, path: Path, problem: Problem, settings: CrossBag) -> None:
        self.path, self._problem, self._settings = path, problem, settings
        self._identity = fingerprint(problem)
        self._bag_settings = {"rho": settings.rho, "forest_path": settings.forest_path}
        decisive = ("eps", "eps_se", "delta", "targets", "min_bags", "max_bags", "n_bags")
        self._rule = digest([getattr(settings, name) for name in decisive])
        self._saved_at, self._saved = time.monotonic(), (0, 0)

    def load(self, layout: Layout) -> State | None:
        """The saved run, if any. Under another rule it keeps its bags but not its checks."""
        if not self.path.exists():
            return None
        saved = _read(self.path)
        self._check(saved)
        pool = Pool(self._problem.steps, layout, saved["n_groups"])
        used = len(saved["sums"])
        pool.sums[:used], pool.counts[:used] = saved.pop("sums"), saved.pop("counts")
        pool.n_bags = saved["n_bags"]
        state = State(pool, saved["seed"], saved["trees"], goal=pool.n_bags)
        state.one_class_bags, state.warnings = saved["one_class_bags"], saved["warnings"]
        state.plan = saved.get("plan")
        if saved["rule"] == self._rule:
            state.goal = saved["goal"]
            for index in range(saved["n_checks"]):
                parts = {item.name: saved[f"check{index}_{item.name}"] for item in fields(Noise)}
                parts.update(n_bags=int(parts["n_bags"]), df=float(parts["df"]))
                state.checks.append(Noise(**parts))
        return state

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
        for name, value in self._identity.items():
            if saved["identity"][name] != value:
                raise _refusal(self.path, f"it was made with other {name}")
        name = "max_bags" if settings.n_bags is None else "n_bags"
        if saved["n_bags"] > getattr(settings, name):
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
            "trees": state.trees,
            "plan": state.plan,
            "goal": state.goal,
            "n_bags": pool.n_bags,
            "n_groups": len(pool.sums),
            "n_checks": len(state.checks),
            "one_class_bags": state.one_class_bags,
            "warnings": state.warnings,
        }
        arrays: dict[str, Any] = {
            FORMAT: np.frombuffer(json.dumps(meta).encode(), dtype=np.uint8),
            "sums": pool.sums[: pool.n_bags],
            "counts": pool.counts[: pool.n_bags],
        }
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
