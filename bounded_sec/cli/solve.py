"""The commands that give a plan: ``solve``, ``verify`` and ``negotiate``."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import bounded_sec as bs
from bounded_sec.cli import console, options
from bounded_sec.cli.command import ExitStatus
from bounded_sec.cli.options import Json, MethodOptions, NetworkOptions, PlanOut
from bounded_sec.errors import ModelError

if TYPE_CHECKING:
    from bounded_sec.plan import Plan

Parties = Annotated[
    list[str],
    Option("--party", metavar="NAME=FILE", help="A party, and its file on its own worker."),
]
PartsOut = Annotated[
    Path | None,
    Option(
        "--out",
        metavar="PATH",
        help="Each party writes its part: plan.xlsx as plan-NAME.xlsx, or NAME.json in a folder.",
    ),
]


def solve(
    given: NetworkOptions, how: MethodOptions, out: PlanOut = None, as_json: Json = False
) -> ExitStatus:
    """Find the best plan, and certify it.

    With no --method the best one for the network is chosen. ADMM's own options, such as --nodes and
    --workers, imply admm; --eta implies admm-paper, and --solver alone implies central.
    """
    from bounded_sec.files import plans
    from bounded_sec.report import terminal

    method = how.build()
    plans.check_format(out)
    network = given.load(out)
    with console.progress("Solving") as callback:
        plan = bs.solve(network, method, tol=how.tol, time_limit=how.time_limit, callback=callback)
    if as_json:
        console.write(plans.json_text(plans.plan_record(plan)))
    else:
        console.show(terminal.plan_view(plan, network))
    return _finish(plan, out, plan.status == bs.Status.OPTIMAL, f"not certified: {plan.status}")


def verify(
    given: NetworkOptions, how: MethodOptions, out: PlanOut = None, as_json: Json = False
) -> ExitStatus:
    """Check ADMM against one central solve.

    --method names another method to check, and --out writes the checked plan. --solver serves the
    central solve, and with --nodes cvxpy the nodes too.
    """
    from bounded_sec.files import plans
    from bounded_sec.report import terminal

    central = bs.Central(how.solver)
    cvxpy_nodes = (how.nodes or "").casefold() == "cvxpy"
    checked = (how if cvxpy_nodes else replace(how, solver=None)).build() or bs.ADMM()
    plans.check_format(out)
    network = given.load(out)
    with console.progress("Verifying") as callback:
        check = bs.verify(
            network, checked, central, tol=how.tol, time_limit=how.time_limit, callback=callback
        )
    if as_json:
        console.write(plans.json_text(plans.verification_record(check)))
    else:
        console.show(terminal.verification_view(check))
    return _finish(check.distributed, out, check.passed, "the verification failed")


def negotiate(
    parties: Parties,
    scheduler: options.Scheduler = None,
    worker_timeout: options.WorkerTimeout = None,
    checkpoint: options.Checkpoint = None,
    nodes: options.Nodes = None,
    solver: options.Solver = None,
    max_rounds: options.MaxRounds = None,
    eta: options.Eta = None,
    tol: options.Tol = None,
    time_limit: options.TimeLimit = None,
    out: PartsOut = None,
    as_json: options.Json = False,
) -> ExitStatus:
    """Run ADMM between parties that each keep their own file.

    Each file is opened only on its party's worker: the one named after the party on --scheduler,
    or else a process started on this machine.
    """
    from bounded_sec.files import plans
    from bounded_sec.report import terminal

    how = options.MethodOptions(
        solver=solver,
        nodes=nodes or "auto",
        max_rounds=max_rounds,
        eta=eta,
        scheduler=scheduler,
        worker_timeout=worker_timeout,
        checkpoint=checkpoint,
    )
    files, method = _files(parties), how.build()
    assert isinstance(method, bs.ADMM)
    with console.progress("Negotiating") as callback:
        plan = bs.negotiate(
            files, method, tol=tol, time_limit=time_limit, out=out, callback=callback
        )
    if as_json:
        parts = {party: plans.plan_record(part) for party, part in plan.parts.items()}
        console.write(plans.json_text({**plans.plan_record(plan), "parts": parts}))
    else:
        console.show(terminal.parts_view(plan, plan.parts))
    for party, path in plan.written.items():
        console.tell(f"Party {party!r} wrote {path}")
    return _finish(plan, None, plan.status == bs.Status.OPTIMAL, f"not certified: {plan.status}")


def _files(pairs: list[str]) -> dict[str, str]:
    files: dict[str, str] = {}
    for pair in pairs:
        party, _, file = pair.partition("=")
        if not (party and file):
            raise ModelError(f"--party is {pair!r}; write it as --party agency=agency.toml")
        if party in files:
            raise ModelError(f"--party names {party!r} twice; give each party one file")
        files[party] = file
    return files


def _finish(plan: Plan, out: Path | None, certified: bool, warning: str) -> ExitStatus:
    """Write the plan if that was asked, and give the ``warning`` unless it is ``certified``."""
    if out:
        bs.save(plan, out)
        console.tell(f"Wrote {out}")
    if not certified:
        console.tell(f"Warning: {warning}")
    return ExitStatus.of(certified)
