"""Run a kernel as plain Python on small input and as machine code on large input.

A kernel is a function over flat arrays that allocates nothing. One source serves both ways, so
a small problem never imports numba, let alone waits for it.
"""

from __future__ import annotations

import functools
import hashlib
import types
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

COMPILE_FROM_EDGES = 1_000
# Many small solves, as in a sweep, add up to more than compiling costs.
COMPILE_AFTER_EDGES = 100_000

# Reference counting costs more than the arithmetic of a five-edge node.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_unregistered: list[Callable[..., Any]] = []
_machine_code: dict[Callable[..., Any], Callable[..., Any]] = {}
_interpreted_edges: Counter[Callable[..., Any]] = Counter()


def kernel(function: Function) -> Function:
    """Mark a function as callable from machine code. It stays an ordinary function."""
    _unregistered.append(function)
    return function


def for_size(function: Function, edges: int) -> Function:
    """Return the quicker way to run a kernel over this many edges."""
    if function not in _machine_code:
        _interpreted_edges[function] += edges
        if edges >= COMPILE_FROM_EDGES or _interpreted_edges[function] >= COMPILE_AFTER_EDGES:
            _machine_code[function] = _compile(function)
    return cast(Function, _machine_code.get(function) or np.errstate(all="ignore")(function))


def _compile(function: Callable[..., Any]) -> Callable[..., Any]:
    import numba
    from numba.extending import register_jitable

    while _unregistered:
        register_jitable(forceinline=True, **_OPTIONS)(_unregistered.pop())
    # numba's cache watches the entry point's own file only, and kernels call across files.
    entry = types.FunctionType(function.__code__, function.__globals__, function.__name__)
    entry.__qualname__ = f"{function.__name__}_{_source_digest()}"
    try:
        return cast(Callable[..., Any], numba.njit(cache=True, nogil=True, **_OPTIONS)(entry))
    except RuntimeError:  # No folder is writable: compile once a process.
        return cast(Callable[..., Any], numba.njit(nogil=True, **_OPTIONS)(entry))


@functools.cache
def _source_digest() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return hashlib.sha256(b"".join(s for s in sources if b"@kernel" in s)).hexdigest()[:12]
