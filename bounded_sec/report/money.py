"""Amounts as a report writes them."""

from __future__ import annotations

from dataclasses import dataclass

from bounded_sec.analysis.finding import about

_SHORT = {" trillion": "T", " billion": "B", " million": "M", ",000": "k"}


@dataclass(frozen=True)
class Money:
    """A sign such as $ goes before the number, and a word such as EUR after it."""

    currency: str = ""

    @property
    def unit(self) -> str:
        """What follows "the next"."""
        return self.about(1) if self.currency else "unit"

    def about(self, value: float) -> str:
        """For a sentence: $3.23 million."""
        return self._marked(about(value))

    def exact(self, value: float) -> str:
        """For a table: $484,942, or three digits of a small amount."""
        return self._marked(f"{value:,.0f}" if 100 <= abs(value) < 1e15 else about(value))

    def change(self, value: float) -> str:
        """As ``exact``, with a sign."""
        return "+" * bool(value > 0) + self.exact(value)

    def short(self, value: float) -> str:
        """For an axis: $1.5M. A word would not fit there, and is left off."""
        text = about(value)
        for ending, letter in _SHORT.items():
            text = text.removesuffix(ending) + letter * text.endswith(ending)
        return text if self._is_word else self._marked(text)

    @property
    def _is_word(self) -> bool:
        return self.currency.rstrip(".")[-1:].isalpha()

    def _marked(self, number: str) -> str:
        sign, digits = "\N{MINUS SIGN}" * number.startswith("-"), number.removeprefix("-")
        text = f"{digits} {self.currency}" if self._is_word else f"{self.currency}{digits}"
        return sign + text
