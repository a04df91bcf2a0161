"""Run a kernel as plain Python on small input and as machine code on large input.

A kernel is a function over flat arrays that allocates nothing. One source serves both ways, so
a small problem never imports numba, let alone waits for it.
"""

from __future__ import annotations

import functools
import hashlib
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

COMPILE_FROM_EDGES = 4_000
# Small solves add up. Machine code takes over once interpreting, at some 3 microseconds an edge,
# has cost about as much as loading it from the disk cache, or as compiling it.
_LOAD_AFTER_EDGES, _COMPILE_AFTER_EDGES = 50_000, 2_000_000

# Reference counting costs more than the arithmetic of a five-edge node.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_unregistered: list[tuple[Callable[..., Any], dict[str, Any]]] = []
_machine_code: dict[Callable[..., Any], Callable[..., Any]] = {}
_interpreted_edges = 0


def kernel(function: Function) -> Function:
    """Mark a function as callable from machine code. It stays an ordinary function."""
    _unregistered.append((function, {}))
    return function


def reduction(function: Function) -> Function:
    """Mark a kernel that may add in any order, so that its loop can be vectorised."""
    _unregistered.append((function, {"fastmath": {"reassoc", "nsz"}}))
    return function


def for_size(function: Function, edges: int) -> Function:
    """Return the quicker way to run a kernel over this many edges."""
    global _interpreted_edges
    if function not in _machine_code:
        _interpreted_edges += edges
        worth_compiling = edges >= COMPILE_FROM_EDGES or _interpreted_edges >= _COMPILE_AFTER_EDGES
        worth_loading = _machine_code or _interpreted_edges >= _LOAD_AFTER_EDGES
        if not (worth_compiling or (worth_loading and _is_on_disk(function))):
            return cast(Function, np.errstate(all="ignore")(function))
        _machine_code[function] = _dispatcher(function)
    return cast(Function, _machine_code[function])


def sum_by(labels: Any, values: Any, count: int) -> Any:
    """``np.bincount`` with weights; three times as fast where machine code is in use anyway."""
    if len(labels) < COMPILE_FROM_EDGES or not _machine_code:
        return np.bincount(labels, values, count).astype(float, copy=False)
    sums = np.zeros(count)
    for_size(_add_by, len(labels))(labels, np.ascontiguousarray(values, float), sums)
    return sums


@kernel
def _add_by(labels: Any, values: Any, sums: Any) -> None:
    for k in range(len(labels)):
        sums[np.uintp(labels[k])] += values[k]


@functools.cache
def _dispatcher(function: Callable[..., Any]) -> Any:
    import numba

    # numba's cache watches the entry point's own file only, and kernels call across files.
    entry = types.FunctionType(function.__code__, function.__globals__, function.__name__)
    entry.__qualname__ = f"{function.__name__}_{_source_digest()}"
    while _unregistered:
        callee, options = _unregistered.pop()
        numba.extending.register_jitable(forceinline=True, **_OPTIONS, **options)(callee)
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(entry)
    except RuntimeError:  # No folder is writable: compile once a process.
        return numba.njit(nogil=True, **_OPTIONS)(entry)


@functools.cache
def _is_on_disk(function: Callable[..., Any]) -> bool:
    dispatcher = _dispatcher(function)
    folder = dispatcher.stats.cache_path
    return bool(folder) and any(Path(folder).glob(f"*.{dispatcher.__qualname__}-*.nbi"))


@functools.cache
def _source_digest() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return hashlib.sha256(b"".join(s for s in sources if b"@kernel" in s)).hexdigest()[:12]
