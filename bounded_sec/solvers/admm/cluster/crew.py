"""The objects that one run keeps on workers, and what happens when a worker dies or hangs."""

from __future__ import annotations

import concurrent.futures
import logging
import pickle
import sys
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from bounded_sec.errors import ModelError
from bounded_sec.solvers.admm.cluster.host import Failure, Recipe
from bounded_sec.solvers.admm.cluster.link import ClusterLost, Link, Lodging, Reply, Worker
from bounded_sec.solvers.admm.cluster.patience import Patience

_log = logging.getLogger(__name__)

Request = tuple[Any, ...]  # a name, then arguments

_MOST_ATTEMPTS = 4
_POLL_SECONDS = 0.25
_REVIEW_SECONDS = 2.0


class Crew:
    """Member i is built from ``recipes[i]``, on the worker named ``homes[i]`` or, without
    ``homes``, on any. Requests must be safe to repeat on a member that has just been rebuilt.
    """

    def __init__(
        self,
        link: Link,
        patience: Patience,
        recipes: Sequence[Recipe],
        homes: Sequence[str] | None = None,
    ) -> None:
        self.recipes = list(recipes)
        self._link, self._patience, self._homes = link, patience, homes
        self._lodgings: dict[int, Lodging] = {}
        self._by_value: set[str] = set()
        self._lost: ClusterLost | None = None
        self._reviewed = time.monotonic()

    def ask(self, requests: Mapping[int, Request]) -> dict[int, Any]:
        """Send each member its request, all at once, and return their answers."""
        if self._lost is not None:
            raise self._lost
        try:
            self._spread_out()
            return self._ask(requests)
        except ClusterLost as lost:
            self._lost = lost
            raise

    def close(self) -> None:
        """Let the workers forget the members."""
        for member in list(self._lodgings):
            self._evict(member)

    def _ask(self, requests: Mapping[int, Request]) -> dict[int, Any]:
        answers: dict[int, Any] = {}
        for _ in range(_MOST_ATTEMPTS):
            self._build_missing()
            left = [m for m in requests if m in self._lodgings and m not in answers]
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
        missing = [m for m in range(len(self.recipes)) if m not in self._lodgings]
        for member in missing:
            self._lodgings[member] = self._link.lodge(self._worker_for(member))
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
                self._evict(member)

    def _worker_for(self, member: int) -> Worker:
        home = None if self._homes is None else self._homes[member]
        load = self._load()
        fitting = wait_for_workers(self._link, self._patience, home)
        return min(fitting, key=lambda worker: load[worker])

    def _load(self) -> Counter[Worker]:
        return Counter(lodging.worker for lodging in self._lodgings.values())

    def _spread_out(self) -> None:
        """After a loss members share a worker. Part them again once another worker is idle."""
        if time.monotonic() < self._reviewed + _REVIEW_SECONDS:
            return
        self._reviewed, load = time.monotonic(), self._load()
        crowded = [m for m, lodging in self._lodgings.items() if load[lodging.worker] > 1]
        if crowded and any(worker not in load for worker in self._link.workers()):
            self._evict(crowded[-1])

    def _exchange(
        self, method: str, payloads: Mapping[int, bytes], topic: str | None
    ) -> dict[int, Any]:
        """The answers of the members whose workers lived. The others are evicted."""
        replies: dict[int, Reply] = {}
        try:
            for member, payload in payloads.items():
                replies[member] = self._link.send(self._lodgings[member], method, payload)
            with self._patience.watching(topic) as check:
                self._wait(replies, check)
        finally:
            for reply in replies.values():
                reply.cancel()
        answers = {}
        for member, reply in replies.items():
            error = None if reply.cancelled() else reply.exception()
            if isinstance(error, ModelError):
                raise error
            if not (reply.cancelled() or error):
                answers[member] = pickle.loads(reply.result())
        if lost := {member: self._evict(member) for member in replies.keys() - answers.keys()}:
            self._link.workers()  # If the whole cluster is gone, say that.
            for worker in set(lost.values()):
                _log.warning("%s was lost; its nodes will be rebuilt", worker)
        return answers

    def _wait(self, replies: Mapping[int, Reply], check: Callable[[str], None]) -> None:
        waiting = dict(replies)
        while concurrent.futures.wait(waiting.values(), _POLL_SECONDS).not_done:
            alive = self._link.workers()
            workers = {m: self._lodgings[m].worker for m, r in waiting.items() if not r.done()}
            waiting = {m: waiting[m] for m, worker in workers.items() if worker in alive}
            if waiting:
                check(" and ".join(sorted({str(workers[member]) for member in waiting})))

    def _evict(self, member: int) -> Worker | None:
        if (lodging := self._lodgings.pop(member, None)) is None:
            return None
        lodging.future.release()
        return lodging.worker


def wait_for_workers(link: Link, patience: Patience, name: str | None = None) -> list[Worker]:
    """The workers, or the one of this name, as soon as there is any."""
    with patience.watching(None) as check:
        while not (found := [w for w in link.workers() if name in (None, w.name)]):
            check("any worker" if name is None else f"worker {name!r}")
            time.sleep(_POLL_SECONDS)
    return found


def _raise_failures(answers: Mapping[int, Any]) -> None:
    errors = [answer.error for answer in answers.values() if isinstance(answer, Failure)]
    if len(errors) > 1 and all(type(error) is ModelError for error in errors):
        raise ModelError(*(fault for error in errors for fault in error.args))
    if errors:
        raise errors[0]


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
