"""``bounded-sec new``."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument

from bounded_sec.cli import console
from bounded_sec.cli.command import ExitStatus

Destination = Annotated[
    Path, Argument(metavar="PATH", help="A .toml, .xlsx, .csv, .txt or .py file, or a folder.")
]


def new(path: Destination) -> ExitStatus:
    """Write a commented starter network to edit."""
    from bounded_sec.files.starter import write_starter

    options = write_starter(path)
    command = shlex.join(["bounded-sec", "solve", str(path), *options])
    console.show(f"Wrote {path}. Its numbers are invented: put in your own, then run\n  {command}")
    return ExitStatus.OK
