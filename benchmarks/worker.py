"""A case's own process, which makes one measurement each time it is asked."""

from __future__ import annotations

import contextlib
import gc
import logging
import math
import multiprocessing
import os
import re
import signal
import sys
import time
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from benchmarks.contenders import CONTENDERS
from benchmarks.families import WHOLE
from benchmarks.instances import Instance
from benchmarks.probes import PROBES, Fields
from benchmarks.problem import problem_of
from benchmarks.rows import Outcome
from bounded_sec.errors import ModelError, SolverError

# For what is not on the clock: warming up, making the tables, and building the network.
_SECONDS_TO_PREPARE = 120
_WARM_UP_SECONDS = 2
_COMPILED_FROM = 2_000  # targets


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
    logging.disable()
    with contextlib.suppress(ModelError, SolverError):
        _warm_up(instance, entrant)
    prepare = _preparer(instance, entrant)
    with contextlib.suppress(EOFError, ConnectionError):
        while pipe.recv():
            gc.collect()
            pipe.send(list(_repeat(pipe, prepare, entrant)))


def _warm_up(instance: Instance, entrant: str) -> None:
    """Import the solver and load its machine code, on a small network of the same family."""
    ours = entrant not in CONTENDERS or CONTENDERS[entrant].kind == "ours"
    compiled = ours and not entrant.startswith(("central", "admm-")) and instance.name != WHOLE
    size = min(instance.targets, _COMPILED_FROM if compiled else 10)
    small = Instance("uniform" if instance.path else instance.name, size)
    settings = {"time_limit": _WARM_UP_SECONDS} if ours else {}
    if ours and not compiled and instance.targets >= 1_000:  # Its certificate is machine code.
        name = "controls_divisible" if instance.name == WHOLE else small.name
        CONTENDERS["default"].run(Instance(name, 1_000).builder()(), **settings)
    if entrant in CONTENDERS:
        CONTENDERS[entrant].run(_preparer(small, entrant)(), **settings)
    elif entrant in ("verify", "time-limit", "analyses"):
        CONTENDERS["default"].run(small.builder()(), **settings)
        CONTENDERS["admm"].run(small.builder()(), **settings)
        CONTENDERS["central"].run(Instance(small.name, 10).builder()(), **settings)


def _preparer(instance: Instance, entrant: str) -> Callable[[], Any]:
    """What makes the entrant's input. A network keeps arrays from a solve, so each is new."""
    if entrant in PROBES:
        return lambda: instance
    if CONTENDERS[entrant].kind == "ours":
        return instance.builder()
    return lambda: problem_of(instance.tables())


def _repeat(pipe: Connection, prepare: Callable[[], Any], entrant: str) -> Iterator[Fields]:
    start = time.perf_counter()
    given = prepare()
    build_seconds = time.perf_counter() - start
    pipe.send("started")
    try:
        if entrant in PROBES:
            yield from PROBES[entrant](given)
            return
        seconds, answer = CONTENDERS[entrant].run(given)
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
