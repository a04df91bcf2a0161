"""Amounts as a report writes them."""

from __future__ import annotations

from dataclasses import dataclass

from bounded_sec.wording import about

_SHORT = {" trillion": "T", " billion": "B", " million": "M", ",000": "k"}


@dataclass(frozen=True)
class Money:
    """A sign such as $ goes before every number. A word such as EUR is for sentences only."""

    currency: str = ""

    @property
    def word(self) -> str:
        """The currency, if it is not a sign."""
        return self.currency if self.currency.rstrip(".")[-1:].isalpha() else ""

    @property
    def unit(self) -> str:
        """What follows "the next"."""
        return self.about(1) if self.currency else "unit"

    def about(self, value: float) -> str:
        """For a sentence: $3.23 million, or 3.23 million EUR."""
        return f"{self.rounded(value)} {self.word}".rstrip()

    def rounded(self, value: float) -> str:
        """$3.23 million, or $1.30."""
        cents = self.currency and 0.1 <= abs(value) < 100 and not f"{value:.2f}".endswith(".00")
        return self._signed(f"{value:.2f}" if cents else about(value))

    def exact(self, value: float) -> str:
        """For a table: $484,942."""
        return self._signed(f"{value:,.0f}") if 100 <= abs(value) < 1e15 else self.rounded(value)

    def change(self, value: float) -> str:
        """As ``exact``, with a plus or a minus."""
        return f"+{self.exact(value)}" if value > 0 else self.exact(value)

    def short(self, value: float) -> str:
        """For an axis: $1.5M."""
        text = about(value)
        for ending, letter in _SHORT.items():
            if text.endswith(ending):
                text = text.removesuffix(ending) + letter
        return self._signed(text)

    def _signed(self, number: str) -> str:
        minus = "\N{MINUS SIGN}" if number.startswith("-") else ""
        return minus + ("" if self.word else self.currency) + number.removeprefix("-")
