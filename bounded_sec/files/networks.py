"""``load``: from a file's tables to a network, with what was assumed and what looks amiss."""

from __future__ import annotations

import logging
import os
import re
import runpy
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bounded_sec.errors import Fault, ModelError
from bounded_sec.files.numbers import COMMA, POINT, typed_setting, warn_of_currencies
from bounded_sec.files.paths import (
    PathLike,
    as_path,
    read_bytes,
    suffix_of,
)
from bounded_sec.files.tables import Scan, Tables, scan_tables
from bounded_sec.model.estimates import estimates_of, has_curve
from bounded_sec.model.network import Network, stated_tables, table_of
from bounded_sec.values import split_labels
from bounded_sec.wording import about, figure, printable

_log = logging.getLogger(__name__)

SOLE_SOURCE = "budget"
# Totals this many times apart look like a slip of units.
_SLIP = 1000


@dataclass(frozen=True)
class Assumption:
    """A value that stands in for something the register lacks, and is no finding.

    ``key`` is its entry in the TOML file's ``assumed``; ``ratings`` gives one assumption for each
    rated column. ``description`` is a clause to follow "It is assumed that", and may hold the
    user's text. ``scaled(factor)`` is the network as loaded, but with this value multiplied by
    ``factor``; a chance or a reduction stops at 100%. It logs nothing.
    """

    key: str
    description: str
    scaled: Callable[[float], Network]


@dataclass(frozen=True)
class Loaded:
    """A network, and what a report must say of where it came from.

    ``register`` names the file or folder that holds the targets, without its path: for a TOML file
    that points to a register, the register. No result may be written over one of the ``inputs``.
    """

    network: Network
    register: str
    assumptions: tuple[Assumption, ...]
    inputs: tuple[Path, ...]


@dataclass(frozen=True)
class Changes:
    """What the caller replaces in a network. A number may be text, such as "2M" or "30%"."""

    budget: Any = None
    gamma: Any = None
    max_change: Any = None
    periods: str | None = None
    decay: Any = None
    discount: Any = None
    carry_over: bool | None = None

    def apply(self, network: Network, mark: str | None) -> Network:
        if self.budget is not None or self.gamma is not None:
            budget = typed_setting("budget", self.budget, mark)
            network = network.replace(budget=budget, gamma=typed_setting("gamma", self.gamma, mark))
        if self.max_change is not None:
            network = network.limit_change(typed_setting("--max-change", self.max_change, mark))
        return self._over_periods(network, mark)

    def _over_periods(self, network: Network, mark: str | None) -> Network:
        given = {
            "periods": self.periods_cell,
            "decay": typed_setting("decay", self.decay, mark),
            "discount": typed_setting("discount", self.discount, mark),
            "carry_over": self.carry_over,
        }
        if not (given := {name: value for name, value in given.items() if value is not None}):
            return network
        tables = stated_tables(network)
        horizon = (tables["horizon"].to_dict("records")[0] if "horizon" in tables else {}) | given
        if "periods" not in horizon:
            flag = next(iter(given)).replace("_", "-")
            raise ModelError(f"--{flag} needs periods to plan over; give --periods too")
        if isinstance(periods := horizon.pop("periods"), str):
            periods = int(periods) if periods.isdecimal() else split_labels(periods)
        return network.over(periods, **horizon, schedule=tables.get("schedule"))

    @property
    def periods_cell(self) -> str | None:
        if self.periods is not None and not re.fullmatch(
            r"\d+|.*[^\d\s.+-].*", self.periods.strip()
        ):
            raise ModelError(f"--periods is {self.periods!r}; give a count, or labels: 2027,2028")
        return self.periods and self.periods.strip().replace(
            ",", "," if ";" in self.periods else ";"
        )


def load(
    path: PathLike,
    *,
    budget: float | str | None = None,
    gamma: float | str | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    scale: Mapping[str, float | str] | None = None,
    halving_cost: float | str | None = None,
) -> Network:
    """Read a network from a .toml, .xlsx, .csv or .txt file or a folder. A .py file is run.

    ``budget`` is a total, such as ``"2M"``: it makes the one source of a file that has none, and
    is otherwise shared in the sources' proportions. ``gamma`` replaces the file's, for every
    target. ``columns`` maps our column names to your headings. ``sheet``, ``decimal`` ("point"
    or "comma") and ``encoding`` settle what a file leaves open. ``scale`` multiplies columns:
    ``{"loss": 1000}`` for losses in thousands. ``halving_cost`` serves the rows with no costs, as
    an amount or as a share of each one's expected loss, such as ``"25%"``.
    """
    settings: dict[str, Any] = {"columns": columns, "sheet": sheet, "decimal": decimal}
    settings |= {"encoding": encoding, "scale": scale, "halving_cost": halving_cost}
    return read_network(path, Changes(budget, gamma), **settings).network


