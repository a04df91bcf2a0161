"""The actors that one run keeps on workers, and what happens when a worker dies or hangs."""

from __future__ import annotations

import concurrent.futures
import logging
import pickle
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from bounded_sec.errors import ModelError
from bounded_sec.solvers.admm.cluster.connection import (
    ActorHandle,
    ClusterLost,
    Connection,
    Failure,
    Recipe,
    Reply,
    Worker,
)

_log = logging.getLogger(__name__)

Request = tuple[Any, ...]  # a name, then arguments

_MOST_ATTEMPTS = 4
_POLL_SECONDS = 0.25
_REVIEW_SECONDS = 2.0
_DEFAULT_SECONDS = 30.0
_SECONDS_AN_EDGE = 0.005  # enough to compile a CVXPY problem for every node
_GRACE_SECONDS = 2.0


class Timeout:
    """A slow worker cannot be told from one that hangs, so the limit follows the work.

    ``seconds_left`` gives what remains of the run's own time limit.
    """

    def __init__(self, seconds: float | None, seconds_left: Callable[[], float]) -> None:
        self.n_edges = 0
        self.seconds_left = seconds_left
        self._seconds = seconds
        self._slowest = 0.0
        self._topics: set[str] = set()

    @contextmanager
    def watching(self, topic: str | None) -> Iterator[Callable[[str], None]]:
        """Time one wait. Yields a check, which names whom we wait for once it has been too long.

        The first request on a topic, like any that has none, may have to import and compile.
        """
        began, routine = time.monotonic(), topic in self._topics
        if routine:
            allowed = self._seconds or _DEFAULT_SECONDS + 10 * self._slowest
        else:
            allowed = max(self._seconds or 0.0, _DEFAULT_SECONDS + _SECONDS_AN_EDGE * self.n_edges)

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


