"""What the planner's analyses share: solves that are kept track of, and results that read well."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from bounded_sec.model.network import Network
from bounded_sec.plan import Plan, Status
from bounded_sec.solve import solve

UNCERTIFIED = "Not certified: a solve behind these figures fell short of a certified optimum."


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
