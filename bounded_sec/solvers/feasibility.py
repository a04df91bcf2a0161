"""Refuse a network whose lower bounds no plan can meet, and name the nodes.

In a bipartite network both sides' lower bounds can be met together if each side's can be met
alone (Mendelsohn and Dulmage), so two maximum flows decide. A minimum cut names the nodes.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from bounded_sec.certificate.projection import worst_violation
from bounded_sec.errors import Fault, InfeasibleError, list_names
from bounded_sec.form.arrays import ROUNDING, Floats, Indices, Mask
from bounded_sec.form.sides import Side
from bounded_sec.form.standard import Form

_WORDS = {"target": ("floor", "cap"), "source": ("min_spend", "budget")}
_MOST_NAMED = 50


def check_feasible(form: Form) -> None:
    """Raise ``InfeasibleError`` unless some plan meets every bound and custom constraint."""
    targets, sources = form.sides
    faults = [*overcommitted(targets), *overcommitted(sources)]
    faults = faults or [*_shortfalls(targets, sources), *_shortfalls(sources, targets)]
    if not faults and (targets.custom_constraints or sources.custom_constraints):
        faults = _custom_faults(form)
    if faults:
        raise InfeasibleError(*faults)


def overcommitted(side: Side) -> Iterator[Fault]:
    """The nodes whose edges' floors alone exceed their upper bound."""
    word = _WORDS[side.kind][1]
    for node in np.flatnonzero(side.committed > side.upper * (1 + ROUNDING))[:_MOST_NAMED]:
        floors, upper = side.committed[node], side.upper[node]
        yield Fault(
            f"the floors of its edges add up to {floors:.12g}, which is {floors - upper:.6g} more "
            f"than its {word} of {upper:.12g}; lower them or raise the {word}",
            side.label(node),
        )


def _custom_faults(form: Form) -> list[Fault]:
    if all(worst_violation(side, side.edge_floor) == 0 for side in form.sides):
        return []
    from bounded_sec.conic.network import unmet_constraints

    return unmet_constraints(form)


def _shortfalls(needy: Side, giving: Side) -> Iterator[Fault]:
    return (_shortfall(needy, *found) for found in starved(needy, giving))


def starved(needy: Side, giving: Side) -> Iterator[tuple[Indices, Any, float, float]]:
    """Each group of nodes left short, its neighbours' names, its need and the most it can get."""
    need = np.maximum(needy.lower * (1 - ROUNDING / 2) - needy.committed, 0.0)
    if not need.any():
        return
    edges = np.flatnonzero((need > 0)[needy.node])
    flow = _Flow(
        need,
        np.maximum(giving.upper - giving.committed, 0.0),
        (needy.node[edges], giving.node[edges]),
        np.minimum((needy.edge_cap - needy.edge_floor)[edges], need[needy.node[edges]]),
    )
    for group in flow.starved_groups():
        givers, offered = flow.offered_to(group)
        wanted = needy.lower[group].sum()
        most = offered + needy.committed[group].sum()
        if wanted - most > ROUNDING * wanted:
            yield group, giving.names[givers], wanted, most


def _shortfall(needy: Side, group: Indices, givers: Any, wanted: float, most: float) -> Fault:
    word = _WORDS[needy.kind][0]
    verb, limit = ("send", "budgets") if needy.kind == "target" else ("take", "caps")
    if len(givers):
        cause = f"{list_names(givers)} can {verb} at most {most:.12g}"
        fix = f"lower the {word}, raise {limit} or add edges"
    else:
        cause, fix = "there is no edge", f"add one or remove the {word}"
    several = len(group) > 1
    return Fault(
        f"{word} is {wanted:.12g}{' in all' * several}, but {cause}: short by "
        f"{wanted - most:.6g}; {fix}",
        f"{needy.kind}{'s' * several} {list_names(needy.names[group], _MOST_NAMED)}",
    )


