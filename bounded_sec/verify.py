"""Check the distributed optimum against one central solve of OP-B."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bounded_sec.form.arrays import NOTHING, ROUNDING, Floats
from bounded_sec.form.standard import Form
from bounded_sec.model.network import Network, form_of
from bounded_sec.plan import Plan, Round, Status
from bounded_sec.solve import solve
from bounded_sec.solvers.methods import ADMM, Central, Method, as_method


@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """Two plans for one network, and whether they agree.

    ``objective_difference`` is relative to the size of the objective's terms.
    ``allocation_difference`` is the largest difference in a target's effective spending t, relative
    to the largest t, over the targets with a loss, or in a control's share. ``message`` gives the
    verdict in words.
    """

    passed: bool
    central: Plan
    distributed: Plan
    objective_difference: float
    allocation_difference: float
    message: str

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return (
            f"Verification: {'passed' if self.passed else 'not passed'}. {self.message}\n"
            f"  distributed: {self.distributed._summary()}\n"
            f"  central:     {self.central._summary()}\n"
            f"  objective difference {self.objective_difference:.1e}, "
            f"allocation difference {self.allocation_difference:.1e}"
        )


def verify(
    net: Network,
    distributed: Method | str = ADMM(),  # noqa: B008 - settings are frozen
    central: Method | str = Central(),  # noqa: B008
    *,
    tol: float | None = None,
    time_limit: float | None = None,
    callback: Callable[[Round], object] | None = None,
) -> Verification:
    """Solve the network both ways and compare. ``time_limit`` covers the two together.

    It passes if both plans are certified, and they differ by no more than their certificates
    allow, in objective and in each target's t. Edge amounts are not unique, so are not compared.
    Whole controls are made divisible first.
    """
    central, began = as_method(central), time.monotonic()
    if whole := not form_of(net).is_convex:
        net = net.relaxed()
    first = solve(net, distributed, tol=tol, time_limit=time_limit, callback=callback)
    left = None if time_limit is None else max(time_limit - (time.monotonic() - began), 0.0)
    left = 0.0 if first.status is Status.INTERRUPTED else left
    second = solve(net, central, tol=tol, time_limit=left)
    found = compare(net, first, second, tol or Central.default_tol)
    note = " This is of the relaxed network, in which every control is divisible."
    return replace(found, message=found.message + note) if whole else found


def compare(net: Network, distributed: Plan, central: Plan, tol: float) -> Verification:
    """Compare two plans, from their amounts and their claimed bounds."""
    form, plans = form_of(net), (distributed, central)
    one, other = (
        (
            form.in_form_order(plan.flows["amount"].to_numpy()),
            plan.controls["share"].to_numpy() if form.controls else NOTHING,
        )
        for plan in plans
    )
    size = max(_magnitude(form, *one), _magnitude(form, *other))
    difference = abs(form.objective(*one) - form.objective(*other))
    lossy = (form.coupling.exposed if form.attacks else form.targets).loss > 0
    t_one, t_other = (form.stock(amounts)[lossy] for amounts, _ in (one, other))
    apart = _ratio(np.max(abs(t_one - t_other), initial=0.0), np.max([t_one, t_other], initial=0.0))
    apart = max(apart, np.max(abs(one[1] - other[1]), initial=0.0))
    # The plan halfway between them cannot beat the optimum, which bounds how far apart two
    # certified plans can lie on each target's curve.
    middle = form.exposure((one[0] + other[0]) / 2, (one[1] + other[1]) / 2)
    bow = float(form.targets.loss @ (form.exposure(*one) + form.exposure(*other) - 2 * middle))
    allowed = sum(plan.objective - plan.lower_bound for plan in plans) + ROUNDING * size
    # A custom node's share of a certificate is only as exact as a conic solve.
    allowed += tol * size if form.custom else 0.0
    passed, message = _verdict(distributed, central, difference <= allowed, bow <= allowed)
    return Verification(passed, central, distributed, _ratio(difference, size), apart, message)


def _magnitude(form: Form, amounts: Floats, shares: Floats) -> float:
    cost = form.losses(form.exposure(amounts, shares)).sum()
    return float(cost + form.sources.utility_sizes(amounts).sum())


def _ratio(part: float, whole: float) -> float:
    return float(part / whole) if whole > 0 else 0.0


def _verdict(
    distributed: Plan, central: Plan, same_objective: bool, same_allocation: bool
) -> tuple[bool, str]:
    if distributed.status is not Status.OPTIMAL:
        also = "" if central.status is Status.OPTIMAL else " Nor is the central one."
        return False, (
            f"The distributed plan is not certified ({distributed.status}).{also} "
            f"{distributed.message}"
        )
    if central.status is not Status.OPTIMAL:
        return False, (
            f"The central solve could not be certified ({central.status}, gap {central.gap:.1e}), "
            "so there is nothing to compare with. The distributed plan has its own certificate."
        )
    if not (same_objective and same_allocation):
        what = "allocations" if same_objective else "objectives"
        return False, f"The {what} differ by more than the two certificates allow."
    return True, "Both plans are certified, and they agree."
