"""The store: a CSV file with a row for each timing, written as it is made."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from bounded_sec.atomic import write_atomically
from bounded_sec.errors import ModelError

FORMAT = 2
# Besides these two, each probe is an experiment.
SOLVE, SETUP = "solve", "setup"


class Outcome(StrEnum):
    CERTIFIED = "certified"
    MEASURED = "measured"  # by a probe, or of a ranking, which claims nothing
    UNCERTIFIED = "uncertified"
    TIMEOUT = "timeout"
    CRASHED = "crashed"
    OUTRUN = "outrun"  # stopped at the time of a faster CVXPY model
    SKIPPED = "skipped"  # ran out of time on a smaller member of the family
    REFUSED = "refused"  # does not apply to the network, or is not installed


PASSED = (Outcome.CERTIFIED, Outcome.MEASURED)


class Row(NamedTuple):
    """NaN, stored as an empty cell, means not measured. docs/benchmarks.md has the meanings."""

    experiment: str
    instance: str = ""
    targets: int = 0
    edges: int = 0
    contender: str = ""
    repeat: int = 0
    limit: float = math.nan
    tol: float = math.nan
    outcome: str = Outcome.MEASURED
    status: str = ""
    claimed: int = 0
    seconds: float = math.nan
    build_seconds: float = math.nan
    rounds: float = math.nan
    baseline: float = math.nan
    error: float = math.nan
    breach: float = math.nan
    objective: float = math.nan
    peak_mb: float = math.nan
    format: int = FORMAT
    payments: float = math.nan  # since format 2


_TEXT = ("experiment", "instance", "contender", "outcome", "status")
_COLUMNS = {1: Row._fields[:-1], 2: Row._fields}


def append(path: Path, row: Row) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a+b") as file:
            file.seek(0)
            file.truncate(size := len(_whole_lines(file.read())))
            file.write(_text([_cells(row)] if size else [Row._fields, _cells(row)]))
    except OSError as error:
        raise ModelError(f"{path}: cannot be written ({error.strerror}); name another") from error


def read(path: Path) -> pd.DataFrame:
    """The stored rows, with the columns of ``Row``."""
    try:
        content = _whole_lines(path.read_bytes())
    except OSError as error:
        raise ModelError(f"{path}: cannot be read ({error.strerror})") from error
    kinds: dict[str, type] = {name: str if name in _TEXT else float for name in Row._fields}
    kinds |= dict.fromkeys(("targets", "edges", "repeat", "claimed", "format"), int)
    foreign = ModelError(f"{path}: this is not a file of benchmark rows of format 1 or {FORMAT}")
    try:
        rows = pd.read_csv(io.BytesIO(content), dtype=kinds, na_values=[""], keep_default_na=False)
    except ValueError as error:
        raise foreign from error
    if tuple(rows) not in _COLUMNS.values() or not rows["format"].isin(list(_COLUMNS)).all():
        raise foreign
    return rows.reindex(columns=Row._fields).fillna(dict.fromkeys(_TEXT, ""))


def resume(path: Path) -> pd.DataFrame:
    """As ``read``, and the file gains the columns that its format lacks, ready for more rows."""
    stored = read(path)
    rows = map(Row._make, stored.itertuples(index=False))
    write_atomically(path, _text([Row._fields, *map(_cells, rows)]))
    return stored


def timings(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows of cases, less format 1's timings of a first solve with its imports."""
    cold = (rows["repeat"] == 0) & rows["outcome"].isin(PASSED) & rows["seconds"].notna()
    return rows[~cold & (rows["experiment"] != SETUP)]


def _cells(row: Row) -> list[object]:
    return [_cell(name, value) for name, value in row._asdict().items()]


def _text(lines: Sequence[Sequence[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(lines)
    return text.getvalue().encode()


def _whole_lines(content: bytes) -> bytes:
    """Without a last line that a crash cut short."""
    return content[: content.rfind(b"\n") + 1]


def _cell(name: str, value: object) -> object:
    if isinstance(value, float):
        return (
            ""
            if math.isnan(value)
            else f"{value:.{12 if name in ('objective', 'payments') else 5}g}"
        )
    return "" if value is None else value
