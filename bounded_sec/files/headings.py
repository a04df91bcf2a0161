"""Which of the user's headings is which of our columns."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from bounded_sec.errors import Fault, ModelError, did_you_mean, list_names
from bounded_sec.files.grid import TOML, TOP_ROWS, Grid, is_blank
from bounded_sec.files.numbers import CURRENCY
from bounded_sec.model.schema import TABLES, near_miss, plain_heading

_COLUMNS = {name for columns in TABLES.values() for name in columns}
_BRACKET = re.compile(r"[(\[]")
# A unit that leaves the numbers as they are, unlike that of "Loss ($M)".
_NEUTRAL_UNIT = re.compile(rf"[(\[](?:in_)?(?:{CURRENCY}|%)[)\]]|{CURRENCY}|%")
_LONGEST = 200


def _spelling(heading: object) -> str:
    text = unicodedata.normalize("NFKC", str(heading)[:_LONGEST])
    return plain_heading(re.sub("[\u2010-\u2015]", "-", text)).strip("#*:_\ufeff")


def _split_unit(word: str) -> tuple[str, str]:
    """``'loss_(usd)'`` as ``('loss', '(usd)')``, and ``'loss_usd'`` as ``('loss', 'usd')``."""
    if bracket := _BRACKET.search(word):
        return word[: bracket.start()].rstrip("_"), word[bracket.start() :]
    stem, _, unit = word.rpartition("_")
    return (stem, unit) if stem and re.fullmatch(rf"k?(?:{CURRENCY})[km]?|%", unit) else (word, "")


class Headings:
    """The user's ``columns``: our name, or ``table.name``, to their heading; "" reads nothing.

    Later mappings outrank earlier ones. A table that lacks a mapped heading uses our own name.
    """

    def __init__(self, *mappings: Mapping[str, Any] | None) -> None:
        self._mapped: dict[str, dict[str, str]] = {kind: {} for kind in TABLES}
        for mapping in mappings:
            pairs = sorted(_flat(mapping), key=lambda pair: "." in pair[0])
            for key, heading in pairs:
                for kind, name in _columns_meant(key, heading):
                    self._mapped[kind][name] = heading
        self._found: set[tuple[str, str]] = set()
        self._seen: dict[str, None] = {}

    def match(self, row: Sequence[Any], kind: str) -> dict[str, list[int]]:
        """For each of our columns that the row names, the positions at which it does."""
        words: dict[str, list[int]] = {}
        for position, cell in enumerate(row):
            if not is_blank(cell):
                words.setdefault(_spelling(cell), []).append(position)
        mapped = {name: _spelling(heading) for name, heading in self._mapped[kind].items()}
        matched = {name: words[word] for name, word in mapped.items() if word in words and word}
        settled = {*matched, *(name for name, word in mapped.items() if not word)}
        for word, positions in words.items():
            name, unit = _split_unit(word)
            ours = name in TABLES[kind] and (not unit or _NEUTRAL_UNIT.fullmatch(unit))
            if ours and name not in settled and word not in mapped.values():
                matched.setdefault(name, []).extend(positions)
        return matched

    def find(self, grid: Grid, kind: str) -> tuple[int, int]:
        """The header's position, and how many columns it names: the first row to name the most."""
        top = grid.rows[: 1 if grid.format == TOML else TOP_ROWS]
        scores = [len(self.match(row, kind)) for row in top]
        best = max(scores, default=0)
        if best == 0 and top:  # The widest row is the likeliest to quote in a message.
            scores = [sum(not is_blank(cell) for cell in row) for row in top]
        return (scores.index(max(scores)) if top else 0), best

    def claim(self, header: Sequence[Any], kind: str) -> dict[str, list[int]]:
        """As ``match``, for the row that is the header of a table."""
        words = set(map(_spelling, header))
        self._found |= {pair for pair in self._mapped[kind].items() if _spelling(pair[1]) in words}
        self._seen |= dict.fromkeys(str(cell) for cell in header if not is_blank(cell))
        return self.match(header, kind)

    def suspect(self, heading: object, kind: str) -> str | None:
        """The column that an unread heading may have meant, unless the user has settled that."""
        stem = _split_unit(_spelling(heading))[0]
        name = near_miss(stem, kind)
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


def _columns_meant(key: str, heading: str) -> list[tuple[str, str]]:
    table, _, name = map(plain_heading, key.rpartition("."))
    meant = [(kind, name) for kind in TABLES if table in ("", kind) and name in TABLES[kind]]
    if not meant:
        qualified = [f"{kind}.{column}" for kind in TABLES for column in TABLES[kind]]
        hint = did_you_mean(key, qualified if table else sorted(_COLUMNS))
        example = f"{heading}={key!r}" if plain_heading(heading) in _COLUMNS else "loss='Impact'"
        raise ModelError(
            f"columns: there is no column {key!r}{hint}; put our name first and your heading "
            f"second, as in {example}"
        )
    return meant
