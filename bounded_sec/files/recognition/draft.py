"""The TOML file that describes a register, while it is being put together."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import tomli_w

from bounded_sec.files.columns import AFTER, COLUMNS, family_of
from bounded_sec.files.conversions import Conversions
from bounded_sec.files.grid import is_blank
from bounded_sec.files.headings import Headings, columns_named, own_name
from bounded_sec.files.recognition.choices import Interpretation
from bounded_sec.files.recognition.sheets import Sheet
from bounded_sec.files.toml import Document, Pointer, document_of
from bounded_sec.wording import printable


@dataclass
class Draft:
    """What the file will say. The first of ``tables`` is that of the risks.

    ``others`` are tables that have our own names and headings, and ``given`` the user's mappings.
    ``settings`` and ``defaults`` hold each key's value and comment, and ``leave_out`` each reason.
    The ``remarks`` are made once, and the ``warnings`` on every run.
    """

    path: Path
    tables: list[Interpretation]
    others: dict[str, Sheet]
    given: dict[str, str]
    settings: dict[str, tuple[Any, str]] = field(default_factory=dict)
    defaults: dict[str, tuple[Any, str]] = field(default_factory=dict)
    ratings: dict[str, dict[str, float]] = field(default_factory=dict)
    assumed: list[str] = field(default_factory=list)
    leave_out: dict[str, str] = field(default_factory=dict)
    stated: set[str] = field(default_factory=set)  # the ratings that a legend gives outright
    could_leave_out: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def assume(self, key: str, value: Any, comment: str) -> None:
        table = self.defaults if key.startswith("defaults.") else self.settings
        table[key.removeprefix("defaults.")] = value, f"assumed: {comment}"
        self.assumed.append(key)

    def text(self) -> str:
        return "\n".join([*self._top_lines(), *self._column_lines(), *self._value_lines(), ""])

    def document(self) -> Document:
        """The file as ``load`` will see it, but with the tables that have been read already."""
        document = document_of(self.path, self.text())
        sheets = {table.kind: table.sheet for table in self.tables} | self.others
        grids = {
            kind: table.arrange((sheets[kind].source or sheets[kind]).grid)
            for kind, table in document.tables.items()
            if isinstance(table, Pointer)
        }
        return replace(document, tables=document.tables | grids)

    def _top_lines(self) -> Iterator[str]:
        yield "# How to read a register. Check it, correct it, and run: bounded-sec report FILE"
        yield from map(_comment, self.remarks)
        yield "format = 2"
        headings = Headings(*map(self._mapping, self.tables))
        for table in self.tables:
            sheet, fills = table.sheet, table.fills_merged or None
            found = headings.find(sheet.grid, table.kind)[0]
            header = sheet.grid.labels[sheet.header.row] if sheet.header.cells else 0
            is_found = found.row == sheet.header.row and not sheet.matrix
            yield self._pointer(
                table.kind, sheet, header=None if is_found else header, fill_merged=fills
            )
        yield from (self._pointer(kind, sheet) for kind, sheet in self.others.items())
        yield from (_line(key, *setting) for key, setting in self.settings.items())
        if self.assumed:
            yield "\n# Starting values, not findings. Put in your own, and take it off the list."
            yield f"assumed = [{', '.join(map(_value, self.assumed))}]"
        if self.warnings:
            yield "\n# Each run repeats these, as does the report. Delete one when it is settled."
            yield from ("warnings = [", *(f"    {_value(text)}," for text in self.warnings), "]")
        if self.leave_out or self.could_leave_out:
            yield "\n# Rows that are not read. Mend one in the register, and take it off the list."
            yield "leave_out = ["
            yield from (
                f"    {_value(name)},  {_comment(why)}" for name, why in self.leave_out.items()
            )
            for name in dict.fromkeys(self.could_leave_out):
                yield f"    {_comment(_value(name))},"
            yield "]"

    def _pointer(self, kind: str, sheet: Sheet, **layout: object) -> str:
        file = sheet.path.parent.resolve() / sheet.path.name
        # Windows has no way from one drive to another.
        if file.anchor == (folder := self.path.parent.resolve()).anchor:
            file = Path(os.path.relpath(file, folder))
        keys = {"file": file.as_posix(), "sheet": sheet.name, **layout, "matrix": sheet.matrix}
        stated = [_line(key, value) for key, value in keys.items() if value is not None]
        return f"{kind} = {{ {', '.join(stated)} }}" if stated[1:] else _line(kind, keys["file"])

    def _column_lines(self) -> Iterator[str]:
        yield "\n[columns]  # our name = your heading, or its letter"
        for table in self.tables:
            for key, heading in self._mapping(table).items():
                yield _line(key, heading, "" if heading else "a heading like this is not read")
                for about, reason, other in table.doubts:
                    if self._key(table.kind, about) == key:
                        line = other and _line(self._key(table.kind, other[0]), other[1], reason)
                        yield _comment(line or reason)

    def _value_lines(self) -> Iterator[str]:
        if scales := self._scales():
            yield "\n[scale]  # what the numbers of a column are multiplied by"
            yield from (_line(key, scale) for key, scale in scales.items())
        if years := self._years():
            yield "\n[years]  # the time that the numbers of a column cover"
            for key, span in years.items():
                is_part = span < 1 and (1 / span).is_integer()
                yield _line(key, f"1/{1 / span:.0f}" if is_part else span)
        if self.defaults:
            yield "\n[defaults]"
            yield from (_line(key, *default) for key, default in self.defaults.items())
        for column, values in self.ratings.items():
            for rating, value in values.items():
                yield from ("\n[[ratings]]", _line("column", column), _line("rating", rating))
                yield _line(
                    "value", value, "from the legend" if column in self.stated else "assumed"
                )

    def _key(self, kind: str, name: str) -> str:
        """Our name for a column, with its table's where another table that is read has it too."""
        rivals = {*(table.kind for table in self.tables), *self.others} - {kind}
        is_alone = kind == "targets" and not any(name in COLUMNS[other] for other in rivals)
        return name if is_alone else f"{kind}.{name}"

    def _mapping(self, table: Interpretation) -> dict[str, str]:
        """The choices, and "" for each of our columns that a heading only seems to name."""
        kind, used = table.kind, {f.position for f in table.used}
        mapping = {self._key(kind, name): c.mapping for name, c in table.choices.items()}
        for position, cell in enumerate(table.sheet.header.cells):
            if position not in used and not is_blank(cell):
                name = own_name(cell, kind) or Headings().suspect(cell, kind)
                if name and name != "id" and not table.has(name):
                    mapping[name if len(columns_named(name)) == 1 else f"{kind}.{name}"] = ""
        for key, heading in self.given.items() if kind == "targets" else ():
            mapping.pop(f"{kind}.{key}", None)
            mapping[self._key(kind, key) if key in COLUMNS[kind] else key] = heading
        return mapping

    def _years(self) -> dict[str, float]:
        """By family, and for each column that differs from its own."""
        spans = [(t.kind, name, t.years_of(name)) for t in self.tables for name in t.choices]
        years: dict[str, float] = {}
        for kind, name, span in sorted(spans, key=lambda span: span[1] in AFTER):
            if span != Conversions(years=years).years_of(kind, name):
                years[name if name in AFTER else family_of(name)] = span
        return years

    def _scales(self) -> dict[str, float]:
        """A scale for each family of columns, and for each column that differs from its own."""
        wanted = [
            (table.kind, name, choice.scale)
            for table in self.tables
            for name, choice in table.choices.items()
            if COLUMNS[table.kind][name].range and not choice.is_rated
        ]
        scales: dict[str, float] = {}
        # A later scale must not change a column that has been settled.
        wanted.sort(key=lambda w: (family_of(w[1]) != "loss", w[1] != family_of(w[1])))
        for kind, name, scale in wanted:
            if scale != Conversions(scales).scale_of(kind, name):
                family = family_of(name)
                is_shared = all(s == scale for _, n, s in wanted if family_of(n) == family)
                scales[family if is_shared and kind == "targets" else self._key(kind, name)] = (
                    scale or 1
                )
        return scales


def _value(value: Any) -> str:
    if isinstance(value, str | bool):
        return tomli_w.dumps({"k": value}).removeprefix("k = ").removesuffix("\n")
    if not float(value).is_integer() or abs(value) >= 1e15:
        return repr(float(value))
    return f"{value:_.0f}" if abs(value) > 9999 else f"{value:.0f}"


def _comment(text: str) -> str:
    return f"# {printable(text)}"


def _line(key: str, value: Any, comment: str = "") -> str:
    return f"{key} = {_value(value)}" + (f"  {_comment(comment)}" if comment else "")
