"""A side's nodes as CVXPY programs: compiled once, then only given new parameter values."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bounded_sec.conic.program import Program, Shape
from bounded_sec.conic.terms import (
    least_wanted,
    loss_numbers,
    off_the_poles,
    proximal_scale,
    standalone_units,
    tamed,
    utility_numbers,
)
from bounded_sec.errors import SolverError
from bounded_sec.form.arrays import Floats, Indices, on_lower, on_upper
from bounded_sec.form.sides import Side, Sources, Targets

# An interior solver stops this near to a bound that binds, in the program's units.
_ON_BOUND = 1e-8


class Group(NamedTuple):
    program: Program
    nodes: Indices
    edges: Indices  # a row a node


class Numbers(NamedTuple):
    """The parameter values of a whole side."""

    by_edge: dict[str, Floats]
    by_node: dict[str, Floats]

    def of(self, group: Group) -> dict[str, Floats]:
        values = {name: column[group.edges] for name, column in self.by_edge.items()}
        return values | {name: column[group.nodes, None] for name, column in self.by_node.items()}


class NodePrograms:
    """With ``proximal``, the steps (18) and (19); without, each node's best at given prices."""

    def __init__(self, side: Side, proximal: bool = True, solver: str | None = None) -> None:
        self.side = side
        members: dict[Shape, list[int]] = {}
        for node, shape in _shapes(side, all_capped=not proximal):
            members.setdefault(shape, []).append(node)
        self.groups = [
            Group(
                Program(shape, proximal, solver or "CLARABEL"),
                np.array(nodes),
                np.array([side.edges_of(node) for node in nodes]),
            )
            for shape, nodes in members.items()
        ]

    def propose(self, centre: Floats, price: Floats, penalty: Floats) -> Floats:
        """Each node's minimiser of its own term, its payments and penalty * distance^2 / 2."""
        side, (coarseness, damping) = self.side, np.ones((2, self.side.size))
        for attempt in range(4):
            numbers = self.step_numbers(centre, price, penalty, coarseness, damping)
            step, bounds = self._solve(numbers)
            if not (failed := np.isnan(bounds)).any():
                break
            # Either prices dwarf the penalty, or a stiff penalty makes the curve too flat to see.
            steepest = side.largest(abs(numbers.by_edge["linear"]), 1.0)
            damping[failed] = 1.0 if attempt else np.maximum(steepest[failed], 1.0)
            coarseness[failed] *= 1e4 if attempt else 1.0
        else:
            raise SolverError(
                f"the subproblem of {side.label(int(np.argmax(failed)))} failed on every solver; "
                'check its custom terms and the size of its numbers, or try ADMM(nodes="compiled")'
            )
        unit = numbers.by_edge["unit"]
        amounts = numbers.by_edge["centre"] + unit * step
        near = _ON_BOUND * unit
        amounts = np.where(amounts > side.edge_cap - near, side.edge_cap, amounts)
        return np.where(amounts < side.edge_floor + near, side.edge_floor, amounts)

    @np.errstate(all="ignore")
    def step_numbers(
        self,
        centre: Floats,
        price: Floats,
        penalty: Floats,
        coarseness: Floats | float = 1.0,
        damping: Floats | float = 1.0,
    ) -> Numbers:
        """``coarseness`` enlarges the units of amounts and objective; ``damping`` the latter."""
        side = self.side
        inside = np.clip(centre, side.edge_floor, side.edge_reach)
        if isinstance(side, Sources) and side.custom_utilities:
            inside = off_the_poles(side, inside, price, penalty)
        # Moving the centre inside the bounds only adds a linear term.
        price = price + penalty * (inside - centre) * (1 if isinstance(side, Targets) else -1)
        scale = coarseness * proximal_scale(side, inside, price, penalty)
        unit, (lowered, wanted) = np.sqrt(scale[side.node] / penalty), np.zeros((2, side.size))
        price = tamed(side, price, penalty, 10 * penalty * (inside - side.edge_floor + unit))
        if isinstance(side, Targets):
            enough = 10 * (abs(price) + penalty * (side.edge_reach - inside + unit))
            lowered = side.excess_log_loss(enough)
            wanted = least_wanted(side, np.maximum(price, 0.0) + penalty * unit)
        numbers = self._numbers(
            inside, unit, scale * damping, price, side.edge_cap, lowered, wanted
        )
        numbers.by_node["proximal_weight"] = np.ones(side.size) / damping
        return numbers

    @np.errstate(all="ignore")
    def best_alone(self, amounts: Floats, price: Floats, reach: Floats) -> tuple[Floats, Floats]:
        """The amounts each node would choose alone, and what it would gain: inf if not found."""
        side = self.side
        numbers, scale = self._alone_numbers(amounts, price, reach)
        step, bounds = self._solve(numbers)
        here = np.zeros(side.size)
        if isinstance(side, Targets):
            moves = side.total(numbers.by_edge["unit"]) > 0
            here = np.where(moves, side.cost(side.effective(amounts)), 0.0)
        gains = np.where(np.isnan(bounds), np.inf, here - scale * bounds)
        return np.maximum(amounts + numbers.by_edge["unit"] * step, side.edge_floor), gains

    @np.errstate(all="ignore")
    def multipliers(self, amounts: Floats, price: Floats) -> Floats:
        """By node, the worth of one more unit of the bound on its sum that binds."""
        side = self.side
        numbers, scale = self._alone_numbers(amounts, price, side.edge_cap)
        worth = np.zeros(side.size)
        for group in self.groups:
            values = numbers.of(group)
            for row, node in enumerate(group.nodes):
                for name, dual in group.program.duals(values, row).items():
                    worth[node] += (
                        dual * values[f"{name}_row"][row].sum() / values["unit"][row].sum()
                    )
        total = side.total(amounts)
        slack = (~on_upper(total, side.upper, 1e-4)) & (
            (~on_lower(total, side.lower, 1e-4)) | (side.lower == 0)
        )
        return np.where(slack, 0.0, worth * scale)

    def _alone_numbers(self, amounts: Floats, price: Floats, cap: Floats) -> tuple[Numbers, Floats]:
        unit, scale = standalone_units(self.side, amounts, price, cap)
        return self._numbers(amounts, unit[self.side.node], scale, price, cap), scale

    def _solve(self, numbers: Numbers) -> tuple[Floats, Floats]:
        step, bounds = np.zeros(len(self.side.node)), np.zeros(self.side.size)
        for group in self.groups:
            answers = group.program.solve(numbers.of(group))
            bounds[group.nodes] = [answer.bound if answer else np.nan for answer in answers]
            for edges, answer in zip(group.edges, answers, strict=True):
                step[edges] = answer.values if answer else 0.0
        return step, bounds

    def _numbers(
        self,
        centre: Floats,
        unit: Floats,
        scale: Floats,
        price: Floats,
        cap: Floats,
        lowered: Floats | float = 0.0,
        wanted: Floats | float = 0.0,
    ) -> Numbers:
        side, node = self.side, self.side.node
        # A pinned edge gets a unit of 0, and a step that nothing depends on.
        moves = side.edge_reach > side.edge_floor
        unit = np.where(moves, unit, 0.0)
        cap_room = np.where(moves, (cap - centre) / unit, 1.0)
        by_edge = {
            "centre": centre,
            "unit": unit,
            "linear": price * unit / scale[node] * (1 if isinstance(side, Targets) else -1),
            "floor_room": np.where(moves, (centre - side.edge_floor) / unit, 1.0),
            "cap_row": 1 / np.maximum(cap_room, 1.0),
            "cap_room": np.minimum(cap_room, 1.0),
        }
        by_node, total, widest = {}, side.total(centre), side.largest(unit, 0.0)
        for name, sign, bound in (("upper", 1, side.upper), ("lower", -1, side.lower)):
            size = np.maximum(widest, abs(bound - total))
            by_edge[f"{name}_row"] = sign * unit / size[node]
            by_node[f"{name}_room"] = sign * (bound - total) / size
        by_edge["equal_row"], by_node["equal_room"] = by_edge["upper_row"], by_node["upper_room"]
        if isinstance(side, Targets):
            t, t_unit = side.effective(centre), side.largest(side.effectiveness * unit, 0.0)
            by_edge["t_row"] = side.effectiveness * unit / t_unit[node]
            reference = np.minimum(np.fmax(t + t_unit / 2, wanted), side.most_effective(cap))
            by_node |= loss_numbers(side, t, t_unit, reference, np.log(scale) + lowered)
        else:
            assert isinstance(side, Sources)
            by_edge |= utility_numbers(side, centre, unit, scale[node])
        return Numbers(by_edge, by_node)


