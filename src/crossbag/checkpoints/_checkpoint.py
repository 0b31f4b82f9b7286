"""Save a run, and resume it if the file belongs to the same problem."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import fields
from functools import partial
from typing import Any

from crossbag._settings import CrossBag, has_own_targets
from crossbag._types import Floats
from crossbag.bags._job import Job
from crossbag.bags._pool import Pool
from crossbag.checkpoints._file import WITH_ROUNDS, Content, locked, read, refusal, write
from crossbag.checkpoints._first_bag import agrees, first_bag, with_other_routes
from crossbag.checkpoints._identity import identity, rule_digest
from crossbag.checkpoints._record import RunRecord
from crossbag.checkpoints._upgrades import corrections_since, upgraded, with_current_fields
from crossbag.learners._members import MemberCounts
from crossbag.stability._seed_error import Noise
from crossbag.stability._statistic import FinalStage

#: Short enough that a crash loses little work, and long beside the time that a save takes.
SECONDS_BETWEEN_SAVES = 20.0


def saved_seeding(settings: CrossBag) -> tuple[int, bool, int, bool] | None:
    """Check the checkpoint's path. Its file gives the first four fields of a ``Launch``."""
    if settings.checkpoint is None:
        return None
    with locked(settings.checkpoint) as path:
        saved = path.exists() and with_current_fields(read(path, with_arrays=False))
    names = ("seed", "seeds_featurizer", "round_size", "scores_quickly")
    return tuple(saved[name] for name in names) if saved else None


