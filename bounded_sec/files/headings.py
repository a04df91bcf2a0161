"""Which row is the header, and which of the user's columns is which of ours."""

from __future__ import annotations

import re
import statistics
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bounded_sec.errors import Fault, ModelError, did_you_mean, list_names
from bounded_sec.files.columns import COLUMNS
from bounded_sec.files.grid import TOML, TOP_ROWS, Grid, is_blank, position_of
from bounded_sec.files.numbers import CURRENCY, is_number
from bounded_sec.model.schema import TABLES, near_miss, near_new_column, plain_heading

# In place of a position, for the part of a name that is the row's number.
ROW = -1

_NAMES = {name for columns in COLUMNS.values() for name in columns}
_BRACKET = re.compile(r"[(\[]")
# A unit that leaves the numbers as they are, unlike that of "Loss ($M)".
_NEUTRAL_UNIT = re.compile(rf"[(\[](?:in_)?(?:{CURRENCY}|%)[)\]]|{CURRENCY}|%")
_LONGEST = 200


class Term(NamedTuple):
    """A number, multiplied by the columns at ``times`` and divided by those at ``over``."""

    factor: float
    times: tuple[int, ...]
    over: tuple[int, ...]


@dataclass
class Match:
    """Where our columns are. One that ``joins`` several is said to be at the last of them.

    It is their sum, unless it is among those that are the ``largest`` of theirs.
    """

    positions: dict[str, list[int]] = field(default_factory=dict)
    joins: dict[str, list[Term]] = field(default_factory=dict)
    mapped: set[str] = field(default_factory=set)
    largest: set[str] = field(default_factory=set)
    by_letter: bool = False


class Header(NamedTuple):
    """The data begin after ``row``. ``cells`` is empty where a table has no header."""

    row: int
    cells: Sequence[Any]


def spelling(heading: object) -> str:
    text = unicodedata.normalize("NFKC", str(heading)[:_LONGEST])
    return plain_heading(re.sub("[\u2010-\u2015]", "-", text)).strip("#*:_\ufeff\0")


def _split_unit(word: str) -> tuple[str, str]:
    """``'loss_(usd)'`` as ``('loss', '(usd)')``, and ``'loss_usd'`` as ``('loss', 'usd')``."""
    if bracket := _BRACKET.search(word):
        return word[: bracket.start()].rstrip("_"), word[bracket.start() :]
    stem, _, unit = word.rpartition("_")
    return (stem, unit) if stem and re.fullmatch(rf"k?(?:{CURRENCY})[km]?|%", unit) else (word, "")


def own_name(heading: object, kind: str) -> str | None:
    """The column that a heading names with no mapping."""
    name, unit = _split_unit(spelling(heading))
    return name if name in COLUMNS[kind] and (not unit or _NEUTRAL_UNIT.fullmatch(unit)) else None


