"""The network a user builds."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import pandas as pd

from bounded_sec.errors import Fault, ModelError, did_you_mean, list_names, raise_faults
from bounded_sec.form.custom import Constraints, function_faults
from bounded_sec.form.standard import Form
from bounded_sec.model import controls, estimates, frames, rules, what_if
from bounded_sec.model.closures import Functions, same_values
from bounded_sec.model.frames import checked_row, read_frames
from bounded_sec.model.horizon import by_period, periods_cell, periods_of
from bounded_sec.model.limits import check_edge_count
from bounded_sec.model.lowering import (
    Lowered,
    attacker_breaches,
    check_references,
    lower,
    utility_sizes,
)
from bounded_sec.model.schema import NUMERIC, SCHEMA, TABLES
from bounded_sec.model.table import Breach, Table, faults_of, unreadable_key
from bounded_sec.model.terms import Curve, CustomCurve, CustomUtility, Utility
from bounded_sec.model.views import filled_frame, place_of, stated_frame
from bounded_sec.values import FRACTION, NAME_RULE, NONNEGATIVE, as_name, checked_number
from bounded_sec.wording import show

_log = logging.getLogger(__name__)

Labels = str | Iterable[str] | None


class _Unstated(float):
    """A default that can be told from the same number given on purpose."""


_NO_WEIGHTING = _Unstated(1.0)


class Network:
    """Sources with budgets, targets with losses, and the edges along which money may go.

    ``gamma`` in (0, 1] is the probability weighting of every target that has none of its own;
    1 sees the odds as they are. A call with bad input raises ``ModelError`` and changes nothing.
    """

    _is_whole = True

    def __init__(self, gamma: float = 1.0) -> None:
        self._gamma = checked_number("gamma", gamma, FRACTION)
        self._tables = {kind: Table(kind) for kind in SCHEMA}
        self._functions = Functions()
        self._edges_implied = False  # The tables had no edges, which means all.
        self._is_reduced = False  # By ``without``, which may ask what is lost with nothing to buy.
        self._said: set[str] = set()  # Notes are logged once among a network's copies.
        self._forget()

    def _forget(self) -> None:
        # Built on first need: a network that comes from tables may never use them.
        self._rows: dict[str, dict[str, int]] = {}
        self._keys: dict[str, set[tuple[int, ...]]] = {}
        self._lowered: Lowered | None = None
        self._pinned_with: list[Any] = []

    @property
    def gamma(self) -> float:
        """The network's own gamma. ``replace`` gives a copy with another."""
        return self._gamma

    def __repr__(self) -> str:
        shown = [
            (k, t) for k, t in self._tables.items() if k in TABLES or (t.size and k != "horizon")
        ]
        sizes = ", ".join(f"{kind}={table.size}" for kind, table in shown)
        periods = f", periods={periods_of(self._tables).count}" * self._tables["horizon"].size
        return f"Network({sizes}{periods}, gamma={self.gamma:g})"

    def __copy__(self) -> Network:
        return self.replace()

    def __deepcopy__(self, memo: dict[int, Any]) -> Network:
        return self._copy()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_lowered": None, "_pinned_with": []}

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
        cells = _stated("sources", budget=budget, min_spend=min_spend, tau=tau)
        row = self._add_node("sources", name, cells, constraints, [])
        if constraints is not None:
            self._functions.source_constraints[row] = self._functions.term(constraints)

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
        probability: float | None = None,
        attempts_per_period: float = 1.0,
        group: Labels = None,
        stock: float | None = None,
        decay: float | None = None,
        **columns: float,
    ) -> None:
        """Add an asset that costs ``loss`` if attacked, and receives from ``floor`` to ``cap``.

        ``current`` is today's spending on it. ``loss_low`` and ``loss_high`` are a 90% interval,
        whose mean stands in for a missing ``loss``. ``constraints`` is as for a source.
        With a ``probability`` in place of a ``curve`` it takes no money, and only controls protect
        it. ``group`` is for rules and attackers, and ``stock`` and ``decay`` for periods. Any other
        numeric column of the targets table, such as ``frequency``, is a keyword too.
        """
        place, faults = f"target {name!r}", []
        _check_keywords("add_target", columns, [n for n in NUMERIC if NUMERIC[n] == "targets"])
        cells = _stated("targets", floor=floor, cap=cap, attempts_per_period=attempts_per_period)
        cells |= {"loss": loss, "gamma": gamma, "current": current, "probability": probability}
        cells |= {"loss_low": loss_low, "loss_high": loss_high, "group": group}
        cells |= {"stock": stock, "decay": decay, **columns}
        odds = [n for n in ("probability", *estimates.FREQUENCIES) if cells.get(n) is not None]
        if isinstance(curve, Curve):
            for twice in [*odds, *(columns.keys() & curve.cells().keys())]:
                faults.append(Fault(f"its curve sets its chance; leave out {twice}", place))
            if isinstance(curve, CustomCurve):
                faults += function_faults(curve.exponent, place, "curve")
                if "expected_loss" in columns:
                    faults.append(Fault("with a custom curve, give loss, not expected_loss", place))
            cells |= dict.fromkeys(odds) | curve.cells()
        elif curve is not None or not (odds or columns.keys() & {"expected_loss", "r"}):
            fix = "give one such as Exponential(r=1), or a probability"
            faults.append(Fault(f"curve is {curve!r}; {fix}", place))
            cells |= {} if odds else {"r": 0.0}
        row = self._add_node("targets", name, cells, constraints, faults)
        if isinstance(curve, CustomCurve):
            self._functions.curves[row] = self._functions.term(curve.exponent)
        if constraints is not None:
            self._functions.target_constraints[row] = self._functions.term(constraints)

    def add_control(
        self,
        name: str,
        cost: float,
        *,
        divisible: bool = False,
        one_of: Labels = None,
        requires: Labels = None,
        required: bool = False,
        current: float | bool | None = None,
        group: Labels = None,
    ) -> None:
        """Add something to buy for ``cost``. It is paid along edges, as a target is.

        Of the controls with one ``one_of`` label at most one is bought. ``requires`` names those
        that must be bought with it. ``current`` is whether it is owned today, or what it receives.
        """
        self._check_takes("controls")
        cells = _stated("controls", divisible=divisible, required=required, current=current)
        cells |= {"cost": cost, "one_of": one_of, "requires": requires, "group": group}
        self._add_node("controls", name, cells, None, [])

    def protect(
        self, control: str, target: str, reduction: float, *, reduces: str = "chance"
    ) -> None:
        """Let ``control`` remove the part ``reduction`` of the target's "chance" or its "loss"."""
        self._check_takes("controls")
        place = f"effect {control!r} -> {target!r}"
        faults: list[Fault] = []
        ends = self._find("controls", control, faults), self._find("targets", target, faults)
        faults = [Fault(fault.problem, place) for fault in faults]
        row = checked_row(
            "effects", place, _stated("effects", reduction=reduction, reduces=reduces), faults
        )
        key = *ends, int(row.chooses("reduces", "loss")[0])
        if key in self._keys_of("effects"):
            raise ModelError(Fault(frames.REPEATED_EFFECT, place))
        if (
            row.numbers("reduction")[0] == 1
            and self._tables["controls"].flags("divisible")[ends[0]]
        ):
            raise ModelError(Fault(f"reduction is 1; {controls.ALL_OF_A_PART}", place))
        self._extend(row.replace(control=np.array(ends[:1]), target=np.array(ends[1:])))
        self._keys["effects"].add(key)

    def add_rule(
        self,
        name: str | None = None,
        *,
        source: str | None = None,
        group: Labels = None,
        floor: float | None = None,
        cap: float | None = None,
        floor_share: float | None = None,
        cap_share: float | None = None,
    ) -> None:
        """Limit the money that goes from ``source``, or from all, to ``group``, or to everyone.

        A share is of what that source, or all, really spend.
        """
        self._check_takes("rules")
        place = f"rule {self._tables['rules'].size + 1 if name is None else name!r}"
        faults = [] if name is None else self._name_faults("rules", name, place)
        if source is not None and as_name(source) is None:
            faults.append(Fault(f"source is {show(source)}; {NAME_RULE}", place))
        cells = {"name": name, "source": source, "group": group, "floor": floor, "cap": cap}
        cells |= {"floor_share": floor_share, "cap_share": cap_share}
        row = checked_row("rules", place, cells, faults)
        self._add_referring(row, place, rules.breaches(row, self._tables))

    def add_attacker(
        self, name: str, attacks: int = 1, chance: float = 1.0, *, group: Labels = None
    ) -> None:
        """Add someone who comes with this ``chance``, sees the plan, and strikes the ``attacks``
        targets of ``group`` where it does most harm. That adds to each target's own attempts.
        """
        self._check_takes("attackers")
        place = f"attacker {name!r}"
        cells = {"name": name, "attacks": attacks, "group": group}
        cells |= _stated("attackers", chance=chance)
        row = checked_row("attackers", place, cells, self._name_faults("attackers", name, place))
        self._add_referring(row, place, attacker_breaches(row, self._tables))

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
        """Let ``source`` send from ``floor`` to ``cap`` to ``target``, or to a control.

        One unit counts as ``effectiveness`` units on the target's curve. A number as ``utility``
        is the source's gain from each unit; a negative one is a cost.
        """
        place = f"edge {source!r} -> {target!r}"
        faults: list[Fault] = []
        pair = self._find("sources", source, faults), self._find_receiver(target, faults)
        if not faults and pair in self._keys_of("edges"):
            faults.append(Fault("the edge is repeated; connect each pair once"))
        faults = [Fault(fault.problem, place) for fault in faults]
        row = _edge_row(place, utility, effectiveness, floor, cap, faults)
        self._add_edges(row, np.array(pair[:1]), np.array(pair[1:]), utility)
        self._keys["edges"].add(pair)

    def connect_all(
        self,
        *,
        utility: float | Utility = 0.0,
        effectiveness: float = 1.0,
        floor: float = 0.0,
        cap: float = math.inf,
    ) -> None:
        """Connect each source added so far to each control, and each target with a curve, to
        which it is not yet connected.
        """
        curved, edges = estimates.has_curve(self._tables["targets"]), self._tables["edges"]
        receivers = np.append(np.flatnonzero(curved), ~np.arange(self._tables["controls"].size))
        n_sources = self._tables["sources"].size
        cause = f"connecting all {n_sources:,} sources to all {len(receivers):,} targets"
        check_edge_count(len(receivers) * n_sources, cause)
        row = _edge_row("connect_all", utility, effectiveness, floor, cap, [])
        unconnected = np.ones((len(receivers), n_sources), bool)
        if edges.size:
            receiver = pd.Index(receivers).get_indexer(edges.positions("target"))
            unconnected[receiver[receiver >= 0], edges.positions("source")[receiver >= 0]] = False
        receiver, source = np.nonzero(unconnected)
        self._add_edges(row, source.copy(), receivers[receiver], utility)
        self._keys.pop("edges", None)

    @classmethod
    def from_tables(
        cls,
        targets: pd.DataFrame,
        sources: pd.DataFrame,
        edges: pd.DataFrame | None = None,
        gamma: float | None = _NO_WEIGHTING,
        *,
        rules: pd.DataFrame | None = None,
        controls: pd.DataFrame | None = None,
        effects: pd.DataFrame | None = None,
        attackers: pd.DataFrame | None = None,
        horizon: pd.DataFrame | None = None,
        schedule: pd.DataFrame | None = None,
    ) -> Network:
        """Build a network from tables; without ``edges`` it is complete.

        A table is a DataFrame of pandas or Polars, an Arrow table or a dict of columns. An empty
        cell means the default. Other columns are ignored, unless they look misspelt.
        """
        network = cls(1.0 if gamma is None else gamma)
        optional = {"edges": edges, "rules": rules, "controls": controls, "effects": effects}
        optional |= {"attackers": attackers, "horizon": horizon, "schedule": schedule}
        if isinstance(edges, pd.DataFrame):
            check_edge_count(len(edges), "the edges table")
        given = {kind: frame for kind, frame in optional.items() if frame is not None}
        network._tables |= read_frames({"targets": targets, "sources": sources, **given})
        if edges is None:
            network._imply_edges()
        network._check_tables()
        own = network._tables["targets"].numbers("gamma")
        if gamma is None or isinstance(gamma, _Unstated):
            network._gamma = _NO_WEIGHTING
        elif not np.isnan(own).any() and (own != network.gamma).any():
            _log.warning(
                "gamma=%g changed nothing, as every target has its own in the column gamma; to "
                "set them all, use replace(gamma=%g)",
                *(network.gamma, network.gamma),
            )
        return network

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Copies of the tables as they were given, by name, with nothing derived or filled in.

        ``from_tables(**net.tables, gamma=net.gamma)`` makes the same network.
        """
        self._check_tabular()
        return stated_tables(self)

    def to_tables(self) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
        """Return the targets, sources and edges, with defaults filled in."""
        self._check_tabular()
        if more := [k for k, table in self._tables.items() if table.size and k not in TABLES]:
            raise ModelError(
                f"the network also has {', '.join(more)}, which three tables cannot hold; "
                "use net.tables"
            )
        return frames_of(self)

    def replace(
        self,
        *,
        gamma: Any = None,
        budget: Any = None,
        tau: Any = None,
        loss: Any = None,
        **columns: Any,
    ) -> Self:
        """Return a copy, custom terms included, with other numbers in any numeric column of
        targets or sources, in a control's ``cost``, or in an attacker's ``attacks`` or ``chance``.

        Each argument is one number for all, or a mapping or Series by name for some.
        One number as ``budget`` is a total, shared among the sources in today's proportions.
        """
        _check_keywords("replace", columns, what_if.REPLACEABLE)
        changed = self._copy()
        tables = changed._tables
        if gamma is not None and not hasattr(gamma, "items"):
            changed._gamma, gamma = checked_number("gamma", gamma, FRACTION), None
            for kind in ("targets", "schedule"):
                tables[kind].cells.pop("gamma", None)
        columns |= {"gamma": gamma, "budget": budget, "tau": tau, "loss": loss}
        columns = {name: values for name, values in columns.items() if values is not None}
        changed._tables = what_if.replaced(tables, columns, self._functions.curves)
        if "halving_cost" in columns and self._edges_implied:
            changed._imply_edges()
        elif "halving_cost" in columns:
            what_if.warn_of_unconnected_curves(self._tables, changed._tables)
        if columns and tables["horizon"].size:
            changed._check_periods()
        return changed

    def without(self, *names: str) -> Self:
        """Return a copy with these targets, sources, controls, rules or attackers gone, and with
        them their edges and effects, and a source's own rules.
        """
        listed = [
            n for name in names for n in (name if pd.api.types.is_list_like(name) else [name])
        ]
        changed = self._copy()
        changed._tables, changed._functions = what_if.without(self._tables, self._functions, listed)
        changed._is_reduced = True
        return changed

    def limit_change(self, share: float) -> Self:
        """Return a copy with each target held within this share of its ``current``, as well as
        by its own floor and cap.
        """
        changed = self._copy()
        share = checked_number("the share of change", share, NONNEGATIVE)
        changed._tables = what_if.within(changed._tables, share)
        return changed

    def relaxed(self) -> Self:
        """Return a copy in which every control is divisible."""
        changed = self._copy()
        changed._tables = what_if.relaxed(changed._tables)
        return changed

    def over(
        self,
        periods: int | Iterable[Any],
        decay: float = 0.0,
        discount: float = 0.0,
        carry_over: bool = False,
        schedule: pd.DataFrame | None = None,
    ) -> Self:
        """Return a copy that plans for so many periods, or for those with these labels.

        Each period a target's stock of protection loses the part ``decay``, and the objective is
        divided by 1 + ``discount``. With ``carry_over``, what a source has not spent stays
        available. ``schedule`` has the columns period, name, and the numbers that differ then.
        """
        self._check_takes("periods")
        cells = _stated("horizon", decay=decay, discount=discount, carry_over=carry_over)
        changed = self._copy()
        changed._tables |= {
            "horizon": checked_row(
                "horizon", "over", {"periods": periods_cell(periods), **cells}, []
            ),
            "schedule": Table("schedule"),
        }
        if schedule is not None:
            changed._tables |= read_frames({"schedule": schedule})
        changed._check_periods()
        return changed

    def _copy(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        twin._tables = {kind: table.replace() for kind, table in self._tables.items()}
        twin._functions = self._functions.copy()
        twin._forget()
        return twin

    def _check_takes(self, addition: str) -> None:
        if not self._is_whole:
            raise ModelError(not_for_parties(addition))

    def _check_tabular(self) -> None:
        _check_whole(self)
        raise_faults(
            Fault("a table cannot hold custom terms; keep the network in a .py file", place)
            for place in self._places_of_functions()
        )

    def _check_tables(self) -> None:
        for kind, table in self._tables.items():
            if table.size and kind not in TABLES:
                self._check_takes(kind)
        check_references(self._tables)
        if self._tables["controls"].size:
            controls.needed(self._tables["controls"])
        self._check_periods()

    def _check_something_to_buy(self) -> None:
        targets = self._tables["targets"]
        if self._is_reduced or self._tables["controls"].size or not targets.size:
            return
        if not estimates.has_curve(targets).any():
            raise ModelError(
                "nothing can be bought: there is no control, and no target has a curve "
                f"({list_names(targets.names, 3)}); give a halving_cost, or add controls"
            )

    def _check_periods(self) -> None:
        by_period(self._tables, periods_of(self._tables), self._functions.curves)

    def _imply_edges(self) -> None:
        self._tables["edges"] = Table("edges")
        self.connect_all()
        self._edges_implied = True

    def _rows_of(self, kind: str) -> dict[str, int]:
        if kind not in self._rows:
            self._rows[kind] = {name: row for row, name in enumerate(self._tables[kind].names)}
        return self._rows[kind]

    def _keys_of(self, kind: str) -> set[tuple[int, ...]]:
        """What tells apart the edges, or the effects."""
        if kind not in self._keys:
            table = self._tables[kind]
            keys = [table.positions(name) for name, c in SCHEMA[kind].items() if c.refers]
            keys += [table.chooses("reduces", "loss").astype(np.intp)] if kind == "effects" else []
            self._keys[kind] = set(zip(*(key.tolist() for key in keys), strict=True))
        return self._keys[kind]

    def _find(self, kind: str, name: object, faults: list[Fault], also: Iterable[str] = ()) -> int:
        rows = self._rows_of(kind)
        row = rows.get(as_name(name) or "", -1)
        if row < 0:
            hint = did_you_mean(name, [*rows, *also])
            faults.append(Fault(f"there is no {kind[:-1]} {name!r}{hint}; add it first"))
        return row

    def _find_receiver(self, name: object, faults: list[Fault]) -> int:
        bought = self._rows_of("controls")
        if (text := as_name(name)) in bought:
            return ~bought[text]
        return self._find("targets", name, faults, bought)

    def _name_faults(self, kind: str, name: object, place: str) -> list[Fault]:
        text, rival = as_name(name), {"targets": "controls", "controls": "targets"}.get(kind)
        if text is None:
            return [Fault(f"name is {show(name)}; {NAME_RULE}", place)]
        if text in self._rows_of(kind):
            return [Fault(f"the name is repeated; give each {kind[:-1]} its own", place)]
        return [Fault(frames.SAME_NAME, place)] if rival and text in self._rows_of(rival) else []

    def _add_node(
        self, kind: str, name: object, cells: dict[str, Any], build: object, faults: list[Fault]
    ) -> int:
        place = f"{kind[:-1]} {name!r}"
        faults += self._name_faults(kind, name, place)
        if build is not None and not callable(build):
            problem = f"constraints is {build!r}; give a function of the amounts by neighbour"
            faults.append(Fault(problem, place))
        row = checked_row(kind, place, {"name": name, **cells}, faults)
        if kind == "targets":
            frames.log_intervals(row)
        self._edges_implied = False
        return self._extend(row)

    def _add_referring(self, row: Table, place: str, breaches: Iterable[Breach]) -> None:
        """Add a rule or an attacker. Before there are targets, its names are checked later."""
        if self._tables["targets"].size:
            raise_faults(f for b in breaches for f in faults_of(row.kind, b, lambda _: place))
        self._extend(row)

    def _extend(self, rows: Table) -> int:
        table = self._tables[rows.kind]
        if "name" in rows.cells:
            self._rows_of(rows.kind)[rows.names[0]] = table.size
        table.extend(rows)
        self._lowered = None
        return table.size - 1

    def _add_edges(self, row: Table, source: Any, target: Any, utility: object) -> None:
        first, count = self._tables["edges"].size, len(source)
        if isinstance(utility, CustomUtility):
            term = self._functions.term(utility.function)
            self._functions.utilities |= dict.fromkeys(range(first, first + count), term)
        self._extend(row.repeated(count).replace(source=source, target=target))
        self._edges_implied &= count == 0

    def _places_of_functions(self) -> list[str]:
        functions = self._functions
        rows = {
            "targets": functions.curves | functions.target_constraints,
            "sources": functions.source_constraints,
            "edges": functions.utilities,
        }
        return [place_of(self._tables, kind, row) for kind in rows for row in rows[kind]]

    def _note(self, level: int, note: str) -> None:
        if note not in self._said:
            self._said.add(note)
            _log.log(level, "%s", note)


def _stated(kind: str, **cells: Any) -> dict[str, Any]:
    """The arguments that are not their columns' defaults."""
    defaults = {name: SCHEMA[kind][name].default for name in cells}
    return {n: v for n, v in cells.items() if type(v) is not type(defaults[n]) or v != defaults[n]}


