"""The user's own CVXPY terms: checked one by one, and evaluated at given amounts."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bounded_sec.errors import Fault, ModelError, did_you_mean
from bounded_sec.form.arrays import Floats

Constraints = Callable[[Mapping[str, Any]], Iterable[Any]]
# From a value and an argument, the constraints that hold a function at or above that value.
Reaches = Callable[[Any, Any], list[Any]]


@dataclass(frozen=True, eq=False)
class ScalarFunction:
    """``factor`` times a custom curve or utility."""

    build: Callable[[Any], Any]
    factor: float = 1.0

    def expression(self, argument: Any) -> Any:
        import cvxpy as cp

        return self.factor * cp.sum(self.build(argument))

    @cached_property
    def _probe(self) -> tuple[Any, Any]:
        import cvxpy as cp

        argument = cp.Variable(nonneg=True)
        return argument, self.expression(argument)

    @property
    def is_affine(self) -> bool:
        return bool(self._probe[1].is_affine())

    def near(self, typical: float) -> Reaches:
        """How to tell a solver that the function reaches a value, at arguments of this size."""
        from bounded_sec.form.rescaling import balanced, known_nonnegative, sizer

        variable, twin = self._probe
        size = sizer(variable, [np.array(typical), np.array(2 * typical)])

        def reaches(value: Any, argument: Any) -> list[Any]:
            own = balanced(self.expression(known_nonnegative(argument)), twin, size)
            return [(value - own) / float(size(twin)) <= 0]

        return reaches

    def __getstate__(self) -> dict[str, Any]:
        # CVXPY numbers its objects by process, so a worker builds its own probe.
        return {"build": self.build, "factor": self.factor}

    @np.errstate(all="ignore")
    def __call__(self, point: float) -> float:
        argument, expression = self._probe
        argument.save_value(np.array(max(point, 0.0)))
        return float(expression.value)

    @cached_property
    def natural_scale(self) -> float:
        """Roughly where the function has risen by 1, or by half of all it ever will."""
        points = 10.0 ** np.arange(-12, 19, 0.5)
        rise = np.array([self(point) for point in points]) - self(0.0)
        return float(points[np.argmax(rise >= min(1.0, np.nanmax(rise) / 2))])

    def slopes(self, point: float) -> tuple[float, float]:
        """Estimates of the slope and of minus the second derivative, just right of the point."""
        step = 1e-4 * point
        if point <= 0:  # No scale is given: find one at which the function moves.
            steps = 10.0 ** np.arange(-30, 30, 2)
            moves = (s for s in steps if abs(self(s) - self(0)) > 1e-6 * max(abs(self(0)), 1e-6))
            step = next(moves, 1.0)
        here, near, far = (self(point + k * step) for k in range(3))
        bend = max(2 * near - here - far, 0.0) / step**2
        slope = (near - here) / step + bend * step / 2
        return (slope, bend) if np.isfinite(slope + bend) else (0.0, 0.0)


def function_faults(function: Any, place: str, what: str) -> Iterator[Fault]:
    """Faults of a custom "curve" or "utility"."""
    import cvxpy as cp

    argument = cp.Variable(nonneg=True, name="t" if what == "curve" else "amount")
    try:
        expression = function(argument)
    except Exception as error:
        problem = f"raised {type(error).__name__}: {error}; build it from CVXPY atoms"
    else:
        problem = _expression_problem(expression, argument)
        if not problem and what == "curve":
            problem = _exponent_problem(ScalarFunction(function))
    if problem:
        yield Fault(f"the custom {what} {problem}", place)


def _expression_problem(expression: Any, argument: Any) -> str:
    import cvxpy as cp

    if not isinstance(expression, cp.Expression) or expression.size != 1:
        return f"returned {expression!r}; it must return one CVXPY expression"
    if any(leaf is not argument for leaf in expression.variables()) or expression.parameters():
        return f"{expression} has variables or parameters of its own; use its argument and numbers"
    if not expression.is_concave():
        return f"{expression} is not concave by CVXPY's rules (DCP); rewrite it so that it is"
    return ""


def _exponent_problem(exponent: ScalarFunction) -> str:
    at_zero = exponent(0.0)
    if not -1e-12 <= at_zero < np.inf:
        return f"is {at_zero:g} at t = 0; it stands for -ln p, so it must be finite and 0 or more"
    points = 10.0 ** np.arange(-12, 19)
    values = np.array([at_zero, *map(exponent, points)])
    if (falls := ~(values[1:] >= values[:-1] * (1 - 1e-9) - 1e-12)).any():
        return f"falls before t = {points[falls][0]:g}; it stands for -ln p, so it must not fall"
    return ""


class _Neighbours(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        raise ModelError(f"there is no edge with {name!r}{did_you_mean(name, self)}; connect it")


def build_constraints(build: Constraints, names: Sequence[str], amounts: Any) -> list[Any]:
    """A node's custom constraints on the vector of its edge amounts."""
    import cvxpy as cp

    to: Mapping[str, Any] = _Neighbours({name: amounts[i] for i, name in enumerate(names)})
    made = build(to)
    listed = [made] if isinstance(made, cp.Constraint | bool) else list(made)
    # A comparison of plain numbers, such as an empty sum, is already decided.
    return [c for c in listed if not (isinstance(c, bool | np.bool_) and c)]


