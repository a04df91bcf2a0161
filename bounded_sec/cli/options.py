"""The options that commands share, in groups that know how to build what they describe."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import os
import shlex
import sys
from collections.abc import Set
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from bounded_sec.cli import console
from bounded_sec.errors import ModelError

if TYPE_CHECKING:
    from bounded_sec.files.networks import Loaded
    from bounded_sec.model.network import Network
    from bounded_sec.solvers.methods import Method


def _option(metavar: str, meaning: str, flag: str) -> Any:
    return Option(flag, metavar=metavar, help=meaning, show_default=False)


File = Annotated[
    Path,
    Argument(
        metavar="FILE",
        help="A .toml, .xlsx, .csv or .txt file, a folder of CSV files, or a .py file to run.",
    ),
]
Budget = Annotated[
    str | None,
    _option("AMOUNT", "The total, such as 2M. Sources share it in their proportions.", "--budget"),
]
Gamma = Annotated[
    str | None,
    _option("NUMBER", "Probability weighting of every target; 1 for none.", "--gamma"),
]
Columns = Annotated[
    list[str] | None,
    _option("NAME=HEADING", 'Your heading for a column: loss="Impact". Repeatable.', "--column"),
]
Scale = Annotated[
    list[str] | None,
    _option("NAME=FACTOR", "A column's scale: loss=1000 for thousands. Repeatable.", "--scale"),
]
HalvingCost = Annotated[
    str | None,
    _option(
        "AMOUNT", "For rows with no costs: 50k, or 25% of their expected loss.", "--halving-cost"
    ),
]
MaxChange = Annotated[
    str | None,
    _option("SHARE", "Keep each target within this share of its current.", "--max-change"),
]
Periods = Annotated[
    str | None, _option("N", "Plan over N periods, or over labels: 2027,2028.", "--periods")
]
Decay = Annotated[str | None, _option("SHARE", "The protection lost each period.", "--decay")]
Discount = Annotated[str | None, _option("RATE", "The discount rate a period.", "--discount")]
CarryOver = Annotated[
    bool | None,
    _option("", "Whether unspent money stays available.", "--carry-over/--no-carry-over"),
]
Sheet = Annotated[str | None, _option("NAME", "The workbook's sheet of targets.", "--sheet")]
Decimal = Annotated[
    str | None,
    _option("point|comma", "The decimal mark, where the file does not show it.", "--decimal"),
]
Encoding = Annotated[
    str | None, _option("NAME", "The code page of text files, such as cp1250.", "--encoding")
]
MethodName = Annotated[
    str | None,
    _option(
        "NAME", "interior, central, admm, admm-paper, water-filling or mixed-integer.", "--method"
    ),
]
Solver = Annotated[str | None, _option("NAME", "CLARABEL, ECOS or SCS.", "--solver")]
Nodes = Annotated[str | None, _option("KIND", "ADMM's nodes: auto, cvxpy or compiled.", "--nodes")]
MaxRounds = Annotated[int | None, _option("N", "The most rounds ADMM may take.", "--max-rounds")]
Eta = Annotated[float | None, _option("NUMBER", "The fixed penalty of admm-paper.", "--eta")]
Workers = Annotated[
    int | None, _option("N", "Run ADMM's nodes in N processes on this machine.", "--workers")
]
Scheduler = Annotated[
    str | None, _option("ADDRESS", "Use the workers of this Dask scheduler.", "--scheduler")
]
WorkerTimeout = Annotated[
    float | None,
    _option("SECONDS", "Give up on a worker that takes longer over a step.", "--worker-timeout"),
]
Checkpoint = Annotated[
    Path | None,
    _option("FILE", "Save ADMM's state here, and resume from it if it exists.", "--checkpoint"),
]
Tol = Annotated[float | None, _option("GAP", "The relative gap to certify.", "--tol")]
TimeLimit = Annotated[
    float | None, _option("SECONDS", "Stop then, with the best plan so far.", "--time-limit")
]
PlanOut = Annotated[
    Path | None, _option("FILE", "Write the plan to a .csv, .xlsx or .json file.", "--out")
]
Json = Annotated[bool, Option("--json", help="Print JSON in place of tables.")]


@dataclass(frozen=True)
class NetworkOptions:
    """Where the network is, and how to read it."""

    file: File
    budget: Budget = None
    gamma: Gamma = None
    column: Columns = None
    sheet: Sheet = None
    decimal: Decimal = None
    encoding: Encoding = None
    scale: Scale = None
    halving_cost: HalvingCost = None
    max_change: MaxChange = None
    periods: Periods = None
    decay: Decay = None
    discount: Discount = None
    carry_over: CarryOver = None

    def load(self, *outputs: Path | None, currency: str = "") -> Network:
        """Read the network, and refuse now any of the ``outputs`` that could not be written."""
        return self.read(*outputs, currency=currency).network

    def read(self, *outputs: Path | None, currency: str = "") -> Loaded:
        """As ``load``, with the register's file name and the values that were assumed."""
        from bounded_sec.files.networks import Changes, read_network
        from bounded_sec.files.paths import check_output

        changes = Changes(**{f.name: getattr(self, f.name) for f in dataclasses.fields(Changes)})
        settings = {n: getattr(self, n) for n in ("sheet", "decimal", "encoding", "halving_cost")}
        settings |= {"columns": pairs("column", self.column), "scale": pairs("scale", self.scale)}
        # What a .py file prints is no part of the result.
        with console.progress("Reading"), contextlib.redirect_stdout(sys.stderr):
            try:
                loaded = read_network(self.file, changes, currency, **settings)
            except ModelError as error:
                if self.file.suffix.lower() in (".toml", ".py") or not any(
                    fault.table or fault.column for fault in error.faults
                ):
                    raise
                raise ModelError(f"{error}\n{self._offer_to_recognise(error)}") from error
        for output in filter(None, outputs):
            check_output(output, loaded.inputs)
        return loaded

    def _offer_to_recognise(self, error: ModelError) -> str:
        names = itertools.chain(["plan.toml"], (f"plan-{n}.toml" for n in itertools.count(2)))
        words = ["bounded-sec", "new", next(n for n in names if not os.path.lexists(n))]
        words += ["--from", str(self.file)]
        for name in ("budget", "sheet", "decimal", "encoding", "halving_cost"):
            if (value := getattr(self, name)) is not None:
                words += [f"--{name.replace('_', '-')}", value]
        # A fault of no table is one of these options.
        for name in ("column", "scale") if all(fault.table for fault in error.faults) else ():
            words += [word for pair in getattr(self, name) or () for word in (f"--{name}", pair)]
        return (
            f"To have a register's own headings and ratings recognised, run\n  {shlex.join(words)}"
        )


