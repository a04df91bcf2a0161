"""The settings of each method. They hold no state and import no solver."""

from __future__ import annotations

import importlib.util
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, ClassVar

from bounded_sec.errors import ModelError, did_you_mean
from bounded_sec.model.rows import checked_number
from bounded_sec.model.schema import POSITIVE

SOLVERS = ("CLARABEL", "ECOS", "SCS")
NODE_KINDS = ("auto", "cvxpy", "compiled")


def _choice(setting: str, value: object, choices: tuple[str, ...]) -> str:
    for choice in choices:
        if isinstance(value, str) and value.casefold() == choice.casefold():
            return choice
    hint = did_you_mean(value, choices)
    raise ModelError(f"{setting} is {value!r}{hint}; it must be one of {', '.join(choices)}")


def _solver(name: str | None) -> str | None:
    if name is None:
        return None
    solver = _choice("solver", name, SOLVERS)
    if importlib.util.find_spec(solver.lower()) is None:
        raise ModelError(f"solver {solver} is not installed; run `pip install {solver.lower()}`")
    return solver


@dataclass(frozen=True)
class Central:
    """OP-B as one CVXPY problem. With no ``solver``, each is tried until one is certified."""

    solver: str | None = None

    name: ClassVar[str] = "central"
    default_tol: ClassVar[float] = 1e-6

    def __post_init__(self) -> None:
        object.__setattr__(self, "solver", _solver(self.solver))


@dataclass(frozen=True)
class ADMM:
    """The negotiation between targets and sources, with penalties that need no tuning.

    ``nodes`` is "cvxpy", "compiled" or "auto". ``solver`` serves the CVXPY nodes. ``eta`` is set
    by ``ADMM.paper``.
    """

    nodes: str = "auto"
    max_rounds: int = 5_000
    solver: str | None = field(default=None, kw_only=True)
    eta: float | None = field(default=None, kw_only=True)

    default_tol: ClassVar[float] = 1e-6

    def __post_init__(self) -> None:
        object.__setattr__(self, "nodes", _choice("nodes", self.nodes, NODE_KINDS))
        object.__setattr__(self, "solver", _solver(self.solver))
        rounds: object = self.max_rounds
        if isinstance(rounds, bool) or not isinstance(rounds, Integral) or self.max_rounds < 1:
            raise ModelError(f"max_rounds is {rounds!r}; it must be a whole number, 1 or more")
        if self.eta is not None:
            object.__setattr__(self, "eta", checked_number("eta", self.eta, POSITIVE))

    @property
    def name(self) -> str:
        return "admm" if self.eta is None else "admm-paper"

    @classmethod
    def paper(cls, eta: float = 1.0, **settings: Any) -> ADMM:
        """Algorithm 1 to the letter, equations (18) to (21), with the fixed penalty ``eta``."""
        return cls(eta=checked_number("eta", eta, POSITIVE), **settings)


@dataclass(frozen=True)
class Interior:
    """A primal-dual interior method, for networks of built-in curves and utilities."""

    name: ClassVar[str] = "interior"
    default_tol: ClassVar[float] = 1e-9


@dataclass(frozen=True)
class WaterFilling:
    """The paper's Section IV-B: exact, for complete networks without utilities."""

    name: ClassVar[str] = "water-filling"
    default_tol: ClassVar[float] = 1e-9


Method = Central | ADMM | Interior | WaterFilling

METHODS: dict[str, Method] = {
    method.name: method for method in (Central(), ADMM(), ADMM.paper(), Interior(), WaterFilling())
}


def as_method(method: Method | str) -> Method:
    """Accept a method's name in place of its settings."""
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        raise ModelError(f"method is the class {method.__name__}; call it: {method.__name__}()")
    return METHODS[_choice("method", method, tuple(METHODS))]
