"""A case's own process, which makes one measurement each time it is asked."""

from __future__ import annotations

import contextlib
import gc
import math
import multiprocessing
import os
import re
import signal
import sys
import time
from collections.abc import Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from benchmarks.contenders import CONTENDERS
from benchmarks.instances import Instance
from benchmarks.probes import PROBES, Build, Fields
from benchmarks.rows import Outcome
from bounded_sec.errors import ModelError, SolverError

# For what is not on the clock: making the tables, and building the network.
_SECONDS_TO_PREPARE = 300


class Worker:
    """Runs a contender or a probe on an instance. Leaving the ``with`` block ends the process."""

    def __init__(self, instance: Instance, entrant: str) -> None:
        context = _context()
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, instance, entrant))
        self._process.start()
        theirs.close()

    def __enter__(self) -> Worker:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.join()
        self._pipe.close()

    def measure(self, limit: float) -> list[Fields]:
        """The fields of one repeat's rows. A contender's ``answer`` is still to be judged."""
        try:
            self._pipe.send("go")
            self._receive(_SECONDS_TO_PREPARE)
            return list(self._receive(limit))
        except TimeoutError:
            return [{"outcome": Outcome.TIMEOUT}]
        except (EOFError, ConnectionError):
            self._process.join()
            return [{"outcome": Outcome.CRASHED, "status": f"exit code {self._process.exitcode}"}]

    def _receive(self, seconds: float) -> Any:
        if not self._pipe.poll(seconds):
            raise TimeoutError
        return self._pipe.recv()


def _context() -> Any:
    """New processes start from one that has loaded pandas and no solver, which saves minutes."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    multiprocessing.set_forkserver_preload([__name__])
    return multiprocessing.get_context("forkserver")


def _serve(pipe: Connection, instance: Instance, entrant: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The runner gets Ctrl-C, and ends this process.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Solvers print from C.
    build = instance.builder()
    with contextlib.suppress(EOFError, ConnectionError):
        while pipe.recv():
            gc.collect()
            pipe.send(list(_repeat(pipe, build, entrant)))


def _repeat(pipe: Connection, build: Build, entrant: str) -> Iterator[Fields]:
    try:
        if entrant in PROBES:
            pipe.send("started")
            yield from PROBES[entrant](build)
            return
        # A network keeps arrays from its last solve, so each repeat gets a new one.
        start = time.perf_counter()
        network = build()
        build_seconds = time.perf_counter() - start
        pipe.send("started")
        seconds, answer = CONTENDERS[entrant].run(network)
    except ModelError:
        yield {"outcome": Outcome.REFUSED, "status": "does not apply"}
    except SolverError:
        yield {"outcome": Outcome.UNCERTIFIED, "status": "solver_error"}
    else:
        timings = {"seconds": seconds, "build_seconds": build_seconds}
        yield {**timings, "answer": answer, "peak_mb": peak_megabytes()}


def peak_megabytes() -> float:
    """The most memory that this process has held; NaN on Windows."""
    if sys.platform == "linux":
        # Here getrusage would count the peak of the parent too.
        found = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
        return int(found[1]) * 1024 / 1e6 if found else math.nan
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return math.nan