@dataclass(frozen=True, eq=False)
class NodeConstraints:
    """One node's custom constraints, with the names of its neighbours in the order of its edges."""

    build: Constraints
    names: Sequence[str]

    @cached_property
    def _probe(self) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        amounts = cp.Variable(max(len(self.names), 1), nonneg=True)
        return amounts, build_constraints(self.build, self.names, amounts)

    def __getstate__(self) -> dict[str, Any]:
        return {"build": self.build, "names": self.names}

    @property
    def is_affine(self) -> bool:
        return all(arg.is_affine() for constraint in self._probe[1] for arg in constraint.args)

    def scaled(self, amounts: Any, typical: Floats) -> list[Any]:
        """The constraints on a CVXPY expression, each divided by its size at typical amounts."""
        import cvxpy as cp

        from bounded_sec.form.rescaling import balanced, known_nonnegative, sizer

        (variable, twins), scaled = self._probe, []
        inner = sizer(variable, _points_near(typical))
        built = build_constraints(self.build, self.names, known_nonnegative(amounts))
        for constraint, twin, size in zip(built, twins, self._sizes(typical), strict=True):
            unit = np.where(size > 0, size, 1.0)
            args = [balanced(*pair, inner) for pair in zip(constraint.args, twin.args, strict=True)]
            if isinstance(constraint, cp.constraints.Inequality):
                constraint = cp.multiply(args[0] - args[1], 1 / unit) <= 0
            elif isinstance(constraint, cp.constraints.Equality):
                constraint = cp.multiply(constraint.expr, 1 / unit) == 0
            elif isinstance(constraint, cp.constraints.cones.Cone | cp.constraints.NonNeg):
                constraint = constraint.copy([arg / float(unit) for arg in args])
            scaled.append(constraint)
        return scaled

    @np.errstate(all="ignore")
    def violation(self, amounts: Floats) -> float:
        """The worst violation at these amounts, relative to the constraint's size."""
        sizes = self._sizes(amounts)
        self._evaluate(amounts)
        worst = 0.0
        for constraint, size in zip(self._probe[1], sizes, strict=True):
            excess = np.asarray(constraint.residual, dtype=float)
            share = np.where(excess == 0, 0.0, np.minimum(excess / size, 1.0))
            worst = max(worst, float(np.nan_to_num(share, nan=1.0).max(initial=0.0)))
        return worst

    def _evaluate(self, amounts: Floats) -> list[list[Floats]]:
        variable, constraints = self._probe
        variable.save_value(amounts if len(amounts) else np.zeros(1))
        return [[np.asarray(arg.value, dtype=float) for arg in c.args] for c in constraints]

    @np.errstate(all="ignore")
    def _sizes(self, amounts: Floats) -> list[Floats]:
        """The larger side of each constraint, here and nearby: ``a - b >= 0`` has a size too."""
        import cvxpy as cp

        sizes = []
        values = zip(*map(self._evaluate, _points_near(amounts)), strict=True)
        for constraint, at_points in zip(self._probe[1], values, strict=True):
            sides = [np.nan_to_num(abs(v), posinf=0.0) for point in at_points for v in point]
            if not isinstance(constraint, cp.constraints.Inequality | cp.constraints.Equality):
                sides = [side.max() for side in sides]
            sizes.append(np.max(np.broadcast_arrays(*sides), axis=0))
        return sizes


def _points_near(amounts: Floats) -> list[Floats]:
    spread = np.random.default_rng(0).random((3, len(amounts)))
    return [amounts, *(amounts + spread * (amounts + 1e-6 * amounts.sum()))]


def constraint_faults(build: Constraints, names: Sequence[str], place: str) -> Iterator[Fault]:
    import cvxpy as cp

    amounts = cp.Variable(max(len(names), 1), nonneg=True, name="amount")
    try:
        constraints = build_constraints(build, names, amounts)
    except Exception as error:
        cause = error if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
        yield Fault(f"its constraints function must return constraints, but: {cause}", place)
        return
    for number, constraint in enumerate(constraints, 1):
        if not isinstance(constraint, cp.Constraint):
            problem = f"is {constraint!r}; it must be a CVXPY constraint on the amounts"
        elif any(v is not amounts for v in constraint.variables()) or constraint.parameters():
            problem = "has variables or parameters of its own; use the amounts and numbers"
        elif not constraint.is_dcp():
            problem = f"({constraint}) is not convex by CVXPY's rules (DCP); rewrite it"
        elif not all(_finite(constant.value) for constant in constraint.constants()):
            problem = f"({constraint}) holds NaN or inf; use finite numbers"
        else:
            continue
        yield Fault(f"custom constraint {number} {problem}", place)


def _finite(value: Any) -> bool:
    return bool(np.isfinite(value.data if hasattr(value, "nnz") else value).all())
