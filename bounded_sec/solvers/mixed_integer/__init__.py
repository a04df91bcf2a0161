"""Whole controls, by outer approximation (Duran and Grossmann, 1986).

    master       HiGHS chooses a set against a linear model from below, which gives the bound
    subproblem   with that set fixed the form is convex: we solve it, and certify its plan

The subproblem's plan adds tangents to the master, until the two meet:

    gap = (objective - bound) / (the losses above those with everything bought + |utilities|)

HiGHS works to a tolerance, so each set is checked against the budgets here, and excluded if it
costs more than there is.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import sparse

from bounded_sec.certificate.certifier import certifier_of
from bounded_sec.certificate.driver import Certificate, Multipliers
from bounded_sec.errors import InfeasibleError, ModelError, list_names
from bounded_sec.form.arrays import ROUNDING, Floats, Indices
from bounded_sec.form.presolve import presolved
from bounded_sec.form.standard import Form
from bounded_sec.plan import Status
from bounded_sec.solvers.feasibility import conflicts, unaffordable
from bounded_sec.solvers.interior import solve_interior
from bounded_sec.solvers.methods import Central, Interior
from bounded_sec.solvers.mixed_integer.master import Effects, Master
from bounded_sec.solvers.progress import Progress

# Up to this many controls, a proof to a thousandth of tol takes no time to speak of.
_FEW = 25
_MOST_PROVABLE = 300  # controls. Beyond, a better set is worth more than a proof that is far off.
_MOST_RELAXATIONS, _MOST_MASTERS, _MOST_DROPS = 30, 500, 50
_RESOLVED = 1e5  # times a subproblem's error: the least that a gap is relative to
_GRACE_SECONDS = 0.3  # past the time limit, to make a plan of the last set


def solve_mixed_integer(form: Form, progress: Progress) -> None:
    if names := [side.names[node] for side in form.sides for node in side.constraints]:
        raise ModelError(
            f"MixedInteger takes affine constraints only, and among those of {list_names(names)} "
            "are others; make them affine, or solve net.relaxed()"
        )
    progress.method = progress.best_method = "mixed-integer"
    with np.errstate(all="ignore"):
        search = _Search(_affordable(form), progress)
        try:
            search.run()
            search.refine()
        except ArithmeticError as error:
            progress.reason = f"The search ended early: {error}."
        finally:
            progress.best = search.certificate()


def _affordable(form: Form) -> Form:
    """The form without the whole controls that cost more than their sources have."""
    if (controls := form.controls) is None:
        return form
    most = form.targets.most_effective(form.edge_reach)[controls.node]
    dear = controls.whole & (most < controls.cost * (1 - ROUNDING)) & (controls.least == 0)
    return form.with_shares(dear, np.zeros(len(dear)))


class _Search:
    """``free`` are the positions in z of the whole shares, and a set is their values."""

    def __init__(self, form: Form, progress: Progress, quiet: bool = False) -> None:
        self._form, self._progress, self._quiet, coupling = form, progress, quiet, form.coupling
        (floor, reach), controls = coupling.box, form.controls
        whole = np.zeros(coupling.size, bool)
        whole[coupling.shares] = controls.whole if controls else False
        self._free = np.flatnonzero(whole & (floor < reach))
        self._effects, self._least = Effects(form, self._free), coupling.exposure(reach)
        self._tried: dict[bytes, Certificate | None] = {}
        self.best: Certificate | None = None
        self._nearest: Certificate | None = None  # of the plans that miss a rule
        # Bounds on what the objective is above the losses with everything bought.
        self._bound = -np.inf if form.sources.has_utilities else 0.0
        self._excluded: list[tuple[Indices, Floats]] = []
        self._bound_of_excluded, self._added = np.inf, 0

    def certificate(self) -> Certificate | None:
        if (plan := self.best or self._nearest) is None or not len(self._free):
            return plan
        gap = max(self._above(plan) - self._bound, 0.0)
        return dataclasses.replace(
            plan,
            lower_bound=plan.objective - gap,
            gaps=np.array([gap and gap / self._size(plan)]),
        )

    def run(self, start: Certificate | None = None) -> None:
        progress, master = self._progress, None
        self.best = start
        if start is None:
            self._try(np.zeros(len(self._free)), self._form.targets.edge_floor)
        if not len(self._free):
            if self.best is None and conflicts(self._form):  # A part of a control would have done.
                raise InfeasibleError(*conflicts(self._form, whole=True))
            self._record()
            return
        if start is None:
            self._try(*self._greedy(np.zeros(len(self._free))))
            if len(self._free) > _FEW and not progress.out_of_time():
                self._relax()
        aim = progress.tol / (1_000 if len(self._free) <= _FEW else 1)
        for _ in range(_MOST_MASTERS):
            if self._gap() <= aim or progress.out_of_time() or progress.stop is Status.INTERRUPTED:
                break
            known, scale = len(self._tried), self._scale()
            if master is None or not 1e-2 < scale / master.scale < 1e2:
                master = self._master(scale)
            found = self._solve(master, aim)
            self._record()
            if not found or (len(self._tried) == known and self._gap() <= progress.tol):
                break
        if not progress.history:
            self._record()

    def refine(self) -> None:
        """Choose again among the controls that matter less than the gap, and drop useless ones."""
        progress = self._progress
        if self.best is None or not len(self._free) or progress.stop is not Status.INACCURATE:
            return
        z = self._variables(self.best)
        settled = abs(self._effects.of_flips(z)) > 10 * progress.tol * self._size(self.best)
        if settled.any() and not settled.all():
            rest = _Search(self._fixed(self._free[settled], z[self._free[settled]]), progress, True)
            rest.run(self.best)
            rest.refine()
            self.best = rest.best
            return
        useless = np.flatnonzero((z[self._free] > 0) & (self._effects.of_flips(z) <= 0))
        for dropped in [useless, *useless[:_MOST_DROPS, None]] if len(useless) else []:
            values = self._variables(self.best)[self._free]
            if values[dropped].any() and not progress.out_of_time():
                values[dropped] = 0.0
                self._try(values, self.best.amounts, ties=True)

    def _record(self, objective: float | None = None, gap: float | None = None) -> None:
        if not self._quiet:
            known = self.best.objective if self.best else np.nan
            row = known if objective is None else objective, self._gap() if gap is None else gap
            self._progress.record(row[0], np.nan, np.nan, row[1])

    def _variables(self, plan: Certificate) -> Floats:
        return self._form.coupling.variables(plan.amounts, plan.shares)

    def _open(self, amounts: Floats, shares: Floats) -> float:
        """The losses above those with everything bought. A vast one that stays costs no digits."""
        form = self._form
        exposure = form.coupling.exposure(form.coupling.variables(amounts, shares))
        least = form.losses(self._least)
        above = form.losses(exposure) - least
        return float(above[~(abs(above) <= ROUNDING * least)].sum())

    def _above(self, plan: Certificate) -> float:
        return self._open(plan.amounts, plan.shares) - self._form.sources.total_utility(
            plan.amounts
        )

    def _size(self, plan: Certificate) -> float:
        utilities = float(self._form.sources.utility_sizes(plan.amounts).sum())
        size = max(self._open(plan.amounts, plan.shares), 0.0) + utilities + 1e-300
        # Where next to nothing is open, all of it may be the certified error of the subproblem.
        is_certified = plan.gap <= Central.default_tol
        return max(size, _RESOLVED * (plan.objective - plan.lower_bound)) if is_certified else size

    def _scale(self) -> float:
        sizes = (self._size(plan) for plan in (self.best, self._nearest) if plan)
        return next((size for size in sizes if 1e-250 < size < np.inf), 1.0)

    def _gap(self) -> float:
        certificate = self.certificate() if self.best else None
        return np.inf if certificate is None else certificate.gap

    def _fixed(self, positions: Indices, values: Floats) -> Form:
        coupling = self._form.coupling
        fixed, shares = np.zeros(coupling.size, bool), np.zeros(coupling.size)
        fixed[positions], shares[positions] = True, values
        return self._form.with_shares(fixed[coupling.shares], shares[coupling.shares])

    def _try(self, values: Floats, amounts: Floats, ties: bool = False) -> Certificate | None:
        """The best plan with this set, starting from these amounts; None if it cannot be paid."""
        if (key := values.astype(bool).tobytes()) not in self._tried:
            form = self._fixed(self._free, values)
            if (cover := unaffordable(form)) is None:
                self._tried[key] = _subproblem(form, amounts, self._progress.seconds_left)
            else:
                self._tried[key] = None
                if len(cover := np.intersect1d(form.coupling.shares.start + cover, self._free)):
                    self._excluded.append((cover, np.ones(len(cover))))
        if (plan := self._tried[key]) is None:
            return None
        if plan.violation > (Central if self._form.custom else Interior).default_tol:
            if self._nearest is None or plan.violation < self._nearest.violation:
                self._nearest = plan
            return None
        margin = ties * ROUNDING * self._size(plan)
        if self.best is None or self._above(plan) < self._above(self.best) + margin:
            self.best = plan
        return plan

    def _relax(self) -> None:
        """A bound and a set from the convex relaxation, which a large master is slow to match."""
        controls = self._form.controls
        assert controls is not None
        effects = np.r_[controls.chance.data, controls.kept.data]
        if self._form.custom or not np.isfinite(effects).all():
            return
        divisible = dataclasses.replace(controls, whole=np.zeros_like(controls.whole))
        form = presolved(dataclasses.replace(self._form, controls=divisible))
        progress = Progress(None, max(self._progress.seconds_left / 2, 0.0), None)
        progress.begin(Interior())
        solve_interior(form, certifier_of(form), progress)
        if progress.certified and (plan := progress.best):
            self._bound = max(self._bound, self._above(plan) - (plan.objective - plan.lower_bound))
            self._try(*self._greedy(self._variables(plan)[self._free]))

    def _greedy(self, preference: Floats) -> tuple[Floats, Floats]:
        """A set, by ``preference`` and then by loss removed for each unit of cost, and the amounts
        that pay for it.
        """
        form, coupling, free = self._form, self._form.coupling, self._free
        (targets, sources), controls, z = form.sides, form.controls, coupling.box[0].copy()
        assert controls is not None
        own, amounts = free - coupling.shares.start, z[coupling.amounts]
        budget = sources.upper if coupling.income is None else coupling.income
        left, rules = budget - sources.committed, sparse.csc_array(coupling.matrix[coupling.rules])
        limits = coupling.low[coupling.rules], coupling.high[coupling.rules]
        untried = np.ones(len(free), bool)

        def missed(point: Floats) -> Floats:
            return np.asarray(
                np.maximum(limits[0] - rules @ point, rules @ point - limits[1]).clip(0)
            )

        while untried.any() and not self._progress.out_of_time():
            worth = np.where(
                untried, -self._effects.of_flips(z) / (controls.cost[own] + 1e-300), -1
            )
            batch = np.lexsort((-worth, -preference * untried))[: 1 + len(free) // 100]
            untried[batch] = False
            for k in batch[worth[batch] > 0]:
                trial, edges = z.copy(), targets.edges_of(controls.node[own[k]])
                room = np.minimum(
                    left[sources.node[edges]], targets.edge_cap[edges] - amounts[edges]
                )
                reach = targets.effectiveness[edges] @ room
                if reach >= controls.cost[own[k]]:
                    paid = room * np.nan_to_num(controls.cost[own[k]] / reach)
                    trial[edges], trial[free[k]] = amounts[edges] + paid, 1.0
                    if (missed(trial) <= missed(z)).all():
                        z[:], left[sources.node[edges]] = trial, left[sources.node[edges]] - paid
        return z[free], amounts

    def _master(self, scale: float) -> Master:
        """Most tangents are found on the linear relaxation, where they come cheap."""
        master, progress, bound = Master(self._form, self._free, scale), self._progress, -np.inf
        self._added = 0
        if not master.is_exact:
            floor, reach = self._form.coupling.box
            for z in floor, (floor + reach) / 2, reach:
                master.add_cuts(z)
            for plan in filter(None, self._tried.values()):
                master.add_cuts(self._variables(plan))
            for _ in range(_MOST_RELAXATIONS):
                if progress.out_of_time() or not master.program.solve(progress.seconds_left):
                    break
                last, bound = bound, master.in_objective(master.program.bound)
                master.add_cuts(master.point())
                if bound - last < progress.tol * scale:
                    break
        master.program.make_whole(self._free)
        return master

    def _solve(self, master: Master, aim: float) -> bool:
        """Solve the master and try its set. False if there is none."""
        progress, program = self._progress, master.program
        for exclusion in self._excluded[self._added :]:
            master.exclude(*exclusion)
        self._added, lowest = len(self._excluded), float(self._form.losses(self._least).sum())
        aim *= 0.99 if master.is_exact else 0.5
        if self._form.sources.has_utilities:
            program.set(mip_rel_gap=0.0, mip_abs_gap=aim * self._scale() / master.in_objective(2.0))
        else:
            program.set(mip_rel_gap=aim)
        if self.best is not None:
            program.start_from(self._free, self._variables(self.best)[self._free])
            if len(self._free) <= _MOST_PROVABLE:
                program.only_prove()

        def report(value: float, bound: float) -> None:
            value, bound = master.in_objective(value), master.in_objective(bound)
            self._record(lowest + value, min((value - bound) / self._scale(), 1.0))

        found = program.solve(progress.seconds_left, report)
        progress.stop = Status.INTERRUPTED if program.interrupted else progress.stop
        bound = min(master.in_objective(program.bound), self._bound_of_excluded)
        if found:
            self._learn(master)
        elif self.best is None and program.status == "Infeasible":
            raise InfeasibleError(*conflicts(self._form, whole=True))
        # A bound from a master in the wrong units is only as good as the solver's tolerances.
        if self._scale() > 1e-2 * master.scale or bound == self._bound_of_excluded:
            self._bound = max(self._bound, bound)
        return found

    def _learn(self, master: Master) -> None:
        z, coupling = master.point(), self._form.coupling
        z[self._free] = values = z[self._free].round()
        repeated, known = values.astype(bool).tobytes() in self._tried, len(self._excluded)
        plan = self._try(values, z[coupling.amounts])
        if (plan is None or repeated) and len(self._excluded) == known:
            self._excluded.append((self._free, values))
            # Unless the set is known to be infeasible, its own bound goes on counting.
            tried = self._tried[values.astype(bool).tobytes()]
            if tried and (plan or not conflicts(self._fixed(self._free, values))):
                bound = self._above(tried) - (tried.objective - tried.lower_bound)
                bound = np.fmax(bound, master.in_objective(master.program.bound))
                self._bound_of_excluded = min(self._bound_of_excluded, float(bound))
        if not (master.is_exact or master.program.interrupted):
            master.add_cuts(z)
            master.add_cuts(z if plan is None else self._variables(plan))


def _subproblem(form: Form, amounts: Floats, seconds: float) -> Certificate:
    """The plan of a convex form, unless the amounts are its plan already."""
    form = presolved(form)
    progress, certifier = Progress(None, max(seconds, _GRACE_SECONDS), None), certifier_of(form)
    progress.begin(Central() if form.custom else Interior())
    progress.offer(certifier.recover(amounts, Multipliers(np.zeros(form.sources.size)), 0.0))
    if not (progress.certified or conflicts(form)):
        if not form.custom:
            solve_interior(form, certifier, progress)
        progress.begin(Central())
        if not progress.certified:
            from bounded_sec.solvers.central import solve_central

            solve_central(form, certifier, progress, Central())
    assert progress.best is not None
    return progress.best
