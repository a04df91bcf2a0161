"""Between an answer in the form's arrays and a plan's tables, whose rows have names."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bounded_sec.errors import ModelError, list_names
from bounded_sec.form import formulas
from bounded_sec.form.arrays import NOTHING, ON_BOUND, Floats, Indices, Names
from bounded_sec.form.sides import Targets
from bounded_sec.form.standard import Answer, Attacks, Form
from bounded_sec.model.horizon import Periods
from bounded_sec.model.lowering import Lowered
from bounded_sec.model.network import Network, lowered_of, table_of
from bounded_sec.model.schema import SCHEMA
from bounded_sec.model.views import joined, names_in
from bounded_sec.plan import Plan
from bounded_sec.solvers.warm_start import WarmStart

# An equilibrium's shares are a best reply to within the gap of the solve, which may be loose.
_TIED = 1e-3


class PlanTables(NamedTuple):
    """What a plan says of its answer. ``losses`` are the perceived and the true loss, and
    ``additions`` holds whichever of rules, controls and attacks the network has.
    """

    flows: pd.DataFrame
    targets: pd.DataFrame
    sources: pd.DataFrame
    losses: tuple[float, float]
    additions: dict[str, Any]
    note: str

    def added_to(self, plan: Plan, **fields: Any) -> Plan:
        """The plan with the ``additions``, the note, and these other fields."""
        message = f"{plan.message} {self.note}".strip()
        return dataclasses.replace(plan, message=message, **self.additions, **fields)


def tables_of(net: Network, form: Form, answer: Answer) -> PlanTables:
    """Name the rows of an answer. Prices and shares that it lacks are shown as NaN."""
    lowered = dataclasses.replace(lowered_of(net), form=form)
    periods, (targets, sources), amounts = lowered.periods, form.sides, answer.amounts
    stated = {kind: table_of(net, kind) for kind in SCHEMA}
    names = {kind: names_in(stated, stated[kind]) for kind in ("targets", "sources")}
    ends = {end: names_in(stated, stated["edges"], end) for end in ("source", "target")}
    flows = _by_period(periods, ends, amount=form.in_user_order(amounts) + 0.0)

    h, kept = form.exponents(amounts, answer.shares)
    probability, perceived = np.exp(-h), formulas.perceived(h, targets.gamma)
    part = np.exp(-kept) if form.controls else 1.0
    exposure, received = part * probability, targets.total(amounts)
    expected = lowered.loss * lowered.attempts * exposure
    perceived_loss = float(form.losses(part * perceived).sum())
    additions: dict[str, Any] = {}
    if lowered.strikes:
        shares = _strike_shares(lowered, answer, part * perceived)
        expected = expected + _struck(lowered, shares, exposure)
        additions["attacks"] = _attack_table(lowered, names["targets"], shares)
    true_loss = float((expected * periods.factors(targets.size // periods.count)).sum())
    if (targets.gamma == 1).all():  # The same sum, which must not differ by its rounding.
        true_loss = perceived_loss
    columns = {"received": received} | ({"stock": form.stock(amounts)} if periods.stated else {})
    columns |= {"probability": probability, "perceived_probability": perceived}
    columns = {k: v[lowered.real] for k, v in (columns | {"expected_loss": expected}).items()}
    if form.controls:
        bought = {
            "bought": answer.shares > ON_BOUND,
            "share": answer.shares + 0.0,
            "received": received[form.controls.node],
            "loss_removed": losses_removed(lowered, amounts, answer.shares),
        }
        additions["controls"] = pd.DataFrame(
            bought, periods.index(names_in(stated, stated["controls"]))
        )
    if lowered.rules:
        additions["rules"] = _rule_table(lowered, answer)
    spending = {"spent": sources.total(amounts), "price": answer.source_prices + 0.0}
    note = f"No curve or control protects {list_names(lowered.unprotected, 5)}, so that loss stays."
    return PlanTables(
        flows,
        pd.DataFrame(columns, periods.index(names["targets"])),
        pd.DataFrame(spending, periods.index(names["sources"])),
        (perceived_loss, true_loss),
        additions,
        note if len(lowered.unprotected) else "",
    )


def _by_period(periods: Periods, names: dict[str, pd.Index], **numbers: Floats) -> pd.DataFrame:
    """A table from one period's names, and the numbers of all periods."""
    first = {"period": periods.column(len(names["target"]))} if periods.stated else {}
    repeated = {key: joined(*[own] * periods.count).copy(deep=True) for key, own in names.items()}
    return pd.DataFrame(first | repeated | numbers, copy=False)


