"""``bounded-sec solve``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import bounded_sec as bs
from bounded_sec.cli import console
from bounded_sec.cli.command import ExitStatus
from bounded_sec.cli.options import Json, MethodOptions, NetworkOptions, PlanOut

if TYPE_CHECKING:
    from bounded_sec.plan import Plan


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
        console.show(terminal.plan_view(plan))
    return finish(plan, out, plan.status == bs.Status.OPTIMAL, f"not certified: {plan.status}")


def finish(plan: Plan, out: Path | None, certified: bool, warning: str) -> ExitStatus:
    """Write the plan if that was asked, and give the ``warning`` unless it is ``certified``."""
    if out:
        bs.save(plan, out)
        console.tell(f"Wrote {out}")
    if not certified:
        console.tell(f"Warning: {warning}")
    return ExitStatus.of(certified)
