"""Prove that no plan can satisfy all the parties, without anyone's bounds.

Where there is no plan, requests and offers settle a fixed distance apart, and prices run off along
a direction d. If even the least d @ request that the targets could accept is above the most
d @ offer that the sources could make, they can never meet (Farkas). Each party says only how far
it could still move along d.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bounded_sec.errors import Fault, InfeasibleError, list_names
from bounded_sec.form.arrays import Floats, Indices
from bounded_sec.negotiation.assembly import Assembly
from bounded_sec.negotiation.roster import Roll
from bounded_sec.solvers.admm.iteration import Iteration

# A distance below this share of the amounts may be a solver's error.
_NOTICEABLE = 1e-7


def check_deadlock(assembly: Assembly, iteration: Iteration) -> None:
    """Raise ``InfeasibleError`` if the last round's proposals prove that there is no plan."""
    assert iteration.proposals is not None
    request, offer, _ = iteration.proposals
    for direction in _directions(iteration.penalty * (request - offer)):
        apart = float(direction @ (request - offer))
        noise = _NOTICEABLE * float(abs(direction) @ (request + offer))
        for side, proposal, sign in ((assembly.targets, request, 1), (assembly.sources, offer, -1)):
            if apart > noise:
                apart -= sum(side.ask("leeway", proposal, sign * direction).values())
        if apart > noise:
            raise InfeasibleError(_fault(assembly, direction, apart))


def _directions(drift: Floats) -> Iterator[Floats]:
    """Sets of edges, which are what plain bounds starve; then the drift itself, for custom ones."""
    if not 0 < (largest := abs(drift).max()) < np.inf:
        return
    drift = drift / largest
    for sign in (1.0, -1.0):
        cuts = {(cut := sign * drift > level).sum(): cut for level in (0.5, 0.05, 1e-3)}
        yield from (sign * cut for size, cut in cuts.items() if size)
    yield np.where(abs(drift) > 1e-3, drift, 0.0)


def _fault(assembly: Assembly, direction: Floats, apart: float) -> Fault:
    roster, edges = assembly.roster, np.flatnonzero(direction)
    targets = _named(roster.targets, roster.target_of[edges])
    sources = _named(roster.sources, roster.source_of[edges])
    if (direction[edges] == 1).all():
        cause = f"{targets} must receive at least {apart:.3g} more than {sources} can send"
    elif (direction[edges] == -1).all():
        cause = f"{sources} must spend at least {apart:.3g} more than {targets} can take"
    else:
        cause = f"the bounds and constraints of {targets} cannot be met with those of {sources}"
    return Fault(f"the negotiation is infeasible: {cause}; relax the bounds of one side")


def _named(roll: Roll, nodes: Indices) -> str:
    nodes = np.unique(nodes)
    parties = list(dict.fromkeys(roll.party[nodes]))
    holders = f"{'party' if len(parties) == 1 else 'parties'} {list_names(parties)}"
    return f"{roll.kind}{'s' * (len(nodes) > 1)} {list_names(roll.names[nodes])} ({holders})"
