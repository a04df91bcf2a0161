"""The two sides of a network, targets and sources, which share a list of edges.

A side knows only its own nodes and their edges, so any part of it can be sent to a worker, or built
by a party that never sees the rest.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from bounded_sec.form import formulas
from bounded_sec.form.arrays import Floats, Indices, Mask, Names
from bounded_sec.form.custom import Constraints, NodeConstraints, ScalarFunction
from bounded_sec.jit import sum_by
from bounded_sec.threads import TARGETS_A_PART, each, parts


@dataclass(frozen=True, eq=False)
class Side:
    """Nodes of one kind, and their edges."""

    names: Names
    lower: Floats  # bounds on each node's plain sum
    upper: Floats
    constraints: Mapping[int, Constraints]
    node: Indices  # for each edge, its end on this side
    neighbour: Indices  # and its other end, as a position in neighbour_names
    neighbour_names: Names
    edge_floor: Floats
    edge_cap: Floats
    # By node, for messages, where its kind and name do not say enough.
    labels: Names | None = field(default=None, kw_only=True)

    kind: ClassVar[str]

    @property
    def size(self) -> int:
        return len(self.lower)

    @cached_property
    def degree(self) -> Indices:
        return np.bincount(self.node, minlength=self.size)

    @cached_property
    def start(self) -> Indices:
        """Node i has the edges ``order[start[i]:start[i + 1]]``."""
        return np.concatenate([[0], np.cumsum(self.degree)])

    @cached_property
    def order(self) -> Indices:
        # numpy sorts 16-bit keys in linear time.
        keys = self.node.astype(np.uint16) if self.size < 2**16 else self.node
        return np.argsort(keys, kind="stable")

    @cached_property
    def committed(self) -> Floats:
        """What the floors of its edges add up to, for each node."""
        return self.total(self.edge_floor) if self.edge_floor.any() else np.zeros(self.size)

    @cached_property
    def custom(self) -> Mask:
        """The nodes that only CVXPY can handle."""
        custom = np.zeros(self.size, bool)
        custom[[*self.constraints, *self._nodes_with_functions()]] = True
        return custom

    @cached_property
    def edge_reach(self) -> Floats:
        """The most each edge could carry if it had its end on this side to itself."""
        if np.isinf(self.upper).all():
            return self.edge_cap
        room = np.maximum(self.upper - self.committed, 0)[self.node]
        return np.minimum(self.edge_cap, self.edge_floor + room)

    @cached_property
    def custom_constraints(self) -> dict[int, NodeConstraints]:
        """The custom constraints, by node."""
        return {
            node: NodeConstraints(
                build, list(self.neighbour_names[self.neighbour[self.edges_of(node)]])
            )
            for node, build in self.constraints.items()
        }

    def edges_of(self, node: int) -> Indices:
        return self.order[self.start[node] : self.start[node + 1]]

    def label(self, node: int) -> str:
        return f"{self.kind} {self.names[node]!r}" if self.labels is None else self.labels[node]

    def total(self, values: Floats) -> Floats:
        """Each node's sum over its edges."""
        return sum_by(self.node, values, self.size)

    def largest(self, values: Floats, empty: float = -np.inf) -> Floats:
        """Each node's maximum over its edges and ``empty``."""
        largest = np.full(self.size, empty)
        np.maximum.at(largest, self.node, values)
        return largest

    def smallest(self, values: Floats, empty: float = np.inf) -> Floats:
        return -self.largest(-values, -empty)

    def take(self, chosen: Mask) -> tuple[Self, Indices]:
        """The chosen nodes as a side of their own, and where their edges stand in this one."""
        nodes, edges = np.flatnonzero(chosen), np.flatnonzero(chosen[self.node])
        neighbours, neighbour = np.unique(self.neighbour[edges], return_inverse=True)
        part = dataclasses.replace(
            self,
            names=self.names[nodes],
            labels=None if self.labels is None else self.labels[nodes],
            lower=self.lower[nodes],
            upper=self.upper[nodes],
            constraints=_renumber(self.constraints, nodes),
            node=np.searchsorted(nodes, self.node[edges]),
            neighbour=neighbour,
            neighbour_names=self.neighbour_names[neighbours],
            edge_floor=self.edge_floor[edges],
            edge_cap=self.edge_cap[edges],
            **self._take_own(nodes, edges),
        )
        return part, edges

    def _take_own(self, nodes: Indices, edges: Indices) -> dict[str, Any]:
        raise NotImplementedError

    def _nodes_with_functions(self) -> list[int]:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Targets(Side):
    """Targets, with their edges in target order. ``curve`` is as in ``formulas``."""

    loss: Floats
    curve: tuple[Floats, Floats, Floats, Floats, Floats]
    custom_curves: Mapping[int, ScalarFunction]  # custom exponents, which override shape[1:]
    effectiveness: Floats

    kind = "target"

    @property
    def gamma(self) -> Floats:
        return self.curve[0]

    @cached_property
    def log_weight(self) -> Floats:
        """As ``formulas.log_marginal`` takes it; -inf where spending changes no loss."""
        with np.errstate(divide="ignore"):
            slope, _ = formulas.exponent_slope(self.curve, 0.0)
            return np.asarray(np.log(self.loss) + np.log(self.gamma * slope))

    @cached_property
    def responsive(self) -> Mask:
        """The targets whose loss falls with spending."""
        return np.isfinite(self.log_weight)

    @cached_property
    def best_effectiveness(self) -> Floats:
        if self._all_whole:
            return np.ones(self.size)
        return np.where(self.degree > 0, self.largest(self.effectiveness), 1.0)

    @cached_property
    def uneven(self) -> Mask:
        """The targets for which it matters which edge brings the money."""
        if self._all_whole:
            return np.zeros(self.size, bool)
        return self.responsive & (self.smallest(self.effectiveness) < self.best_effectiveness)

    @cached_property
    def least_advantage(self) -> Floats:
        """The least by which an edge's effectiveness exceeds another's, or exceeds 0."""
        if not self.uneven.any():
            return self.best_effectiveness
        ranked = self.effectiveness[np.lexsort((self.effectiveness, self.node))]
        first = np.diff(self.node, prepend=-1) > 0
        steps = np.where(first, ranked, np.diff(ranked, prepend=0.0))
        return self.smallest(np.where(steps > 0, steps, np.inf))

    @cached_property
    def natural_amounts(self) -> Floats:
        """The money that makes a marked change to each loss; NaN if none does."""
        _, _, b, c, d = self.curve
        t = 1 / np.maximum(b + np.maximum(c, 1.0) * d, formulas.TINY)
        for target, curve in self.custom_curves.items():
            t[target] = curve.natural_scale
        return np.where(self.responsive, t / self.best_effectiveness, np.nan)

    @cached_property
    def parts(self) -> list[tuple[slice, slice]]:
        """Runs of targets for threads to share, each with its edges."""
        runs = parts(self.size, TARGETS_A_PART)
        return [(run, slice(self.start[run.start], self.start[run.stop])) for run in runs]

    def effective(self, amounts: Floats) -> Floats:
        """Each target's t."""
        return self.total(amounts if self._all_whole else self.effectiveness * amounts)

    @cached_property
    def _all_whole(self) -> bool:
        return bool((self.effectiveness == 1).all())

    def most_effective(self, reach: Floats) -> Floats:
        """A t that no target can pass, given the most that each edge can carry."""
        room = np.maximum(self.upper - self.committed, 0) * self.best_effectiveness
        return np.minimum(self.effective(reach), self.least_effective + room)

    @cached_property
    def least_effective(self) -> Floats:
        """The t that the floors of the edges alone give."""
        return self.effective(self.edge_floor) if self.edge_floor.any() else np.zeros(self.size)

    def exponent(self, t: Floats) -> Floats:
        h = np.asarray(formulas.exponent(self.curve, t))
        for target, curve in self.custom_curves.items():
            h[target] = max(curve(t[target]), 0.0)
        return h

    def cost(self, t: Floats) -> Floats:
        """Each target's perceived loss."""
        if self.custom_curves:
            return np.asarray(self.loss * formulas.perceived(self.exponent(t), self.gamma))
        return self._by_parts(formulas.cost, self.loss, t)

    def _by_parts(self, formula: Callable[..., Any], weight: Floats, *ts: Floats) -> Floats:
        if self.size < 2 * TARGETS_A_PART:
            return np.asarray(formula(weight, self.curve, *ts))

        def of(run: slice) -> Any:
            return formula(weight[run], tuple(c[run] for c in self.curve), *(t[run] for t in ts))

        return np.concatenate(each(of, parts(self.size, TARGETS_A_PART)), axis=-1)

    @np.errstate(all="ignore")
    def cost_drop(self, start: Floats, end: Floats) -> Floats:
        """cost(start) - cost(end), for finite start <= end."""
        drop = self._by_parts(formulas.cost_drop, self.loss, start, end)
        if self.custom_curves:
            custom = list(self.custom_curves)
            drop[custom] = (self.cost(start) - self.cost(end))[custom]
        return drop

    @np.errstate(all="ignore")
    def log_marginal(self, t: Floats) -> tuple[Floats, Floats]:
        """ln(-cost'(t)) and cost'' / |cost'|."""
        value, decay = self._by_parts(formulas.log_marginal, self.log_weight, t)
        for target, curve in self.custom_curves.items():
            # The tangent line has the curve's marginal value; the bend adds to its decay.
            slope, bend = curve.slopes(t[target])
            gamma = self.gamma[target]
            tangent = (gamma, curve(t[target]), slope, 0.0, 0.0)
            weight = np.log(self.loss[target] * gamma * max(slope, 0.0))
            value[target], decay[target] = formulas.log_marginal(weight, tangent, 0.0)
            decay[target] += bend / slope if slope > 0 else 0.0
        return value, decay

    @np.errstate(all="ignore")
    def demand(self, log_price: Floats | float) -> Floats:
        """The t at which each built-in curve's marginal value falls to the price."""
        t = formulas.demand(self.log_weight, self.curve, log_price)
        return np.where(self.responsive, t, 0.0)

    @np.errstate(all="ignore")
    def excess_log_loss(self, enough: Floats) -> Floats:
        """How far each ln(loss) can be lowered with the target still held at its caps.

        ``enough`` is, by edge, a marginal value that would hold it there. A loss of 1e18 under a
        cap then no longer swamps the solver's tolerances, and the answer is the same.
        """
        top = self.most_effective(self.edge_reach)
        capped = np.isfinite(top) & self.responsive & ~self.custom
        if not capped.any():
            return np.zeros(self.size)
        needed = self.largest(enough, 0.0) / self.least_advantage
        excess = self.log_marginal(np.where(capped, top, 0.0))[0] - np.log(needed)
        return np.where(capped & (needed > 0), np.maximum(excess, 0.0), 0.0)

    def _take_own(self, nodes: Indices, edges: Indices) -> dict[str, Any]:
        return {
            "loss": self.loss[nodes],
            "curve": tuple(column[nodes] for column in self.curve),
            "custom_curves": _renumber(self.custom_curves, nodes),
            "effectiveness": self.effectiveness[edges],
        }

    def _nodes_with_functions(self) -> list[int]:
        return list(self.custom_curves)