def pairs(option: str, given: list[str] | None) -> dict[str, str]:
    """The ``--column`` or ``--scale`` options as a mapping from our name for a column."""
    example, plural = ('"Your heading"', "headings") if option == "column" else ("1000", "scales")
    mapped: dict[str, str] = {}
    for pair in given or ():
        name, equals, value = pair.partition("=")
        if not equals:
            raise ModelError(f"--{option} is {pair!r}; write it as --{option} loss={example}")
        if mapped.setdefault(name, value) != value:
            raise ModelError(f"--{option} gives {name!r} two {plural}; keep one")
    return mapped


@dataclass(frozen=True)
class MethodOptions:
    """How to solve, and when to stop."""

    method: MethodName = None
    solver: Solver = None
    nodes: Nodes = None
    max_rounds: MaxRounds = None
    eta: Eta = None
    workers: Workers = None
    scheduler: Scheduler = None
    worker_timeout: WorkerTimeout = None
    checkpoint: Checkpoint = None
    tol: Tol = None
    time_limit: TimeLimit = None

    def build(self) -> Method | None:
        """The method that the options name or imply; None leaves the choice to ``solve``."""
        from bounded_sec.solvers.methods import as_method

        settings = self._settings()
        name = self.method if self.method is not None else _implied(settings.keys())
        if name is None:
            return None
        method = as_method(name)
        accepted = {field.name for field in dataclasses.fields(method)}
        for setting in settings:
            if setting not in accepted or (setting == "eta" and method.name != "admm-paper"):
                raise ModelError(
                    f"--{setting.replace('_', '-')} does not apply to {method.name}; "
                    f"drop it, or use --method {_implied({setting})}"
                )
        return dataclasses.replace(method, **settings)

    def _settings(self) -> dict[str, Any]:
        names = ["solver", "nodes", "max_rounds", "eta"]
        names += ["workers", "scheduler", "worker_timeout", "checkpoint"]
        return {name: value for name in names if (value := getattr(self, name)) is not None}


def _implied(settings: Set[str]) -> str | None:
    if "eta" in settings:
        return "admm-paper"
    if settings - {"solver"}:
        return "admm"
    return "central" if settings else None
