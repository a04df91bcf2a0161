"""Why a plan buys the controls that it buys, and what the usual ranking would buy instead."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bounded_sec.analysis.finding import (
    Finding,
    Solution,
    Solver,
    changes,
    moved,
    node_index,
    paid_by,
    solution_of,
    true_exposure,
)
from bounded_sec.conic.highs import LinearProgram
from bounded_sec.errors import InfeasibleError, ModelError, list_names
from bounded_sec.form.affine import with_affine_rows
from bounded_sec.form.arrays import ON_BOUND, Floats, Indices, Mask
from bounded_sec.form.coupling import entries, rows_of
from bounded_sec.form.standard import Controls, Form
from bounded_sec.model.answer import losses_removed
from bounded_sec.model.controls import requirements, unaffordable
from bounded_sec.model.network import Network, lowered_of, table_of
from bounded_sec.model.table import Groups
from bounded_sec.plan import Plan
from bounded_sec.solvers.feasibility import ScaledRows
from bounded_sec.wording import MOST_LISTED, about, listed, percent


@dataclass(frozen=True, eq=False, repr=False)
class Purchases(Finding):
    """What a plan leaves unbought, and how it compares with a ranking by stand-alone return.

    ``missed`` has the controls that are never bought, the best return first: cost, would_remove
    (from the true loss, on top of the plan, in the period where that is most) and reason.
    ``ranking`` has the share of each control that the ranking buys, and ``ranking_loss`` the true
    loss that it leaves: NaN if it cannot keep the rules. ``true_loss`` is the plan's.
    """

    missed: pd.DataFrame
    ranking: pd.Series
    ranking_loss: float
    true_loss: float

    @property
    def ranking_excess(self) -> float:
        """How much more loss the ranking leaves; 0 where that is rounding."""
        excess = self.ranking_loss - self.true_loss
        return 0.0 if abs(excess) <= ON_BOUND * self.true_loss else excess

    def ranking_sentence(self) -> str:
        start, excess = "Buying down a ranking by stand-alone return", self.ranking_excess
        if math.isnan(excess):
            return f"{start} would not keep the rules."
        if not excess:
            return f"{start} would leave the same loss."
        share = f" ({percent(abs(excess) / self.true_loss)})" if self.true_loss else ""
        side = "more" if excess > 0 else "less"
        return f"{start} would leave {about(abs(excess))}{share} {side} true loss."

    def _sentences(self) -> list[str]:
        nearest = self.missed.head(MOST_LISTED).itertuples()
        return [
            "Just missed the cut:" if len(self.missed) else "Every control is bought.",
            *(
                f"  {name!r} costs {about(cost)} and would remove {about(gain)}. {reason}"
                for name, cost, gain, reason in nearest
            ),
            self.ranking_sentence(),
        ]


def purchases(net: Network, plan: Plan) -> Purchases:
    """What just missed the cut and why, and the loss that the usual ranking would leave.

    The ranking orders the controls by the loss that each would remove alone, for its cost, and
    buys each in turn if the budgets and rules still allow it. Curves keep the plan's money.
    """
    return purchases_of(*solution_of(net, plan), about)


def purchases_of(net: Network, solution: Solution, money: Callable[[float], str]) -> Purchases:
    """``money`` writes the amounts in the reasons."""
    lowered, form = lowered_of(net), solution.form
    if (controls := form.controls) is None:
        raise ModelError("the network has no controls; add some with add_control")
    shares = _ranked_shares(solution, lowered.periods.factors(table_of(net, "controls").size))
    loss = form.losses(true_exposure(form, solution.answer.amounts, np.nan_to_num(shares))).sum()
    return Purchases(
        _missed(net, solution, _Reasons(net, solution, money)),
        pd.Series(shares, node_index(lowered)[controls.node], name="share"),
        math.nan if np.isnan(shares).any() else float(loss),
        solution.true_loss,
        certified=solution.certified,
    )


def gains(form: Form, amounts: Floats, shares: Floats) -> Floats:
    """By control that is not bought, how far the true loss would fall if it were added."""
    assert form.controls is not None
    effects = sparse.csr_array((form.controls.chance + form.controls.kept).T)
    exposure, control, target = (
        true_exposure(form, amounts, shares),
        rows_of(effects),
        effects.indices,
    )
    fall = exposure[target] * -np.expm1(-effects.data)
    gain = np.bincount(control, form.targets.loss[target] * fall, len(shares)).astype(float)
    if form.attacks:  # Only a control that protects a target now struck changes the best reply.
        struck = form.attacks.expected(form.attacks.best_reply(exposure), len(exposure)) > 0
        losses = form.losses(exposure)
        for k in np.unique(control[struck[target]]):
            own, lower = slice(*effects.indptr[k : k + 2]), exposure.copy()
            lower[target[own]] -= fall[own]
            gain[k] = (losses - form.losses(lower)).sum()
    return np.where(shares > ON_BOUND, 0.0, gain.clip(0))


@np.errstate(all="ignore")
def _best_first(gain: Floats, cost: Floats) -> Indices:
    return np.lexsort((-gain, -np.where(gain > 0, gain / cost, 0.0)))


def _missed(net: Network, solution: Solution, reasons: _Reasons) -> pd.DataFrame:
    (form, answer, _), table = solution, table_of(net, "controls")
    gain = gains(form, answer.amounts, answer.shares).reshape(-1, table.size)
    never = np.flatnonzero(answer.shares.reshape(gain.shape).max(axis=0) <= ON_BOUND)
    cost, period, gain = table.numbers("cost")[never], gain.argmax(axis=0), gain.max(axis=0)[never]
    why = [reasons.of(period[k] * table.size + k, g) for k, g in zip(never, gain, strict=True)]
    columns = {"cost": cost, "would_remove": gain, "reason": why}
    missed = pd.DataFrame(columns, pd.Index(table.names[never], name="name"))
    return missed.iloc[_best_first(gain, cost)]


class _Reasons:
    """Why a control is not bought, as far as the plan itself shows."""

    def __init__(self, net: Network, solution: Solution, money: Callable[[float], str]) -> None:
        (form, answer, _), self._money = solution, money
        assert form.controls is not None
        self._form, self._controls, self._table = form, form.controls, table_of(net, "controls")
        self._bought, self._unaffordable = answer.shares > ON_BOUND, unaffordable(form)
        self._choices, self._needs = Groups("one_of", self._table), dict[int, list[int]]()
        for control, other in requirements(self._table):
            self._needs.setdefault(control, []).append(other)
        left = form.sources.upper - form.sources.total(answer.amounts)
        if form.coupling.income is not None:
            left = form.coupling.variables(answer.amounts, answer.shares)[form.coupling.savings]
            left = np.minimum.accumulate(form.coupling.by_period(left)[::-1])[::-1].ravel()
        room = np.minimum(left.clip(0)[form.sources.node], form.targets.edge_cap)
        self._left = form.targets.effective(room)[form.controls.node]
        self._spent = self._left <= ON_BOUND * form.controls.cost

    def of(self, control: int, gain: float) -> str:
        table, controls = self._table, self._controls
        row, cost = control % table.size, controls.cost[control]
        bought = self._bought[control - row :]
        if cost and not self._form.targets.degree[controls.node[control]]:
            return "No source is connected to it."
        if self._unaffordable[control]:
            return "It costs more than all that its sources have."
        if gain == 0:
            return "It would remove no more loss."
        if (label := table.texts("one_of")[row]) is not None:
            members = self._choices.members(label)
            if len(rivals := members[bought[members]]):
                return f"It is an alternative to {list_names(table.names[rivals], 3)}."
        if lacking := [other for other in self._needs.get(row, ()) if not bought[other]]:
            more = self._money(table.numbers("cost")[lacking].sum())
            return f"It needs {list_names(table.names[lacking], 3)} too, for {more} more."
        if cost and self._spent[control]:
            return "The money is spent, and does more good where it is."
        if controls.whole[control] and self._left[control] < cost:
            left = self._money(self._left[control])
            return f"Only {left} is left, and the rest does more good where it is."
        if self._form.rules or self._form.custom or self._form.sources.has_utilities:
            return "There is money for it, but a rule or its sources' other costs stand in the way."
        return "There is money for it, but what it would remove is within the gap of the solve."


def _ranked_shares(solution: Solution, discounts: Floats) -> Floats:
    """What the ranking buys; NaN if that breaks a limit."""
    form, controls = _with_curves_fixed(solution), solution.form.controls
    assert controls is not None
    gain = gains(form, np.zeros(form.n_edges), np.zeros(len(controls.cost)))
    order = _best_first(gain, controls.cost * discounts)
    basket = _Basket(form, controls)
    waiting, batch = order[((gain > 0) & (controls.least < controls.most))[order]], 1
    # Runs of controls are tried together, and a run that does not fit is halved.
    while len(waiting := waiting[basket.might_fit(waiting)]):
        if basket.add(waiting[:batch]):
            waiting, batch = waiting[batch:], 2 * batch
        elif batch > 1:
            batch = max(min(batch, len(waiting)) // 2, 1)
        else:
            waiting = waiting[1:]
    return basket.shares()


def _with_curves_fixed(solution: Solution) -> Form:
    form = with_affine_rows(solution.form)
    assert form.controls is not None
    free, amounts = np.isin(form.targets.node, form.controls.node), solution.answer.amounts
    floor, cap = (np.where(free, b, amounts) for b in (form.targets.edge_floor, form.stated_cap))
    targets = replace(form.targets, edge_floor=floor, edge_cap=cap)
    sources = replace(form.sources, edge_floor=floor, edge_cap=cap)
    return replace(form, targets=targets, sources=sources, stated_cap=cap)


class _Basket:
    """The controls taken so far. A linear program says whether the limits allow more."""

    def __init__(self, form: Form, controls: Controls) -> None:
        rows, coupling = ScaledRows(form), form.coupling
        self._form, self._controls, self._unit = form, controls, rows.unit
        moves = rows.upper > 0
        moves[coupling.stocks], moves[coupling.shares] = False, True
        self._columns, self._upper = np.flatnonzero(moves), rows.upper[moves]
        self._column = np.searchsorted(self._columns, np.arange(coupling.size)[coupling.shares])
        matrix = rows.matrix[:, self._columns]
        read = np.diff(matrix.indptr) > 0
        self._program = LinearProgram(0 * self._upper, 0 * self._upper, self._upper, exact=False)
        self._program.add_rows(matrix[read], rows.low[read], rows.high[read])
        self._price = controls.cost / form.targets.best_effectiveness[controls.node]
        self._period = np.arange(len(self._price)) // coupling.by_period(self._price).shape[1]
        spare = coupling.by_period(form.sources.upper - form.sources.committed).sum(axis=1)
        floors = np.bincount(self._period, form.targets.committed[controls.node], len(spare))
        self._left = (spare + floors) * (1 + ON_BOUND)

    def might_fit(self, controls: Indices) -> Mask:
        left, price = self._left[self._period[controls]], self._price[controls]
        whole = self._controls.whole[controls]
        return np.asarray(np.where(whole, price <= left, (price == 0) | (left > 0)))

    def add(self, controls: Indices) -> bool:
        """Take all of these or none; of a lone divisible one, as much as fits."""
        columns, cost = self._column[controls], 0 * self._upper
        cost[columns] = -1.0
        self._program.set_cost(cost)
        if not self._program.solve():
            return False
        shares = self._program.point[columns].clip(0, 1)
        in_part = len(controls) == 1 and not self._controls.whole[controls[0]]
        if not (in_part or (shares >= 1 - 1e-9).all()):
            return False
        taken = entries(1.0, np.arange(len(columns)), columns, (len(columns), len(cost)))
        self._program.add_rows(taken, shares, np.inf)
        np.subtract.at(self._left, self._period[controls], shares * self._price[controls])
        return True

    def shares(self) -> Floats:
        """Those taken, and the least of the others that they or the rules need."""
        form, controls, cost = self._form, self._controls, 0 * self._upper
        cost[self._column] = 1.0
        self._program.set_cost(cost)
        self._program.make_whole(self._column[controls.whole])
        if self._program.solve():
            z = form.coupling.box[0].copy()
            z[self._columns] += self._unit[self._columns] * self._program.point
            custom = (
                constraint.violation(z[side.edges_of(node)])
                for side in form.sides
                for node, constraint in side.custom_constraints.items()
            )
            if max(custom, default=0.0) <= ON_BOUND:
                shares = z[form.coupling.shares].clip(0, 1)
                return np.where(controls.whole, shares.round(), shares)
        return np.full(len(controls.cost), np.nan)


@dataclass(frozen=True, eq=False, repr=False)
class ControlExplanation(Finding):
    """Why ``control`` is bought or not; ``str()`` tells it in sentences.

    ``loss_removed`` is how much true loss it removes, or would remove on top of the plan. The best
    plan that decides otherwise has an objective that is ``regret`` higher, or inf if there is none.
    ``moves`` has what that plan pays to each target and control, less what this one does.
    """

    control: str
    bought: bool
    share: float
    cost: float
    paid_by: pd.Series
    loss_removed: float
    reason: str
    regret: float
    moves: pd.Series
    period: Any = None

    def _sentences(self) -> list[str]:
        name = repr(self.control) + ("" if self.period is None else f" in period {self.period}")
        payers = listed([f"{about(paid)} from {who!r}" for who, paid in self.paid_by.items()])
        if self.bought:
            part = "" if self.share >= 1 - ON_BOUND else f" in part ({percent(self.share)})"
            first = f"{name} is bought{part}: {payers or 'it costs nothing'}. It removes"
        else:
            first = f"{name} is not bought. It costs {about(self.cost)}, and would remove"
        other = "without it" if self.bought else "with it"
        if math.isinf(self.regret):
            last = f"No plan {other} keeps the budgets and rules."
        else:
            last = f"The best plan {other} is worse by {about(self.regret)}. {moved(self.moves)}"
        lines = f"{first} {about(self.loss_removed)} of true loss.", self.reason, last.strip()
        return list(filter(None, lines))


def explain_control(
    net: Network, solution: Solution, control: int, solver: Solver
) -> ControlExplanation:
    """``control`` is a position among the form's, so it has a period."""
    lowered, (form, answer, _) = lowered_of(net), solution
    assert form.controls is not None
    controls, share = form.controls, float(answer.shares[control])
    node, bought = int(controls.node[control]), share > ON_BOUND
    if bought:
        removed = float(losses_removed(lowered, answer.amounts, answer.shares)[control])
        reason = "It is required, itself or by a required control." * bool(controls.least[control])
    else:
        removed = float(gains(form, answer.amounts, answer.shares)[control])
        reason = _Reasons(net, solution, about).of(control, removed)
        removed /= lowered.periods.factors(len(controls.cost) // lowered.periods.count)[control]
    regret, moves, certified = math.inf, changes(net, solution, solution), solution.certified
    if controls.least[control] < controls.most[control]:
        own = np.arange(len(controls.cost)) == control
        with suppress(InfeasibleError):
            other = solver(form.with_shares(own, own * (0.0 if bought else 1.0)))
            regret = max(other.objective - solution.objective, 0.0)
            moves, certified = changes(net, solution, other), certified and other.certified
    key = node_index(lowered)[node]
    return ControlExplanation(
        control=str(form.targets.names[node]),
        bought=bought,
        share=share,
        cost=float(controls.cost[control]),
        paid_by=paid_by(solution, node),
        loss_removed=float(removed),
        reason=reason,
        regret=regret,
        moves=moves,
        period=key[0] if lowered.periods.stated else None,
        certified=certified,
    )
