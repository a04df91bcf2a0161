"""The worker's end: build one object, keep it, and answer requests to it."""

from __future__ import annotations

import pickle
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

from bounded_sec.errors import ModelError, SolverError

Resident = Callable[..., Any]  # takes the name of a request, then its arguments
Recipe = Callable[[], Resident]

# CVXPY is not thread-safe, and several workers may share a process.
_ONE_AT_A_TIME = threading.Lock()


class Failure(NamedTuple):
    """An error as an answer, so that it is never taken for a lost worker."""

    error: BaseException
    missing_module: str | None = None


class Host:
    """A Dask actor. Requests and answers are pickled here, where a failure can be explained."""

    _resident: Resident

    def build(self, recipe: bytes) -> bytes:
        return _answer(lambda: setattr(self, "_resident", pickle.loads(recipe)()))

    def serve(self, request: bytes) -> bytes:
        return _answer(lambda: self._resident(*pickle.loads(request)))


def _answer(work: Callable[[], Any]) -> bytes:
    try:
        with _ONE_AT_A_TIME:
            answer = work()
    except (ModelError, SolverError, KeyboardInterrupt) as error:
        answer = Failure(error)
    except (Exception, SystemExit) as error:
        module = error.name if isinstance(error, ImportError) else None
        answer = Failure(SolverError(f"a worker raised {type(error).__name__}: {error}"), module)
    return pickle.dumps(answer)
