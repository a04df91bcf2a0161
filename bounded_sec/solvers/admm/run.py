"""Set up an ADMM run: the nodes, the rule, the referee and the checkpoint."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

from bounded_sec.certificate.judge import Judge
from bounded_sec.model.arrays import Model
from bounded_sec.model.table import Indices
from bounded_sec.plan import Status
from bounded_sec.solvers.admm.checkpoint import Checkpoint
from bounded_sec.solvers.admm.cluster.link import ClusterLost
from bounded_sec.solvers.admm.cluster.spread import spread_nodes
from bounded_sec.solvers.admm.fingerprint import fingerprint
from bounded_sec.solvers.admm.loop import Referee, run_rounds
from bounded_sec.solvers.admm.nodes import Nodes, build_nodes
from bounded_sec.solvers.admm.referee import LocalReferee
from bounded_sec.solvers.admm.rules import AdaptiveRule, PaperRule, Rule
from bounded_sec.solvers.methods import ADMM
from bounded_sec.solvers.progress import Progress
from bounded_sec.solvers.warm_start import WarmStart


def solve_admm(
    model: Model, judge: Judge, progress: Progress, method: ADMM, start: WarmStart | None
) -> None:
    kind = node_kind(method.nodes, model.targets.size + model.sources.size)
    progress.method = f"{method.name} ({kind} nodes{' on workers' * method.on_workers})"
    checkpoint = None
    if method.checkpoint is not None:
        checkpoint = Checkpoint(method, fingerprint(*model.sides), model.n_edges)
    with stopping_if_lost(progress), _sides(model, kind, method, progress) as sides:
        rule = begin_rule(
            method, sides, (model.targets.node, model.sources.node), start, checkpoint
        )
        referee = LocalReferee(model, judge, progress.tol)
        run_to_end(rule, referee, progress, method.max_rounds, checkpoint)
    if method.eta is not None and progress.stop is Status.ROUND_LIMIT:
        progress.reason = (
            "The rounds ran out; raise max_rounds, or choose an eta that suits the units: about a "
            "price divided by an amount. ADMM() needs none."
        )


def node_kind(setting: str, n_nodes: int) -> str:
    if setting != "auto":
        return setting
    return "cvxpy" if n_nodes <= 200 else "compiled"


def _sides(
    model: Model, kind: str, method: ADMM, progress: Progress
) -> AbstractContextManager[tuple[Nodes, ...]]:
    if method.on_workers:
        return spread_nodes(model, kind, method, progress)
    return nullcontext(tuple(build_nodes(side, kind, method.solver) for side in model.sides))


def begin_rule(
    method: ADMM,
    sides: tuple[Nodes, ...],
    ends: tuple[Indices, Indices],
    start: WarmStart | None,
    checkpoint: Checkpoint | None,
) -> Rule:
    """The method's rule, ready for its next round. ``ends`` are each edge's target and source."""
    targets, sources = sides
    rule: Rule
    if method.eta is None:
        rule = AdaptiveRule(targets, sources, ends)
    else:
        rule = PaperRule(targets, sources, len(ends[0]), method.eta)
    if checkpoint is None:
        rule.begin(start)
    else:
        checkpoint.begin(rule, start)
    return rule


def run_to_end(
    rule: Rule,
    referee: Referee,
    progress: Progress,
    max_rounds: int,
    checkpoint: Checkpoint | None,
    each_round: Callable[[], None] = lambda: None,
) -> None:
    """Run the rounds. However they stop, the last one is neither lost nor left unjudged."""

    def end_round() -> None:
        if checkpoint is not None:
            checkpoint.save_if_due(rule)
        each_round()

    try:
        run_rounds(rule, referee, progress, max_rounds, end_round)
    except (KeyboardInterrupt, ClusterLost):
        if rule.proposals is not None:
            with suppress(ClusterLost):
                progress.offer(referee.certify(*rule.proposals))
        raise
    finally:
        progress.penalty_scales = rule.penalty_scales()
        if checkpoint is not None:
            checkpoint.save(rule)


@contextmanager
def stopping_if_lost(progress: Progress) -> Iterator[None]:
    """Make a lost cluster the reason to stop, and keep the best plan so far."""
    try:
        yield
    except ClusterLost as lost:
        progress.stop = Status.TIME_LIMIT if progress.out_of_time() else Status.INTERRUPTED
        progress.reason = f"{lost}. This is the best plan so far."