class _Flow:
    """A maximum flow in floating point, by ever finer passes of scipy's whole-number one."""

    def __init__(self, need: Floats, room: Floats, ends: tuple[Indices, Indices], cap: Floats):
        self._need, self._room, self._cap = need, room, cap
        self._needy, self._giver = ends
        self._start, self._end = len(need) + len(room), len(need) + len(room) + 1
        self._flow = self._share_out()

    def starved_groups(self) -> list[Indices]:
        """The needy nodes behind a minimum cut, in groups that compete for the same givers."""
        unmet = self._spare()[0]
        if not unmet.any():
            return []
        from scipy.sparse.csgraph import breadth_first_order, connected_components

        bound = unmet.sum()
        while unmet.any() and bound > 1e-14 * self._need[unmet > 0].min():
            bound = self._augment(bound)
            unmet = self._spare()[0]
            bound = min(bound, unmet.sum())
        # What the last pass was too coarse to use must not lead the search across the cut.
        residual = self._residual(lambda spare: spare > bound)
        reached = np.sort(breadth_first_order(residual, self._start, return_predecessors=False))
        reached = reached[reached < self._start]
        _, labels = connected_components(residual[reached][:, reached], directed=False)
        needy = reached < len(self._need)
        groups = np.unique(labels[needy & np.isin(reached, np.flatnonzero(unmet))])
        return [reached[needy & (labels == label)] for label in groups[:_MOST_NAMED]]

    def offered_to(self, group: Indices) -> tuple[Mask, float]:
        """Who could give to the group, and the most that they could."""
        into = np.isin(self._needy, group)
        caps = np.bincount(self._giver, self._cap * into, len(self._room))
        givers = np.bincount(self._giver, into, len(self._room)) > 0
        return givers, float(np.minimum(caps, self._room).sum())

    def _totals(self, flow: Floats) -> tuple[Floats, Floats]:
        got = np.bincount(self._needy, flow, len(self._need))
        return got.astype(float), np.bincount(self._giver, flow, len(self._room)).astype(float)

    @np.errstate(all="ignore")
    def _share_out(self) -> Floats:
        """Proportional sharing, which settles most networks with no search."""
        flow = np.minimum(self._cap, self._room[self._giver])
        for _ in range(8):
            scale = np.nan_to_num(self._need / self._totals(flow)[0], posinf=0.0)
            flow = np.minimum(flow * scale[self._needy], self._cap)
            cut = np.fmin(self._room / self._totals(flow)[1], 1.0)
            flow *= cut[self._giver]
            if (cut == 1).all():
                break
        return flow

    def _spare(self) -> list[Floats]:
        """What is left of the needs, the rooms, the edges, and the edges backwards."""
        got, given = self._totals(self._flow)
        left = self._need - got, self._room - given, self._cap - self._flow, self._flow
        smaller = np.minimum(self._cap, self._room[self._giver])
        sizes = self._need, self._room, self._cap, smaller
        return [np.where(x < 1e-14 * size, 0.0, x) for x, size in zip(left, sizes, strict=True)]

    def _residual(self, capacity: Any) -> Any:
        from scipy.sparse import csr_array

        needy, givers = np.arange(len(self._need)), len(self._need) + np.arange(len(self._room))
        giver = givers[self._giver]
        tails = np.concatenate([np.full_like(needy, self._start), givers, self._needy, giver])
        heads = np.concatenate([needy, np.full_like(givers, self._end), giver, self._needy])
        values = capacity(np.concatenate(self._spare())).astype(np.int32)
        ends = tails[values > 0].astype(np.int32), heads[values > 0].astype(np.int32)
        return csr_array((values[values > 0], ends), (self._end + 1,) * 2)

    def _augment(self, bound: float) -> float:
        """Add nearly all the flow that can be added, at most ``bound``; bound what is left."""
        from scipy.sparse.csgraph import maximum_flow

        unit = bound / 2**29
        residual = self._residual(lambda spare: np.minimum(spare, bound) / unit)
        added = maximum_flow(residual, self._start, self._end).flow
        if len(self._flow):
            self._flow += unit * np.ravel(added[self._needy, len(self._need) + self._giver])
        return float(unit * (self._start + len(self._flow)))
