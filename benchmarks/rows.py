"""The store: a CSV file with a row for each timing, written as it is made."""

from __future__ import annotations

import csv
import io
import math
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from bounded_sec.errors import ModelError

FORMAT = 1
# Besides these two, each probe is an experiment.
SOLVE, SETUP = "solve", "setup"


class Outcome(StrEnum):
    CERTIFIED = "certified"
    MEASURED = "measured"  # by a probe, which has no plan to certify
    UNCERTIFIED = "uncertified"
    TIMEOUT = "timeout"
    CRASHED = "crashed"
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


_TEXT = ("experiment", "instance", "contender", "outcome", "status")


def append(path: Path, row: Row) -> None:
    cells = [_cell(name, value) for name, value in row._asdict().items()]
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a+b") as file:
            file.seek(0)
            file.truncate(size := len(_whole_lines(file.read())))
            text = io.StringIO()
            csv.writer(text, lineterminator="\n").writerows(
                [cells] if size else [Row._fields, cells]
            )
            file.write(text.getvalue().encode())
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
    foreign = ModelError(f"{path}: this is not a file of benchmark rows of format {FORMAT}")
    try:
        rows = pd.read_csv(io.BytesIO(content), dtype=kinds, na_values=[""], keep_default_na=False)
    except ValueError as error:
        raise foreign from error
    if tuple(rows) != Row._fields or (rows["format"] != FORMAT).any():
        raise foreign
    return rows.fillna(dict.fromkeys(_TEXT, ""))


def _whole_lines(content: bytes) -> bytes:
    """Without a last line that a crash cut short."""
    return content[: content.rfind(b"\n") + 1]


def _cell(name: str, value: object) -> object:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.{12 if name == 'objective' else 5}g}"
    return "" if value is None else value
