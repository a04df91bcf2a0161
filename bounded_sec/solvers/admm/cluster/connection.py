"""All that a run asks of Dask: a client, actors on its workers, and calls to them.

No call here waits without a limit.
"""

from __future__ import annotations

import asyncio
import concurrent.futures
import logging
import os
import pickle
import pkgutil
import threading
import uuid
import weakref
from collections.abc import Callable, Coroutine, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

from bounded_sec.errors import InfeasibleError, ModelError, SolverError
from bounded_sec.solvers.methods import ADMM

Handler = Callable[..., Any]  # takes the name of a request, then its arguments
Recipe = Callable[[], Handler]
Reply = concurrent.futures.Future[Any]

_SCHEDULER_SECONDS = 10.0
_VERSION = "bounded_sec:__version__"
_SENDABLE = (InfeasibleError, ModelError, SolverError, KeyboardInterrupt)

# CVXPY is not thread-safe, and several workers may share a process.
_ONE_AT_A_TIME = threading.Lock()
_actors: weakref.WeakValueDictionary[str, Actor] = weakref.WeakValueDictionary()


class ClusterLost(SolverError):
    """The run cannot go on. The message says why, as a sentence without its full stop."""


class Worker(NamedTuple):
    name: str
    address: str

    def __str__(self) -> str:
        return f"worker {self.name!r}" + (f" at {self.address}" * (self.name != self.address))


class Failure(NamedTuple):
    """An error as an answer, so that it is never taken for a lost worker.

    The error itself stays behind: Dask would pickle its traceback, and the errors that led to it.
    """

    kind: type[BaseException]
    args: tuple[Any, ...]
    missing_module: str | None = None


class Actor:
    """The worker's end. It builds one handler from a recipe, and passes requests on to it."""

    _handler: Handler

    def __init__(self, name: str) -> None:
        _actors[name] = self

    def build(self, recipe: bytes) -> bytes:
        return _answer(lambda: setattr(self, "_handler", pickle.loads(recipe)()))

    def serve(self, request: bytes) -> bytes:
        return _answer(lambda: self._handler(*pickle.loads(request)))


def _answer(work: Callable[[], Any]) -> bytes:
    try:
        with _ONE_AT_A_TIME:
            return pickle.dumps(work())
    except _SENDABLE as error:
        failure = Failure(next(kind for kind in _SENDABLE if isinstance(error, kind)), error.args)
    except (Exception, SystemExit) as error:
        module = error.name if isinstance(error, ImportError) else None
        failure = Failure(
            SolverError, (f"a worker raised {type(error).__name__}: {error}",), module
        )
    return pickle.dumps(failure)


async def _call_actor(name: str, method: str, payload: bytes) -> Any:
    return await asyncio.to_thread(getattr(_actors[name], method), payload)


class ActorHandle:
    """An actor lives as long as its Dask future is held."""

    def __init__(self, worker: Worker) -> None:
        self.worker, self.name = worker, uuid.uuid4().hex
        self.future: Any = None

    def release(self) -> None:
        if self.future is not None:
            self.future.release()


class Connection:
    """Dask's own handle on an actor binds to the default client, and its calls cannot be
    cancelled. So calls are sent as that handle would send them, by the client we were given. Those
    messages are not public: if Dask does not take them, the slower ``Client.run`` serves.
    """

    def __init__(self, client: Any) -> None:
        self._client, self._by_run = client, False

    def workers(self) -> list[Worker]:
        """The workers that the scheduler knows now."""

        async def identity() -> Any:
            try:
                return await self._client.scheduler.identity(n_workers=-1)
            except (AttributeError, TypeError):  # The public route cannot be cancelled.
                return await asyncio.to_thread(self._client.scheduler_info, n_workers=-1)

        reply = self._schedule(identity)
        try:
            known = reply.result(_SCHEDULER_SECONDS)["workers"]
        except Exception as error:
            raise ClusterLost("The cluster is gone: its scheduler does not answer") from error
        finally:
            reply.cancel()
        return sorted(Worker(str(about["name"]), address) for address, about in known.items())

    def send(self, actor: ActorHandle, method: str, payload: bytes) -> Reply:
        """Call the actor, which the first call starts. A worker that is unfit for it gives a
        ``ModelError``; any other error means that the worker is lost.
        """
        return self._schedule(lambda: self._send(actor, method, payload))

    async def _send(self, actor: ActorHandle, method: str, payload: bytes) -> Any:
        if actor.future is None:
            await self._start(actor)
        if not self._by_run:
            try:
                return await self._execute(actor, method, payload)
            except (AttributeError, ImportError, KeyError, TypeError, ValueError):
                if method != "build":
                    raise
        answer = await self._run(actor.worker, _call_actor, actor.name, method, payload)
        self._by_run = True
        return answer

    async def _start(self, actor: ActorHandle) -> None:
        worker, ours = actor.worker, pkgutil.resolve_name(_VERSION)
        fix = "install the same version on the scheduler and on every worker"
        try:
            # A function of Python's own, which a worker has whatever else it lacks.
            theirs = await self._run(worker, pkgutil.resolve_name, _VERSION)
        except (ImportError, AttributeError) as error:
            raise ModelError(f"{worker} cannot run bounded_sec {ours} ({error}); {fix}") from None
        if theirs != ours:
            raise ModelError(
                f"{worker} has bounded_sec {theirs}, and the coordinator has {ours}; {fix}"
            )
        actor.future = future = self._client.submit(
            Actor, actor.name, actor=True, pure=False, workers=[worker.address]
        )
        while future.status == "pending":
            await asyncio.sleep(0.005)
        if future.status == "error":
            raise ModelError(f"{worker}, or the scheduler, cannot run bounded_sec {ours}; {fix}")

    async def _execute(self, actor: ActorHandle, method: str, payload: bytes) -> Any:
        from distributed.protocol import to_serialize

        client, address = self._client, actor.worker.address
        call = {"actor": actor.future.key, "function": method, "args": [to_serialize(payload)]}
        if client.direct_to_workers:
            reply = await client.rpc(address).actor_execute(**call)
        else:
            reply = await client.scheduler.proxy(
                worker=address, msg={"op": "actor_execute", **call}
            )
        return reply["result"]

    async def _run(self, worker: Worker, *call: Any) -> Any:
        # On the client's own event loop, its methods return coroutines.
        return (await self._client.run(*call, workers=[worker.address]))[worker.address]

    def _schedule(self, work: Callable[[], Coroutine[Any, Any, Any]]) -> Reply:
        if self._client.status != "running":
            raise ClusterLost("The cluster is gone: the client is no longer connected to it")
        return asyncio.run_coroutine_threadsafe(work(), self._client.loop.asyncio_loop)


