"""Set up an ADMM run: the nodes, the rule and the referee."""

from __future__ import annotations

from bounded_sec.certificate.judge import Judge
from bounded_sec.model.arrays import Model
from bounded_sec.solvers.admm.loop import run_rounds
from bounded_sec.solvers.admm.nodes import build_nodes
from bounded_sec.solvers.admm.referee import LocalReferee
from bounded_sec.solvers.admm.rules import AdaptiveRule, PaperRule, Rule
from bounded_sec.solvers.methods import ADMM
from bounded_sec.solvers.progress import Progress
from bounded_sec.solvers.warm_start import WarmStart


def solve_admm(
    model: Model, judge: Judge, progress: Progress, method: ADMM, start: WarmStart | None
) -> None:
    kind = method.nodes
    if kind == "auto":
        kind = "cvxpy" if model.targets.size + model.sources.size <= 200 else "compiled"
    progress.method = f"{method.name} ({kind} nodes)"
    targets, sources = (build_nodes(side, kind, method.solver) for side in model.sides)
    rule: Rule
    if method.eta is None:
        rule = AdaptiveRule(targets, sources, model.targets.node)
    else:
        rule = PaperRule(targets, sources, model.n_edges, method.eta)
    rule.begin(start)
    referee = LocalReferee(model, judge, progress.tol)
    run_rounds(rule, referee, progress, method.max_rounds, lambda: None)
