"""What the figures were measured on. It names no host, user or path."""

from __future__ import annotations

import contextlib
import datetime
import os
import platform
import re
from importlib import metadata
from pathlib import Path

import bounded_sec as bs

_PACKAGES = "numpy scipy pandas numba cvxpy clarabel ecos scs highspy casadi pyscipopt"
_THREAD_SETTINGS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


def describe() -> str:
    hardware = f"{_processor()}, {os.cpu_count()} cores{_memory()}, {platform.system()}"
    threads = "".join(f", {s}={os.environ[s]}" for s in _THREAD_SETTINGS if s in os.environ)
    versions = [f"Python {platform.python_version()}", f"bounded_sec {bs.__version__}"]
    for package in _PACKAGES.split():
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    return f"{datetime.date.today()}: {hardware}{threads}; {', '.join(versions)}"


def _processor() -> str:
    with contextlib.suppress(OSError):
        if found := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.processor() or platform.machine()


def _memory() -> str:
    try:
        return f", {os.sysconf('SC_PAGE_SIZE') * os.sysconf('SC_PHYS_PAGES') / 2**30:.0f} GiB"
    except (AttributeError, ValueError, OSError):  # Windows does not tell.
        return ""
