"""Run a kernel as plain Python on small input and as machine code on large input.

A kernel is a function over flat arrays that allocates nothing. One source serves both ways, so
a small problem never imports numba, let alone waits for it.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import sys
import threading
import time
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from bounded_sec.threads import EDGES_A_PART, sum_of_halves

Function = TypeVar("Function", bound=Callable[..., Any])

COMPILE_FROM_EDGES = 4_000
# Small solves add up. Machine code takes over once interpreting, at some 3 microseconds an edge,
# has cost about as much as loading it from the disk cache, or as compiling it.
_LOAD_AFTER_EDGES, _COMPILE_AFTER_EDGES = 50_000, 2_000_000

_registering = threading.Lock()
_unregistered: list[tuple[Callable[..., Any], dict[str, Any]]] = []
_machine_code: dict[Callable[..., Any], Callable[..., Any]] = {}
_interpreted_edges = 0
_seconds_waited = _last_wait_ended = 0.0


def kernel(function: Function) -> Function:
    """Mark a function as callable from machine code. It stays an ordinary function."""
    _unregistered.append((function, {}))
    return function


def add_in_any_order(total: float, term: float) -> float:
    """For a kernel's running sum, so that its loop can be vectorised."""
    return total + term


_unregistered.append((add_in_any_order, {"fastmath": {"reassoc", "nsz"}}))


def for_size(function: Function, edges: int) -> Function:
    """Return the quicker way to run a kernel over this many edges."""
    global _interpreted_edges
    if function not in _machine_code:
        _interpreted_edges += edges
        worth_compiling = edges >= COMPILE_FROM_EDGES or _interpreted_edges >= _COMPILE_AFTER_EDGES
        worth_loading = _machine_code or _interpreted_edges >= _LOAD_AFTER_EDGES
        if not (worth_compiling or (worth_loading and _MachineCode(function).is_on_disk)):
            return cast(Function, np.errstate(all="ignore")(function))
        _machine_code[function] = _MachineCode(function)
    return cast(Function, _machine_code[function])


def sum_by(labels: Any, values: Any, count: int) -> Any:
    """``np.bincount`` with weights; three times as fast where machine code is in use anyway."""
    if len(labels) < COMPILE_FROM_EDGES or not _machine_code:
        return np.bincount(labels, values, count).astype(float, copy=False)
    add, values = for_size(_add_by, len(labels)), np.ascontiguousarray(values, float)

    def of(part: slice) -> Any:
        sums = np.zeros(count)
        add(labels[part], values[part], sums)
        return sums

    return sum_of_halves(of, len(labels), len(labels) >= 8 * EDGES_A_PART)


@kernel
def _add_by(labels: Any, values: Any, sums: Any) -> None:
    for k in range(len(labels)):
        sums[np.uintp(labels[k])] += values[k]


def compiling_seconds() -> float:
    """How long the process has waited for machine code. No time limit counts it."""
    return _seconds_waited


def _count_wait(began: float) -> None:
    """Threads that wait together count once."""
    global _seconds_waited, _last_wait_ended
    now = time.monotonic()
    began, _last_wait_ended = max(began, _last_wait_ended), now
    _seconds_waited += now - began


@functools.cache
class _MachineCode:
    """A kernel that is loaded from numba's cache, or compiled, when it is first called."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._is_ready = function, False
        try:
            self._dispatcher = _dispatcher(function, cache=True)
        except (RuntimeError, OSError):  # No folder is writable: compile once a process.
            self._dispatcher = _dispatcher(function, cache=False)

    @functools.cached_property
    def is_on_disk(self) -> bool:
        return bool(self._files())

    def __call__(self, *arguments: Any) -> Any:
        if not self._is_ready:
            self._prepare(arguments)
        try:
            return self._dispatcher(*arguments)
        except Exception:  # Kernels raise nothing, so this is the cache, for other types.
            self._prepare(arguments)
            return self._dispatcher(*arguments)

    def _prepare(self, arguments: tuple[Any, ...]) -> None:
        import numba

        began, types_ = time.monotonic(), tuple(map(numba.typeof, arguments))
        if not self.is_on_disk:
            _say_that_it_compiles()
        try:
            self._dispatcher.compile(types_)
        except Exception:  # The cache is damaged, or cannot be written.
            for path in self._files():
                with contextlib.suppress(OSError):
                    path.unlink()
            self._dispatcher = _dispatcher(self._function, cache=False)
            self._dispatcher.compile(types_)
        self._is_ready = True
        _count_wait(began)

    def _files(self) -> list[Path]:
        folder = self._dispatcher.stats.cache_path
        return list(Path(folder).glob(f"*.{self._dispatcher.__qualname__}-*")) if folder else []


def _dispatcher(function: Callable[..., Any], cache: bool) -> Any:
    began = time.monotonic()
    import numba

    # numba's cache watches the entry point's own file only, and kernels call across files.
    entry = types.FunctionType(function.__code__, function.__globals__, function.__name__)
    entry.__qualname__ = f"{function.__name__}_{_source_digest()}"
    with _registering:
        while _unregistered:
            callee, options = _unregistered.pop()
            numba.extending.register_jitable(forceinline=True, **_options(), **options)(callee)
    _count_wait(began)
    return numba.njit(cache=cache, nogil=True, **_options())(entry)


@functools.cache
def _options() -> dict[str, Any]:
    options: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
    # Reference counting costs more than the arithmetic of a five-edge node. The switch for it is
    # private, so it is used only where it is found.
    with contextlib.suppress(ImportError):
        from numba.core.cpu import CPUTargetOptions

        options |= {"_nrt": False} if hasattr(CPUTargetOptions, "_nrt") else {}
    return options


@functools.cache
def _say_that_it_compiles() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        sys.stderr.write("Compiling for this machine: a few seconds, once after installing.\n")


@functools.cache
def _source_digest() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return hashlib.sha256(b"".join(s for s in sources if b"@kernel" in s)).hexdigest()[:12]
