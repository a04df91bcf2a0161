"""Check a network, choose a method, run it, and label the answer by its certificate."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from bounded_sec.certificate.certifier import Certifier, certifier_of
from bounded_sec.certificate.driver import Certificate, Multipliers
from bounded_sec.certificate.prices import least_coupled_prices, least_prices
from bounded_sec.certificate.projection import project
from bounded_sec.deadline import Deadline, OutOfTime
from bounded_sec.errors import InfeasibleError, ModelError, SolverError
from bounded_sec.form.affine import with_affine_rows
from bounded_sec.form.arrays import NOTHING, Floats
from bounded_sec.form.presolve import presolved, with_modest_utilities
from bounded_sec.form.standard import Answer, Form
from bounded_sec.model.answer import tables_of, warm_start_of
from bounded_sec.model.network import Network, form_of
from bounded_sec.plan import Plan, Round, Status
from bounded_sec.solvers.decomposition import can_decompose, solve_by_decomposition
from bounded_sec.solvers.estimate import estimate, uncoupled
from bounded_sec.solvers.feasibility import check_feasible, conflicts
from bounded_sec.solvers.interior.kkt import SchurComplement
from bounded_sec.solvers.methods import (
    ADMM,
    Central,
    Interior,
    Method,
    MixedInteger,
    WaterFilling,
    as_method,
    check_count,
)
from bounded_sec.solvers.progress import Progress
from bounded_sec.solvers.vertex import at_vertex
from bounded_sec.solvers.warm_start import WarmStart
from bounded_sec.threads import at_most
from bounded_sec.wording import in_words


def solve(
    net: Network,
    method: Method | str | None = None,
    *,
    tol: float | None = None,
    time_limit: float | None = None,
    warm_start: Plan | None = None,
    callback: Callable[[Round], object] | None = None,
    threads: int | None = None,
) -> Plan:
    """Return the best plan for the network, with its certificate.

    With no ``method``, the best one for the network runs, then others until a plan is certified.
    ``tol`` is the relative gap that counts as optimal, and ``time_limit`` is in seconds.
    ``warm_start`` is a plan for this network or a changed one, matched by name; ADMM starts from
    it. ``callback`` gets each row of the history as its round ends. Ctrl-C returns the best plan
    so far. ``threads`` limits the cores that a large network uses; the plan does not depend on it.
    """
    progress = Progress(tol, time_limit, callback)
    if threads is not None:
        check_count("threads", threads)
    with at_most(threads), progress.deadline.in_force():
        stated = form_of(net, afresh=True)
        chosen = None if method is None else as_method(method)
        form = _form_for(chosen, stated)
        certifier = _search(form, chosen, progress, warm_start_of(net, warm_start))
        return _plan(net, (stated, form), certifier, progress, few_payments=not _is_paper(chosen))


def solve_form(
    stated: Form,
    priced: bool,
    method: Method | str | None = None,
    *,
    tol: float | None = None,
    time_limit: float | None = None,
    start: WarmStart | None = None,
    callback: Callable[[Round], object] | None = None,
) -> tuple[Answer, Status]:
    """As ``solve``, for the many solves of an analysis: with no tables, no move to few payments
    and, unless ``priced``, no prices.
    """
    progress = Progress(tol, time_limit, callback)
    chosen = None if method is None else as_method(method)
    form = _form_for(chosen, stated)
    with progress.deadline.in_force():
        certifier = _search(form, chosen, progress, start)
    best = progress.best
    assert best is not None
    prices, rules = NOTHING, NOTHING
    if priced:
        prices, rules = _prices(*_held(form, certifier, best), progress)
    status = Status.OPTIMAL if progress.certified else progress.stop
    return _answer(stated, best, prices, rules), status


def _form_for(method: Method | None, stated: Form) -> Form:
    if not stated.targets.size and not stated.sources.size:
        raise ModelError("the network is empty; add a source, a target and an edge")
    if method is not None:
        _refuse_what_it_lacks(method, stated)
    # ADMM's nodes keep their own constraints, as the paper's do.
    return stated if isinstance(method, ADMM | WaterFilling) else with_affine_rows(stated)


def _is_paper(method: Method | None) -> bool:
    return isinstance(method, ADMM) and method.eta is not None


def _refuse_what_it_lacks(method: Method, form: Form) -> None:
    name = "ADMM.paper" if _is_paper(method) else type(method).__name__
    if not (form.is_convex or isinstance(method, MixedInteger)):
        raise ModelError(
            f"{name} takes convex networks only, and this one has whole controls; use "
            "MixedInteger() or --method mixed-integer, the default for it, or solve net.relaxed()"
        )
    if form.additions and (_is_paper(method) or isinstance(method, WaterFilling)):
        raise ModelError(
            f"{name} takes the paper's model only, and this network has "
            f"{in_words(form.additions)}; use Interior(), ADMM() or Central()"
        )


def _choose(form: Form) -> list[Method]:
    if not form.is_convex:
        return [MixedInteger()]
    # Beyond a few thousand edges the conic solvers are slow, and often fail.
    admm = ADMM() if form.custom else ADMM(nodes="compiled", max_rounds=1_000)
    general: list[Method] = [Central(), admm] if form.n_edges <= 2_000 else [admm, Central()]
    if form.custom:
        return general
    if form.is_bipartite and not can_decompose(form) and SchurComplement(form).is_dear:
        return [admm, Interior(), Central()]
    return [Interior(), *general]


def _search(
    form: Form, chosen: Method | None, progress: Progress, start: WarmStart | None
) -> Certifier:
    """Run methods until one leaves a certified plan in ``progress``, or else some plan."""
    methods = _choose(form) if chosen is None else [chosen]
    # On a large network a certified plan shows that the rows can be met sooner than a search does.
    unchecked = isinstance(methods[0], Interior) and form.n_edges > 2_000
    check_feasible(form, rows=not unchecked)
    form = presolved(form)
    certifier = certifier_of(form)
    try:
        if chosen is None and can_decompose(form):
            progress.begin(WaterFilling())
            solve_by_decomposition(form, certifier, progress)
            methods = [] if progress.certified or progress.out_of_time() else methods
        for method in methods:
            progress.begin(method)
            try:
                _run(method, form, certifier, progress, start)
            except SolverError as error:
                if chosen is not None:
                    raise
                progress.reason = f"{error}."
            if progress.certified or progress.stop in (Status.TIME_LIMIT, Status.INTERRUPTED):
                break
            if unchecked and (faults := conflicts(form)):
                raise InfeasibleError(*faults)
            unchecked = False
    except KeyboardInterrupt:
        progress.stop = Status.INTERRUPTED
    except OutOfTime:
        progress.stop = Status.TIME_LIMIT
    if progress.best is None:
        _offer_estimate(form, certifier, progress)
    return certifier


def _run(
    method: Method, form: Form, certifier: Certifier, progress: Progress, start: WarmStart | None
) -> None:
    # Each method is imported when it runs: some load CVXPY, which takes a second.
    if isinstance(method, WaterFilling):
        from bounded_sec.solvers.water_filling import solve_water_filling

        solve_water_filling(form, certifier, progress)
    elif isinstance(method, MixedInteger):
        from bounded_sec.solvers.mixed_integer import solve_mixed_integer

        solve_mixed_integer(form, progress)
    elif isinstance(method, Interior):
        from bounded_sec.solvers.interior import solve_interior

        solve_interior(form, certifier, progress)
    elif form.is_fixed:
        _offer_estimate(form, certifier, progress)
    elif isinstance(method, Central):
        from bounded_sec.solvers.central import solve_central

        solve_central(with_modest_utilities(form), certifier, progress, method)
    else:
        from bounded_sec.solvers.admm.run import solve_admm

        form = form if _is_paper(method) else with_modest_utilities(form)
        solve_admm(form, certifier, progress, method, start)


def _offer_estimate(form: Form, certifier: Certifier, progress: Progress) -> None:
    """A plan within all budgets and caps, for when nothing can move or nothing has run."""
    extra, prices = estimate(uncoupled(form), sweeps=0)
    amounts, shares = form.targets.edge_floor + extra, NOTHING
    if controls := form.controls:
        held = form.with_shares(controls.whole, controls.least)
        amounts = project(held, amounts, np.zeros_like(prices), near=0.0)
        shares = held.coupling.shares_paid(amounts, NOTHING)
    else:
        amounts = project(form, amounts, np.zeros_like(prices), near=0.0)
    progress.offer(certifier.certify(amounts, Multipliers(prices), shares))


def _with_few_payments(certifier: Certifier, progress: Progress) -> Certificate:
    """The best plan at a vertex, if that is certified as well as it was."""
    form, best = certifier.form, progress.best
    assert best is not None
    if best.spread is not None:
        return best
    amounts = at_vertex(form, best.amounts, best.multipliers, progress.seconds_left)
    if amounts is best.amounts:
        return best
    moved = certifier.certify(amounts, best.multipliers, best.shares)
    if progress.best_method == MixedInteger.name:  # Its bound is for every set, not this one alone.
        bound = min(best.lower_bound, moved.objective)
        moved = dataclasses.replace(
            best,
            amounts=amounts,
            violation=moved.violation,
            objective=moved.objective,
            lower_bound=bound,
        )
    return moved if moved.error <= max(progress.tol, 1.01 * best.error) else best


def _held(form: Form, certifier: Certifier, best: Certificate) -> tuple[Form, Certifier]:
    """The convex form in which the whole controls are as the plan has them, and its certifier."""
    if form.controls is None or form.is_convex:
        return form, certifier
    form = form.with_shares(form.controls.whole, best.shares)
    return form, certifier_of(form)


def _prices(form: Form, certifier: Certifier, progress: Progress) -> tuple[Floats, Floats]:
    """Those of the budgets, and of the rules' rows."""
    best = progress.best
    assert best is not None
    near = max(min(progress.tol, 1e-6), 1e-9)
    # An optimal plan has its true prices, however late.
    with (Deadline() if progress.certified else progress.deadline).in_force():
        budgets = certifier.sources.with_conic_prices(
            best.multipliers.budgets, best.amounts, best.edge_prices
        )
    if form.is_bipartite:
        return least_prices(form, best.amounts, budgets, near), NOTHING
    hurried = not progress.certified and progress.stop in (Status.TIME_LIMIT, Status.INTERRUPTED)
    return least_coupled_prices(form, best, budgets, near, hurried)