@contextmanager
def connected(method: ADMM, local_names: list[str]) -> Iterator[Connection]:
    """Reach the method's cluster or, if it names none, start workers with these names."""
    try:
        import dask.config
        import distributed
    except ImportError as error:
        raise missing_extra("Dask distributed") from error
    from bounded_sec.solvers.admm.cluster.local import local_client

    with ExitStack() as stack:
        client = method.client
        if method.scheduler is not None:
            stack.enter_context(dask.config.set(_tls_files("client")))
            client = stack.enter_context(_remote_client(method.scheduler))
        elif client is None:
            stack.enter_context(dask.config.set(_tls_files("client", "scheduler", "worker")))
            client = stack.enter_context(local_client(local_names))
        elif not isinstance(client, distributed.Client) or client.asynchronous:
            raise ModelError(
                f"client is a {type(client).__name__}; it must be a dask.distributed.Client that "
                "is not asynchronous. An address goes in scheduler="
            )
        yield Connection(client)


def missing_extra(library: str) -> ModelError:
    return ModelError(
        f"running on workers needs {library}, which comes with bounded_sec[cluster]; "
        'run `pip install ".[cluster]"` in the folder you installed bounded_sec from'
    )


def _tls_files(*roles: str) -> dict[str, str]:
    """The files in Dask's TLS settings for these roles, by their full paths.

    Dask looks for a relative one in the current folder only, and does not name one that it lacks.
    """
    import dask.config

    folders = [
        os.getcwd(),
        *(os.path.dirname(p) if os.path.isfile(p) else p for p in dask.config.paths),
    ]
    found = {}
    for name in ("ca-file", *(f"{role}.{part}" for role in roles for part in ("cert", "key"))):
        setting = f"distributed.comm.tls.{name}"
        value = dask.config.get(setting, None)
        if not isinstance(value, str) or "\n" in value:  # Unset, or the file's own text.
            continue
        places = (os.path.abspath(os.path.join(f, os.path.expanduser(value))) for f in folders)
        if (path := next(filter(os.path.isfile, places), None)) is not None:
            found[setting] = path
        elif dask.config.get("distributed.comm.tls.ca-file", None):
            raise ModelError(
                f"Dask's TLS setting {setting} is {value!r}, and there is no such file in the "
                "current folder or beside Dask's configuration; give its full path"
            )
    return found


@contextmanager
def _remote_client(address: str) -> Iterator[Any]:
    from distributed import Client

    # A client that loses its scheduler logs tracebacks; the plan's message says it better.
    log = logging.getLogger("distributed")
    with ExitStack() as stack:
        for logger in (log, log.getChild("client")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        try:
            # Left to itself, a client takes its TLS settings from Dask's configuration.
            client = Client(address, timeout=_SCHEDULER_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise ModelError(
                f"the scheduler at {address} cannot be reached ({error}); check the address, that "
                "it is running, and for tls:// Dask's TLS settings"
            ) from error
        try:
            yield client
        finally:
            with suppress(OSError, RuntimeError):  # A scheduler that hangs must not cost the plan.
                client.close(timeout=2)
