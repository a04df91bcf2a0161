"""``bounded-sec new``."""

from __future__ import annotations

import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bounded_sec.cli import console, options
from bounded_sec.cli.command import ExitStatus
from bounded_sec.errors import ModelError

if TYPE_CHECKING:
    from bounded_sec.files.recognition.describe import Account

Destination = Annotated[
    Path, Argument(metavar="PATH", help="A .toml, .xlsx, .csv, .txt or .py file, or a folder.")
]
Register = Annotated[
    Path | None,
    Option("--from", metavar="FILE", help="A risk register to describe: a file, or a folder."),
]
_WIDEST_CELL = 40


@dataclass(frozen=True)
class RegisterOptions:
    """What the user knows of the register."""

    budget: options.Budget = None
    column: options.Columns = None
    sheet: options.Sheet = None
    decimal: options.Decimal = None
    encoding: options.Encoding = None
    scale: options.Scale = None
    halving_cost: options.HalvingCost = None


def new(path: Destination, known: RegisterOptions, register: Register = None) -> ExitStatus:
    """Write a commented starter network, or with --from a TOML file that reads your register."""
    settings = {name: value for name, value in vars(known).items() if value not in (None, [])}
    if register is None:
        if settings:
            flag = next(iter(settings)).replace("_", "-")
            raise ModelError(f"--{flag} describes a register; name one with --from, or drop it")
        return _write_starter(path)

    from bounded_sec.files.recognition.describe import describe_register

    settings["columns"] = options.pairs("column", settings.pop("column", None))
    settings["scale"] = options.pairs("scale", known.scale)
    with console.progress("Reading"):
        account = describe_register(path, register, **settings)
    _show(account)
    console.show(
        f"Wrote {path}. Check it, then run\n  {shlex.join(['bounded-sec', 'report', str(path)])}"
    )
    return ExitStatus.OK


def _write_starter(path: Path) -> ExitStatus:
    from bounded_sec.files.starter import write_starter

    command = shlex.join(["bounded-sec", "solve", str(path), *write_starter(path)])
    console.show(f"Wrote {path}. Its numbers are invented: put in your own, then run\n  {command}")
    return ExitStatus.OK


def _show(account: Account) -> None:
    from rich.table import Table
    from rich.text import Text

    from bounded_sec.wording import printable

    def short(text: str) -> str:
        return text if len(text) <= _WIDEST_CELL else text[: _WIDEST_CELL - 3] + "..."

    for title, rows in account.tables.items():
        console.show(printable(title))
        table = Table("Taken for", "Your column", "First row", "Read as", box=None)
        for name, column, typed, read in rows:
            table.add_row(*(Text(printable(t)) for t in (name, column, short(typed), short(read))))
        console.show(table)
        console.write("\n")
    for remark in account.remarks:
        console.show(f"- {printable(remark)}")