class Checkpoint(ExitStack):
    """The file of one run, which no other run can use until this one exits.

    A file is resumed only if it has the same bag settings, the same digests of the data and the
    learners (``_identity``), and the same predictions from the first bag (``_first_bag``).
    """

    def __init__(self, job: Job, settings: CrossBag, stage: FinalStage) -> None:
        super().__init__()
        self._job, self._settings, self._stage = job, settings, stage
        self._refit: Callable[[], list[Floats]] = partial(first_bag, job)
        names = ("forest_path", "top_up", "fast_paths")
        self._fields: Content = {
            "identity": identity(job.steps, job.sampler),
            "bag_settings": {"rho": job.sampler.rho} | {k: getattr(settings, k) for k in names},
            "rule": rule_digest(settings, stage),
            "seeds_featurizer": True,
            "scores_quickly": True,
        }
        if job.sampler.round_size > 1:
            self._fields |= {"version": WITH_ROUNDS, "round_size": job.sampler.round_size}
        self._first_bag: list[Floats] = []
        self._saved_at, self._saved = time.monotonic(), (0, 0)
        #: What the user is to hear if the last save failed.
        self.trouble = ""
        self.path = self.enter_context(locked(settings.checkpoint or ""))

    def load(self, most_bags: int, chooses_learners: bool) -> RunRecord | None:
        """The saved run, or None if there is no file yet.

        If the tolerance or the limits have changed, it keeps its bags but not its measurements.
        """
        if not self.path.exists():
            self._first_bag = self._refit()
            return None
        saved = with_current_fields(read(self.path))
        self._check_settings(saved, most_bags)
        saved = upgraded(saved, self._job, chooses_learners, self._refit)
        for name, value in self._fields["identity"].items():
            if saved["identity"][name] != value:
                raise refusal(self.path, f"it was made with other {name}")
        record = self._record(saved)
        self._fields |= {name: saved[name] for name in ("seeds_featurizer", "scores_quickly")}
        self._first_bag = [values for name, values in saved.items() if name[:9] == "first_bag"]
        if "agrees" not in saved:  # an upgrade may have settled that in its own way
            refits = [self._refit, *with_other_routes(self._job)]
            saved["agrees"] = any(agrees(self._first_bag, each, record.notices) for each in refits)
        if not saved["agrees"]:
            cause = "it was made with other learners: the same rows now give other predictions"
            raise refusal(self.path, cause)
        record.corrections += corrections_since(saved, self._job, record)
        # A callable's code may be the same while its meaning has changed. With a final forest that
        # cannot be detected by evaluating it again, so its saved measurements are dropped.
        is_stale = has_own_targets(self._settings) and self._stage.is_chaotic
        if saved["rule"] == self._fields["rule"] and not is_stale:
            record.goal, record.last_checked = saved["goal"], saved.get("last_checked")
            record.checks = [_noise(saved, f"check{i}_") for i in range(saved["n_checks"])]
        return record

    def _record(self, saved: Content) -> RunRecord:
        pool = Pool(
            self._job.steps, self._job.layout, saved["n_groups"], self._job.sampler.round_size
        )
        used = len(saved["sums"])
        pool.sums[:used], pool.counts[:used] = saved.pop("sums"), saved.pop("counts")
        pool.n_bags = saved["n_bags"]
        candidates = (name for name in pool.layout.blocks if name.candidate is not None)
        pool.retire(name for name in candidates if str(name) in saved["retired"])
        members = MemberCounts.from_fields(saved)
        record = RunRecord(
            pool, saved["seed"], members, goal=pool.n_bags, warnings=saved["warnings"]
        )
        record.tally.update(saved["tally"])
        record.note_routes(saved["routes"])
        record.corrections, record.notices = saved["corrections"], saved.get("notices", [])
        return record

    def _check_settings(self, saved: Content, most_bags: int) -> None:
        settings = self._settings
        expected: dict[str, Any] = dict(self._fields["bag_settings"])
        if isinstance(settings.random_state, int):
            expected["random_state"] = settings.random_state
        found = expected | saved["bag_settings"] | {"random_state": saved["seed"]}
        for name, value in expected.items():
            if found[name] != value:
                cause = f"it has other bag settings ({name}={found[name]}, not {value})"
                raise refusal(self.path, cause)
        name = "max_bags" if settings.n_bags is None else "n_bags"
        if saved["n_bags"] > most_bags:
            cause = f"it pools {saved['n_bags']} bags, more than {name}={getattr(settings, name)}"
            raise refusal(self.path, cause)

    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at >= SECONDS_BETWEEN_SAVES

    def save(self, record: RunRecord) -> None:
        """A failure leaves the last file as it was, and the run goes on."""
        pool = record.pool
        if (progress := (pool.n_bags, record.goal)) == self._saved:
            return
        found = {
            "seed": record.seed,
            **record.members.to_fields(),
            "goal": record.goal,
            "n_bags": pool.n_bags,
            "n_groups": len(pool.sums),
            "n_checks": len(record.checks),
            "tally": record.tally,
            "routes": {name: sorted(taken) for name, taken in record.routes.items()},
            "retired": [*map(str, pool.retired)],
            "corrections": record.corrections,
            "warnings": record.warnings,
        }
        used = len(pool.group_sizes)
        arrays: Content = {"sums": pool.sums[:used], "counts": pool.counts[:used]}
        arrays |= {} if record.last_checked is None else {"last_checked": record.last_checked}
        arrays |= {f"first_bag{index}": values for index, values in enumerate(self._first_bag)}
        for index, check in enumerate(record.checks):
            arrays |= {f"check{index}_{name}": value for name, value in vars(check).items()}
        try:
            write(self.path, self._fields | found, arrays)
            self._saved, self.trouble = progress, ""
        except OSError as error:
            self.trouble = (
                f"The checkpoint {self.path} could not be saved: {error.strerror or error}. The "
                "fit is whole, but the file lacks its last bags."
            )
        self._saved_at = time.monotonic()


def _noise(saved: Content, prefix: str) -> Noise:
    """The measurements of one check of the stopping rule, from the arrays under ``prefix``."""
    found = ((item.name, saved.get(prefix + item.name)) for item in fields(Noise))
    return Noise(**{k: v if v.ndim else v.item() for k, v in found if v is not None})
