"""Errors quote values, so a party keeps its own. The coordinator is told only where to look."""

from __future__ import annotations

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bounded_sec.errors import Fault, InfeasibleError, ModelError, SolverError
from bounded_sec.wording import printable_lines

_WHERE = "the party's worker has printed the details"


@contextmanager
def withholding_values(party: str, path: Path) -> Iterator[None]:
    """Print a ``ModelError`` here, and pass on only the places of its faults."""
    try:
        yield
    except ModelError as error:
        _print(party, str(error))
        raise type(error)(*(_without_values(f, error, path) for f in error.faults)) from None


def _without_values(fault: Fault, error: ModelError, path: Path) -> Fault:
    if isinstance(error, InfeasibleError):
        problem = "no plan can meet its own bounds and constraints"
    else:
        problem = f"{fault.column} is not valid" if fault.column else "there is a fault"
    return Fault(f"{problem}; {_WHERE}", fault.place or str(path))


@contextmanager
def speaking_for(party: str) -> Iterator[None]:
    """Name the party in our own errors. Any other may hold anything, and stays here."""
    label = f"party {party!r}"
    try:
        yield
    except ModelError as error:
        faults = (Fault(f.problem, f"{label}, {f.place}".rstrip(", ")) for f in error.faults)
        raise type(error)(*faults) from None
    except SolverError as error:
        raise SolverError(f"{label}: {error}") from None
    except Exception as error:
        _print(party, traceback.format_exc())
        raise SolverError(f"{label} raised {type(error).__name__}; {_WHERE}") from None


def _print(party: str, text: str) -> None:
    # Not logged: Dask can forward a worker's log to the client.
    print(printable_lines(f"Party {party!r}: {text}"), file=sys.stderr, flush=True)