def _rule_table(lowered: Lowered, answer: Answer) -> pd.DataFrame:
    rules, periods = lowered.rules, lowered.periods
    assert rules is not None
    owner = periods.repeated(rules.rule, len(rules.names))
    prices = answer.rule_prices if len(answer.rule_prices) else np.full(len(owner), np.nan)
    amounts = rules.counted @ answer.amounts.reshape(periods.count, -1).T
    price = np.bincount(owner, prices[: len(owner)], amounts.size) + 0.0
    index = periods.index(pd.Index(rules.names))
    return pd.DataFrame({"amount": amounts.T.ravel(), "price": price}, index)


def _strike_shares(lowered: Lowered, answer: Answer, exposure: Floats) -> Floats:
    """The answer's shares, and the best reply of the attackers for which it has none."""
    assert lowered.strikes is not None
    if len(answer.attack_shares) == len(lowered.strikes.target):
        return answer.attack_shares
    shares = _with_own_losses(lowered).best_reply(exposure)
    if len(answer.attack_shares):
        shares[lowered.coming] = answer.attack_shares
    return shares


def _with_own_losses(lowered: Lowered) -> Attacks:
    assert lowered.strikes is not None
    return dataclasses.replace(lowered.strikes, loss=lowered.loss[lowered.strikes.target])


def _undiscounted(lowered: Lowered) -> Attacks:
    strikes = _with_own_losses(lowered)
    return dataclasses.replace(strikes, loss=strikes.loss * lowered.chances[strikes.attacker])


def _struck(lowered: Lowered, shares: Floats, exposure: Floats) -> Floats:
    """By node, the harm of the attackers' best reply to the true odds."""
    reply = _true_reply(lowered, exposure, shares)
    return _undiscounted(lowered).expected(reply, len(exposure)) * exposure


def true_reply(lowered: Lowered, exposure: Floats, answer: Answer | None = None) -> Floats:
    """By strike, the attackers' best reply to the true exposure that an answer leaves."""
    if answer is None:
        return _with_own_losses(lowered).best_reply(exposure)
    return _true_reply(lowered, exposure, _strike_shares(lowered, answer, exposure))


def _true_reply(lowered: Lowered, exposure: Floats, shares: Floats) -> Floats:
    """Where the shares are a best reply, as at gamma 1, they say how it falls among ties."""
    strikes = _with_own_losses(lowered)
    harm, best = strikes.loss * exposure[strikes.target], strikes.best_reply(exposure)
    most, done = (np.bincount(strikes.attacker, harm * s)[strikes.attacker] for s in (best, shares))
    tied = (done > 0) & (done >= most * (1 - _TIED))
    return np.where(tied, shares * most / np.where(tied, done, 1.0), best)


