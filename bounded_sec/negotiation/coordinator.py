"""The coordinator's side of a negotiation: the rounds, and the plan as far as it knows it."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bounded_sec.errors import ModelError, SolverError
from bounded_sec.form.arrays import Floats
from bounded_sec.negotiation.party import PartyFiles
from bounded_sec.negotiation.recovery import PartyRecovery
from bounded_sec.negotiation.remote import RemoteParties, check_infeasibility, remote_parties
from bounded_sec.negotiation.topology import Topology
from bounded_sec.plan import Plan, Status
from bounded_sec.solvers.admm.checkpoint import Checkpoint
from bounded_sec.solvers.admm.cluster.connection import ClusterLost
from bounded_sec.solvers.admm.cluster.pool import Timeout
from bounded_sec.solvers.admm.run import begin_iteration, run_to_end, stopping_if_lost
from bounded_sec.solvers.methods import ADMM
from bounded_sec.solvers.progress import Progress


@dataclass(frozen=True, eq=False, repr=False)
class Negotiation(Plan):
    """The whole plan. ``parts`` holds, by party, the rows of its own nodes and their edges.

    What only a party can work out is NaN here: its targets' probabilities and expected losses, and
    its own share of the totals. The files that the parties write have them; ``written`` says where
    each party put its own, on its own machine.
    """

    parts: Mapping[str, Plan] = field(kw_only=True)
    written: Mapping[str, str] = field(kw_only=True, default_factory=dict)


def coordinate(
    files: Mapping[str, PartyFiles], outs: dict[str, str], method: ADMM, progress: Progress
) -> Negotiation:
    """Run a negotiation. ``outs`` says where each party writes its part, if they do."""
    progress.begin(method)
    progress.method = f"{method.name} (negotiated)"
    # Only the parties can make a plan, so the time limit must wait for the first.
    timeout = Timeout(
        method.worker_timeout, lambda: progress.seconds_left if progress.best else np.inf
    )
    with remote_parties(files, method, timeout) as remote:
        if not remote.topology.n_edges:
            raise ModelError("no party lists an edge, so there is nothing to negotiate; add some")
        _iterate(remote, method, progress)
        timeout.seconds_left = lambda: np.inf
        return _conclude(remote, progress, outs)


def _iterate(remote: RemoteParties, method: ADMM, progress: Progress) -> None:
    """Run the rounds, until there is a reason to stop and a plan to show for them."""
    topology, recovery, checkpoint = remote.topology, PartyRecovery(remote, progress.tol), None
    if method.checkpoint is not None:
        checkpoint = Checkpoint(method, remote.fingerprint(), topology.n_edges)
    sides = remote.targets, remote.sources
    iteration = begin_iteration(
        method, sides, (topology.target_of, topology.source_of), None, checkpoint
    )

    def each_round() -> None:
        assert iteration.proposals is not None
        best = progress.best or progress.offer(recovery.recover(*iteration.proposals))
        if best.violation > progress.tol and iteration.round % 5 == 0:
            check_infeasibility(remote, iteration)

    try:
        with stopping_if_lost(progress):
            run_to_end(iteration, recovery, progress, method.max_rounds, checkpoint, each_round)
    except KeyboardInterrupt:
        if progress.best is None:
            raise
        progress.stop = Status.INTERRUPTED
    if progress.best is None:
        raise SolverError(f"the negotiation ended before it had a plan. {progress.reason}")


def _conclude(remote: RemoteParties, progress: Progress, outs: dict[str, str]) -> Negotiation:
    """Collect the totals and hand out the parts. If the parties are gone, say what is missing."""
    best = progress.best
    assert best is not None
    amounts, worth, totals = best.amounts, best.multipliers.budgets, [np.nan] * 3

    def outcome() -> Negotiation:
        objective, perceived, true = totals
        tables = _public_tables(remote.topology, amounts, worth)
        plan = progress.plan(*tables, (perceived, true), best.edge_prices)
        bound = objective - (best.objective - best.lower_bound)
        plan = dataclasses.replace(plan, objective=objective, lower_bound=bound)
        return _with_parts(plan, remote.topology)

    try:
        worth = remote.sources.gather("worth", amounts, best.edge_prices, worth)
        totals = remote.totals(amounts)
        result = outcome()
        if outs:
            remote.write_part(result.parts, amounts)
        return dataclasses.replace(result, written=outs)
    except ClusterLost as lost:
        result = outcome()
        missing = "The parties could not add up their totals" + " or write their parts" * bool(outs)
        message = f"{result.message if str(lost) in result.message else f'{lost}.'} {missing}."
        status = Status.INTERRUPTED if progress.certified else result.status
        return dataclasses.replace(result, status=status, message=message)


def _public_tables(
    topology: Topology, amounts: Floats, worth: Floats
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """A plan's flows, targets and sources. ``worth`` has each source's price on its edges."""
    targets, sources = topology.targets.names, topology.sources.names
    flows = {
        "source": sources.take(topology.source_of),
        "target": targets.take(topology.target_of),
        "amount": amounts + 0.0,
    }
    private = dict.fromkeys(("probability", "perceived_probability", "expected_loss"), np.nan)
    received = np.bincount(topology.target_of, amounts, len(targets))
    spent, price = np.bincount(topology.source_of, amounts, len(sources)), np.zeros(len(sources))
    price[topology.source_of] = worth + 0.0
    return (
        pd.DataFrame(flows),
        pd.DataFrame({"received": received, **private}, index=targets),
        pd.DataFrame({"spent": spent, "price": price}, index=sources),
    )


def _with_parts(plan: Plan, topology: Topology) -> Negotiation:
    parts = {party: _part(plan, topology, member) for member, party in enumerate(topology.parties)}
    return Negotiation(**vars(plan), parts=parts)


def _part(plan: Plan, topology: Topology, member: int) -> Plan:
    return dataclasses.replace(
        plan,
        objective=np.nan,
        perceived_loss=np.nan,
        true_loss=np.nan,
        lower_bound=np.nan,
        flows=plan.flows.take(np.union1d(*topology.places[member])).reset_index(drop=True),
        targets=plan.targets[topology.targets.member == member],
        sources=plan.sources[topology.sources.member == member],
        _edge_prices=None,
    )
