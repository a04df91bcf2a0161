"""Curves and utilities as a user writes them. They are checked when they join a network."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar


class Curve:
    """How the chance of a successful attack, p(t), falls with the effective spending t."""

    form: ClassVar[str]

    def cells(self) -> dict[str, Any]:
        """The curve as cells of the targets table."""
        return {"curve": self.form, **vars(self)}


@dataclass(frozen=True)
class Exponential(Curve):
    """p(t) = exp(-rate * t - r), with r >= 0. Equation (5)."""

    r: float
    rate: float = 1.0
    form = "exponential"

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


@dataclass(frozen=True)
class Reciprocal(Curve):
    """p(t) = 1 / (rate * t + r), with r >= 1."""

    r: float
    rate: float = 1.0
    form = "reciprocal"


@dataclass(frozen=True)
class GordonLoebI(Curve):
    """p(t) = v / (alpha * t + 1) ** beta."""

    v: float
    alpha: float
    beta: float = 1.0
    form = "gordon_loeb_1"


@dataclass(frozen=True)
class GordonLoebII(Curve):
    """p(t) = v ** (alpha * t + 1)."""

    v: float
    alpha: float
    form = "gordon_loeb_2"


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
