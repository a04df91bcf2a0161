"""Curves and utilities as a user writes them. They are checked when they join a network."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

# The built-in curves, by their word in the column ``curve``. The first is the default.
BUILT_IN: dict[str, type[Curve]] = {}


class Curve:
    """How the chance of a successful attack, p(t), falls with the effective spending t.

    A built-in curve is a dataclass whose fields are columns of the targets table, and which
    gives its ``form`` and its ``coefficients``.
    """

    form: ClassVar[str]
    # Where a field's range is narrower than its column's: the least value, and why.
    least: ClassVar[dict[str, tuple[float, str]]] = {}

    def __init_subclass__(cls) -> None:
        if "coefficients" in vars(cls):
            BUILT_IN.setdefault(cls.form, cls)

    def coefficients(self) -> tuple[Any, Any, Any, Any]:
        """The a, b, c, d of -ln p(t) = a + b t + c ln(1 + d t), with b or c zero.

        The fields may be arrays, with an entry for each target.
        """
        raise NotImplementedError

    def cells(self) -> dict[str, Any]:
        """The curve as cells of the targets table."""
        return {"curve": self.form, **vars(self)}


@dataclass(frozen=True)
class Exponential(Curve):
    """p(t) = exp(-rate * t - r), with r >= 0. Equation (5)."""

    r: float
    rate: float = 1.0
    form = "exponential"

    def coefficients(self) -> tuple[Any, Any, Any, Any]:
        return self.r, self.rate, 0, 0

    @staticmethod
    def from_halving(probability: float, halving_cost: float) -> Curve:
        """Today's ``probability``, halved by each ``halving_cost`` spent."""
        return Halving(probability, halving_cost)


@dataclass(frozen=True)
class Halving(Curve):
    """An exponential curve that keeps the planner's own numbers, for messages and files."""

    probability: float
    halving_cost: float
    form = "exponential"

    def coefficients(self) -> tuple[Any, Any, Any, Any]:
        return -np.log(self.probability), np.log(2) / self.halving_cost, 0, 0


@dataclass(frozen=True)
class Reciprocal(Curve):
    """p(t) = 1 / (rate * t + r), with r >= 1."""

    r: float
    rate: float = 1.0
    form = "reciprocal"
    least: ClassVar = {"r": (1.0, "its probability exceeds 1")}

    def coefficients(self) -> tuple[Any, Any, Any, Any]:
        return np.log(self.r), 0, 1, self.rate / self.r


@dataclass(frozen=True)
class GordonLoebI(Curve):
    """p(t) = v / (alpha * t + 1) ** beta."""

    v: float
    alpha: float
    beta: float = 1.0
    form = "gordon_loeb_1"

    def coefficients(self) -> tuple[Any, Any, Any, Any]:
        return -np.log(self.v), 0, self.beta, self.alpha


@dataclass(frozen=True)
class GordonLoebII(Curve):
    """p(t) = v ** (alpha * t + 1)."""

    v: float
    alpha: float
    form = "gordon_loeb_2"

    def coefficients(self) -> tuple[Any, Any, Any, Any]:
        return -np.log(self.v), -np.log(self.v) * self.alpha, 0, 0


@dataclass(frozen=True)
class CustomCurve(Curve):
    """``exponent(t)`` returns -ln p(t) as a concave, increasing CVXPY expression."""

    exponent: Callable[[Any], Any]

    def cells(self) -> dict[str, Any]:
        # A stand-in row: the function itself is kept beside the table.
        return Exponential(r=0.0).cells()


class Utility:
    """What a source gains, s(amount), from the amount on one edge."""

    def cells(self) -> dict[str, Any]:
        """The utility as cells of the edges table."""
        return {}


@dataclass(frozen=True)
class LogUtility(Utility):
    """s(amount) = weight * ln(offset + amount)."""

    weight: float = 1.0
    offset: float = 1.0

    def cells(self) -> dict[str, Any]:
        return {"utility_form": "log", "utility": self.weight, "offset": self.offset}


@dataclass(frozen=True)
class QuadraticUtility(Utility):
    """s(amount) = slope * amount - curvature * amount**2 / 2."""

    slope: float
    curvature: float

    def cells(self) -> dict[str, Any]:
        return {"utility_form": "quadratic", "utility": self.slope, "curvature": self.curvature}


@dataclass(frozen=True)
class CustomUtility(Utility):
    """``function(amount)`` returns a concave CVXPY expression."""

    function: Callable[[Any], Any]
