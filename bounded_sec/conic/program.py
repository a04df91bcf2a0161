"""The parameterized CVXPY problem of all the nodes of one shape."""

from __future__ import annotations

import importlib.util
from collections.abc import Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from bounded_sec.conic.solvers import Answer, PublicResolver, Resolver, resolver, solve_once
from bounded_sec.conic.terms import loss_term, utility_term
from bounded_sec.deadline import check_time
from bounded_sec.form.arrays import Floats
from bounded_sec.form.custom import NodeConstraints, Reaches, ScalarFunction

_ROUGH, _LOOSE = 1e-8, 1e-7  # duality gaps worth another try: of a step, and of a bound
_FAR = 100.0


class Shape(NamedTuple):
    """What a parameter cannot stand for. Nodes that agree in it share a compilation."""

    degree: int
    edge_caps: bool
    sums: tuple[str, ...]  # the bounds on the sum: "upper", "lower" or "equal"
    custom: NodeConstraints | None
    kind: str | ScalarFunction | None = None  # of a target's curve
    gamma: float = 1.0
    utilities: tuple[bool, tuple[int, ...], tuple[tuple[int, ScalarFunction], ...]] | None = None

    @property
    def custom_terms(self) -> list[NodeConstraints | ScalarFunction]:
        terms = (
            self.custom,
            self.kind,
            *dict(self.utilities[2] if self.utilities else ()).values(),
        )
        return [term for term in terms if isinstance(term, NodeConstraints | ScalarFunction)]


class Parameters(dict[str, Any]):
    """Makes each parameter when a term first asks for it."""

    def __init__(self, values: Mapping[str, Floats]) -> None:
        self._values = values

    def __missing__(self, name: str) -> Any:
        size = self._values[name].shape[1]
        return self.setdefault(
            name, cp.Parameter(size, name=name, nonneg=name in ("bend", "proximal_weight"))
        )


class Built(NamedTuple):
    problem: Any
    step: Any
    sums: dict[str, Any]


