"""Set up an ADMM run: the nodes, the iteration, the recovery and the checkpoint."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any

from bounded_sec.certificate.certifier import Certifier
from bounded_sec.deadline import OutOfTime
from bounded_sec.form.arrays import Indices
from bounded_sec.form.standard import Form
from bounded_sec.plan import Status
from bounded_sec.solvers.admm.checkpoint import Checkpoint
from bounded_sec.solvers.admm.cluster.connection import ClusterLost
from bounded_sec.solvers.admm.cluster.spread import spread_nodes
from bounded_sec.solvers.admm.consensus import ConsensusIteration, ConsensusRecovery
from bounded_sec.solvers.admm.iteration import AdaptiveIteration, Iteration, PaperIteration
from bounded_sec.solvers.admm.loop import Recovery, run_rounds
from bounded_sec.solvers.admm.nodes import Nodes, build, node_groups
from bounded_sec.solvers.admm.recovery import LocalRecovery
from bounded_sec.solvers.methods import ADMM
from bounded_sec.solvers.progress import Progress
from bounded_sec.solvers.warm_start import WarmStart


def solve_admm(
    form: Form, certifier: Certifier, progress: Progress, method: ADMM, start: WarmStart | None
) -> None:
    kind = node_kind(method.nodes, form.targets.size + form.sources.size)
    progress.method = f"{method.name} ({kind} nodes{' on workers' * method.on_workers})"
    checkpoint = None
    if method.checkpoint is not None:
        checkpoint = Checkpoint.of(method, form, form.n_edges)
    with stopping_if_lost(progress), _nodes(form, kind, method, progress) as nodes:
        recovery: Recovery
        if form.is_bipartite:
            sides, ends = (nodes["target"], nodes["source"]), (form.targets.node, form.sources.node)
            iteration = begin_iteration(method, sides, ends, start, checkpoint)
            recovery = LocalRecovery(form, certifier, progress.tol)
        else:
            iteration = ConsensusIteration(form, nodes)
            _begin(iteration, start, checkpoint)
            recovery = ConsensusRecovery(iteration, certifier, progress.tol)
        run_to_end(iteration, recovery, progress, method.max_rounds, checkpoint)
    if method.eta is not None and progress.stop is Status.ROUND_LIMIT:
        progress.reason = (
            "The rounds ran out; raise max_rounds, or choose an eta that suits the units: about a "
            "price divided by an amount. ADMM() needs none."
        )


def node_kind(setting: str, n_nodes: int) -> str:
    if setting != "auto":
        return setting
    return "cvxpy" if n_nodes <= 200 else "compiled"


def _nodes(
    form: Form, kind: str, method: ADMM, progress: Progress
) -> AbstractContextManager[dict[str, Any]]:
    groups = node_groups(form)
    if method.on_workers:
        return spread_nodes(groups, form.n_edges, kind, method, progress)
    return nullcontext({name: build(nodes, kind, method.solver) for name, nodes in groups.items()})


def begin_iteration(
    method: ADMM,
    sides: tuple[Nodes, ...],
    ends: tuple[Indices, Indices],
    start: WarmStart | None,
    checkpoint: Checkpoint | None,
) -> Iteration:
    """The iteration, ready for its next round. ``ends`` are each edge's target and source."""
    targets, sources = sides
    iteration: Iteration
    if method.eta is None:
        iteration = AdaptiveIteration(targets, sources, ends)
    else:
        iteration = PaperIteration(targets, sources, len(ends[0]), method.eta)
    _begin(iteration, start, checkpoint)
    return iteration


def _begin(iteration: Iteration, start: WarmStart | None, checkpoint: Checkpoint | None) -> None:
    if checkpoint is None:
        iteration.begin(start)
    else:
        checkpoint.begin(iteration, start)


def run_to_end(
    iteration: Iteration,
    recovery: Recovery,
    progress: Progress,
    max_rounds: int,
    checkpoint: Checkpoint | None,
    each_round: Callable[[], None] = lambda: None,
) -> None:
    """Run the rounds. However they stop, the last one is neither lost nor left unchecked."""

    def end_round() -> None:
        if checkpoint is not None:
            checkpoint.save_if_due(iteration)
        each_round()

    try:
        run_rounds(iteration, recovery, progress, max_rounds, end_round)
    except (KeyboardInterrupt, ClusterLost, OutOfTime):
        if iteration.proposals is not None:
            with suppress(ClusterLost):
                progress.offer(recovery.recover(*iteration.proposals))
        raise
    finally:
        progress.penalty_scales = iteration.penalty_scales()
        if checkpoint is not None:
            checkpoint.save(iteration)


@contextmanager
def stopping_if_lost(progress: Progress) -> Iterator[None]:
    """Make a lost cluster the reason to stop, and keep the best plan so far."""
    try:
        yield
    except ClusterLost as lost:
        progress.stop = Status.TIME_LIMIT if progress.out_of_time() else Status.INTERRUPTED
        progress.reason = f"{lost}. This is the best plan so far."