def _answer(stated: Form, best: Certificate, prices: Floats, rules: Floats) -> Answer:
    strikes = best.multipliers.attacks
    if stated.attacks and not stated.is_convex:  # The equilibrium is that of the chosen set alone.
        strikes = stated.attacks.best_reply(stated.exposure(best.amounts, best.shares))
    rules = rules[: len(stated.rules.low) if stated.rules else 0]
    return Answer(best.amounts, prices, best.shares, rules, strikes)


def _plan(
    net: Network,
    forms: tuple[Form, Form],
    certifier: Certifier,
    progress: Progress,
    few_payments: bool,
) -> Plan:
    """``forms`` are the network's own, and the one with its affine constraints as rows."""
    (stated, form), best = forms, progress.best
    assert best is not None
    form, certifier = _held(form, certifier, best)
    spread = best.amounts if best.spread is None else best.spread
    prices, rules = _prices(form, certifier, progress)
    if few_payments:
        progress.best = best = _with_few_payments(certifier, progress)
    tables = tables_of(net, stated, _answer(stated, best, prices, rules))
    plan = progress.plan(
        tables.flows,
        tables.targets,
        tables.sources,
        tables.losses,
        form.in_user_order(best.edge_prices),
        None if progress.penalty_scales is None else form.in_user_order(progress.penalty_scales),
    )
    kept = None if spread is best.amounts else form.in_user_order(spread)
    return tables.added_to(plan, _spread_amounts=kept)
