"""The errors a user can meet, and the faults they list."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Fault:
    """One thing wrong with the input.

    ``table``, ``row`` (counted from 0) and ``column`` let a file reader point at the cell.
    """

    problem: str
    place: str = ""
    table: str | None = None
    row: int | None = None
    column: str | None = None

    def __str__(self) -> str:
        return f"{self.place}: {self.problem}" if self.place else self.problem


class ModelError(ValueError):
    """Bad input. The message lists every fault; ``faults`` holds them one by one."""

    def __init__(self, *faults: Fault | str) -> None:
        super().__init__(*faults)
        self.faults = tuple(Fault(f) if isinstance(f, str) else f for f in faults)

    def __str__(self) -> str:
        if len(self.faults) == 1:
            return str(self.faults[0])
        return "\n  - ".join([f"{len(self.faults)} faults:", *map(str, self.faults)])


class InfeasibleError(ModelError):
    """No plan can meet the lower bounds or the custom constraints."""


class SolverError(RuntimeError):
    """A node's subproblem failed on every solver that was tried."""


def raise_faults(faults: Iterable[Fault]) -> None:
    """Raise one ``ModelError`` for all the faults, if there are any."""
    if found := list(faults):
        raise ModelError(*found)


def did_you_mean(word: object, choices: Iterable[str]) -> str:
    """Return `` (did you mean 'x'?)`` for the nearest choice, or nothing if none is near."""
    spelling = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(word).casefold(), spelling, n=1)
    return f" (did you mean {spelling[nearest[0]]!r}?)" if nearest else ""


def list_names(names: Iterable[object], most: int = 20) -> str:
    """Quote names for a message, counting those past ``most``."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest
