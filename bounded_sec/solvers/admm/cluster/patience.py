"""How long to wait for a worker before taking it to hang."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from bounded_sec.solvers.admm.cluster.link import ClusterLost

DEFAULT_SECONDS = 30.0
_SECONDS_AN_EDGE = 0.005  # enough to compile a CVXPY problem for every node
_GRACE_SECONDS = 2.0


class Patience:
    """A slow worker cannot be told from one that hangs, so the limit follows the work.

    ``seconds_left`` gives what remains of the run's own time limit.
    """

    def __init__(self, timeout: float | None, seconds_left: Callable[[], float]) -> None:
        self.n_edges = 0
        self.seconds_left = seconds_left
        self._timeout = timeout
        self._slowest = 0.0
        self._topics: set[str] = set()

    @contextmanager
    def watching(self, topic: str | None) -> Iterator[Callable[[str], None]]:
        """Time one wait. Yields a check, which names whom we wait for once it has been too long.

        The first request on a topic, like any that has none, may have to import and compile.
        """
        began, routine = time.monotonic(), topic in self._topics
        if routine:
            allowed = self._timeout or DEFAULT_SECONDS + 10 * self._slowest
        else:
            allowed = max(self._timeout or 0.0, DEFAULT_SECONDS + _SECONDS_AN_EDGE * self.n_edges)

        def check(whom: str) -> None:
            waited = time.monotonic() - began
            if waited > allowed:
                raise ClusterLost(
                    f"No answer came from {whom} in {allowed:.3g} s; start it again or, if it is "
                    "only slow, raise worker_timeout"
                )
            if self.seconds_left() <= 0 and waited > _GRACE_SECONDS + 3 * self._slowest:
                raise ClusterLost(f"The time ran out while waiting for {whom}")

        yield check
        if topic is not None:
            self._topics.add(topic)
            self._slowest = max(self._slowest, time.monotonic() - began)
