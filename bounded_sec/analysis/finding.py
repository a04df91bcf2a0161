"""What the planner's analyses share: solves that are kept track of, and results that read well."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from bounded_sec.model.network import Network
from bounded_sec.plan import Plan, Status
from bounded_sec.solve import solve

UNCERTIFIED = "Not certified: a solve behind these figures fell short of a certified optimum."

_SCALES = ((1e12, " trillion"), (1e9, " billion"), (1e6, " million"))


class Solver:
    """Solves networks with one set of ``solve``'s settings, and remembers if any fell short."""

    def __init__(self, **settings: Any) -> None:
        self.settings = settings
        self.certified = True

    def __call__(self, net: Network) -> Plan:
        plan = solve(net, **self.settings)
        if plan.status is Status.INTERRUPTED:
            raise KeyboardInterrupt  # or Ctrl-C would end only one solve of many
        self.certified &= plan.status is Status.OPTIMAL
        return plan


@dataclass(frozen=True, eq=False, repr=False)
class Finding:
    """A result that prints as sentences. It is ``certified`` if every solve behind it is."""

    certified: bool = field(kw_only=True)

    def _sentences(self) -> list[str]:
        raise NotImplementedError

    def __str__(self) -> str:
        return "\n".join([*([] if self.certified else [UNCERTIFIED]), *self._sentences()])

    def __repr__(self) -> str:
        return f"{type(self).__name__}: {self}"


def about(value: float) -> str:
    """A number as a sentence would give it: 0.0683, 48,200 or 3.23 million."""
    rounded = float(f"{value:.3g}") + 0.0
    if abs(rounded) < 1e15:
        for size, word in _SCALES:
            if abs(rounded) >= size:
                return f"{rounded / size:g}{word}"
    return f"{rounded:,g}"


def percent(share: float) -> str:
    """A share that is never rounded to nothing or to everything."""
    if 0 < share < 0.001:
        return "under 0.1%"
    if 0.999 < share < 1:
        return "over 99.9%"
    return f"{share:.1%}" if 0 < share < 0.1 or 0.99 < share < 1 else f"{share:,.0%}"