def read_network(path: PathLike, changes: Changes, currency: str = "", **settings: Any) -> Loaded:
    """``load``, with what is known of the network's origin.

    ``currency`` is the one in which results will be shown.
    """
    path, stated = (
        as_path(path),
        [currency, changes.budget if isinstance(changes.budget, str) else ""],
    )
    if suffix_of(path) == ".py":
        if given := [name for name, value in settings.items() if value]:
            raise ModelError(f"{path}: {given[0]} does not apply to a Python file; drop it")
        warn_of_currencies(stated)
        return Loaded(changes.apply(run_script(path), None), path.absolute().name, (), (path,))
    scan = scan_tables(path, has_horizon=changes.periods is not None, **settings)
    replaced = {"budget": changes.budget, "halving_cost": settings.get("halving_cost")}
    assumed = [key for key in scan.document.assumed if replaced.get(key) is None]
    if changes.budget is None:
        changes = replace(changes, budget=scan.document.budget)
    tables = scan.read()
    network = network_of(tables, changes)
    warn_of_currencies([*stated, *tables.cells.currencies])
    _warn_of_budget_mark(changes.budget, tables)
    warn_of_units(path, network)
    for warning in scan.document.warnings:
        _log.warning("%s: %s", path, printable(warning))
    assumptions = tuple(_assumptions(scan, assumed, changes))
    for assumption in assumptions:
        _log.warning(
            "assumed: %s. That is a starting value, not a finding: put your own in %s, and take "
            "%r out of assumed",
            *(assumption.description, path, assumption.key),
        )
    return Loaded(network, scan.register.absolute().name, assumptions, scan.inputs)


def network_of(tables: Tables, changes: Changes) -> Network:
    frames, path = dict(tables.frames), tables.scan.path
    if "schedule" in frames and changes.periods is not None:
        horizon = frames.get("horizon", pd.DataFrame(index=[0]))
        frames["horizon"] = horizon.assign(periods=changes.periods_cell)
    has_sources = "sources" in frames
    with tables.locating_faults():
        if len(frames.get("targets", ())) == 0:
            problem = "there are no targets; add a table of targets, with a row an asset"
            raise ModelError(Fault(problem, table="targets"))
        if not has_sources and "edges" in frames:
            raise ModelError("there are edges but no sources; add a table of sources")
        if frames.setdefault(
            "sources", pd.DataFrame({"name": [SOLE_SOURCE], "budget": [0.0]})
        ).empty:
            raise ModelError("the table of sources has no rows; add one, or remove the table")
        network = Network.from_tables(**frames, gamma=tables.scan.document.gamma)
        if (
            not has_curve(table_of(network, "targets")).any()
            and not table_of(network, "controls").size
        ):
            problem = (
                "nothing can be bought: no row has a halving_cost, a curve or a priced measure; "
                "add them, or give --halving-cost"
            )
            raise ModelError(Fault(problem, table="targets"))
    if not has_sources and changes.budget is None:
        raise ModelError(
            f"{path}: there are targets but no sources; give the total to spend, "
            'as --budget 2M or budget="2M", or add a table named sources'
        )
    if "edges" in frames and frames["edges"].empty:
        _log.warning("%s: the table of edges has no rows; remove it to connect all", path)
    return changes.apply(network, tables.scan.mark)


def _warn_of_budget_mark(budget: Any, tables: Tables) -> None:
    if tables.scan.mark is None and tables.cells.marks == {COMMA} and isinstance(budget, str):
        taken, other = (typed_setting("budget", budget, mark) for mark in (POINT, COMMA))
        if taken != other:
            _log.warning(
                "the budget %r is read as %s, though the file has decimal commas; for %s, give "
                "--decimal comma",
                *(budget, figure(taken), figure(other)),
            )


def expected_loss(network: Network) -> float:
    """The loss a period with nothing spent, if every attacker struck the largest."""
    estimates = estimates_of(table_of(network, "targets"))
    each = estimates.loss * estimates.probability
    return float(each @ estimates.attempts + table_of(network, "attackers").size * each.max())


@np.errstate(all="ignore")
def warn_of_units(path: Path, network: Network) -> None:
    """Warn of totals so far apart that one of them is likely in thousands or in scores."""
    targets, costs = table_of(network, "targets"), table_of(network, "controls").numbers("cost")
    budget = float(table_of(network, "sources").numbers("budget").sum())
    halving = targets.numbers("halving_cost")[targets.given("halving_cost")]
    prices = np.concatenate([costs[costs > 0], halving])
    sizes = {"the budget": budget, "the whole expected loss": expected_loss(network)}
    pairs = [(*sizes.items(),), (*reversed(sizes.items()),)]
    if len(prices):
        pairs += [(size, ("all costs together", float(prices.sum()))) for size in sizes.items()]
        pairs += [(("the least cost", float(prices.min())), ("the budget", budget))]
    for (large, much), (small, little) in pairs:
        if 0 < _SLIP * little <= much < np.inf:
            _log.warning(
                "%s: %s, %s, is %s times %s, %s. Check that all amounts are in the same units, "
                "and that none is a score; --scale multiplies a column",
                *(path, large, about(much), about(much / little), small, about(little)),
            )
            return
    in_parts = has_curve(targets).any() or table_of(network, "controls").flags("divisible").any()
    if not in_parts and 0 < budget < costs.min():
        _log.warning("%s: every control costs more than the whole budget, %s", path, about(budget))


def _assumptions(scan: Scan, keys: Iterable[str], changes: Changes) -> Iterator[Assumption]:
    given = scan.conversions

    def scaled(key: str, factor: float) -> Network:
        with unlogged():
            if key == "budget":
                return network_of(scan.read(), replace(changes, budget=changes.budget * factor))
            return network_of(scan.read(given.multiplied(key, factor)), changes)

    for key in keys:
        found = (
            [(key, f"the budget is {figure(changes.budget)}")]
            if key == "budget" and changes.budget is not None
            else given.describe(key)
        )
        if not found:
            _log.warning("%s: assumed lists %r, which the file does not set", scan.path, key)
        for part, description in found:
            yield Assumption(key, description, partial(scaled, part))


@contextmanager
def unlogged() -> Iterator[None]:
    """For reading again what has been read, and commented on, once."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(before)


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
