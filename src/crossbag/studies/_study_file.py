"""A study's CSV file, with one line for each fit and target. docs/comparisons.md describes it.

People open such a file in a spreadsheet, and may save it again. So each line ends in a checksum of
its values, which tells another spelling of them from a change.
"""

import csv
import io
import math
import os
import re
import zlib
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from crossbag.checkpoints._file import refusal

Row = dict[str, Any]

#: The columns, with their types. ``repeat`` counts a dataset's seeds, and ``data`` is a digest.
COLUMNS: dict[str, type] = {
    "method": str,
    **dict.fromkeys(("dataset", "repeat", "seed", "position", "n_targets"), int),
    "target": str,
    **dict.fromkeys(("truth", "estimate", "se", "lower", "upper", "converged", "seconds"), float),
    **dict.fromkeys(("warning", "error"), str),
    "level": float,
    "data": str,
}
_HEADER = [*COLUMNS, "checksum"]
_SEPARATORS = ",;\t|"
# What a spreadsheet would take for a formula, a number, a truth value or a date.
_NO_PLAIN_TEXT = re.compile(
    r"[\W\d_]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d", re.I
)
_LONGEST_TEXT = 2000


def in_one_line(text: str) -> str:
    """As a file keeps it, so that a study's results do not depend on whether it was resumed."""
    text = re.sub(r"[\s\x00-\x1f]+", " ", text.encode(errors="backslashreplace").decode())
    return text[:_LONGEST_TEXT].strip()


def key_of(row: Row) -> tuple[str, int, int]:
    return row["method"], row["dataset"], row["repeat"]


def _checksum(row: Row) -> str:
    values = [kind(row[name]) + kind() for name, kind in COLUMNS.items()]  # which makes -0.0 a 0.0
    return f"x{zlib.crc32(ascii(values).encode()):08x}"


def _cell(value: Any) -> str:
    if isinstance(value, str):
        value = "'" * bool(_NO_PLAIN_TEXT.match(value)) + value
        return '"' + value.replace('"', '""') + '"' if value else ""
    return "" if math.isnan(value) else repr(value)


def _lines(rows: Iterable[Row]) -> bytes:
    cells = (
        [*(_cell(kind(row[k])) for k, kind in COLUMNS.items()), _checksum(row)] for row in rows
    )
    return "".join(",".join(line) + "\n" for line in cells).encode()


def append(path: Path, rows: Iterable[Row]) -> None:
    with path.open("ab") as file:
        file.write(_lines(rows))


def rewrite(path: Path, rows: Iterable[Row]) -> None:
    """Either the whole new file is there afterwards, or the old one."""
    content = ",".join(_HEADER).encode() + b"\n" + _lines(rows)
    if not path.exists() or path.read_bytes() != content:
        scratch = path.with_name(path.name + ".partial")
        with scratch.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)


def read(path: Path) -> list[Row]:
    """The rows of the fits that are whole. A last line that was cut off is left out."""
    text = _decoded(path.read_bytes()) if path.exists() else ""
    if ",".join(_HEADER).startswith(text):  # it is empty, or was cut off in its header
        return []
    separator, header, lines = _table(text)
    if missing := [name for name in _HEADER if name not in header]:
        found = "the columns of a study" if missing[3:] else f"the column {missing[0]!r}"
        raise refusal(path, f"its first line lacks {found}")
    if added := [name for name in header if name and name not in _HEADER]:
        raise refusal(path, f"it has a column {added[0]!r}, which going on would drop")
    rows = {}
    for number, cells in lines:
        if row := _row(dict(zip(header, cells, strict=False))):
            rows[key_of(row), row["position"]] = row
        elif number < lines[-1][0] or text.rstrip("\0").endswith(("\n", "\r")):
            spreadsheet = "" if separator == "," else f", and separated them by {separator!r}"
            raise refusal(
                path,
                f"line {number} is not as it was written. It was edited, or a spreadsheet has "
                f"rounded its numbers{spreadsheet}",
            )
    counts = Counter(map(key_of, rows.values()))
    return [row for row in rows.values() if counts[key_of(row)] == row["n_targets"]]


def _table(text: str) -> tuple[str, list[str], list[tuple[int, list[str]]]]:
    """The separator, the header, and the cells of each further line with its number."""
    tables = []
    for separator in _SEPARATORS:
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True
        )
        with suppress(csv.Error):
            lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
            lines = [each for each in lines if any(each[1]) and each[1][0][:4] != "sep="]
            header = [cell.lower() for _, cells in lines[:1] for cell in cells]
            tables.append((separator, header, lines[1:]))
    return max(tables, key=lambda table: len({*table[1]} & {*_HEADER}), default=(",", [], []))


def _decoded(content: bytes) -> str:
    if content[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return content.decode("utf-16", errors="replace")
    try:
        content[: content.rfind(b"\n") + 1].decode()  # a cut may have split its last character
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")
    return content.decode("utf-8-sig", errors="replace")


def _row(cells: dict[str, str]) -> Row | None:
    def value(text: str, kind: type) -> Any:
        if kind is str:
            return text.removeprefix("'")
        return kind(float(text.replace(",", ".") or "nan"))

    try:
        row = {name: value(cells[name], kind) for name, kind in COLUMNS.items()}
        return row if _checksum(row) == cells["checksum"] else None
    except (KeyError, ValueError, OverflowError):
        return None
