"""The network's own format."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import tomli_w

from bounded_sec.errors import Fault, ModelError, did_you_mean, raise_faults
from bounded_sec.files.columns import COLUMNS
from bounded_sec.files.conversions import (
    DEFAULTS,
    Conversions,
    HalvingCost,
    read_defaults,
    read_scales,
    read_years,
)
from bounded_sec.files.grid import TOML, Grid, Unreadable
from bounded_sec.files.matrices import listed
from bounded_sec.files.numbers import decimal_mark, typed_setting
from bounded_sec.files.text import read_text
from bounded_sec.model.horizon import periods_cell
from bounded_sec.values import FRACTION, NONNEGATIVE, as_labels, checked_number

FORMATS = (1, 2)

_SETTINGS = ("format", "gamma", "budget", "columns", "decimal", "encoding")
_LISTS = ("assumed", "leave_out", "warnings")
_KEYS = (*_SETTINGS, "scale", "years", "halving_cost", "defaults", *_LISTS, *COLUMNS)
_ASSUMABLE = ("budget", "halving_cost", "ratings", *(f"defaults.{name}" for name in DEFAULTS))
_MOST_KEYS = 100


@dataclass(frozen=True)
class Pointer:
    """A table that is kept in another file. ``header`` and ``fill_merged`` are as in a ``Grid``.

    ``matrix`` names the range, as "C:F", in which each cell stands for a row of the table.
    """

    path: Path
    sheet: str | None = None
    header: int | None = None
    fill_merged: bool = False
    matrix: str | None = None

    def arrange(self, grid: Grid) -> Grid:
        grid = replace(grid, header=self.header, fill_merged=self.fill_merged)
        return grid if self.matrix is None else listed(grid, self.matrix)


@dataclass(frozen=True)
class Document:
    """What a TOML file says. A folder or a CSV file reads as one that only points to tables."""

    tables: dict[str, Grid | Pointer]
    gamma: float | None = None
    budget: float | None = None
    columns: Mapping[str, Any] | None = None
    decimal: str | None = None
    encoding: str | None = None
    conversions: Conversions = field(default_factory=Conversions)
    assumed: tuple[str, ...] = ()
    leave_out: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def read_toml(path: Path, encoding: str | None, decimal: str | None) -> Document:
    return document_of(path, read_text(path, "TOML", encoding), decimal)


def document_of(path: Path, text: str, decimal: str | None = None) -> Document:
    """What a text says, as the file ``path``. ``decimal`` outranks its own."""
    text = re.sub(r"\r\n?", "\n", text)
    content = _parse(path, text)
    if decimal:
        content["decimal"] = decimal
    if str(content.get("format", 1)) not in map(str, FORMATS):
        raise ModelError(
            f"{path}: format is {content['format']!r}, and this version reads format = 1 and "
            "format = 2; correct it, or upgrade bounded_sec"
        )
    if isinstance(horizon := content.get("horizon"), dict) and "file" not in horizon:
        content["horizon"] = [horizon]
    raise_faults(Fault(problem, str(path)) for problem in _problems(content))
    value = partial(_setting, content)
    return Document(
        {kind: _table(path, kind, content[kind], text) for kind in COLUMNS if kind in content},
        **{key: value(key) for key in _SETTINGS[1:]},
        conversions=Conversions(
            value("scale") or {},
            {},
            value("defaults") or {},
            value("halving_cost"),
            value("years") or {},
        ),
        assumed=value("assumed") or (),
        leave_out=value("leave_out") or (),
        warnings=value("warnings") or (),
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


def _setting(content: Mapping[str, Any], key: str) -> Any:
    """A key's value as it is used, or None if there is none. Raises ``ModelError``."""
    if (value := content.get(key)) is None:
        return None
    mark = decimal_mark(content.get("decimal"))
    if key in ("gamma", "budget"):
        allowed = FRACTION if key == "gamma" else NONNEGATIVE
        return checked_number(key, typed_setting(key, value, mark), allowed)
    if key == "encoding" and not isinstance(value, str):
        raise ModelError(f'encoding is {value!r}; name one such as "cp1252"')
    if key in _LISTS:
        if not (isinstance(value, list) and all(isinstance(entry, str) for entry in value)):
            raise ModelError(f'{key} is {value!r}; give a list of texts, as in {key} = ["a", "b"]')
        for entry in (entry for entry in value if key == "assumed" and entry not in _ASSUMABLE):
            hint = did_you_mean(entry, _ASSUMABLE)
            raise ModelError(f"assumed lists {entry!r}{hint}; it may list {', '.join(_ASSUMABLE)}")
        return tuple(dict.fromkeys(value))
    readers = {
        "scale": read_scales,
        "years": read_years,
        "defaults": read_defaults,
        "halving_cost": HalvingCost.read,
    }
    return readers[key](value, mark) if key in readers else value


