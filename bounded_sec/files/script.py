"""A network written in Python. This is the only format that runs code."""

from __future__ import annotations

import os
import runpy
import sys
import traceback
from dataclasses import replace
from pathlib import Path

from bounded_sec.errors import ModelError
from bounded_sec.files.paths import read_bytes
from bounded_sec.model.network import Network


def run_script(path: Path) -> Network:
    """Run the file as Python would, though not as ``__main__``, and return its ``network``."""
    read_bytes(path, "Python")
    folder, arguments = os.path.dirname(os.path.abspath(path)), sys.argv
    sys.path.insert(0, folder)
    sys.argv = [str(path)]
    try:
        names = runpy.run_path(str(path))
    except ModelError as error:
        place = _place(path, error)
        faults = (replace(f, place=f"{place}, {f.place}".rstrip(", ")) for f in error.faults)
        raise type(error)(*faults) from error
    except (Exception, SystemExit) as error:
        raise ModelError(f"{_place(path, error)}: {type(error).__name__}: {error}") from error
    finally:
        sys.argv = arguments
        if folder in sys.path:
            sys.path.remove(folder)
    network = names.get("network")
    if not isinstance(network, Network):
        found = f"is a {type(network).__name__}" if "network" in names else "is not defined"
        raise ModelError(f"{path}: `network` {found}; the file must set network = bs.Network(...)")
    return network


def _place(path: Path, error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    return f"{path}, line {lines[-1]}" if lines else str(path)