class Program:
    """Minimise a node's term + linear @ step [+ proximal_weight |step|^2 / 2].

    The amounts are centre + unit * step. Values are by parameter name, with a row for each node.
    """

    def __init__(self, shape: Shape, proximal: bool, solver: str) -> None:
        self._shape, self._proximal, self._solver = shape, proximal, solver
        own = shape.custom_terms
        self._curved, self._typical = not all(term.is_affine for term in own), np.zeros(0)
        self._with_utilities = [edge for edge, _ in shape.utilities[2]] if shape.utilities else []
        # The user's own terms are in the user's units, so the solver has to equilibrate them.
        ways = [(solver, bool(own))]
        ways += [("CLARABEL", True), ("ECOS", True), ("CLARABEL", False), ("SCS", True)]
        ways = [(name, careful and name == "CLARABEL") for name, careful in ways]
        self._ways = [w for w in dict.fromkeys(ways) if importlib.util.find_spec(w[0].lower())]
        # One problem a solver: changing solver would discard the compilation.
        self._built: dict[str, Built] = {}
        self._resolvers: dict[tuple[str, bool], Resolver | PublicResolver | None] = {}
        self.retries = 0

    def solve(self, values: Mapping[str, Floats]) -> list[Answer | None]:
        """Each node's answer. One that fails is tried every other way before it is None."""
        self._rescale_if_far(values)
        answers: list[Answer | None] = [None] * len(values["linear"])
        left, part, gaps = list(range(len(answers))), values, [np.inf] * len(answers)
        for way in self._ways:
            if compiled := self._resolver(way, values):
                for row, answer in zip(left, compiled.solve(part), strict=True):
                    if answer and answer.gap < gaps[row]:
                        answers[row], gaps[row] = answer, answer.gap
            # Clarabel's quick settings can stall early, and its careful ones then do better.
            enough = _ROUGH if way == ("CLARABEL", False) == self._ways[0] else np.inf
            enough = enough if self._proximal else _LOOSE
            if not (left := [row for row in left if gaps[row] >= enough]):
                break
            self.retries += len(left)
            part = {name: rows[left] for name, rows in values.items()}
        return answers

    def loaded(self, values: Mapping[str, Floats], row: int) -> Built:
        """The problem with one node's values, ready for a plain ``Problem.solve``."""
        built = self._build(self._solver, values)
        for parameter in built.problem.parameters():
            parameter.value = values[parameter.name()][row]
        return built

    def duals(self, values: Mapping[str, Floats], row: int) -> dict[str, float]:
        """One node's duals of the bounds on its sum; none if no solver finds them."""
        check_time(certifying=True)
        problem, _, sums = self.loaded(values, row)
        solved = any(solve_once(problem, name, cautious=True) for name, _ in self._ways)
        return {name: float(bound.dual_value) for name, bound in sums.items() if solved}

    def _rescale_if_far(self, values: Mapping[str, Floats]) -> None:
        """Curved custom terms are compiled for amounts of one size, and again for quite another."""
        if self._curved and self._built:
            now, then = (
                np.r_[typical.sum(), typical[self._with_utilities]]
                for typical in (self._typical_of(values), self._typical)
            )
            if (np.maximum(now, then) > _FAR * np.minimum(now, then)).any():
                self._built, self._resolvers = {}, {}

    def _typical_of(self, values: Mapping[str, Floats]) -> Floats:
        """The size of each amount. A unit is the node's, and can dwarf a utility's own amount."""
        unit = values["unit"][0].copy()
        unit[self._with_utilities] /= _FAR
        return np.asarray(values["centre"][0] + unit)

    def _resolver(
        self, way: tuple[str, bool], values: Mapping[str, Floats]
    ) -> Resolver | PublicResolver | None:
        if way not in self._resolvers:
            check_time(certifying=not self._proximal)
            problem, step, _ = self._build(way[0], values)
            self._resolvers[way] = resolver(problem, step, *way, audited=not self._proximal)
        return self._resolvers[way]

    def _build(self, solver: str, values: Mapping[str, Floats]) -> Built:
        if solver not in self._built:
            self._typical = self._typical if self._built else self._typical_of(values)
            self._built[solver] = self._state(solver, values, self._typical)
        return self._built[solver]

    def _state(self, solver: str, values: Mapping[str, Floats], typical: Floats) -> Built:
        shape, p = self._shape, Parameters(values)
        step = cp.Variable(shape.degree, name="step")
        amounts = p["centre"] + cp.multiply(p["unit"], step)
        objective = p["linear"] @ step
        if self._proximal:
            objective += p["proximal_weight"][0] * cp.sum_squares(step) / 2
        rows = {name: (p[f"{name}_row"] @ step, p[f"{name}_room"][0]) for name in shape.sums}
        sums = {k: a == b if k == "equal" else a <= b for k, (a, b) in rows.items()}
        constraints = [step >= -p["floor_room"], *sums.values()]
        if shape.edge_caps:
            constraints.append(cp.multiply(p["cap_row"], step) <= p["cap_room"])
        if self._curved and (shape.custom or shape.utilities):
            amounts, tie = _without_parameters(amounts, typical)
            constraints.append(tie)
        if shape.custom:
            constraints += shape.custom.scaled(amounts, typical)
        term: tuple[Any, list[Any]] = 0, []
        if shape.kind:
            t_step = cp.Variable(1)
            constraints.append(t_step == p["t_row"] @ step)
            digits = 30 if solver == "ECOS" else None  # ECOS has no power cone.
            kind = shape.kind if isinstance(shape.kind, str) else curve_near(shape.kind, values)
            cost, cones = loss_term(p, t_step, kind, np.array([shape.gamma]), digits)
            term = p["weight"] @ cost, cones
        elif shape.utilities:
            quadratic, logs, custom = shape.utilities
            near = {edge: utility.near(typical[edge]) for edge, utility in custom}
            term = utility_term(p, step, amounts, (quadratic, np.array(logs, int), near))
        problem = cp.Problem(cp.Minimize(objective + term[0]), constraints + term[1])
        return Built(problem, step, sums)


def _without_parameters(expression: Any, typical: Floats) -> tuple[Any, Any]:
    """A stand-in, and the constraint that ties it: some atoms are not DPP in a parameter."""
    share, unit = cp.Variable(expression.shape), np.where(typical > 0, typical, 1.0)
    return cp.multiply(unit, share), share == cp.multiply(1 / unit, expression)


def curve_near(curve: ScalarFunction, values: Mapping[str, Floats]) -> Reaches:
    typical = values["t_centre"][0, 0] + values["t_unit"][0, 0]

    def reaches(value: Any, t: Any) -> list[Any]:
        t, tie = _without_parameters(t, typical)
        return [tie, *curve.near(typical)(value, t)]

    return reaches
