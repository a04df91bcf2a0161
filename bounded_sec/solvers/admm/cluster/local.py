"""A cluster on this machine, which listens on loopback only and ends with the run.

Workers are plain subprocesses that run this module. Dask's own launcher would run the user's script
again in each, and would let the terminal's Ctrl-C end them before the best plan is collected.
"""

from __future__ import annotations

import asyncio
import logging
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask.config
from distributed import Client, LocalCluster, Security, Worker

from bounded_sec.errors import ModelError, SolverError

_LOOPBACK = "127.0.0.1"
_START_SECONDS = 120
_MOST_STARTS = 10
# Dask's profiler and its watch on the event loop would interrupt a step 150 times a second.
_UNWATCHED = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "1s"}
_OWN_GROUP: dict[str, Any] = (
    {"start_new_session": True}
    if os.name == "posix"
    else {"creationflags": getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)}
)


@contextmanager
def local_client(names: list[str]) -> Iterator[Any]:
    """A client of one worker process for each name. One that dies is started again."""
    security = _checked_security()
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_UNWATCHED))
        folder = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        cluster = stack.enter_context(
            LocalCluster(
                n_workers=0,
                security=security,
                host=_LOOPBACK,
                dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
        )
        client = stack.enter_context(Client(cluster, set_as_default=False, direct_to_workers=True))
        supervisors = [_Supervisor(cluster.scheduler_address, name, folder) for name in names]
        for supervisor in supervisors:
            stack.callback(supervisor.stop)
            supervisor.start()
        deadline = time.monotonic() + _START_SECONDS
        while len(client.nthreads()) < len(names):
            if time.monotonic() > deadline or not all(
                supervisor.is_alive() for supervisor in supervisors
            ):
                raise SolverError("the workers did not start; their errors are on standard error")
            time.sleep(0.02)
        yield client


def _checked_security() -> Any:
    try:
        security = Security()
        security.get_connection_args("client")
        for role in ("scheduler", "worker"):
            if (
                security.get_listen_args(role)["ssl_context"] is None
                and security.require_encryption
            ):
                raise ValueError(f"the {role} has no certificate")
    except (OSError, ValueError, TypeError) as error:
        raise ModelError(
            f"Dask's TLS settings cannot serve a cluster on this machine ({error}); give ca-file, "
            "and a cert and its key for each of scheduler, worker and client"
        ) from error
    return security


class _Supervisor(threading.Thread):
    """Keeps one worker process running until ``stop``."""

    def __init__(self, scheduler: str, name: str, folder: str) -> None:
        super().__init__(daemon=True)
        self._command = [sys.executable, "-P", "-m", __name__, scheduler, name, folder]
        self._environment = {
            **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
            **os.environ,
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            "DASK_INTERNAL_INHERIT_CONFIG": dask.config.serialize(dask.config.config),
        }
        self._guard, self._stopped = threading.Lock(), False
        self._process: subprocess.Popen[bytes] | None = None

    def run(self) -> None:
        for _ in range(_MOST_STARTS):
            with self._guard:
                if self._stopped:
                    return
                process = self._process = subprocess.Popen(
                    self._command, stdin=subprocess.PIPE, env=self._environment, **_OWN_GROUP
                )
            with process:
                process.wait()

    def stop(self) -> None:
        with self._guard:
            self._stopped = True
            if self._process is not None:
                self._process.kill()  # It holds nothing of value, and may hang.
        if self.is_alive():
            self.join()


def _end_with_parent() -> None:
    """The parent holds the other end of standard input, which closes however it dies."""
    os.read(0, 1)
    os._exit(0)


async def _serve(scheduler: str, name: str, folder: str) -> None:
    # The run itself says what became of a worker.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    settings = {"host": _LOOPBACK, "dashboard_address": f"{_LOOPBACK}:0", "local_directory": folder}
    async with Worker(scheduler, name=name, nthreads=1, memory_limit=0, **settings) as worker:
        await worker.finished()


if __name__ == "__main__":
    os.dup2(2, 1)  # What a user's code prints is no part of the result.
    threading.Thread(target=_end_with_parent, daemon=True).start()
    asyncio.run(_serve(*sys.argv[1:]))
