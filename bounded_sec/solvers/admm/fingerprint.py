"""A digest that tells one network from another.

Checkpoints store it, so what goes in here is part of their format and must not change.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from bounded_sec.model.arrays import Side, Sources, Targets
from bounded_sec.model.custom import NodeRule, build_constraints

# Code has no stable spelling, so a custom term is known by its values at these amounts.
_PROBES = (0.0, 3e-7, 2e-3, 0.7, 11.0, 1.3e3, 1.7e6, 1.9e10)
# The last bits of a logarithm differ from machine to machine.
_BITS = 32


def fingerprint(*sides: Side) -> str:
    """The SHA-256 of the sides' names, edges, numbers and custom terms, in hexadecimal."""
    digest = hashlib.sha256()
    for side in sides:
        digest.update(json.dumps([side.names.tolist(), side.neighbour_names.tolist()]).encode())
        for positions in (side.node, side.neighbour):
            digest.update(positions.astype("<i8").tobytes())
        for numbers in _numbers(side):
            digest.update(_rounded(numbers))
    return digest.hexdigest()


def _numbers(side: Side) -> Iterator[Any]:
    yield from (side.lower, side.upper, side.edge_floor, side.edge_cap)
    if isinstance(side, Targets):
        yield from (side.loss, *side.shape, side.effectiveness)
        functions = side.curves
    else:
        assert isinstance(side, Sources)
        yield from side.taste
        functions = side.utilities
    for position in sorted(functions):
        yield [position, *map(functions[position], _PROBES)]
    for node in sorted(side.rules):
        yield [node]
        yield from _rule_values(side.rules[node])


def _rule_values(rule: NodeRule) -> Iterator[Any]:
    import cvxpy as cp

    amounts = cp.Variable(max(len(rule.names), 1), nonneg=True)
    constraints = build_constraints(rule.rule, rule.names, amounts)
    yield [isinstance(constraint, cp.constraints.Equality) for constraint in constraints]
    for size in _PROBES:
        amounts.save_value(size / np.sqrt(np.arange(2, amounts.size + 2)))
        with np.errstate(all="ignore"):
            values = [side.value for constraint in constraints for side in constraint.args]
        yield from values


def _rounded(numbers: Any) -> bytes:
    values = np.nan_to_num(np.ravel(np.asarray(numbers, dtype=float)), posinf=1e308, neginf=-1e308)
    mantissa, exponent = np.frexp(values)
    rounded = np.ldexp(np.round(mantissa * 2.0**_BITS), exponent - _BITS) + 0.0
    return bytes(rounded.astype("<f8").tobytes())
