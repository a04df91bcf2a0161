"""The user's own CVXPY terms: checked one by one, and evaluated at given amounts."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bounded_sec.errors import Fault, ModelError, did_you_mean
from bounded_sec.model.terms import Constraints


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

    def __getstate__(self) -> dict[str, Any]:
        # CVXPY numbers its objects by process, so a worker builds its own probe.
        return {"build": self.build, "factor": self.factor}

    @np.errstate(all="ignore")
    def __call__(self, point: float) -> float:
        argument, expression = self._probe
        argument.save_value(np.array(max(point, 0.0)))
        return float(expression.value)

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


def build_constraints(rule: Constraints, names: Sequence[str], amounts: Any) -> list[Any]:
    """A node's custom constraints on the vector of its edge amounts."""
    import cvxpy as cp

    to: Mapping[str, Any] = _Neighbours({name: amounts[i] for i, name in enumerate(names)})
    made = rule(to)
    listed = [made] if isinstance(made, cp.Constraint | bool) else list(made)
    # A comparison of plain numbers, such as an empty sum, is already decided.
    return [c for c in listed if not (isinstance(c, bool | np.bool_) and c)]


def constraint_faults(rule: Constraints, names: Sequence[str], place: str) -> Iterator[Fault]:
    import cvxpy as cp

    amounts = cp.Variable(max(len(names), 1), nonneg=True, name="amount")
    try:
        constraints = build_constraints(rule, names, amounts)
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
