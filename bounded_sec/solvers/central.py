"""The whole form as one CVXPY problem:

    minimise  sum_i loss_i * cost_i - utilities + the attackers' largest few
    such that cost_i >= exp(-kept_i - power_i),  power_i <= (h_i(t_i) + chance_i) ** gamma_i

with the bounds and the rows of G: exponential and power cones. Other units, encodings and solvers
are tried until a plan is certified. Each is followed by steps of sequential quadratic programming
(Nocedal and Wright, Numerical Optimization, chapter 18), which start from the estimate where the
conic solver has stalled.
"""

from __future__ import annotations

import importlib.util

import numpy as np

from bounded_sec.certificate.certifier import Certifier
from bounded_sec.certificate.driver import Certificate, Multipliers
from bounded_sec.conic.network import NEWTON, POWER_CONES, SQUARE_ROOTS, Frame, NetworkProblem
from bounded_sec.conic.solvers import NETWORK, solve_once
from bounded_sec.form.arrays import NOTHING, Floats
from bounded_sec.form.standard import Form
from bounded_sec.solvers.estimate import (
    Estimate,
    estimate,
    opening_offers,
    opening_requests,
    sweeps_for,
    uncoupled,
)
from bounded_sec.solvers.methods import Central
from bounded_sec.solvers.progress import Progress
from bounded_sec.solvers.reduction import Reduction

_WAYS = (
    ("CLARABEL", POWER_CONES),
    ("CLARABEL", SQUARE_ROOTS),
    ("ECOS", SQUARE_ROOTS),
    ("SCS", POWER_CONES),
)
_MOST_NEWTON_STEPS, _MOST_FORMS = 15, 3
_POLISH_UP_TO_EDGES = 2_000


def solve_central(form: Form, certifier: Certifier, progress: Progress, method: Central) -> None:
    """Each attempt is a round. A coupled form that fails is tried with its vast losses lowered."""
    reduction = Reduction.of(form)
    for _ in range(_MOST_FORMS):
        _try_each_way(reduction, certifier, progress, method)
        if progress.certified or progress.out_of_time() or form.is_bipartite or not progress.best:
            return
        if (lowered := reduction.lowered(progress.best.amounts, progress.best.shares)) is None:
            return
        reduction = lowered


def _try_each_way(
    reduction: Reduction, certifier: Certifier, progress: Progress, method: Central
) -> None:
    """The last pass is scaled by the best plan so far."""
    form = reduction.form
    ways = [
        (solver, encoding)
        for solver, encoding in _WAYS
        if method.solver in (None, solver) and importlib.util.find_spec(solver.lower())
    ]
    rough = _with_utilities(form, estimate(uncoupled(form), max(sweeps_for(form), 8)))
    if form.n_edges > _POLISH_UP_TO_EDGES:
        # Bold steps take a fifth of the iterations, and mostly get there.
        attempts = _Attempts(reduction, certifier, progress, rough, bold=True)
        for solver, encoding in (way for way in ways if way[0] == "CLARABEL"):
            if progress.certified or progress.out_of_time():
                return
            attempts.solve_and_polish(solver, encoding, None)
        if method.solver is None and progress.seconds_left < np.inf:
            ways = [way for way in ways if way[0] != "ECOS"]  # It cannot be stopped.
    passes = [(rough, False), (rough, True)]
    if form.custom or not form.is_bipartite:
        passes.insert(1, (_modest(form, rough), False))
    for start, rescaled in passes:
        attempts = _Attempts(reduction, certifier, progress, start)
        for solver, encoding in ways:
            if progress.certified or progress.out_of_time():
                return
            attempts.solve_and_polish(solver, encoding, progress.best if rescaled else None)


@np.errstate(all="ignore")
def _with_utilities(form: Form, rough: Estimate) -> Estimate:
    """The estimate reads the losses only. A steep utility claims money of its own, and its slope
    near the floor would set units that fit nothing else.
    """
    sources, floor, extra = form.sources, form.targets.edge_floor, rough.extra
    steep = sources.utility[2] != 0
    steep[list(sources.custom_utilities)] = True
    trial = np.minimum(
        form.edge_reach - floor, (sources.total(extra) / sources.degree)[sources.node]
    )
    while (steep := steep & (trial > 10 * extra) & (extra > 0)).any():
        claims = steep & (sources.marginal_utility(floor + trial) > rough.price[sources.node])
        extra, trial = np.where(claims, trial, extra), trial / 30
    kept = np.nan_to_num(sources.total(rough.extra) / sources.total(extra))
    return Estimate(extra * kept[sources.node], rough.price)


