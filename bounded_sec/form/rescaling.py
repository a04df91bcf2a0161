"""Rewrite a user's expression so that each of its atoms works on numbers near 1.

CVXPY turns x^2 <= y into a cone that holds the constant 1. With x in dollars no scaling of rows or
columns can mend that cone, and solvers stop far from the optimum. m^2 (x / m)^2 is the same
function, and has no such trouble.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import nonneg_wrap

from bounded_sec.form.arrays import Floats

# The atoms for which f(m x) = m f(x), with all their arguments scaled together.
_DEGREE_ONE = {"abs", "maximum", "minimum", "max", "min", "sum_largest", "norm1", "norm_inf"}
_DEGREE_ONE |= {"Pnorm", "GeoMean", "kl_div", "rel_entr", "dotsort", "cummax"}
_DEGREE_ONE |= {"lambda_max", "lambda_sum_largest", "sigma_max", "normNuc"}

Sizer = Callable[[Any], Floats]


def known_nonnegative(amounts: Any) -> Any:
    """The user's terms were found convex on that premise, which a rescaled amount would hide."""
    return nonneg_wrap(amounts)


def sizer(variable: Any, points: list[Floats]) -> Sizer:
    """How large each entry of an expression in the variable gets at these points; 1 if unknown."""

    @np.errstate(all="ignore")
    def size(expression: Any) -> Floats:
        largest = np.zeros(expression.shape)
        for point in points:
            variable.save_value(point)
            largest = np.fmax(largest, abs(np.asarray(expression.value, float)))
        return np.where((largest > 1e-100) & (largest < 1e100), largest, 1.0)

    return size


def balanced(expression: Any, twin: Any, size: Sizer) -> Any:
    """An equal expression. Its ``twin`` has the same form, in the variable that ``size`` knows."""
    if twin.is_affine():
        return expression
    args = [balanced(*pair, size) for pair in zip(expression.args, twin.args, strict=True)]
    kinds = {kind.__name__ for kind in type(twin).__mro__}
    if kinds & {"Power", "log", "entr", "huber"}:
        return _elementwise(expression, kinds, args[0], size(twin.args[0]))
    sizes = [1.0 if arg.is_constant() else float(size(arg).max()) for arg in twin.args]
    if kinds & {"quad_over_lin", "MatrixFrac"}:
        return sizes[0] ** 2 / sizes[1] * expression.copy([args[0] / sizes[0], args[1] / sizes[1]])
    if "QuadForm" in kinds:
        return sizes[0] ** 2 * expression.copy([args[0] / sizes[0], args[1]])
    if "tr_inv" in kinds:
        return expression.copy([args[0] / sizes[0]]) / sizes[0]
    if "log_det" in kinds:
        return expression.copy([args[0] / sizes[0]]) + args[0].shape[0] * np.log(sizes[0])
    if kinds & _DEGREE_ONE:
        unit = max(s for s, arg in zip(sizes, twin.args, strict=True) if not arg.is_constant())
        return unit * expression.copy([arg / unit for arg in args])
    return expression.copy(args)


def _elementwise(atom: Any, kinds: set[str], argument: Any, unit: Floats) -> Any:
    if "log1p" in kinds:
        argument, unit = 1 + argument, 1 + unit
    elif "huber" in kinds:
        most = float(unit.max())
        return most**2 * cp.huber(argument / most, atom.M.value / most)
    share = cp.multiply(1 / unit, argument)
    if "log" in kinds:
        return cp.log(share) + np.log(unit)
    if "entr" in kinds:
        return cp.multiply(unit, cp.entr(share)) - cp.multiply(np.log(unit), argument)
    return cp.multiply(unit ** float(atom.p.value), atom.copy([share]))
