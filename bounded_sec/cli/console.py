"""Results go to standard output; progress, notes and errors to standard error."""

from __future__ import annotations

import io
import logging
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TextIO

from bounded_sec.errors import ModelError

if TYPE_CHECKING:
    from rich.console import RenderableType

    from bounded_sec.plan import Round

# Output to a file or a pipe has no edge to wrap at.
_UNWRAPPED = 10_000


def show(result: RenderableType) -> None:
    """Print a result. A plain string is printed as text, never read as markup."""
    from rich.console import Console

    from bounded_sec.wording import printable_lines

    width = None if sys.stdout.isatty() else _UNWRAPPED
    screen = Console(width=width, markup=False, emoji=False, highlight=False)
    with screen.capture() as drawn:
        screen.print(printable_lines(result) if isinstance(result, str) else result)
    write("".join(line.rstrip(" ") + "\n" for line in drawn.get().splitlines()))


def write(text: str) -> None:
    """Put text on standard output as it is."""
    if (error := _send(text, sys.stdout)) and not isinstance(error, BrokenPipeError):
        raise ModelError(f"standard output cannot be written ({error.strerror})")


def tell(message: str) -> None:
    """Print a note or an error on standard error."""
    from bounded_sec.wording import printable_lines

    _send(printable_lines(message) + "\n", sys.stderr)


def _send(text: str, stream: TextIO) -> OSError | None:
    try:
        stream.write(text)
        stream.flush()
    except OSError as error:
        # Python flushes again at exit, and would complain of the same closed pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        return error
    return None


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(f"{'Note' if record.levelno < logging.WARNING else 'Warning'}: {record.getMessage()}")


@contextmanager
def session() -> Iterator[None]:
    """Show the library's notes and warnings plainly, on a terminal of any encoding."""
    # Python has None for a stream that was closed before it started.
    sys.stdout, sys.stderr = sys.stdout or io.StringIO(), sys.stderr or io.StringIO()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    logger, notes = logging.getLogger("bounded_sec"), _Notes()
    level = logger.level
    logger.addHandler(notes)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            yield
    finally:
        logger.removeHandler(notes)
        logger.setLevel(level)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    tell(f"Warning: {message}")


@contextmanager
def progress(label: str) -> Iterator[Callable[[Round], None] | None]:
    """Show a bar while long work runs, on terminals only. Yields the ``callback`` for a solve."""
    if not sys.stderr.isatty():
        yield None
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (BarColumn(), TimeElapsedColumn(), TextColumn("{task.fields[state]}"))
    with Progress(
        TextColumn("{task.description}", markup=False),
        *columns,
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task, gap = bar.add_task(label, total=None, state=""), ""

        def advance(latest: Round) -> None:
            nonlocal gap
            gap = f", gap {latest.gap:.1e}" if math.isfinite(latest.gap) else gap
            bar.update(task, state=f"round {latest.round:,}{gap}")

        yield advance