class Headings:
    """The user's ``columns``: our name, or ``table.name``, to their heading; "" reads nothing.

    Later mappings outrank earlier ones. A table that lacks a mapped heading uses our own name.
    A letter, with no table named, is one of the first table that has the column.
    """

    def __init__(self, *mappings: Mapping[str, Any] | None) -> None:
        self._mapped: dict[str, dict[str, str]] = {kind: {} for kind in COLUMNS}
        self._may_be_letters: set[tuple[str, str]] = set()
        for mapping in mappings:
            for key, heading in sorted(_flat(mapping), key=lambda pair: "." in pair[0]):
                meant = _columns_mapped(key, heading)
                self._may_be_letters -= set(meant)
                self._may_be_letters.add(meant[0])
                for kind, name in meant:
                    self._mapped[kind][name] = heading
        self._found: set[tuple[str, str]] = set()
        self._seen: dict[str, None] = {}

    def given(self, kind: str) -> dict[str, str]:
        """The mappings that apply to a table."""
        return dict(self._mapped[kind])

    def match(self, row: Sequence[Any], kind: str, width: int = 0) -> Match:
        """The columns that the row names, and those given by a letter within ``width``."""
        words: dict[str, list[int]] = {}
        for position, cell in enumerate(row):
            if not is_blank(cell):
                words.setdefault(spelling(cell), []).append(position)
        match, mapped = Match(), self._mapped[kind]
        for name, heading in mapped.items():
            if (word := spelling(heading)) and word in words and not _is_anchored(heading):
                match.positions[name] = words[word]
            elif heading:
                reach = width if (kind, name) in self._may_be_letters else 0
                _match_parts(match, name, heading, words, reach, bool(COLUMNS[kind][name].range))
        match.mapped = set(match.positions)
        settled = {*match.mapped, *(name for name, text in mapped.items() if not spelling(text))}
        taken = {*map(spelling, mapped.values())}
        used = {p for name in match.mapped for p in positions_in(match, name)}
        for word, positions in words.items():
            ours = own_name(word, kind)
            if (
                ours
                and ours not in settled
                and word not in taken
                and not used.issuperset(positions)
            ):
                match.positions.setdefault(ours, []).extend(positions)
        return match

    def find(self, grid: Grid, kind: str) -> tuple[Header, int]:
        """The first row to name the most columns, and how many; else the one that looks the part.

        Format 1 knew only its own columns, so they decide where they can.
        """
        top = grid.rows[: 1 if grid.format == TOML else TOP_ROWS]
        by_cells, width = header_by_cells(grid), grid.width
        lettered = {name for name, text in self._mapped[kind].items() if _is_letter(text, width)}
        scores = []
        for index, row in enumerate(top):
            names = self.match(row, kind).positions.keys()
            # Among the data, an H is a rating and not the heading that "H" might have meant.
            names = names if index <= by_cells.row or names - lettered else {}.keys()
            first = len(names & TABLES.get(kind, {}).keys())
            scores.append((first if first >= 3 else 0, len(names)))
        if not top or (best := max(scores))[1] == 0:
            return by_cells, 0
        index = scores.index(best)
        if lettered and best[1] == 1 and index != by_cells.row:
            return by_cells, 0
        return Header(index, top[index]), best[1]

    def claim(self, header: Sequence[Any], kind: str, width: int) -> Match:
        """As ``match``, for the row that is the header of a table."""
        match = self.match(header, kind, width)
        self._found |= {(name, self._mapped[kind][name]) for name in match.mapped}
        self._seen |= dict.fromkeys(str(cell) for cell in header if not is_blank(cell))
        return match

    def suspect(self, heading: object, kind: str) -> str | None:
        """The column that an unread heading may have meant, unless the user has settled that."""
        stem = _split_unit(spelling(heading))[0]
        return self._unsettled(near_miss(stem, kind) if kind != "ratings" else None, kind)

    def resembles(self, heading: object, kind: str) -> str | None:
        """As ``suspect``, among the columns that format 1 does not have."""
        stem = _split_unit(spelling(heading))[0]
        return self._unsettled(near_new_column(stem, kind) if kind in TABLES else None, kind)

    def _unsettled(self, name: str | None, kind: str) -> str | None:
        chosen = self._mapped[kind].get(name or "")
        return None if chosen == "" or (name, chosen) in self._found else name

    def unmatched(self, place: object) -> Iterator[Fault]:
        """A fault for each mapped heading that no table has."""
        asked = {pair: None for mapped in self._mapped.values() for pair in mapped.items()}
        for name, heading in asked:
            if heading and (name, heading) not in self._found:
                yield Fault(
                    f"no column is headed {heading!r}{did_you_mean(heading, self._seen)}, which "
                    f"was given for {name}; the headings are {list_names(self._seen)}",
                    str(place),
                    column=name,
                )


def positions_in(match: Match, name: str) -> list[int]:
    """Every position that a column reads."""
    terms = match.joins.get(name)
    if terms is None:
        return match.positions[name]
    return [position for term in terms for position in term.times + term.over if position != ROW]


def _is_anchored(text: str) -> bool:
    """``$H`` is the column H even where a heading is "H"."""
    return bool(re.fullmatch(r"\$[A-Z]{1,3}", text))


def _is_letter(text: str, width: int) -> bool:
    return 0 <= position_of(text.removeprefix("$")) < width


