"""The checkpoint's file: a NumPy archive, described in docs/long-runs.md."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

FORMAT, VERSION = "crossbag-checkpoint", 3

#: A file's JSON fields and its arrays, by name.
Content = dict[str, Any]


def refusal(path: Path, cause: str) -> ValueError:
    return ValueError(
        f"Cannot resume from {path}: {cause}. The file is left as it was; "
        "choose another checkpoint path, or delete it to start again."
    )


def _scratch(path: Path) -> Path:
    return path.with_name(path.name + ".partial")


def check_path(checkpoint: str | os.PathLike[str] | None) -> Path | None:
    """Fail now if the path cannot be written, or holds something else."""
    if checkpoint is None:
        return None
    path = Path(checkpoint).expanduser().resolve()
    try:
        if path.exists():
            path.open("r+b").close()
            read(path, with_arrays=False)
        _scratch(path).open("wb").close()
        _scratch(path).unlink()
    except OSError as error:
        raise type(error)(f"The checkpoint {path} cannot be written: {error.strerror}.") from error
    return path


def read(path: Path, with_arrays: bool = True) -> Content:
    with path.open("rb") as file:
        if file.read(4) != b"PK\x03\x04":
            raise refusal(path, "it is not a crossbag checkpoint")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                wanted = archive.files if FORMAT in archive.files else []
                content = {name: archive[name] for name in wanted if with_arrays or name == FORMAT}
            fields = json.loads(content[FORMAT].tobytes()) if content else None
        except (zipfile.BadZipFile, EOFError, OSError, ValueError, NotImplementedError) as error:
            raise refusal(path, "it is truncated or damaged") from error
    if not isinstance(fields, dict):
        raise refusal(path, "it is not a crossbag checkpoint")
    if fields.get("version") not in range(1, VERSION + 1):
        raise refusal(path, f"its format version, {fields.get('version')}, needs a newer crossbag")
    return content | fields


def write(path: Path, fields: Content, arrays: Content) -> None:
    """Either the whole new file is there afterwards, or the old one."""
    text = json.dumps({"version": VERSION} | fields)
    entries: Content = arrays | {FORMAT: np.frombuffer(text.encode(), dtype=np.uint8)}
    try:
        with _scratch(path).open("wb") as file:
            np.savez(file, **entries)
            file.flush()
            os.fsync(file.fileno())
        _scratch(path).replace(path)
    finally:
        _scratch(path).unlink(missing_ok=True)
