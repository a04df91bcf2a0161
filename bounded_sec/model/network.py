"""The network a user builds."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np
import pandas as pd

from bounded_sec.errors import Fault, ModelError, did_you_mean, raise_faults
from bounded_sec.form.arrays import Floats
from bounded_sec.form.custom import Constraints, function_faults
from bounded_sec.form.standard import Form
from bounded_sec.model.checks import check_rows
from bounded_sec.model.frames import read_frames, write_frame
from bounded_sec.model.limits import check_edge_count
from bounded_sec.model.lowering import Functions, losses, lower, names_of, utility_sizes
from bounded_sec.model.rows import checked_row
from bounded_sec.model.schema import TABLES
from bounded_sec.model.table import Table
from bounded_sec.model.terms import Curve, CustomCurve, CustomUtility, Utility
from bounded_sec.values import FRACTION, NAME_RULE, NONNEGATIVE, as_name, checked_number
from bounded_sec.wording import show


class Network:
    """Sources with budgets, targets with losses, and the edges along which money may go.

    ``gamma`` in (0, 1] is the probability weighting of every target that has none of its own;
    1 sees the odds as they are. A call with bad input raises ``ModelError`` and changes nothing.
    """

    _is_whole = True

    def __init__(self, gamma: float = 1.0) -> None:
        self._gamma = checked_number("gamma", gamma, FRACTION)
        self._tables = {kind: Table(kind) for kind in TABLES}
        self._functions = Functions()
        # Built on first need: a network that comes from tables may never use them.
        self._rows: dict[str, dict[str, int]] = {}
        self._pairs: set[tuple[int, int]] | None = None
        self._form: Form | None = None

    @property
    def gamma(self) -> float:
        """The network's own gamma. ``replace`` gives a copy with another."""
        return self._gamma

    def __repr__(self) -> str:
        sizes = ", ".join(f"{kind}={table.size}" for kind, table in self._tables.items())
        return f"Network({sizes}, gamma={self.gamma:g})"

    def __copy__(self) -> Network:
        return self.replace()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_model": None}

    def add_source(
        self,
        name: str,
        budget: float,
        *,
        min_spend: float = 0.0,
        tau: float = 1.0,
        constraints: Constraints | None = None,
    ) -> None:
        """Add a funder that spends between ``min_spend`` and ``budget``.

        ``tau`` weighs its utilities against the losses. ``constraints`` gets a mapping from each
        neighbour's name to the CVXPY expression of that edge's amount, and returns constraints.
        """
        cells = {"budget": budget, "min_spend": min_spend, "tau": tau}
        row = self._add_node("sources", name, cells, constraints, [])
        if constraints is not None:
            self._functions.source_constraints[row] = constraints

    def add_target(
        self,
        name: str,
        loss: float | None = None,
        curve: Curve | None = None,
        *,
        gamma: float | None = None,
        floor: float = 0.0,
        cap: float = math.inf,
        constraints: Constraints | None = None,
        current: float | None = None,
        loss_low: float | None = None,
        loss_high: float | None = None,
    ) -> None:
        """Add an asset that costs ``loss`` if attacked, and receives from ``floor`` to ``cap``.

        ``current`` is today's spending on it. ``loss_low`` and ``loss_high`` are a 90% interval,
        whose mean stands in for a missing ``loss``. ``constraints`` is as for a source.
        """
        place, faults = f"target {name!r}", []
        if not isinstance(curve, Curve):
            faults = [Fault(f"curve is {curve!r}; give one such as Exponential(r=1)", place)]
        elif isinstance(curve, CustomCurve):
            faults = list(function_faults(curve.exponent, place, "curve"))
        cells = {"loss": loss, "gamma": gamma, "floor": floor, "cap": cap, "current": current}
        cells |= {"loss_low": loss_low, "loss_high": loss_high}
        cells |= curve.cells() if isinstance(curve, Curve) else {"r": 0.0}
        row = self._add_node("targets", name, cells, constraints, faults)
        if isinstance(curve, CustomCurve):
            self._functions.curves[row] = curve.exponent
        if constraints is not None:
            self._functions.target_constraints[row] = constraints

    def connect(
        self,
        source: str,
        target: str,
        *,
        utility: float | Utility = 0.0,
        effectiveness: float = 1.0,
        floor: float = 0.0,
        cap: float = math.inf,
    ) -> None:
        """Let ``source`` send from ``floor`` to ``cap`` to ``target``.

        One unit counts as ``effectiveness`` units on the target's curve. A number as ``utility``
        is the source's gain from each unit; a negative one is a cost.
        """
        place = f"edge {source!r} -> {target!r}"
        faults: list[Fault] = []
        pair = self._find("sources", source, faults), self._find("targets", target, faults)
        if self._pairs is None:
            ends = (self._tables["edges"].positions(end).tolist() for end in ("source", "target"))
            self._pairs = set(zip(*ends, strict=True))
        if pair in self._pairs:
            faults.append(Fault("the edge is repeated; connect each pair once"))
        faults = [Fault(fault.problem, place) for fault in faults]
        row = _edge_row(place, utility, effectiveness, floor, cap, faults)
        self._add_edges(row, np.array(pair[:1]), np.array(pair[1:]), utility)
        self._pairs.add(pair)

    def connect_all(
        self,
        *,
        utility: float | Utility = 0.0,
        effectiveness: float = 1.0,
        floor: float = 0.0,
        cap: float = math.inf,
    ) -> None:
        """Connect every pair of nodes added so far that is not yet connected."""
        n_targets, n_sources = self._tables["targets"].size, self._tables["sources"].size
        cause = f"connecting all {n_sources:,} sources to all {n_targets:,} targets"
        check_edge_count(n_targets * n_sources, cause)
        row = _edge_row("connect_all", utility, effectiveness, floor, cap, [])
        edges = self._tables["edges"]
        unconnected = np.ones((n_targets, n_sources), bool)
        unconnected[edges.positions("target"), edges.positions("source")] = False
        target, source = np.nonzero(unconnected)
        self._add_edges(row, source.copy(), target.copy(), utility)
        self._pairs = None

    @classmethod
    def from_tables(
        cls,
        targets: pd.DataFrame,
        sources: pd.DataFrame,
        edges: pd.DataFrame | None = None,
        gamma: float = 1.0,
    ) -> Network:
        """Build a network from DataFrames; without ``edges`` it is complete.

        An empty cell means the default. Other columns are ignored, unless they look misspelt.
        """
        network = cls(gamma)
        frames = {"targets": targets, "sources": sources}
        if isinstance(edges, pd.DataFrame):
            check_edge_count(len(edges), "the edges table")
        network._tables |= read_frames(frames if edges is None else {**frames, "edges": edges})
        if edges is None:
            network.connect_all()
        return network

    def to_tables(self) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
        """Return the targets, sources and edges, with every column and with defaults filled in."""
        places = self._places_of_functions()
        raise_faults(
            Fault("a table cannot hold custom terms; keep the network in a .py file", place)
            for place in places
        )
        return frames_of(self)

    def replace(
        self, *, gamma: Any = None, budget: Any = None, tau: Any = None, loss: Any = None
    ) -> Network:
        """Return a copy, custom terms included, with other numbers.

        Each argument is one number for all nodes, or a mapping or Series by name for some.
        One number as ``budget`` is a total, shared among the sources in today's proportions.
        """
        changed = Network(self.gamma)
        changed._tables = {kind: table.replace() for kind, table in self._tables.items()}
        changed._functions = Functions(*map(copy.copy, vars(self._functions).values()))
        if gamma is not None and not hasattr(gamma, "items"):
            changed._gamma = checked_number("gamma", gamma, FRACTION)
            changed._tables["targets"].cells.pop("gamma", None)
            gamma = None
        for kind, column, values in (
            ("targets", "gamma", gamma),
            ("targets", "loss", loss),
            ("sources", "budget", budget),
            ("sources", "tau", tau),
        ):
            if values is not None:
                changed._set_column(kind, column, self._new_column(kind, column, values))
        return changed

    def _new_column(self, kind: str, column: str, values: Any) -> Floats:
        table = self._tables[kind]
        numbers = table.numbers(column)
        if not hasattr(values, "items"):
            number = checked_number(column, values, NONNEGATIVE)
            if column != "budget" or table.size == 1:
                return np.full(table.size, number)
            if numbers.sum() == 0:
                raise ModelError("all budgets are 0, so a total has no shares; give each by name")
            return np.asarray(numbers * (number / numbers.sum()))
        faults: list[Fault] = []
        allowed = TABLES[kind][column].range or NONNEGATIVE
        for name, value in values.items():
            if (row := self._find(kind, name, faults)) >= 0:
                numbers[row] = checked_number(f"{kind[:-1]} {name!r}: {column}", value, allowed)
        raise_faults(faults)
        return numbers

    def _set_column(self, kind: str, column: str, values: Floats) -> None:
        table = self._tables[kind] = self._tables[kind].replace(**{column: values})
        raise_faults(check_rows(table, lambda row: f"{kind[:-1]} {table.cells['name'][row]!r}", []))

    def _rows_of(self, kind: str) -> dict[str, int]:
        if kind not in self._rows:
            names = self._tables[kind].cells.get("name", ())
            self._rows[kind] = {name: row for row, name in enumerate(names)}
        return self._rows[kind]

    def _find(self, kind: str, name: object, faults: list[Fault]) -> int:
        rows = self._rows_of(kind)
        row = rows.get(as_name(name) or "", -1)
        if row < 0:
            hint = did_you_mean(name, rows)
            faults.append(Fault(f"there is no {kind[:-1]} {name!r}{hint}; add it first"))
        return row

    def _add_node(
        self, kind: str, name: object, cells: dict[str, Any], rule: object, faults: list[Fault]
    ) -> int:
        place, text, rows = f"{kind[:-1]} {name!r}", as_name(name), self._rows_of(kind)
        if text is None:
            faults.append(Fault(f"name is {show(name)}; {NAME_RULE}", place))
        if text in rows:
            faults.append(Fault(f"the name is repeated; give each {kind[:-1]} its own", place))
        if rule is not None and not callable(rule):
            problem = f"constraints is {rule!r}; give a function of the amounts by neighbour"
            faults.append(Fault(problem, place))
        row = checked_row(kind, place, cells, faults)
        self._tables[kind].extend(row.replace(name=np.array([text], dtype=object)))
        self._form = None
        return rows.setdefault(str(text), len(rows))

    def _add_edges(self, row: Table, source: Any, target: Any, utility: object) -> None:
        edges, count = self._tables["edges"], len(source)
        if isinstance(utility, CustomUtility):
            added = range(edges.size, edges.size + count)
            self._functions.utilities |= dict.fromkeys(added, utility.function)
        cells = {name: np.repeat(value, count) for name, value in row.cells.items()}
        edges.extend(Table("edges", count, {**cells, "source": source, "target": target}))
        self._form = None

    def _places_of_functions(self) -> list[str]:
        functions, edges = self._functions, self._tables["edges"]
        targets, sources = names_of(self._tables["targets"]), names_of(self._tables["sources"])
        source, target = edges.positions("source"), edges.positions("target")
        return [
            *(f"target {targets[i]!r}" for i in functions.curves | functions.target_constraints),
            *(f"source {sources[i]!r}" for i in functions.source_constraints),
            *(
                f"edge {sources[source[i]]!r} -> {targets[target[i]]!r}"
                for i in functions.utilities
            ),
        ]