def _match_parts(
    match: Match, name: str, text: str, words: Mapping[str, list[int]], width: int, numeric: bool
) -> None:
    """Add a column that is given by its letter, or as a formula of several."""
    terms, by_letter = [], False
    largest = re.fullmatch(r"max\((.*,.*)\)", text[:2000]) if numeric else None
    for summand in largest[1].split(",") if largest else text.split("+"):
        factor = 1.0
        sides: dict[str, list[int]] = {"*": [], "/": []}
        pieces = re.split(r"([*/])", summand) if numeric and not largest else [summand]
        for sign, piece in zip(["*", *pieces[1::2]], map(str.strip, pieces[::2]), strict=True):
            if len(found := words.get(spelling(piece), [])) == 1 and not _is_anchored(piece):
                sides[sign].append(found[0])
            elif _is_letter(piece, width):
                sides[sign].append(position_of(piece.removeprefix("$")))
                by_letter = True
            elif piece == "ROW" and width and not numeric:
                sides[sign].append(ROW)
            elif numeric and not largest and re.fullmatch(r"\d+(?:\.\d+)?", piece) and float(piece):
                factor *= float(piece) if sign == "*" else 1 / float(piece)
            else:
                return
        terms.append(Term(factor, tuple(sides["*"]), tuple(sides["/"])))
    read: list[int] = [position for term in terms for position in term.times + term.over]
    if read[-1:] not in ([], [ROW]):
        match.positions[name] = read[-1:]
        match.by_letter |= by_letter
        match.largest |= {name} if largest else set()
        if terms != [Term(1.0, tuple(read[:1]), ())]:
            match.joins[name] = terms


def header_by_cells(grid: Grid) -> Header:
    """The widest row of words above the first full row of values, if there is one."""
    top = grid.rows[:TOP_ROWS]
    filled = [[(p, cell) for p, cell in enumerate(row) if not is_blank(cell)] for row in top]
    if not top or grid.format == TOML:
        return Header(0, top[0] if top else ())
    usual = statistics.median(map(len, filled[len(top) // 2 :]))
    last = {pair: index for index, row in enumerate(filled) for pair in row}
    # A value is a number, or a word that its column has again.
    has_value = [
        any(last[pair] > index or is_number(pair[1]) for pair in row)
        for index, row in enumerate(filled)
    ]
    full = (i for i, row in enumerate(filled) if has_value[i] and len(row) >= 0.7 * usual)
    start = next(full, len(top))
    above = [i for i in range(start) if not has_value[i] and len(filled[i]) > usual / 2]
    if not above:
        return Header(start - 1, ()) if start < len(top) else Header(0, top[0])
    index = max(above, key=lambda i: len(filled[i]))
    return Header(index, top[index])


def _flat(mapping: Mapping[str, Any] | None, prefix: str = "") -> Iterator[tuple[str, str]]:
    if not isinstance(mapping, Mapping | None):
        raise ModelError(f'columns is {mapping!r}; give a mapping such as {{"loss": "Impact"}}')
    for key, heading in (mapping or {}).items():
        if isinstance(heading, Mapping) and not prefix:
            yield from _flat(heading, f"{key}.")
        elif isinstance(heading, str | int | None):
            yield f"{prefix}{key}", "" if heading is None else str(heading).strip()
        else:
            raise ModelError(f"columns: {prefix}{key} is {heading!r}; give the heading as text")


def columns_named(key: str) -> list[tuple[str, str]]:
    """The tables and columns that ``cap`` or ``edges.cap`` stands for."""
    table, _, name = map(plain_heading, key.rpartition("."))
    return [(kind, name) for kind in COLUMNS if table in ("", kind) and name in COLUMNS[kind]]


def no_such_column(key: str) -> str:
    qualified = [f"{kind}.{column}" for kind in COLUMNS for column in COLUMNS[kind]]
    hint = did_you_mean(key, qualified if "." in key else sorted(_NAMES))
    return f"there is no column {key!r}{hint}"


def _columns_mapped(key: str, heading: str) -> list[tuple[str, str]]:
    if meant := columns_named(key):
        return meant
    example = f"{heading}={key!r}" if plain_heading(heading) in _NAMES else "loss='Impact'"
    raise ModelError(
        f"columns: {no_such_column(key)}; put our name first and your heading second, "
        f"as in {example}"
    )