def _check_keywords(call: str, given: Iterable[str], known: Iterable[str]) -> None:
    raise_faults(
        Fault(f"there is no numeric column {name!r}{did_you_mean(name, known)}", call)
        for name in given
        if name not in known
    )


def _edge_row(
    place: str, utility: Any, effectiveness: Any, floor: Any, cap: Any, faults: list[Fault]
) -> Table:
    if isinstance(utility, CustomUtility):
        faults += function_faults(utility.function, place, "utility")
    cells = utility.cells() if isinstance(utility, Utility) else _stated("edges", utility=utility)
    cells |= _stated("edges", effectiveness=effectiveness, floor=floor, cap=cap)
    return checked_row("edges", place, cells, faults)


def _check_whole(network: Network) -> None:
    if not isinstance(network, Network):
        hint = "; read a file with load()" if isinstance(network, str) else ""
        raise ModelError(f"expected a Network, not a {type(network).__name__}{hint}")
    if not network._is_whole:
        raise ModelError("this is one party's share of a network; give its file to negotiate")


def lowered_of(network: Network, afresh: bool = False) -> Lowered:
    """The standard form and the names of its rows, kept until the network changes.

    So it does when a name in a custom term gets another value. What such a name refers to may also
    change within, unseen, so a solve asks for custom terms ``afresh``.
    """
    _check_whole(network)
    functions, values = network._functions.pinned()
    if (afresh and functions) or not same_values(values, network._pinned_with):
        network._lowered = None
    if network._lowered is None:
        network._check_something_to_buy()
        lowered = network._lowered = lower(network._tables, network.gamma, functions)
        network._pinned_with = values
        for name in lowered.unaffordable[:20]:
            network._note(logging.WARNING, f"control {name!r}: no source can pay for it")
        if len(lowered.unprotected):
            names = list_names(lowered.unprotected, 5)
            network._note(logging.INFO, f"no curve or control protects {names}; that loss stays")
        if (rate := lowered.periods.discount) > 1:
            note = f"the discount is {100 * rate:g}% a period; for {rate:g}%, write {rate / 100:g}"
            network._note(logging.WARNING, note)
        if not lowered.periods.stated and network._tables["targets"].given("stock", "decay").any():
            network._note(logging.INFO, "stock and decay count only over periods")
    return network._lowered


