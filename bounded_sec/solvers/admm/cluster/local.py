"""A cluster on this machine, which listens on loopback only and ends with the run.

Workers are plain subprocesses. Dask's own launcher would run the user's script again in each of
them, and would let the terminal's Ctrl-C end them before the best plan is collected.
"""

from __future__ import annotations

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
from distributed import Client, LocalCluster

from bounded_sec.errors import SolverError
from bounded_sec.solvers.admm.cluster import worker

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
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_UNWATCHED))
        folder = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        cluster = stack.enter_context(
            LocalCluster(
                n_workers=0,
                host=worker.LOOPBACK,
                dashboard_address=f"{worker.LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
        )
        client = stack.enter_context(Client(cluster, set_as_default=False, direct_to_workers=True))
        keepers = [_Keeper(cluster.scheduler_address, name, folder) for name in names]
        for keeper in keepers:
            stack.callback(keeper.stop)
            keeper.start()
        deadline = time.monotonic() + _START_SECONDS
        while len(client.nthreads()) < len(names):
            if time.monotonic() > deadline or not all(keeper.is_alive() for keeper in keepers):
                raise SolverError("the workers did not start; their errors are on standard error")
            time.sleep(0.02)
        yield client


class _Keeper(threading.Thread):
    """Keeps one worker process running until ``stop``."""

    def __init__(self, scheduler: str, name: str, folder: str) -> None:
        super().__init__(daemon=True)
        self._command = [sys.executable, "-P", "-m", worker.__name__, scheduler, name, folder]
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