def _attack_table(lowered: Lowered, targets: pd.Index, shares: Floats) -> pd.DataFrame:
    strikes, first = lowered.strikes, slice(len(shares) // lowered.periods.count)
    assert strikes is not None
    attacker = pd.Index(lowered.attackers).take(strikes.attacker[first])
    names = {"attacker": attacker, "target": targets.take(strikes.target[first])}
    return _by_period(lowered.periods, names, share=shares + 0.0)


@np.errstate(all="ignore")
def losses_removed(lowered: Lowered, amounts: Floats, shares: Floats) -> Floats:
    """By control, how much the true loss of its period would rise if it alone were dropped."""
    form = lowered.form
    assert form.controls is not None
    bought = np.flatnonzero(shares > 0)
    effects = (form.controls.chance + form.controls.kept).tocsc()[:, bought]
    control, target = np.repeat(bought, np.diff(effects.indptr)), effects.indices
    own = effects.data * shares[control]
    # An infinite exponent cannot be taken back out of a sum, so those are counted apart.
    total, finite = np.isinf(own), np.where(np.isinf(own), 0.0, own)
    h = form.targets.exponent(form.stock(amounts)) + np.bincount(target, finite, effects.shape[0])
    totals = np.bincount(target, total, len(h))
    dropped = np.exp(finite - h[target]) * (totals[target] == total)
    rise = dropped * -np.expm1(-own)
    removed: Any = np.bincount(
        control, (lowered.loss * lowered.attempts)[target] * rise, len(shares)
    )
    if form.attacks:
        exposure = np.exp(-h) * (totals == 0)
        removed = removed + _strikes_removed(
            _undiscounted(lowered), exposure, target, control, rise, len(shares)
        )
    return np.asarray(removed, dtype=float)


def _strikes_removed(
    strikes: Attacks, exposure: Floats, target: Indices, control: Indices, rise: Floats, size: int
) -> Floats:
    """By control, what the attackers would gain if it let these targets' exposures rise."""
    gain = np.zeros(size)
    starts = np.searchsorted(strikes.attacker, np.arange(len(strikes.count) + 1))
    for attacker, count in enumerate(strikes.count):
        own = slice(*starts[attacker : attacker + 2])
        choices, loss = strikes.target[own], strikes.loss[own]
        harm = loss * exposure[choices]
        worst = np.argpartition(-harm, count - 1)[:count]
        choice = np.searchsorted(choices, target).clip(max=len(choices) - 1)
        effects = np.flatnonzero((choices[choice] == target) & (rise > 0))
        for mine in np.split(effects, np.flatnonzero(np.diff(control[effects])) + 1):
            if len(mine):  # Harms only rise, so the worst are among these and the former worst.
                risen = harm[choice[mine]] + loss[choice[mine]] * rise[mine]
                rivals = np.concatenate([risen, harm[np.setdiff1d(worst, choice[mine], True)]])
                gain[control[mine[0]]] += (np.sort(rivals)[-count:] - np.sort(harm[worst])).sum()
    return gain


def answer_of(net: Network, plan: Plan) -> Answer:
    """A plan in the order of this network's form, matched by name; 0 for what the plan lacks.

    A rule's price is put on the first of its rows.
    """
    lowered = lowered_of(net)
    form = lowered.form
    amounts = _picked(plan.flows["amount"], _edge_rows(lowered, plan.flows))
    shares, rule_prices, attack_shares = NOTHING, NOTHING, NOTHING
    if form.controls:
        shares = _by_name(lowered, plan.controls["share"], form.targets.names[form.controls.node])
    if form.rules:
        rule_prices = np.zeros(len(form.rules.low))
    if form.rules and (rules := lowered.rules):
        prices = _by_name(lowered, plan.rules["price"], np.tile(rules.names, lowered.periods.count))
        owner = lowered.periods.repeated(rules.rule, len(rules.names))
        rule_prices[: len(owner)] = prices[owner] * (np.diff(owner, prepend=-1) > 0)
    if form.attacks and (strikes := lowered.strikes):
        attackers = np.tile(lowered.attackers, lowered.periods.count)
        ends = {
            "attacker": (attackers, strikes.attacker),
            "target": (form.targets.names, strikes.target),
        }
        attack_shares = _picked(plan.attacks["share"], _rows(lowered, plan.attacks, ends))
        attack_shares = attack_shares[lowered.coming]
    prices = _by_name(lowered, plan.sources["price"], form.sources.names)
    return Answer(*map(np.nan_to_num, (amounts, prices, shares, rule_prices, attack_shares)))


def warm_start_of(net: Network, plan: Plan | None) -> WarmStart | None:
    """Carry a plan over to a changed network, matching edges by the names of their ends."""
    if plan is None:
        return None
    if not isinstance(plan, Plan):
        raise ModelError(f"warm_start is a {type(plan).__name__}; it must be a Plan from solve")
    lowered, flows = lowered_of(net), plan.flows
    rows, sources = _edge_rows(lowered, flows), lowered.form.sources
    if not (rows >= 0).any():
        return None

    def carried(values: Floats | None, otherwise: Any = None) -> Floats:
        values = values if values is not None and len(values) == len(flows) else otherwise
        return np.full(len(rows), np.nan) if values is None else _picked(values, rows)

    amounts, prices = carried(plan._spread_amounts, flows["amount"]), carried(plan._edge_prices)
    # A new edge of an old source starts empty, at that source's price.
    worth = _by_name(lowered, plan.sources["price"], sources.names)[sources.node]
    with np.errstate(all="ignore"):
        quoted = worth - sources.marginal_utility(np.fmax(amounts, sources.edge_floor))
    prices = np.where(np.isnan(prices), quoted, prices)
    prices = np.where(np.isfinite(prices), prices, np.nan)
    return WarmStart(amounts, prices, carried(plan._penalty_scales))


def _picked(values: Any, rows: Indices) -> Floats:
    return np.append(np.asarray(values, dtype=float), np.nan)[rows]


def _edge_rows(lowered: Lowered, flows: pd.DataFrame) -> Indices:
    return _rows(lowered, flows, {s.kind: (s.names, s.node) for s in lowered.form.sides})


def _by_name(lowered: Lowered, values: pd.Series, names: Names) -> Floats:
    table = values.index.to_frame(index=False)
    table = table.set_axis(["period", "name"][-table.shape[1] :], axis=1)
    return _picked(values, _rows(lowered, table, {"name": (names, np.arange(len(names)))}))


def _rows(lowered: Lowered, table: pd.DataFrame, keys: dict[str, tuple[Names, Indices]]) -> Indices:
    """For each of our rows, the table's row with the same period and names, or -1.

    ``keys`` has, by column, the names of all periods and our rows' positions among them. A table
    with no periods serves every period, and a network with none reads the table's first.
    """
    periods = lowered.periods
    ours: Any = 0
    theirs, known = np.zeros(len(table), np.intp), np.ones(len(table), bool)
    if "period" in table and len(table):
        labels = periods.labels if periods.stated else table["period"].iloc[:1].tolist()
        theirs = pd.Index(labels).get_indexer(table["period"])
        names, positions = next(iter(keys.values()))
        ours, known = positions // max(len(names) // periods.count, 1), theirs >= 0
    for column, (names, positions) in keys.items():
        size = max(len(names) // periods.count, 1)
        found = pd.Index(names[:size]).get_indexer(table[column])
        ours, theirs, known = (
            ours * size + positions % size,
            theirs * size + found,
            known & (found >= 0),
        )
    rows = np.flatnonzero(known & ~pd.Index(np.where(known, theirs, -1)).duplicated())
    return np.append(rows, -1)[pd.Index(theirs[rows]).get_indexer(ours)]


def target_table(targets: Targets, amounts: Floats) -> pd.DataFrame:
    """``Plan.targets`` for one side alone, as a party has it."""
    h = targets.exponent(targets.effective(amounts))
    probability = formulas.perceived(h, 1.0)
    columns = {
        "received": targets.total(amounts),
        "probability": probability,
        "perceived_probability": formulas.perceived(h, targets.gamma),
        "expected_loss": targets.loss * probability,
    }
    return pd.DataFrame(columns, index=pd.Index(targets.names, name="name"))


def total_losses(targets: Targets, table: pd.DataFrame) -> tuple[float, float]:
    """The perceived and the true loss in a ``target_table``."""
    perceived = targets.loss * table["perceived_probability"].to_numpy()
    return float(perceived.sum()), float(table["expected_loss"].to_numpy().sum())