@dataclass(frozen=True, eq=False)
class Sources(Side):
    """Sources. ``utility`` is as in ``formulas``; it and ``utilities`` include tau."""

    utility: tuple[Floats, Floats, Floats, Floats]
    custom_utilities: Mapping[int, ScalarFunction]  # custom ones, by edge

    kind = "source"

    @cached_property
    def curved(self) -> bool:
        """Whether any built-in utility is a log or a quadratic."""
        return bool(self.utility[1].any() or self.utility[2].any())

    @cached_property
    def has_utilities(self) -> bool:
        return bool(self.curved or self.utility[0].any() or self.custom_utilities)

    def built_in_rise(self, start: Floats, end: Floats) -> Floats:
        """utility(end) - utility(start), for each edge; 0 where the utility is custom."""
        if self.curved:
            return np.asarray(formulas.utility_rise(self.utility, start, end))
        return self.utility[0] * (end - start)

    def utility_values(self, amounts: Floats) -> Floats:
        _, _, weight, offset = self.utility
        values = self.built_in_rise(np.zeros(1), amounts)
        if self.curved:
            values += weight * np.log(offset)
        for edge, utility in self.custom_utilities.items():
            values[edge] = utility(amounts[edge])
        return values

    def total_utility(self, amounts: Floats) -> float:
        return float(self.utility_values(amounts).sum())

    @np.errstate(all="ignore")
    def utility_sizes(self, amounts: Floats) -> Floats:
        """|utility| by edge or, where that is more, its change over a millionth of the amount:
        a utility such as ln(x) has digits to lose at x = 1 too.
        """
        values = self.utility_values(amounts)
        if not (self.curved or self.custom_utilities):
            return abs(values)
        change = values - self.utility_values(amounts - 1e-6 * (amounts - self.edge_floor))
        return np.asarray(np.maximum(abs(values), np.nan_to_num(abs(change), posinf=0.0)))

    def marginal_utility(self, amounts: Floats) -> Floats:
        if self.curved:
            slope = np.asarray(formulas.marginal_utility(self.utility, amounts)[0])
        else:
            slope = self.utility[0].copy()
        for edge, utility in self.custom_utilities.items():
            slope[edge] = utility.slopes(amounts[edge])[0]
        return slope

    def utility_bend(self, amounts: Floats) -> Floats:
        """Minus each utility's second derivative."""
        bend = np.asarray(formulas.marginal_utility(self.utility, amounts)[1])
        for edge, utility in self.custom_utilities.items():
            bend[edge] = utility.slopes(amounts[edge])[1]
        return bend

    def kinked(self, amounts: Floats) -> Mask:
        """The edges whose utility has no one slope at these amounts."""
        kinked = np.zeros(len(amounts), bool)
        for edge, utility in self.custom_utilities.items():
            kinked[edge] = utility.has_kink(amounts[edge])
        return kinked

    def _take_own(self, nodes: Indices, edges: Indices) -> dict[str, Any]:
        return {
            "utility": tuple(column[edges] for column in self.utility),
            "custom_utilities": _renumber(self.custom_utilities, edges),
        }

    def _nodes_with_functions(self) -> list[int]:
        return [int(self.node[edge]) for edge in self.custom_utilities]


def pinned_caps(cap: Floats, floor: Floats, node: Indices, upper: Floats) -> Floats:
    """The edges' caps, lowered to their floors at each node with no room. Saying so spares every
    method an infinite price.
    """
    full = upper <= (np.bincount(node, floor, len(upper)) if floor.any() else 0)
    return np.where(full[node], floor, cap) if full.any() else cap


def _renumber(functions: Mapping[int, Callable[..., Any]], kept: Indices) -> dict[int, Any]:
    old = np.array(list(functions), dtype=np.intp)
    old = old[np.isin(old, kept)]
    return {int(n): functions[int(o)] for o, n in zip(old, np.searchsorted(kept, old), strict=True)}