def _problems(content: Mapping[str, Any]) -> Iterator[str]:
    said = set()
    for key, value in content.items():
        if key not in _KEYS:
            yield f"unknown key {key!r}{did_you_mean(key, _KEYS)}; the keys are {', '.join(_KEYS)}"
        elif key in COLUMNS and not (_is_pointer(value) or _is_rows(value)):
            yield (
                f"{key} must be [[{key}]] entries, with double brackets; or a file, as {key} = "
                f'"{key}.csv"; or a sheet, as {key} = {{ file = "book.xlsx", sheet = "Name" }}'
            )
        try:
            _setting(content, key)
        except ModelError as error:
            if str(error) not in said:
                said.add(str(error))
                yield str(error)


def _is_pointer(value: Any) -> bool:
    keys = dict(value) if isinstance(value, dict) else {"file": value}
    types = type(keys.pop("header", 0)), type(keys.pop("fill_merged", False))
    texts = all(isinstance(text, str) and "\0" not in text for text in keys.values())
    return texts and types == (int, bool) and {"file"} <= keys.keys() <= {"file", "sheet", "matrix"}


def _is_rows(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(row, dict) for row in value)


def _table(path: Path, kind: str, value: Any, text: str) -> Grid | Pointer:
    if not isinstance(value, list):
        keys = dict(value) if isinstance(value, dict) else {"file": value}
        return Pointer(path.parent / keys.pop("file").replace("\\", "/"), **keys)
    used = list({key: None for row in value for key in row})
    if len(used) > _MOST_KEYS:
        raise ModelError(f"{path}: [[{kind}]] has unknown keys; use {', '.join(COLUMNS[kind])}")
    header = used or [name for name, column in COLUMNS[kind].items() if column.required]
    start = re.compile(rf"\s*\[\[\s*{kind}\s*\]\]")
    lines = [f" at line {n}" for n, line in enumerate(text.split("\n"), 1) if start.match(line)]
    lines = lines if len(lines) == len(value) else [""] * len(value)
    labels = [f"[[{kind}]]", *(f"{kind} row {n}{line}" for n, line in enumerate(lines, 1))]
    rows = [[_cell(row.get(key), kind, key) for key in header] for row in value]
    return Grid(str(path), TOML, [header, *rows], [*labels])


def _cell(value: Any, kind: str, key: str) -> Any:
    """A list of labels as the text of a cell."""
    if not isinstance(value, list | dict):
        return value
    if isinstance(value, dict) or key not in COLUMNS[kind] or not COLUMNS[kind][key].labels:
        return Unreadable(f"{value!r:.80}; give one value")
    return periods_cell(value) if key == "periods" else as_labels(value)


def toml_text(version: int, gamma: float, tables: Mapping[str, Sequence[Sequence[Any]]]) -> str:
    """A network file. Each table is a header and rows, in which None is an empty cell."""
    # An empty list must be stated, since no edges at all would mean every edge.
    empty = {kind: rows[1:] for kind, rows in tables.items() if len(rows) == 1}
    parts = [tomli_w.dumps({"format": version, "gamma": gamma, **empty})]
    for kind, (header, *rows) in tables.items():
        title = "[horizon]" if kind == "horizon" else f"[[{kind}]]"
        for row in rows:
            filled = {key: cell for key, cell in zip(header, row, strict=True) if cell is not None}
            parts.append(f"{title}\n{tomli_w.dumps(filled)}")
    return "\n".join(parts)
