"""Certified security investment plans over networks of funders and assets."""

from __future__ import annotations

import importlib
import sys
import types
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bounded_sec import analysis, plots
    from bounded_sec.errors import InfeasibleError, ModelError, SolverError
    from bounded_sec.files import load, load_plan, save
    from bounded_sec.files.parties import negotiate
    from bounded_sec.model.network import Network
    from bounded_sec.model.party import Party
    from bounded_sec.model.terms import (
        CustomCurve,
        CustomUtility,
        Exponential,
        GordonLoebI,
        GordonLoebII,
        LogUtility,
        QuadraticUtility,
        Reciprocal,
    )
    from bounded_sec.negotiation.coordinator import Negotiation
    from bounded_sec.plan import Plan, Status
    from bounded_sec.solve import solve
    from bounded_sec.solvers.methods import ADMM, Central, Interior, MixedInteger, WaterFilling
    from bounded_sec.verify import Verification, verify

__version__ = "0.2.0"

__all__ = [
    "ADMM",
    "Central",
    "CustomCurve",
    "CustomUtility",
    "Exponential",
    "GordonLoebI",
    "GordonLoebII",
    "InfeasibleError",
    "Interior",
    "LogUtility",
    "MixedInteger",
    "ModelError",
    "Negotiation",
    "Network",
    "Party",
    "Plan",
    "QuadraticUtility",
    "Reciprocal",
    "SolverError",
    "Status",
    "Verification",
    "WaterFilling",
    "analysis",
    "load",
    "load_plan",
    "negotiate",
    "plots",
    "save",
    "solve",
    "verify",
]

# Names load on first use, so that `bounded-sec --help` does not wait for pandas.
_SUBMODULES = ("analysis", "plots")
_HOMES = {
    "errors": "InfeasibleError ModelError SolverError",
    "files": "load load_plan save",
    "model.network": "Network",
    "model.party": "Party",
    "model.terms": "CustomCurve CustomUtility Exponential GordonLoebI GordonLoebII "
    "LogUtility QuadraticUtility Reciprocal",
    "files.parties": "negotiate",
    "negotiation.coordinator": "Negotiation",
    "plan": "Plan Status",
    "solve": "solve",
    "solvers.methods": "ADMM Central Interior MixedInteger WaterFilling",
    "verify": "Verification verify",
}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


class _Package(types.ModuleType):
    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the module `solve` or `verify` must not hide the function of that name.
        if not (name in ("solve", "verify") and isinstance(value, types.ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