def _edge_row(
    place: str, utility: Any, effectiveness: Any, floor: Any, cap: Any, faults: list[Fault]
) -> Table:
    if isinstance(utility, CustomUtility):
        faults += function_faults(utility.function, place, "utility")
    cells = utility.cells() if isinstance(utility, Utility) else {"utility": utility}
    cells |= {"effectiveness": effectiveness, "floor": floor, "cap": cap}
    return checked_row("edges", place, cells, faults)


def form_of(network: Network) -> Form:
    """The network as solvers read it, kept until the network changes."""
    if not isinstance(network, Network):
        hint = "; read a file with load()" if isinstance(network, str) else ""
        raise ModelError(f"expected a Network, not a {type(network).__name__}{hint}")
    if not network._is_whole:
        raise ModelError("this is one party's share of a network; give its file to negotiate")
    if network._form is None:
        network._form = lower(network._tables, network.gamma, network._functions)
    return network._form


def with_columns(network: Network, kind: str, **columns: Any) -> Network:
    """A copy with other cells, as ``Table`` stores them, unchecked. ``curve`` ends custom ones."""
    changed = network.replace()
    table = changed._tables[kind]
    cells = {name: np.full(table.size, values, dtype=float) for name, values in columns.items()}
    changed._tables[kind] = table.replace(**cells)
    if "curve" in columns:
        changed._functions.curves.clear()
    return changed


def frames_of(network: Network) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The three tables of any network; custom terms show as the cells of a stand-in."""
    targets, sources, edges = (network._tables[kind] for kind in TABLES)
    target_names, source_names = names_of(targets), names_of(sources)
    gamma = targets.numbers("gamma", network.gamma)
    return (
        write_frame(targets, name=target_names, loss=losses(targets), gamma=gamma),
        write_frame(sources, name=source_names),
        write_frame(
            edges,
            source=source_names.take(edges.positions("source")),
            target=target_names.take(edges.positions("target")),
            utility=utility_sizes(edges),
        ),
    )
