"""Check a network, choose a method, run it, and label the answer by its certificate."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bounded_sec.certificate.certifier import Certifier, certifier_of
from bounded_sec.certificate.driver import Multipliers
from bounded_sec.certificate.prices import least_prices
from bounded_sec.certificate.projection import project
from bounded_sec.errors import ModelError, SolverError
from bounded_sec.form.arrays import NOTHING
from bounded_sec.form.standard import Answer, Form
from bounded_sec.model.answer import tables_of, warm_start_of
from bounded_sec.model.network import Network, form_of
from bounded_sec.plan import Plan, Round, Status
from bounded_sec.solvers.estimate import estimate, uncoupled
from bounded_sec.solvers.feasibility import check_feasible
from bounded_sec.solvers.methods import ADMM, Central, Interior, Method, WaterFilling, as_method
from bounded_sec.solvers.progress import Progress
from bounded_sec.solvers.warm_start import WarmStart


def solve(
    net: Network,
    method: Method | str | None = None,
    *,
    tol: float | None = None,
    time_limit: float | None = None,
    warm_start: Plan | None = None,
    callback: Callable[[Round], object] | None = None,
) -> Plan:
    """Return the best plan for the network, with the certificate that judges it.

    With no ``method``, the best one for the network runs, then others until a plan is certified.
    ``tol`` is the relative gap that counts as optimal, and ``time_limit`` is in seconds.
    ``warm_start`` is a plan for this network or a changed one, matched by name; ADMM starts from
    it. ``callback`` gets each row of the history as its round ends. Ctrl-C returns the best plan
    so far.
    """
    progress = Progress(tol, time_limit, callback)
    form = form_of(net, afresh=True)
    if not form.targets.size and not form.sources.size:
        raise ModelError("the network is empty; add a source, a target and an edge")
    methods = _choose(form) if method is None else [as_method(method)]
    start = warm_start_of(net, warm_start)
    check_feasible(form)
    certifier = certifier_of(form)
    try:
        for candidate in methods:
            progress.begin(candidate)
            try:
                _run(candidate, form, certifier, progress, start)
            except SolverError as error:
                if method is not None:
                    raise
                progress.reason = f"{error}."
            if progress.certified or progress.stop in (Status.TIME_LIMIT, Status.INTERRUPTED):
                break
    except KeyboardInterrupt:
        progress.stop = Status.INTERRUPTED
    if progress.best is None:
        _offer_estimate(form, certifier, progress)
    return _plan(net, form, certifier, progress)


def _choose(form: Form) -> list[Method]:
    # Beyond a few thousand edges the conic solvers are slow, and often fail.
    general: list[Method] = [Central(), ADMM()] if form.n_edges <= 2_000 else [ADMM(), Central()]
    return general if form.custom else [Interior(), *general]


def _run(
    method: Method, form: Form, certifier: Certifier, progress: Progress, start: WarmStart | None
) -> None:
    # Each method is imported when it runs: some load CVXPY, which takes a second.
    if isinstance(method, WaterFilling):
        from bounded_sec.solvers.water_filling import solve_water_filling

        solve_water_filling(form, certifier, progress)
    elif isinstance(method, Interior):
        from bounded_sec.solvers.interior import solve_interior

        solve_interior(form, certifier, progress)
    elif (form.edge_reach <= form.targets.edge_floor).all():
        _offer_estimate(form, certifier, progress)
    elif isinstance(method, Central):
        from bounded_sec.solvers.central import solve_central

        solve_central(form, certifier, progress, method)
    else:
        from bounded_sec.solvers.admm.run import solve_admm

        solve_admm(form, certifier, progress, method, start)


def _offer_estimate(form: Form, certifier: Certifier, progress: Progress) -> None:
    """A plan within all budgets and caps, for when nothing can move or nothing has run."""
    extra, prices = estimate(uncoupled(form), sweeps=0)
    amounts = project(form, form.targets.edge_floor + extra, np.zeros_like(prices), near=0.0)
    shares = form.coupling.shares_paid(amounts, NOTHING) if form.controls else NOTHING
    progress.offer(certifier.certify(amounts, Multipliers(prices), shares))


def _plan(net: Network, form: Form, certifier: Certifier, progress: Progress) -> Plan:
    best = progress.best
    assert best is not None
    multipliers = certifier.sources.with_conic_prices(
        best.multipliers.budgets, best.amounts, best.edge_prices
    )
    prices = least_prices(form, best.amounts, multipliers, max(progress.tol, 1e-9))
    rules = abs(best.multipliers.rows[: len(form.rules.low) if form.rules else 0])
    answer = Answer(best.amounts, prices, best.shares, rules, best.multipliers.attacks)
    tables = tables_of(net, form, answer)
    plan = progress.plan(
        tables.flows,
        tables.targets,
        tables.sources,
        tables.losses,
        form.in_user_order(best.edge_prices),
        None if progress.penalty_scales is None else form.in_user_order(progress.penalty_scales),
    )
    return tables.added_to(plan)
