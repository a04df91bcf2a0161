"""The settings of each method. They hold no state and import no solver."""

from __future__ import annotations

import importlib.util
import os
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, ClassVar

from bounded_sec.errors import ModelError, did_you_mean
from bounded_sec.values import POSITIVE, checked_number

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


def check_count(setting: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ModelError(f"{setting} is {value!r}; it must be a whole number, 1 or more")


def _check_text(setting: str, value: object, meaning: str) -> None:
    if not (isinstance(value, str) and value.strip() and "\0" not in value):
        raise ModelError(f"{setting} is {value!r}; it must be {meaning}")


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

    The nodes run on Dask workers given one of: ``client``, a Dask client; ``scheduler``, an
    address; ``workers``, a number of processes to start on this machine. A worker that takes more
    than ``worker_timeout`` seconds over a step is taken to hang; by default the limit follows the
    work. ``checkpoint`` is a file that the run is saved to, and resumes from if it exists.
    """

    nodes: str = "auto"
    max_rounds: int = 5_000
    solver: str | None = field(default=None, kw_only=True)
    eta: float | None = field(default=None, kw_only=True)
    client: Any = field(default=None, kw_only=True)
    scheduler: str | None = field(default=None, kw_only=True)
    workers: int | None = field(default=None, kw_only=True)
    worker_timeout: float | None = field(default=None, kw_only=True)
    checkpoint: str | os.PathLike[str] | None = field(default=None, kw_only=True)

    default_tol: ClassVar[float] = 1e-6

    def __post_init__(self) -> None:
        object.__setattr__(self, "nodes", _choice("nodes", self.nodes, NODE_KINDS))
        object.__setattr__(self, "solver", _solver(self.solver))
        check_count("max_rounds", self.max_rounds)
        for name in ("eta", "worker_timeout"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, checked_number(name, value, POSITIVE))
        if self.workers is not None:
            check_count("workers", self.workers)
        if self.scheduler is not None:
            _check_text("scheduler", self.scheduler, "an address such as tls://host:8786")
        if (path := self.checkpoint) is not None:
            text = os.fspath(path) if isinstance(path, os.PathLike) else path
            _check_text("checkpoint", text, "the name of a file")
        if len(given := self._clusters()) > 1:
            raise ModelError(f"{' and '.join(given)} each name a cluster; give one of them")

    def _clusters(self) -> list[str]:
        names = ("client", "scheduler", "workers")
        return [name for name in names if getattr(self, name) is not None]

    @property
    def on_workers(self) -> bool:
        return bool(self._clusters())

    @property
    def name(self) -> str:
        return "admm" if self.eta is None else "admm-paper"

    @classmethod
    def paper(cls, eta: float = 1.0, **settings: Any) -> ADMM:
        """Algorithm 1 to the letter, equations (18) to (21), with the fixed penalty ``eta``."""
        return cls(eta=checked_number("eta", eta, POSITIVE), **settings)


@dataclass(frozen=True)
class Interior:
    """A primal-dual interior method, for built-in curves and utilities and affine constraints."""

    name: ClassVar[str] = "interior"
    default_tol: ClassVar[float] = 1e-9


@dataclass(frozen=True)
class WaterFilling:
    """The paper's Section IV-B: exact, for complete networks without utilities."""

    name: ClassVar[str] = "water-filling"
    default_tol: ClassVar[float] = 1e-9


@dataclass(frozen=True)
class MixedInteger:
    """For whole controls: HiGHS chooses the set and gives the bound, and the plan is checked."""

    name: ClassVar[str] = "mixed-integer"
    default_tol: ClassVar[float] = 1e-4


Method = Central | ADMM | Interior | WaterFilling | MixedInteger

METHODS: dict[str, Method] = {
    method.name: method
    for method in (Central(), ADMM(), ADMM.paper(), Interior(), WaterFilling(), MixedInteger())
}


def as_method(method: Method | str) -> Method:
    """Accept a method's name in place of its settings."""
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        raise ModelError(f"method is the class {method.__name__}; call it: {method.__name__}()")
    return METHODS[_choice("method", method, tuple(METHODS))]
