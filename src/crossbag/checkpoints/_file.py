"""The checkpoint's file: a NumPy archive, described in docs/long-runs.md."""

import json
import os
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

FORMAT, VERSION = "crossbag-checkpoint", 3
#: The version of a file whose bags come in rounds, which an earlier release would misread.
WITH_ROUNDS = 4
#: Raise this with each correction that changes what some problem's bags average to. A file with a
#: lower number then allows no claim, unless ``_upgrades`` shows that it is sound.
METHOD = 1
# In seconds, between the attempts to put a new file in the old one's place.
_PAUSES = 0.01, 0.1, 0.5

#: A file's JSON fields and its arrays, by name.
Content = dict[str, Any]


def refusal(path: Path, cause: str) -> ValueError:
    return ValueError(
        f"Cannot resume from {path}: {cause}. The file is left as it was; "
        "choose another checkpoint path, or delete it to start again."
    )


def _scratch(path: Path) -> Path:
    return path.with_name(path.name + ".partial")


@contextmanager
def locked(checkpoint: str | os.PathLike[str]) -> Iterator[Path]:
    """The path, for this run alone. The system frees the lock if the process is killed."""
    path = Path(checkpoint).expanduser().resolve()
    lock = FileLock(path.with_name(path.name + ".lock"), timeout=0)
    try:
        TemporaryFile(dir=path.parent).close()
        if path.exists():
            path.open("r+b").close()
        with suppress(NotImplementedError):  # a file system without locks
            lock.acquire()
    except Timeout:
        raise ValueError(
            f"Another run is using the checkpoint {path}. Give each run a file of its own, or wait "
            "for that run to end."
        ) from None
    except OSError as error:
        raise type(error)(f"The checkpoint {path} cannot be written: {error.strerror}.") from error
    try:
        yield path
    finally:
        with suppress(OSError):
            os.unlink(lock.lock_file)
        lock.release()


def read(path: Path, with_arrays: bool = True) -> Content:
    with path.open("rb") as file:
        if file.read(4) != b"PK\x03\x04":
            raise refusal(path, "it is not a crossbag checkpoint")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                if with_arrays and archive.zip.testzip():  # NumPy may stop short of a checksum
                    raise zipfile.BadZipFile
                wanted = archive.files if FORMAT in archive.files else []
                content = {name: archive[name] for name in wanted if with_arrays or name == FORMAT}
            fields = json.loads(content[FORMAT].tobytes()) if content else None
        except Exception as error:  # which one depends on the byte that was hit
            raise refusal(path, "it is truncated or damaged") from error
    if not isinstance(fields, dict):
        raise refusal(path, "it is not a crossbag checkpoint")
    if fields.get("version") not in range(1, WITH_ROUNDS + 1):
        raise refusal(path, f"its format version, {fields.get('version')}, needs a newer crossbag")
    if fields.get("method", METHOD) > METHOD:
        raise refusal(path, "its bags were fitted by a newer crossbag")
    return content | fields


def write(path: Path, fields: Content, arrays: Content) -> None:
    """Either the whole new file is there afterwards, or the old one."""
    text = json.dumps({"version": VERSION, "method": METHOD} | fields)
    entries: Content = arrays | {FORMAT: np.frombuffer(text.encode(), dtype=np.uint8)}
    try:
        with _scratch(path).open("wb") as file:
            np.savez(file, **entries)
            file.flush()
            os.fsync(file.fileno())
        for pause in _PAUSES:  # Windows refuses while a virus scanner has the old file open
            with suppress(PermissionError):
                _scratch(path).replace(path)
                return
            time.sleep(pause)
        _scratch(path).replace(path)
    finally:
        _scratch(path).unlink(missing_ok=True)
