"""The end of a time limit, as the long steps inside a round see it."""

from __future__ import annotations

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator

from bounded_sec.jit import compiling_seconds

_current: contextvars.ContextVar[Deadline | None] = contextvars.ContextVar("deadline", default=None)


class OutOfTime(Exception):
    """A step was given up. Whoever put the deadline in force catches this."""


class Deadline:
    def __init__(self, seconds: float = math.inf) -> None:
        self._end = _clock() + seconds
        # For the last plan's certificate: most of the second, or the tenth, that a limit may slip.
        self.grace = 0.7 * max(seconds / 10, 1.0)

    @property
    def seconds_left(self) -> float:
        return self._end - _clock()

    @contextlib.contextmanager
    def in_force(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


def is_too_late(certifying: bool = False) -> bool:
    """Whether the deadline in force has passed, and for ``certifying`` work its grace too."""
    deadline = _current.get()
    return bool(deadline and deadline.seconds_left <= (-deadline.grace if certifying else 0.0))


def check_time(certifying: bool = False) -> None:
    if is_too_late(certifying):
        raise OutOfTime


def _clock() -> float:
    return time.monotonic() - compiling_seconds()
