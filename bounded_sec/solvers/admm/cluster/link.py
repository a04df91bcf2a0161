"""All that a run asks of Dask. No call here waits without a limit."""

from __future__ import annotations

import asyncio
import concurrent.futures
import functools
import logging
from collections.abc import Callable, Coroutine, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from bounded_sec.errors import ModelError, SolverError
from bounded_sec.solvers.admm.cluster.host import Host
from bounded_sec.solvers.methods import ADMM

Reply = concurrent.futures.Future[Any]

_SCHEDULER_SECONDS = 10.0


class ClusterLost(SolverError):
    """The run cannot go on. The message says why, as a sentence without its full stop."""


class Worker(NamedTuple):
    name: str
    address: str

    def __str__(self) -> str:
        return f"worker {self.name!r}" + (f" at {self.address}" * (self.name != self.address))


class Lodging(NamedTuple):
    """A host on a worker. It lives as long as its Dask future is held."""

    worker: Worker
    future: Any


class Link:
    """Dask's own handle on an actor binds to the default client, and its calls cannot be
    cancelled. So calls are sent here as the handle would send them, by the client we were given.
    """

    def __init__(self, client: Any) -> None:
        self._client = client

    def workers(self) -> list[Worker]:
        """The workers that the scheduler knows now."""

        async def identity() -> Any:
            return await self._client.scheduler.identity(n_workers=-1)

        reply = self._start(identity)
        try:
            known = reply.result(_SCHEDULER_SECONDS)["workers"]
        except Exception as error:
            raise ClusterLost("The cluster is gone: its scheduler does not answer") from error
        finally:
            reply.cancel()
        return sorted(Worker(str(about["name"]), address) for address, about in known.items())

    def lodge(self, worker: Worker) -> Lodging:
        """Put an empty host on the worker."""
        self._check_open()
        future = self._client.submit(Host, actor=True, pure=False, workers=[worker.address])
        return Lodging(worker, future)

    def send(self, lodging: Lodging, method: str, payload: bytes) -> Reply:
        return self._start(functools.partial(self._call, lodging, method, payload))

    async def _call(self, lodging: Lodging, method: str, payload: bytes) -> Any:
        from distributed.actor import ProxyRPC
        from distributed.protocol import to_serialize

        client, address = self._client, lodging.worker.address
        while lodging.future.status == "pending":
            await asyncio.sleep(0.005)
        if lodging.future.status == "error":
            raise ModelError(
                f"{lodging.worker} cannot run bounded_sec; install the same version on every worker"
            )
        direct = client.direct_to_workers
        route = client.rpc(address) if direct else ProxyRPC(client.scheduler, address)
        reply = await route.actor_execute(
            actor=lodging.future.key, function=method, args=[to_serialize(payload)]
        )
        return reply["result"]

    def _start(self, work: Callable[[], Coroutine[Any, Any, Any]]) -> Reply:
        self._check_open()
        return asyncio.run_coroutine_threadsafe(work(), self._client.loop.asyncio_loop)

    def _check_open(self) -> None:
        if self._client.status != "running":
            raise ClusterLost("The cluster is gone: the client is no longer connected to it")


@contextmanager
def linked(method: ADMM, local_names: list[str]) -> Iterator[Link]:
    """Reach the method's cluster or, if it names none, start workers with these names."""
    try:
        import distributed
    except ImportError as error:
        raise missing_extra("Dask distributed") from error
    from distributed.utils import silence_logging_cmgr

    from bounded_sec.solvers.admm.cluster.local import local_client

    with ExitStack() as stack:
        client = method.client
        if method.scheduler is not None:
            # A client that loses its scheduler logs tracebacks; the plan's message says it better.
            stack.enter_context(silence_logging_cmgr(logging.CRITICAL))
            client = _connect(method.scheduler)
            stack.callback(_disconnect, client)
        elif client is None:
            client = stack.enter_context(local_client(local_names))
        elif not isinstance(client, distributed.Client) or client.asynchronous:
            raise ModelError(
                f"client is a {type(client).__name__}; it must be a dask.distributed.Client that "
                "is not asynchronous. An address goes in scheduler="
            )
        yield Link(client)


def missing_extra(library: str) -> ModelError:
    return ModelError(
        f"running on workers needs {library}, which comes with bounded_sec[cluster]; "
        'run `pip install ".[cluster]"` in the folder you installed bounded_sec from'
    )


def _connect(address: str) -> Any:
    from distributed import Client

    try:
        # Left to itself, a client takes its TLS settings from Dask's configuration.
        return Client(address, timeout=_SCHEDULER_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ModelError(
            f"the scheduler at {address} cannot be reached ({error}); check the address, that it "
            "is running, and for tls:// Dask's TLS settings"
        ) from error


def _disconnect(client: Any) -> None:
    try:
        client.close(timeout=2)
    except (OSError, RuntimeError):  # A scheduler that hangs must not cost the plan.
        return
