"""The network's own format."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from bounded_sec.errors import Fault, ModelError, did_you_mean, raise_faults
from bounded_sec.files.grid import TOML, Grid
from bounded_sec.files.numbers import decimal_mark, typed_setting
from bounded_sec.files.text import read_text
from bounded_sec.model.schema import TABLES
from bounded_sec.values import FRACTION, NONNEGATIVE, checked_number

FORMAT = 1

_KEYS = ("format", "gamma", "budget", "columns", "decimal", "encoding", *TABLES)
_MOST_KEYS = 100


@dataclass(frozen=True)
class Pointer:
    """A table that is kept in another file."""

    path: Path
    sheet: str | None = None


@dataclass(frozen=True)
class Document:
    """What a TOML file says. A folder or a CSV file reads as one that only points to tables."""

    tables: dict[str, Grid | Pointer]
    gamma: float | None = None
    budget: float | None = None
    columns: Mapping[str, Any] | None = None
    decimal: str | None = None
    encoding: str | None = None


def read_toml(path: Path, encoding: str | None, decimal: str | None) -> Document:
    text = re.sub(r"\r\n?", "\n", read_text(path, "TOML", encoding))
    content = _parse(path, text)
    if decimal:
        content["decimal"] = decimal
    if str(content.get("format", FORMAT)) != str(FORMAT):
        raise ModelError(
            f"{path}: format is {content['format']!r}, and this version reads format = {FORMAT}; "
            "correct it, or upgrade bounded_sec"
        )
    raise_faults(Fault(problem, str(path)) for problem in _problems(content))
    return Document(
        {kind: _table(path, kind, content[kind], text) for kind in TABLES if kind in content},
        _number(content, "gamma"),
        _number(content, "budget"),
        *(content.get(key) for key in ("columns", "decimal", "encoding")),
    )


def _parse(path: Path, text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else ""
        hint = "; that is a no-break space: retype it" if "\xa0" in line else ""
        quoted = f" in {line[:80]!r}{hint}" if line else ""
        raise ModelError(
            f'{path}: not valid TOML: {error}{quoted}. Write keys as loss = 2.5e6 or name = "A"'
        ) from None


def _number(content: Mapping[str, Any], key: str) -> float | None:
    if key not in content:
        return None
    allowed = FRACTION if key == "gamma" else NONNEGATIVE
    mark = decimal_mark(content.get("decimal"))
    return checked_number(key, typed_setting(key, content[key], mark), allowed)


def _problems(content: Mapping[str, Any]) -> Iterator[str]:
    for key, value in content.items():
        if key not in _KEYS:
            yield f"unknown key {key!r}{did_you_mean(key, _KEYS)}; the keys are {', '.join(_KEYS)}"
        elif key in TABLES and not (_is_pointer(value) or _is_rows(value)):
            yield (
                f"{key} must be [[{key}]] entries, with double brackets; or a file, as {key} = "
                f'"{key}.csv"; or a sheet, as {key} = {{ file = "book.xlsx", sheet = "Name" }}'
            )
        elif key == "encoding" and not isinstance(value, str):
            yield f'encoding is {value!r}; name one such as "cp1252"'
        try:
            if key in ("gamma", "budget"):
                _number(content, key)
            elif key == "decimal":
                decimal_mark(value)
        except ModelError as error:
            yield str(error)


def _is_pointer(value: Any) -> bool:
    keys = value if isinstance(value, dict) else {"file": value}
    texts = all(isinstance(text, str) and "\0" not in text for text in keys.values())
    return texts and {"file"} <= keys.keys() <= {"file", "sheet"}


def _is_rows(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(row, dict) for row in value)


def _table(path: Path, kind: str, value: Any, text: str) -> Grid | Pointer:
    if not isinstance(value, list):
        keys = value if isinstance(value, dict) else {"file": value}
        return Pointer(path.parent / keys["file"].replace("\\", "/"), keys.get("sheet"))
    used = list({key: None for row in value for key in row})
    if len(used) > _MOST_KEYS:
        raise ModelError(f"{path}: [[{kind}]] has unknown keys; use {', '.join(TABLES[kind])}")
    header = used or [name for name, column in TABLES[kind].items() if column.required]
    start = re.compile(rf"\s*\[\[\s*{kind}\s*\]\]")
    lines = [f" at line {n}" for n, line in enumerate(text.split("\n"), 1) if start.match(line)]
    lines = lines if len(lines) == len(value) else [""] * len(value)
    labels = [f"[[{kind}]]", *(f"{kind} row {n}{line}" for n, line in enumerate(lines, 1))]
    rows = [[row.get(key) for key in header] for row in value]
    return Grid(str(path), TOML, [header, *rows], [*labels])


def toml_text(gamma: float, tables: Mapping[str, Sequence[Sequence[Any]]]) -> str:
    """A network file. Each table is a header and rows, in which None is an empty cell."""
    # An empty list must be stated, since no edges at all would mean every edge.
    empty = {kind: rows[1:] for kind, rows in tables.items() if len(rows) == 1}
    parts = [tomli_w.dumps({"format": FORMAT, "gamma": gamma, **empty})]
    for kind, (header, *rows) in tables.items():
        for row in rows:
            filled = {key: cell for key, cell in zip(header, row, strict=True) if cell is not None}
            parts.append(f"[[{kind}]]\n{tomli_w.dumps(filled)}")
    return "\n".join(parts)
