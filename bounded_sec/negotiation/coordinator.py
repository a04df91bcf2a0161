"""``negotiate``."""

from __future__ import annotations

import dataclasses
import importlib.util
import os
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from bounded_sec.errors import ModelError, SolverError
from bounded_sec.files.paths import PathLike, as_path
from bounded_sec.files.plans import check_format
from bounded_sec.negotiation.assembly import Assembly, assembled
from bounded_sec.negotiation.deadlock import check_deadlock
from bounded_sec.negotiation.outcome import Negotiation, public_tables, with_parts
from bounded_sec.negotiation.referee import PartyRecovery
from bounded_sec.plan import Round, Status
from bounded_sec.solvers.admm.checkpoint import Checkpoint
from bounded_sec.solvers.admm.cluster.link import ClusterLost, missing_extra
from bounded_sec.solvers.admm.cluster.patience import Patience
from bounded_sec.solvers.admm.run import begin_iteration, run_to_end, stopping_if_lost
from bounded_sec.solvers.methods import ADMM, as_method
from bounded_sec.solvers.progress import Progress


def negotiate(
    parties: Mapping[str, PathLike],
    method: ADMM | str = "admm",
    *,
    tol: float | None = None,
    time_limit: float | None = None,
    out: PathLike | None = None,
    callback: Callable[[Round], object] | None = None,
) -> Negotiation:
    """Find the best plan for parties that each keep their own file, given by name in ``parties``.

    A file is opened only on its party's worker: the one of that name in the method's cluster or,
    if the method names none, a process started on this machine. Given ``out``, each worker writes
    its party's part of the plan: ``plan.xlsx`` becomes ``plan-NAME.xlsx``, and a folder gets
    ``NAME.json``. The other arguments are those of ``solve``.
    """
    files, settings = _checked_files(parties), _checked_method(method)
    outs = {} if out is None else {party: str(_part_path(out, party)) for party in files}
    progress = Progress(tol, time_limit, callback)
    progress.begin(settings)
    progress.method = f"{settings.name} (negotiated)"
    # Only the parties can make a plan, so the time limit must wait for the first.
    patience = Patience(
        settings.worker_timeout, lambda: progress.seconds_left if progress.best else np.inf
    )
    with assembled(files, outs, settings, patience) as assembly:
        if not assembly.roster.n_edges:
            raise ModelError("no party lists an edge, so there is nothing to negotiate; add some")
        _bargain(assembly, settings, progress)
        patience.seconds_left = lambda: np.inf
        return _conclude(assembly, progress, outs)


def _part_path(out: PathLike, party: str) -> Path:
    """Where a party writes its part of the plan."""
    out = as_path(out)
    if any(character in party for character in "/\\"):
        raise ModelError(f"party {party!r} cannot be part of a file's name; drop the slash")
    path = out.with_stem(f"{out.stem}-{party}") if out.suffix else out / f"{party}.json"
    check_format(path)
    return path


def _checked_files(parties: Mapping[str, PathLike]) -> dict[str, str]:
    if not isinstance(parties, Mapping) or not parties:
        raise ModelError('parties must map names to files, as {"agency": "agency.toml"} does')
    for party, file in parties.items():
        if not (isinstance(party, str) and party.strip() and party.isprintable()):
            raise ModelError(f"a party's name is {party!r}; it must be text that is not blank")
        as_path(file)
    return {party: os.fspath(file) for party, file in parties.items()}


def _checked_method(method: ADMM | str) -> ADMM:
    settings = as_method(method)
    if not isinstance(settings, ADMM):
        raise ModelError(f"{settings.name} needs the whole network in one place; use admm")
    if settings.workers is not None:
        raise ModelError("a negotiation starts one worker for each party; drop workers")
    if importlib.util.find_spec("cryptography") is None:
        raise missing_extra("cryptography")
    return settings


def _bargain(assembly: Assembly, method: ADMM, progress: Progress) -> None:
    """Run the rounds, until there is a reason to stop and a plan to show for them."""
    roster, recovery, checkpoint = assembly.roster, PartyRecovery(assembly, progress.tol), None
    if method.checkpoint is not None:
        checkpoint = Checkpoint(method, assembly.fingerprint(), roster.n_edges)
    sides = assembly.targets, assembly.sources
    iteration = begin_iteration(
        method, sides, (roster.target_of, roster.source_of), None, checkpoint
    )

    def each_round() -> None:
        assert iteration.proposals is not None
        best = progress.best or progress.offer(recovery.certify(*iteration.proposals))
        if best.violation > progress.tol and iteration.round % 5 == 0:
            check_deadlock(assembly, iteration)

    try:
        with stopping_if_lost(progress):
            run_to_end(iteration, recovery, progress, method.max_rounds, checkpoint, each_round)
    except KeyboardInterrupt:
        if progress.best is None:
            raise
        progress.stop = Status.INTERRUPTED
    if progress.best is None:
        raise SolverError(f"the negotiation ended before it had a plan. {progress.reason}")


def _conclude(assembly: Assembly, progress: Progress, outs: dict[str, str]) -> Negotiation:
    """Collect the totals and hand out the parts. If the parties are gone, say what is missing."""
    best = progress.best
    assert best is not None
    assert best.multipliers is not None
    amounts, worth, totals = best.amounts, best.multipliers, [np.nan] * 3

    def outcome() -> Negotiation:
        (objective, perceived, true), tables = (
            totals,
            public_tables(assembly.roster, amounts, worth),
        )
        plan = progress.plan(*tables, (perceived, true), best.edge_prices)
        bound = objective - (best.objective - best.lower_bound)
        plan = dataclasses.replace(plan, objective=objective, lower_bound=bound)
        return with_parts(plan, assembly.roster)

    try:
        worth = assembly.sources.gather("worth", amounts, best.edge_prices, worth)
        totals = assembly.totals(amounts)
        result = outcome()
        if outs:
            assembly.deliver(result.parts, amounts)
        return dataclasses.replace(result, written=outs)
    except ClusterLost as lost:
        result = outcome()
        missing = "The parties could not add up their totals" + " or write their parts" * bool(outs)
        message = f"{result.message if str(lost) in result.message else f'{lost}.'} {missing}."
        status = Status.INTERRUPTED if progress.certified else result.status
        return dataclasses.replace(result, status=status, message=message)
