"""Custom constraints that turn out to be affine, as rows of G."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from bounded_sec.form.coupling import entries
from bounded_sec.form.custom import NodeConstraints
from bounded_sec.form.standard import Form, Rows

CUSTOM_ROW = "the custom constraints of "  # and the node: the label of such a row
# The coefficients of one row by the node's edge, with its constant under this key.
_CONSTANT = -1
Linear = dict[int, float]


def with_affine_rows(form: Form) -> Form:
    """The same form with its custom constraints after its own rows, if all of them are affine."""
    nodes = [(side, *item) for side in form.sides for item in side.custom_constraints.items()]
    if not (nodes and all(_is_linear(custom) for _, _, custom in nodes)):
        return form
    cells: list[tuple[float, int, int]] = []
    bounds: list[tuple[float, float]] = []
    labels: list[str] = []
    for side, node, custom in nodes:
        edges = side.edges_of(node)
        for row, is_equality in _rows(custom) if len(edges) else ():
            limit = -row.pop(_CONSTANT, 0.0)
            cells += [(value, len(labels), edges[k]) for k, value in row.items()]
            bounds.append((limit if is_equality else -np.inf, limit))
            labels.append(CUSTOM_ROW + side.label(node))
    plain: Any = [dataclasses.replace(side, constraints={}) for side in form.sides]
    form = dataclasses.replace(form, targets=plain[0], sources=plain[1])
    if not labels:
        return form
    values, rows, columns = np.array(cells).reshape(-1, 3).T
    width = form.n_edges + (len(form.controls.cost) if form.controls else 0)
    matrix = entries(values, rows.astype(int), columns.astype(int), (len(labels), width))
    (low, high), names = np.array(bounds).T, np.array(labels, object)
    if own := form.rules:
        matrix = sparse.vstack([own.matrix, matrix], format="csr")
        low, high, names = np.r_[own.low, low], np.r_[own.high, high], np.r_[own.labels, names]
    return dataclasses.replace(form, rules=Rows(matrix, low, high, names))


def _is_linear(custom: NodeConstraints) -> bool:
    from cvxpy.constraints import Equality, Inequality, NonNeg, Zero

    kinds = Inequality, Equality, NonNeg, Zero
    return custom.is_affine and all(isinstance(c, kinds) for c in custom.probe[1])


def _rows(custom: NodeConstraints) -> Iterator[tuple[Linear, bool]]:
    """Each row, and whether it is at most 0 (False) or equal to 0."""
    from cvxpy.constraints import Equality, NonNeg, Zero

    amounts, constraints = custom.probe
    amounts.save_value(np.zeros(amounts.shape))
    for constraint in constraints:
        expression = -constraint.expr if isinstance(constraint, NonNeg) else constraint.expr
        if expression.size == 1:
            rows: list[Linear] = [{}]
            _add(expression, 1.0, rows[0], amounts)
        else:
            rows = _by_gradient(expression, amounts)
        yield from ((row, isinstance(constraint, Equality | Zero)) for row in rows)


def _add(expression: Any, factor: float, row: Linear, amounts: Any) -> None:
    """Add a scalar expression to the row. CVXPY's ``grad`` takes a millisecond an atom, so sums
    and multiples of single amounts, which is what people write, are read directly.
    """
    kind, args = type(expression).__name__, expression.args
    scalars = all(arg.size == 1 for arg in args)
    if kind == "index" and args[0] is amounts:
        edge = expression.key[0].start
        row[edge] = row.get(edge, 0.0) + factor
    elif expression.is_constant():
        row[_CONSTANT] = row.get(_CONSTANT, 0.0) + factor * _number(expression)
    elif kind in ("AddExpression", "NegExpression", "Sum", "reshape", "Promote") and scalars:
        for arg in args:
            _add(arg, -factor if kind == "NegExpression" else factor, row, amounts)
    elif kind in ("multiply", "MulExpression") and scalars:
        number, other = args if args[0].is_constant() else args[::-1]
        _add(other, factor * _number(number), row, amounts)
    elif kind == "DivExpression" and scalars:
        _add(args[0], factor / _number(args[1]), row, amounts)
    elif kind == "Sum" and type(args[0]).__name__ == "Hstack" and args[0].size == len(args[0].args):
        for arg in args[0].args:
            _add(arg, factor, row, amounts)
    else:
        for key, value in _by_gradient(expression, amounts)[0].items():
            row[key] = row.get(key, 0.0) + factor * value


def _number(expression: Any) -> float:
    return float(np.ravel(expression.value)[0])


def _by_gradient(expression: Any, amounts: Any) -> list[Linear]:
    constants = np.ravel(expression.value, order="F").tolist()
    gradient = expression.grad.get(amounts, np.zeros((amounts.size, expression.size)))
    rows = sparse.csr_array(np.atleast_2d(gradient) if np.isscalar(gradient) else gradient.T)
    return [
        dict(zip(rows.indices[a:b].tolist(), rows.data[a:b].tolist(), strict=True)) | {_CONSTANT: c}
        for a, b, c in zip(rows.indptr, rows.indptr[1:], constants, strict=False)
    ]
