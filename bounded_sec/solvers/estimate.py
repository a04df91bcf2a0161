"""A rough plan, found in a few sweeps. It gives every method the units to work in."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bounded_sec.form.arrays import Floats
from bounded_sec.form.sides import Sources, Targets
from bounded_sec.form.standard import Form


class Estimate(NamedTuple):
    extra: Floats  # by edge: the amount above its floor, positive wherever there is room
    price: Floats  # by source: the loss that one unit saves, utilities aside; 0 if none


@np.errstate(all="ignore")
def opening_requests(targets: Targets) -> Floats:
    """What each target first asks of each edge, above its floor; NaN where it has no wish."""
    need = np.maximum(targets.lower - targets.committed, 0.0)
    wish = np.fmax(targets.natural_amounts, np.where(need > 0, need, np.nan))
    wish = np.minimum(wish, np.maximum(targets.upper - targets.committed, 0.0))
    return np.minimum((wish / targets.degree)[targets.node], targets.edge_cap - targets.edge_floor)


@np.errstate(all="ignore")
def opening_offers(sources: Sources, requests: Floats) -> Floats:
    """Each source's budget, shared in proportion to the requests."""
    room = np.maximum(sources.upper - sources.committed, 0.0)
    if np.isnan(requests).any():
        requests = np.where(np.isnan(requests), (room / sources.degree)[sources.node], requests)
    offers = requests * np.nan_to_num(room / sources.total(requests), posinf=0.0)[sources.node]
    return np.minimum(offers, sources.edge_cap - sources.edge_floor)


def sweeps_for(form: Form) -> int:
    """As many sweeps as cost little beside a solve: a few more on a small network."""
    if form.targets.lower.sum() > form.sources.upper.sum() / 2:
        return 12  # Each sweep only halves the targets that seem to be above their floors.
    return int(np.clip(30_000 // (form.n_edges + 2_000), 2, 12))


@np.errstate(all="ignore")
def estimate(form: Form, sweeps: int) -> Estimate:
    """Let every source move its money towards the edges where it saves most, a few times over."""
    targets, sources = form.sides
    target, source = targets.node, sources.node
    room = np.maximum(sources.upper - sources.committed, 0.0)
    edge_room = form.edge_reach - targets.edge_floor
    cap_room = (targets.edge_cap - targets.edge_floor) * 0.999
    need, most = targets.lower - targets.committed, _most_worth_having(form)
    bounded = bool((need > 0).any() or np.isfinite(most).any())
    log_effectiveness = np.log(targets.effectiveness)
    idle = ~targets.responsive[target] & (sources.marginal_utility(targets.edge_floor) <= 0)
    extra = opening_offers(sources, opening_requests(targets))
    log_price, floored = np.full(sources.size, -np.inf), bool((need > 0).any())
    for sweep in range(sweeps + 1):
        full = extra >= cap_room
        extra = np.minimum(extra, edge_room)
        if bounded:
            total = targets.total(extra)
            extra *= np.nan_to_num(np.clip(total, need, most) / total, posinf=1.0)[target]
            extra = np.minimum(extra, edge_room)
            full |= (total >= most * 0.999)[target]
        added = targets.effective(extra)
        log_marginal, decay = targets.log_marginal(targets.least_effective + added)
        live = np.isfinite(log_marginal)
        worth = np.where(live, np.maximum(log_marginal, -650), 0.0)[target] + log_effectiveness
        # How much an edge's amount grows for each unit that its worth is above the log price.
        response = extra * np.where(live, 1 / (1 + decay * added), 0.0)[target]
        if floored:  # A target that only its floor holds up says nothing of the price.
            held = (total <= need * 1.001)[target] & (worth < log_price[source] - 1e-9)
            response[held] = 0.0
        free = np.where(full, 0.0, response)
        weight = sources.total(free)
        log_price = sources.total(free * worth) / weight
        if not (weight > 0).all():
            cheapest = sources.smallest(np.where(response > 0, worth, np.inf))
            log_price = np.where(weight > 0, log_price, cheapest)
        if sweep < sweeps:
            step = np.nan_to_num(response * (worth - log_price[source]), posinf=0.0, neginf=0.0)
            step -= extra * (idle & (weight > 0)[source])
            extra = np.maximum(extra + np.where(full, np.minimum(step, 0), step), extra / 5)
            due = np.zeros(len(extra))
            if floored:
                due = extra * np.nan_to_num(need / targets.total(extra)).clip(0, 1)[target]
                due *= np.fmin(0.9999 * room / sources.total(due), 1.0)[source]
            spare = (room - sources.total(due)) / sources.total(extra - due)
            extra = due + (extra - due) * np.nan_to_num(spare, posinf=1.0)[source]
    return Estimate(extra, np.where(np.isfinite(log_price), np.exp(log_price), 0.0))


def _most_worth_having(form: Form) -> Floats:
    """By target, above its edges' floors: its cap, or less where every edge costs its source."""
    targets, sources = form.sides
    most = np.maximum(targets.upper - targets.committed, 0.0)
    if not (sources.utility[0] < 0).any():
        return most
    cost = targets.smallest(-sources.marginal_utility(targets.edge_floor) / targets.effectiveness)
    costly = (cost > 0) & np.isfinite(cost) & ~targets.custom
    useful = targets.demand(np.log(np.where(costly, cost, 1.0))) / targets.best_effectiveness
    useful = np.fmax(np.fmax(useful, targets.natural_amounts / 10), 2 * targets.lower)
    return np.where(costly & (useful > 0), np.minimum(most, useful), most)


@np.errstate(all="ignore")
def uncoupled(form: Form) -> Form:
    """A bipartite form whose plan is of the same size: each control a target with a loss of its
    own, each attacker's strikes spread by the harm they do, and no rule.
    """
    if form.is_bipartite:
        return form
    (targets, sources), coupling = form.sides, form.coupling
    floor, loss = coupling.box[0], targets.loss.copy()
    exposure = form.exposure(targets.edge_floor, floor[coupling.shares])
    if attacks := form.attacks:
        harm = attacks.loss * exposure[attacks.target]
        share = harm * (attacks.count / np.bincount(attacks.attacker, harm))[attacks.attacker]
        loss += attacks.expected(np.clip(np.nan_to_num(share), 1e-3, 1.0), len(loss))
    curve, lower = tuple(column.copy() for column in targets.curve), targets.lower.copy()
    if controls := form.controls:
        effects = (coupling.reads.chance + coupling.reads.kept)[:, coupling.shares]
        effects.data = -np.expm1(-effects.data)
        node, paid = controls.node, controls.cost > 0
        loss[node] = effects.T @ (loss * exposure)
        curve[0][node], curve[2][node] = 1.0, np.where(paid, 1 / controls.cost, 0.0)
        curve[1][node] = 0.0
        least = controls.cost * controls.least / targets.best_effectiveness[node]
        lower[node] = np.minimum(least, targets.upper[node])
    if coupling.income is not None:
        periods = np.arange(1, len(coupling.by_period(sources.upper)) + 1)[:, None]
        even = (coupling.by_period(sources.upper - sources.committed) / periods).ravel()
        sources = replace(sources, upper=np.maximum(sources.committed + even, sources.lower))
    targets = replace(targets, loss=loss, curve=curve, lower=lower)  # type: ignore[arg-type]
    return Form(targets, sources, form.position, form.stated_cap)
