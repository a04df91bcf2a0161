"""Share a long loop among threads.

A loop is cut into parts by its length alone, and their results are combined in order, so the number
of threads never changes a digit. Threads last for one loop: there is no pool for a fork to break,
or for two solves to share.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
import operator
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# Long enough to hide Python's overhead, and short enough for a part's arrays to stay in the cache.
TARGETS_A_PART, EDGES_A_PART = 16_384, 65_536

_limit: contextvars.ContextVar[int | None] = contextvars.ContextVar("threads", default=None)


@contextlib.contextmanager
def at_most(threads: int | None) -> Iterator[None]:
    token = _limit.set(threads or _limit.get())
    try:
        yield
    finally:
        _limit.reset(token)


def thread_count() -> int:
    """The cores that this process may use, within the user's limit."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    limit = _limit.get() or (int(asked) if asked.isdecimal() else 0)
    return min(count for count in (cores or 1, _quota(), limit) if count)


@functools.cache
def _quota() -> int:
    """A container's share of the processor, in cores; 0 if it has none."""
    for names in ["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]:
        with contextlib.suppress(OSError, ValueError):
            words = " ".join(Path("/sys/fs/cgroup", name).read_text() for name in names).split()
            quota, period = map(int, words)
            return max(quota // period, 1) if quota > 0 else 0
    return 0


def parts(length: int, size: int) -> list[slice]:
    """Equal parts of about this size; an even number of them, or one."""
    count = 1 if length < 2 * size else 2 * (length // (2 * size))
    return [slice(length * k // count, length * (k + 1) // count) for k in range(count)]


def sum_of_halves(function: Callable[[slice], Any], length: int, shared: bool) -> Any:
    """The sum of the arrays that the function fills for each half of a range, or for all of it."""
    halves = parts(length, length // 2 if shared and length > 1 else length + 1)
    return functools.reduce(operator.iadd, each(function, halves))


def each(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The function of each item. It should spend its time in kernels or in NumPy."""
    if len(items) < 2 or (count := min(thread_count(), len(items))) < 2:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    errors: list[BaseException] = []
    waiting = list(reversed(range(len(items))))

    def work() -> None:
        try:
            while not errors:
                try:
                    k = waiting.pop()
                except IndexError:
                    return
                results[k] = function(items[k])
        except BaseException as error:
            errors.append(error)

    helpers = [
        threading.Thread(target=contextvars.copy_context().run, args=(work,), daemon=True)
        for _ in range(count - 1)
    ]
    for helper in helpers:
        helper.start()
    work()
    for helper in helpers:
        helper.join()
    if errors:
        raise errors[0]
    return results


class _Blas:
    lock, users, limits = threading.Lock(), 0, contextlib.ExitStack()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_Blas, "lock", threading.Lock()))


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def serial_blas(size: int) -> Iterator[None]:
    """For a matrix of this size. BLAS's own threads change its rounding, know nothing of the user's
    limit, and on a busy machine cost twentyfold.
    """
    if size < 64:
        yield
        return
    with _Blas.lock:
        if not _Blas.users:
            _Blas.limits.enter_context(_blas().limit(limits=1))
        _Blas.users += 1
    try:
        yield
    finally:
        with _Blas.lock:
            _Blas.users -= 1
            if not _Blas.users:
                _Blas.limits.close()