def _shapes(side: Side, all_capped: bool) -> Iterator[tuple[int, Shape]]:
    """The shape of each node that has an edge with room."""
    moves = side.edge_reach > side.edge_floor
    capped = side.total((np.isfinite(side.edge_cap) | ~moves).astype(float)) > 0
    for node in np.flatnonzero(side.total(moves.astype(float))).tolist():
        upper, lower = side.upper[node] < np.inf, side.lower[node] > side.committed[node]
        sums = ("upper",) * bool(upper) + ("lower",) * bool(lower)
        sums = ("equal",) if side.lower[node] == side.upper[node] else sums
        degree, custom = int(side.degree[node]), side.custom_constraints.get(node)
        shape = Shape(degree, all_capped or bool(capped[node]), sums, custom)
        if isinstance(side, Targets) and side.responsive[node]:
            kind = side.custom_curves.get(node) or ("log" if side.curve[3][node] > 0 else "linear")
            shape = shape._replace(kind=kind, gamma=float(side.gamma[node]))
        elif isinstance(side, Sources) and side.has_utilities:
            edges = side.edges_of(node)
            logs = tuple(np.flatnonzero(side.utility[2][edges]).tolist())
            own = tuple(
                (k, side.custom_utilities[e])
                for k, e in enumerate(edges)
                if e in side.custom_utilities
            )
            shape = shape._replace(utilities=(bool(side.utility[1][edges].any()), logs, own))
        yield node, shape
