"""``bounded-sec verify``."""

from __future__ import annotations

from dataclasses import replace

import bounded_sec as bs
from bounded_sec.cli import console
from bounded_sec.cli.command import ExitStatus
from bounded_sec.cli.options import Json, MethodOptions, NetworkOptions, PlanOut
from bounded_sec.cli.solve import finish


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
    return finish(check.distributed, out, check.passed, "the verification failed")