@np.errstate(all="ignore")
def _modest(form: Form, rough: Estimate) -> Estimate:
    """A start for when what the estimate ignores, such as a rule, leaves much unspent."""
    targets, sources = form.sides
    extra = np.fmin(rough.extra, (targets.natural_amounts / targets.degree)[targets.node])
    marginal = np.exp(targets.log_marginal(targets.effective(targets.edge_floor + extra))[0])
    paid = sources.total(marginal[targets.node] * targets.effectiveness * extra)
    return Estimate(extra, np.nan_to_num(paid / sources.total(extra), posinf=0.0))


class _Attempts:
    def __init__(
        self,
        reduction: Reduction,
        certifier: Certifier,
        progress: Progress,
        start: Estimate,
        bold: bool = False,
    ) -> None:
        self._reduction, self._form = reduction, reduction.form
        self._certifier, self._bold = certifier, bold
        self._progress, self._estimate = progress, start
        targets, sources = uncoupled(self._form).sides
        opening = opening_offers(sources, opening_requests(targets))
        self._fair_share = np.fmin(targets.total(opening), targets.natural_amounts)

    def solve_and_polish(self, solver: str, encoding: str, around: Certificate | None) -> None:
        """A conic solver finds the amounts to the root of its tolerance; Newton steps do better."""
        progress = self._progress
        label = f"central ({solver}, {encoding}{', rescaled' if around else ''}"
        progress.method = f"{label})"
        last = self._attempt(solver, encoding, around)
        progress.method = f"{label}, polished)"
        # Where a conic solver has stalled, the estimate is nearer to the optimum than its point.
        if self._bold and not (last and last.error <= 1e-2) and not progress.out_of_time():
            polished, progress.method = progress.method, f"central ({solver}, Newton steps)"
            fresh = self._attempt(solver, NEWTON, None)
            if fresh and not (last and last.error < fresh.error):
                last = fresh
            else:
                progress.method = polished
        for step in range(_MOST_NEWTON_STEPS):
            small = step == 0 and self._form.n_edges <= _POLISH_UP_TO_EDGES
            if last is None or (progress.certified and not small) or progress.out_of_time():
                return
            previous, last = last, self._attempt(solver, NEWTON, last)
            if last and step and last.error > previous.error / 2:
                return

    def _attempt(
        self, solver: str, encoding: str, around: Certificate | None
    ) -> Certificate | None:
        progress, coupling, found = self._progress, self._form.coupling, None
        with np.errstate(all="ignore"):
            central = NetworkProblem(self._form, self._frame(around), encoding)
            aim = max(progress.tol / 100, NETWORK.aim) if self._bold else NETWORK.aim
            careful, accuracy = not (self._bold or encoding == NEWTON), NETWORK._replace(aim=aim)
            if solve_once(central.problem, solver, careful, progress.seconds_left, accuracy):
                z, y, prices, strikes = central.solution()
                multipliers = Multipliers.of(self._form, y, prices, strikes)
                multipliers = self._reduction.restored(multipliers)
                amounts, shares = z[coupling.amounts], z[coupling.shares]
                found = self._certifier.recover(amounts, multipliers, progress.tol / 10, shares)
                progress.offer(found)
        objective, gap = (found.objective, found.gap) if found else (np.nan, np.nan)
        progress.record(objective, np.nan, np.nan, gap)
        return found

    def _frame(self, around: Certificate | None) -> Frame:
        (targets, sources), (extra, price) = self._form.sides, self._estimate
        coupling, centre = self._form.coupling, targets.edge_floor + extra
        shares, strikes = coupling.shares_paid(centre, NOTHING), NOTHING
        if around is not None:
            centre, shares = around.amounts, around.shares
            strikes = around.multipliers.attacks[np.isnan(self._reduction.shares)]
            known = abs(around.multipliers.budgets)
            if coupling.income is not None and len(around.multipliers.rows):
                known = known + abs(around.multipliers.rows[coupling.carried])
            price = np.where(known > 0, known, price)
        elif attacks := self._form.attacks:
            strikes = attacks.best_reply(self._form.exposure(centre, shares))
        level = price[sources.node] + abs(sources.marginal_utility(centre))
        if around and (rules := self._form.rules) and len(around.multipliers.rows):
            priced = abs(around.multipliers.rows[: len(rules.low)])
            level += (abs(rules.matrix).T @ priced)[: len(level)]
        level = np.where(level > 0, level, np.min(level[level > 0], initial=1.0))
        unit = coupling.units(self._units(np.maximum(extra, centre - targets.edge_floor)))
        return Frame(coupling.variables(centre, shares), unit, level, strikes)

    def _units(self, extra: Floats) -> Floats:
        """Each edge in units of what its target gets, or of all that the edge can carry if less."""
        targets = self._form.targets
        room = self._form.edge_reach - targets.edge_floor
        received = np.fmax(targets.total(extra), self._fair_share / 10)
        return np.minimum(received[targets.node], room)