class WorkerPool:
    """Member i is built from ``recipes[i]``, on the worker named ``names[i]`` or, without
    ``names``, on any. Requests must be safe to repeat on a member that has just been rebuilt.
    """

    def __init__(
        self,
        connection: Connection,
        timeout: Timeout,
        recipes: Sequence[Recipe],
        names: Sequence[str] | None = None,
    ) -> None:
        self.recipes = list(recipes)
        self._connection, self._timeout, self._names = connection, timeout, names
        self._actors: dict[int, ActorHandle] = {}
        self._by_value: set[str] = set()
        self._lost: ClusterLost | None = None
        self._reviewed = time.monotonic()

    def ask(self, requests: Mapping[int, Request]) -> dict[int, Any]:
        """Send each member its request, all at once, and return their answers."""
        if self._lost is not None:
            raise self._lost
        try:
            self._rebalance()
            return self._ask(requests)
        except ClusterLost as lost:
            self._lost = lost
            raise

    def close(self) -> None:
        """Let the workers forget the members."""
        for member in list(self._actors):
            self._release(member)

    def _ask(self, requests: Mapping[int, Request]) -> dict[int, Any]:
        answers: dict[int, Any] = {}
        for _ in range(_MOST_ATTEMPTS):
            self._build_missing()
            left = [m for m in requests if m in self._actors and m not in answers]
            if left:
                payloads = {member: pickle.dumps(requests[member]) for member in left}
                answers |= self._exchange("serve", payloads, requests[left[0]][0])
            _raise_failures(answers)
            if len(answers) == len(requests):
                return {member: answers[member] for member in requests}
        raise ClusterLost(
            f"Workers were lost {_MOST_ATTEMPTS} times in a row over the same request; "
            "look in their logs for a lack of memory or a crash"
        )

    def _build_missing(self) -> None:
        missing = [m for m in range(len(self.recipes)) if m not in self._actors]
        for member in missing:
            self._actors[member] = ActorHandle(self._worker_for(member))
        try:
            while missing:
                recipes = {m: _packed(self.recipes[m], self._by_value) for m in missing}
                answers = self._exchange("build", recipes, None)
                # A custom term may come from a module of the user's that the worker lacks.
                lacking = {a.missing_module for a in answers.values() if isinstance(a, Failure)}
                modules = {name for name in lacking if name and name in sys.modules}
                if modules <= self._by_value:
                    _raise_failures(answers)
                self._by_value |= modules
                missing = [member for member, answer in answers.items() if answer is not None]
        finally:
            for member in missing:
                self._release(member)

    def _worker_for(self, member: int) -> Worker:
        name = None if self._names is None else self._names[member]
        load = self._load()
        fitting = wait_for_workers(self._connection, self._timeout, name)
        return min(fitting, key=lambda worker: load[worker])

    def _load(self) -> Counter[Worker]:
        return Counter(actor.worker for actor in self._actors.values())

    def _rebalance(self) -> None:
        """After a loss members share a worker. Part them again once another worker is idle."""
        if time.monotonic() < self._reviewed + _REVIEW_SECONDS:
            return
        self._reviewed, load = time.monotonic(), self._load()
        crowded = [m for m, actor in self._actors.items() if load[actor.worker] > 1]
        if crowded and any(worker not in load for worker in self._connection.workers()):
            self._release(crowded[-1])

    def _exchange(
        self, method: str, payloads: Mapping[int, bytes], topic: str | None
    ) -> dict[int, Any]:
        """The answers of the members whose workers lived. The others are released."""
        replies: dict[int, Reply] = {}
        try:
            for member, payload in payloads.items():
                replies[member] = self._connection.send(self._actors[member], method, payload)
            with self._timeout.watching(topic) as check:
                self._wait(replies, check)
        finally:
            for reply in replies.values():
                reply.cancel()
        answers = {}
        for member, reply in replies.items():
            error = None if reply.cancelled() else reply.exception()
            # A worker that died as its actor began is no longer listed by the time we hear of it.
            if (
                isinstance(error, ModelError)
                and self._actors[member].worker in self._connection.workers()
            ):
                raise error
            if not (reply.cancelled() or error):
                answers[member] = pickle.loads(reply.result())
        if lost := {member: self._release(member) for member in replies.keys() - answers.keys()}:
            self._connection.workers()  # If the whole cluster is gone, say that.
            for worker in set(lost.values()):
                _log.warning("%s was lost; its nodes will be rebuilt", worker)
        return answers

    def _wait(self, replies: Mapping[int, Reply], check: Callable[[str], None]) -> None:
        waiting = dict(replies)
        while concurrent.futures.wait(waiting.values(), _POLL_SECONDS).not_done:
            alive = self._connection.workers()
            workers = {m: self._actors[m].worker for m, r in waiting.items() if not r.done()}
            waiting = {m: waiting[m] for m, worker in workers.items() if worker in alive}
            if waiting:
                check(" and ".join(sorted({str(workers[member]) for member in waiting})))

    def _release(self, member: int) -> Worker | None:
        if (actor := self._actors.pop(member, None)) is None:
            return None
        actor.release()
        return actor.worker


def wait_for_workers(
    connection: Connection, timeout: Timeout, name: str | None = None
) -> list[Worker]:
    """The workers, or the one of this name, as soon as there is any."""
    with timeout.watching(None) as check:
        while not (found := [w for w in connection.workers() if name in (None, w.name)]):
            check("any worker" if name is None else f"worker {name!r}")
            time.sleep(_POLL_SECONDS)
    return found


def _raise_failures(answers: Mapping[int, Any]) -> None:
    failures = [answer for answer in answers.values() if isinstance(answer, Failure)]
    if failures and all(failure.kind is ModelError for failure in failures):
        raise ModelError(*(fault for failure in failures for fault in failure.args))
    if failures:
        raise failures[0].kind(*failures[0].args)


def _packed(recipe: Recipe, by_value: set[str]) -> bytes:
    """The recipe as bytes, with the code of what it takes from the modules ``by_value``."""
    import cloudpickle

    modules = [sys.modules[name] for name in by_value - cloudpickle.list_registry_pickle_by_value()]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(recipe))
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise ModelError(
            f"a custom term cannot be sent to a worker ({error}); let its function refer to "
            "numbers and other functions only"
        ) from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
