"""The user's own CVXPY terms: checked one by one, and evaluated at given amounts."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bounded_sec.errors import Fault, ModelError, did_you_mean
from bounded_sec.form.arrays import ROUNDING, Floats
from bounded_sec.values import as_name

Constraints = Callable[[Mapping[str, Any]], Iterable[Any]]
# From a value and an argument, the constraints that hold a function at or above that value.
Reaches = Callable[[Any, Any], list[Any]]
Numeric = Callable[[Any], Any]

_STEP = 1e-5  # of a finite difference, relative to the point
_MOST_SAMPLES = 200
_INTEGER = (
    "hides a choice among separate values, so it is not convex; use controls for such choices"
)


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

    @cached_property
    def _numeric(self) -> tuple[Numeric, list[Numeric]]:
        """The function, and expressions that are above 0 outside its domain."""
        _, expression = self._probe
        limits = [c.expr for c in expression.domain if hasattr(c, "expr") and c.variables()]
        return _numeric(expression), [_numeric(limit) for limit in limits]

    @np.errstate(all="ignore")
    def __call__(self, point: float) -> float:
        """The value: -inf outside the domain, where atoms such as 1 / x give a number too."""
        (function, limits), argument = self._numeric, np.array(max(point, 0.0))
        if any(np.max(limit(argument)) > ROUNDING * argument for limit in limits):
            return -np.inf
        return -np.inf if np.isnan(value := float(function(argument))) else value

    @cached_property
    def natural_scale(self) -> float:
        """Roughly where the function has risen by 1, or by half of all it ever will."""
        points = 10.0 ** np.arange(-12, 19, 0.5)
        rise = np.array([self(point) for point in points]) - self(0.0)
        return float(points[np.argmax(rise >= min(1.0, np.nanmax(rise) / 2))])

    @np.errstate(all="ignore")
    def slopes(self, point: float) -> tuple[float, float]:
        """Estimates of the slope and of minus the second derivative; from the right at 0."""
        if point > 0:
            step = _STEP * point
            before, here, after = (np.float64(self(point + k * step)) for k in (-1, 0, 1))
            slope = (after - before) / (2 * step)
            wide = 2 * here - self(point - 100 * step) - self(point + 100 * step)
            bend = np.nan_to_num(max(wide, 0.0) / (100 * step) ** 2, posinf=0.0)
            if not np.isfinite(slope) and np.isfinite(here):  # At an end of the domain.
                slope = (after - here if np.isfinite(after) else here - before) / step
            return (float(slope), float(bend)) if np.isfinite(slope) else (0.0, 0.0)
        if (start := self(0.0)) == -np.inf:
            return 1e150, 0.0
        # No scale is given: find one at which the function moves.
        steps = 10.0 ** np.arange(-30, 30, 2)
        step = next((s for s in steps if abs(self(s) - start) > 1e-6 * max(abs(start), 1e-6)), 1.0)
        near, far = self(step), self(2 * step)
        bend = max(2 * near - start - far, 0.0) / step**2
        first = (near - start) / step + bend * step / 2
        return (first, bend) if np.isfinite(first + bend) else (0.0, 0.0)

    def has_kink(self, point: float) -> bool:
        before, here, after = (self(point * (1 + k * _STEP)) for k in (-1, 0, 1))
        left, right = here - before, after - here
        return not (np.isfinite(left - right) and left - right <= 1e-3 * max(left, -right, 0.0))


def greatest_gain(
    concave: Callable[[float], float], point: float, price: float, low: float, high: float
) -> float:
    """An upper bound on f(x) - f(point) - price * (x - point), from ``low`` to ``high``.

    It uses values only. The function is concave, so beyond two samples it lies below their
    chord; the interval that these chords leave most in doubt is split next.
    """
    here = concave(point)
    if not np.isfinite(here + price):
        return np.inf

    def gain(x: float) -> float:
        return concave(x) - here - price * (x - point)

    near = [point * (1 + k * _STEP) for k in (-2, -1, 0, 1, 2)]
    xs = sorted({low, (low + high) / 2, high, *(x for x in near if low < x < high)})
    gains, noise = [gain(x) for x in xs], 1e-16 * (abs(here) + abs(price * point))
    for _ in range(_MOST_SAMPLES):
        top = int(np.argmax(gains))
        beside = [k for k in (top - 1, top) if 0 <= k < len(xs) - 1]
        bound, k = max([(_chord_bound(xs, gains, k), k) for k in beside], default=(0.0, -1))
        if k < 0 or bound <= 1.01 * gains[top] + noise:
            break
        # In orders of magnitude, while the interval spans several.
        start, end = xs[k], xs[k + 1]
        middle = max((start * end) ** 0.5, end / 1e3) if end > 8 * start else (start + end) / 2
        if not start < middle < end:
            return max(*gains, 0.0)
        xs.insert(k + 1, middle)
        gains.insert(k + 1, gain(middle))
    return max(bound, *gains, 0.0)


def _chord_bound(xs: list[float], values: list[float], k: int) -> float:
    """The most that a concave function with these samples can be between samples k and k + 1."""
    width, lines = xs[k + 1] - xs[k], []
    for inner, outer in ((k, k - 1), (k + 1, k + 2)):
        if 0 <= outer < len(xs) and np.isfinite(values[inner] + values[outer]):
            rise = (values[inner] - values[outer]) / abs(xs[inner] - xs[outer]) * width
            lines.append((values[inner], rise))
    if len(lines) < 2 or min(lines[0][1], lines[1][1]) <= 0:
        return min((start + max(rise, 0.0) for start, rise in lines), default=np.inf)
    (left, left_rise), (right, right_rise) = lines
    crossing = (right + right_rise - left) / (left_rise + right_rise)
    return left + left_rise * min(max(crossing, 0.0), 1.0)


def _numeric(expression: Any) -> Numeric:
    """An expression in one variable as a plain function, free of CVXPY's checks and state."""
    if not expression.variables():
        value = expression.value
        return lambda _: value
    if not expression.args:
        return lambda argument: argument
    parts, numeric = [_numeric(arg) for arg in expression.args], expression.numeric
    return lambda argument: numeric([part(argument) for part in parts])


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
    if _hides_an_integer(expression):
        return f"{expression} {_INTEGER}"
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
    """Amounts by name. A name is also found by the number or the Enum member that gave it."""

    def __contains__(self, name: object) -> bool:
        return super().__contains__(as_name(name))

    def get(self, name: object, default: Any = None) -> Any:
        return super().get(as_name(name) or "", default)

    def __missing__(self, name: object) -> Any:
        if name in self:
            return self.get(name)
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
    def probe(self) -> tuple[Any, list[Any]]:
        """A variable for the amounts, and the constraints on it."""
        import cvxpy as cp

        amounts = cp.Variable(max(len(self.names), 1), nonneg=True)
        return amounts, build_constraints(self.build, self.names, amounts)

    def __getstate__(self) -> dict[str, Any]:
        return {"build": self.build, "names": self.names}

    @property
    def is_affine(self) -> bool:
        return all(arg.is_affine() for constraint in self.probe[1] for arg in constraint.args)

    def scaled(self, amounts: Any, typical: Floats) -> list[Any]:
        """The constraints on a CVXPY expression, each divided by its size at typical amounts."""
        import cvxpy as cp

        from bounded_sec.form.rescaling import balanced, known_nonnegative, sizer

        (variable, twins), scaled = self.probe, []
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
        for constraint, size in zip(self.probe[1], sizes, strict=True):
            excess = np.asarray(constraint.residual, dtype=float)
            share = np.where(excess == 0, 0.0, np.minimum(excess / size, 1.0))
            worst = max(worst, float(np.nan_to_num(share, nan=1.0).max(initial=0.0)))
        return worst

    def _evaluate(self, amounts: Floats) -> list[list[Floats]]:
        variable, constraints = self.probe
        variable.save_value(amounts if len(amounts) else np.zeros(1))
        return [[np.asarray(arg.value, dtype=float) for arg in c.args] for c in constraints]

    @np.errstate(all="ignore")
    def _sizes(self, amounts: Floats) -> list[Floats]:
        """The larger side of each constraint, here and nearby: ``a - b >= 0`` has a size too."""
        import cvxpy as cp

        sizes = []
        values = zip(*map(self._evaluate, _points_near(amounts)), strict=True)
        for constraint, at_points in zip(self.probe[1], values, strict=True):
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
        elif _hides_an_integer(constraint):
            problem = _INTEGER
        elif not constraint.is_dcp():
            problem = f"({constraint}) is not convex by CVXPY's rules (DCP); rewrite it"
        elif not all(_finite(constant.value) for constant in constraint.constants()):
            problem = f"({constraint}) holds NaN or inf; use finite numbers"
        else:
            continue
        yield Fault(f"custom constraint {number} {problem}", place)


def _hides_an_integer(term: Any) -> bool:
    """Whether an expression or a constraint that CVXPY calls convex needs integers to state."""
    import cvxpy as cp

    waiting = [term]
    while waiting:
        part = waiting.pop()
        if isinstance(part, cp.FiniteSet):
            return True
        if isinstance(part, cp.Variable) and any(map(part.attributes.get, ("boolean", "integer"))):
            return True
        is_problem = isinstance(part, cp.Problem)
        waiting += [part.objective, *part.constraints] if is_problem else part.args
    return False


def _finite(value: Any) -> bool:
    return bool(np.isfinite(value.data if hasattr(value, "nnz") else value).all())