def form_of(network: Network, afresh: bool = False) -> Form:
    """The network as solvers read it."""
    return lowered_of(network, afresh).form


def not_for_parties(addition: str) -> str:
    return (
        f"a party cannot have {addition}, as negotiate does not take them; put the whole network "
        "in one place and use solve, whose default method takes them"
    )


def table_of(network: Network, kind: str) -> Table:
    """One of the network's tables as it is stored, to read."""
    return network._tables[kind]


def is_first_format(network: Network) -> bool:
    """Whether the network uses only what files of format 1 can hold."""
    targets = network._tables["targets"]
    new = [name for name, column in SCHEMA["targets"].items() if column.new]
    return not (
        any(table.size for kind, table in network._tables.items() if kind not in TABLES)
        or targets.given(*new, *map(unreadable_key, new)).any()
        or not estimates.has_curve(targets).all()
        or (targets.numbers("probability") == 0).any()
    )


def stated_tables(network: Network) -> dict[str, pd.DataFrame]:
    """``Network.tables`` for any network; custom terms show as the cells of a stand-in."""
    tables = network._tables
    kinds = [kind for kind, table in tables.items() if table.size or kind in TABLES]
    implied = "edges" if network._edges_implied else None
    return {kind: stated_frame(tables, kind) for kind in kinds if kind != implied}


def frames_of(network: Network) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The first three tables of any network; custom terms show as the cells of a stand-in."""
    tables = network._tables
    targets = estimates.written_out(tables["targets"], tables["targets"].given("expected_loss"))
    loss, gamma = estimates.point_value(targets, "loss"), targets.numbers("gamma", network.gamma)
    return (
        filled_frame(tables, targets, loss=loss, gamma=gamma),
        filled_frame(tables, tables["sources"]),
        filled_frame(tables, tables["edges"], utility=utility_sizes(tables["edges"])),
    )
