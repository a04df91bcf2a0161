"""How a method approached its answer."""

from __future__ import annotations

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bounded_sec.plan import Plan, Status
from bounded_sec.plots import style
from bounded_sec.verify import Verification

_HEADINGS = {"errors": "Relative error", "objective": "Objective"}
_ROUNDING = 1e-16


def convergence(
    plan: Plan | Verification,
    ax: Axes | None = None,
    *,
    central: Plan | None = None,
    show: str = "errors",
) -> Axes:
    """A plan's history, round by round, against a ``central`` plan; a verification has both.

    ``show`` is "objective", or "errors": the residuals, the certified gap and the objective's
    distance from the central one, on a log scale.
    """
    if isinstance(plan, Verification):
        central = central or plan.central
        plan = plan.distributed
    style.expect(plan, Plan, "plan", "solve(net) or verify(net)")
    if central is not None:
        style.expect(central, Plan, "central", "solve(net, Central())")
    style.check_view(show, _HEADINGS)
    ax = style.prepare(ax, "Round", _HEADINGS[show])
    draw = _errors if show == "errors" else _objective
    style.legend(ax, draw(ax, plan, central))
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.set_title(f"Convergence of {plan.method.split(';')[0]}", **style.LITERAL)
    return ax


def _objective(ax: Axes, plan: Plan, central: Plan | None) -> list[tuple[Artist, str]]:
    rounds, objective = plan.history["round"], plan.history["objective"]
    marker = "o" if len(rounds) <= 30 else ""
    path = ax.plot(rounds, objective, marker=marker, markersize=3, **style.line(0))[0]
    style.show_amounts(ax.yaxis)
    if central is None:
        return [(path, "objective")]
    return [(path, "objective"), (ax.axhline(central.objective, **style.REFERENCE), _name(central))]


def _errors(ax: Axes, plan: Plan, central: Plan | None) -> list[tuple[Artist, str]]:
    history = plan.history.set_index("round")
    errors = {
        "certified gap": history["gap"],
        "primal residual": history["primal_residual"],
        "dual residual": history["dual_residual"],
    }
    if central is not None:
        distance = abs(history["objective"] - central.objective) / (abs(central.objective) or 1)
        errors[f"distance from the\n{_name(central)}"] = distance
    entries: list[tuple[Artist, str]] = []
    for position, (name, values) in enumerate(errors.items()):
        measured = values[np.isfinite(values)].clip(lower=_ROUNDING)
        if len(measured):
            look = {"marker": "o" if len(measured) <= 30 else "", **style.line(position)}
            entries.append((ax.plot(measured.index, measured, markersize=3, **look)[0], name))
    if entries:
        ax.set_yscale("log")
    return entries


def _name(central: Plan) -> str:
    return "central optimum" if central.status is Status.OPTIMAL else "uncertified central plan"
