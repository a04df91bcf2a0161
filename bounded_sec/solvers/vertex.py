"""Few payments: where flows tie, move to a vertex that has the same totals.

An edge is *free* if it is strictly within its bounds and its utility is linear. Money can go round
any cycle of free edges until one of them reaches a bound (Ahuja, Magnanti and Orlin, Network Flows,
section 11.1). That keeps each node's sum. To keep each effective spending and each rule as well, a
node is first split into the classes of its edges that those cannot tell apart. The few cycles that
this leaves go to the simplex method.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bounded_sec.certificate.certifier import Certifier
from bounded_sec.certificate.driver import Certificate, Multipliers
from bounded_sec.certificate.projection import project
from bounded_sec.conic.highs import LinearProgram
from bounded_sec.form.arrays import (
    NOTHING,
    ROUNDING,
    Floats,
    Indices,
    Mask,
    on_lower,
    on_upper,
)
from bounded_sec.form.coupling import entries, rows_of, scaled, widest
from bounded_sec.form.standard import Form
from bounded_sec.jit import COMPILE_FROM_EDGES, for_size, kernel, sum_by
from bounded_sec.solvers.progress import Progress
from bounded_sec.solvers.transport import Transport


def certified_vertex(
    certifier: Certifier,
    amounts: Floats,
    multipliers: Multipliers,
    progress: Progress,
    shares: Floats = NOTHING,
) -> Certificate:
    """As ``Certifier.recover``, with few payments: one certificate then serves, and not two."""
    spread, shares = certifier.projected(amounts, multipliers, progress.tol, shares)
    amounts = at_vertex(certifier.form, spread, multipliers, progress.seconds_left)
    return dataclasses.replace(certifier.certify(amounts, multipliers, shares), spread=spread)


def at_vertex(form: Form, amounts: Floats, multipliers: Multipliers, seconds: float) -> Floats:
    """The same array if nothing ties."""
    (targets, sources), free = form.sides, _shared(form, _free_edges(form, amounts))
    if not len(free):
        return amounts
    target, source = targets.node[free], sources.node[free]
    uneven = _matters(form)[target]
    if uneven.any():
        target = _split(target, np.where(uneven, targets.effectiveness[free], 0.0))
    if (signatures := _signatures(form)).any():
        source = _split(source, signatures[free])
    moved = amounts.copy()
    if len(free) >= COMPILE_FROM_EDGES and not (sources.has_utilities or uneven.any()):
        kept = _by_transport(form, free, moved, target, source)
        free, target, source = free[kept], target[kept], source[kept]
    if _cycles(target, source):
        moved[free] = _without_cycles(form, free, moved[free], target, source)
    if (uneven.any() or signatures.any()) and seconds > 0:
        moved = _by_simplex(form, moved, multipliers, seconds)
    return amounts if np.array_equal(moved, amounts) else moved


def _shared(form: Form, edges: Indices) -> Indices:
    """Those of the edges whose target has another."""
    return edges[_has_twin(form.targets.node[edges])]


def _has_twin(node: Indices) -> Mask:
    same = node[1:] == node[:-1]
    return np.asarray(np.r_[same, False] | np.r_[False, same])[: len(node)]


def _cycles(target: Indices, source: Indices) -> int:
    """How many of the edges with these ends would have to go to leave a forest."""
    if not len(target):
        return 0
    target = np.unique(target, return_inverse=True)[1] if len(target) < target.max() else target
    first = int(source.max()) + 1
    size = first + int(target.max()) + 1
    graph = entries(1.0, source, first + target, (size, size))
    return len(target) - size + int(connected_components(graph, directed=False)[0])


def _by_transport(
    form: Form, free: Indices, amounts: Floats, target: Indices, source: Indices
) -> Indices:
    """Find other amounts with the same totals and few cycles: quicker than cancelling each.

    Returns which of the free edges may still lie on a cycle.
    """
    floor, cap = form.targets.edge_floor[free], form.targets.edge_cap[free]
    demand, budget = (sum_by(n, amounts[free] - floor, int(n.max()) + 1) for n in (target, source))
    transport = Transport(target, source, len(demand), len(budget))
    excess, _ = transport.solve(demand, budget, demand > 0)
    if (excess > ROUNDING / 4 * budget).any() or (floor + transport.flow > cap).any():
        return np.arange(len(free))
    amounts[free], paying = floor + transport.flow, np.flatnonzero(transport.flow)
    return paying[_has_twin(target[paying])]


def _free_edges(form: Form, amounts: Floats) -> Indices:
    targets, sources = form.sides
    free = (amounts > targets.edge_floor) & (amounts < targets.edge_cap)
    if sources.curved:
        free &= (sources.utility[1] == 0) & (sources.utility[2] == 0)
    free[list(sources.custom_utilities)] = False
    for side in form.sides:
        for node in side.constraints:
            free[side.edges_of(node)] = False
    return np.flatnonzero(free)


def _matters(form: Form) -> Mask:
    """The nodes whose effective spending counts, and is no multiple of their plain sum."""
    targets = form.targets
    if form.is_bipartite:
        return targets.uneven
    return np.asarray(targets.smallest(targets.effectiveness) < targets.best_effectiveness)


def _signatures(form: Form) -> Floats:
    """By edge, a number that two edges share if every rule on their source counts them alike.

    A rule that reads only the targets' sums holds as long as they do, and is left out.
    """
    if form.rules is None:
        return NOTHING
    rows = sparse.csr_array(form.rules.matrix)
    twins = np.flatnonzero(np.diff(form.targets.node) == 0)
    rows = rows[np.diff((rows[:, twins] != rows[:, twins + 1]).indptr) > 0]
    weights = np.random.default_rng(0).uniform(1, 2, rows.shape[0]) / (widest(rows) + 1e-300)
    return np.asarray(rows.T @ weights)


def _split(node: Indices, key: Floats) -> Indices:
    """Number the distinct pairs of node and key, in the order of the nodes."""
    order = np.lexsort((key, node))
    new = np.r_[True, (np.diff(node[order]) != 0) | (np.diff(key[order]) != 0)]
    classes = np.empty_like(node)
    classes[order] = np.cumsum(new) - 1
    return classes


class _Flow(NamedTuple):
    """By edge. The sources are nodes 0 to ``first`` - 1, and the targets follow."""

    source: Indices
    target: Indices
    amount: Floats
    floor: Floats
    cap: Floats
    gain: Floats  # empty if there are no utilities
    first: int


class _Forest(NamedTuple):
    """By node: its parent or -1, the edge to it, and the last edge whose search passed."""

    parent: Indices
    edge: Indices
    seen: Indices


def _without_cycles(
    form: Form, free: Indices, amounts: Floats, target: Indices, source: Indices
) -> Floats:
    first, (targets, sources) = int(source.max()) + 1, form.sides
    gain = sources.utility[0][free] if sources.has_utilities else NOTHING
    bounds = targets.edge_floor[free], targets.edge_cap[free]
    flow = _Flow(source, first + target, amounts, *bounds, gain, first)
    forest = _Forest(*np.full((3, first + int(target.max()) + 1), -1))
    for_size(_cancel_cycles, form.n_edges)(flow, forest)
    return amounts


@kernel
def _cancel_cycles(flow: _Flow, forest: _Forest) -> None:
    """Add the edges one by one to a forest. One that closes a cycle drives an edge out of it."""
    parent, edge, seen = forest
    amount, floor, cap = flow.amount, flow.floor, flow.cap
    for e in range(len(amount)):
        ends = flow.target[e], flow.source[e]
        # Climb from both ends in turn, so that the search costs no more than the cycle is long.
        (one, other), top = ends, -1
        while (one >= 0 or other >= 0) and top < 0:
            if one >= 0:
                top = one if seen[one] == e else -1
                seen[one], one = e, parent[one]
            one, other = other, one
        side, leaving = 0, -1
        if top >= 0:
            # Less on e means more on the edge above each of its ends, less on the next, and so on.
            way = 1.0
            if len(flow.gain):
                gain = -flow.gain[e]
                for end in ends:
                    node, sign = end, 1.0
                    while node != top:
                        gain, node, sign = gain + sign * flow.gain[edge[node]], parent[node], -sign
                way = 1.0 if gain >= 0 else -1.0
            step = amount[e] - floor[e] if way > 0 else cap[e] - amount[e]
            bound = floor[e] if way > 0 else cap[e]
            for k in range(2):
                node, sign = ends[k], way
                while node != top:
                    f = edge[node]
                    limit = cap[f] if sign > 0 else floor[f]
                    if sign * (limit - amount[f]) < step:
                        step, bound, side, leaving = sign * (limit - amount[f]), limit, k, node
                    node, sign = parent[node], -sign
            for end in ends:
                node, change = end, way * step
                while node != top:
                    amount[edge[node]] += change
                    node, change = parent[node], -change
            amount[e] -= way * step
            amount[e if leaving < 0 else edge[leaving]] = bound
            if leaving < 0:
                continue
            parent[leaving] = -1
        # Hang the tree of one end from the other end, which reverses the path to its root.
        node, above, link = ends[side], ends[1 - side], e
        while node >= 0:
            next_node, next_link = parent[node], edge[node]
            parent[node], edge[node] = above, link
            node, above, link = next_node, node, next_link
    for e in range(len(amount)):
        amount[e] = min(max(amount[e], floor[e]), cap[e])


def _on_cycles(form: Form, edges: Indices) -> Indices:
    """What is left of these edges when leaves are dropped until there are none."""
    while True:
        ends = (side.node[edges] for side in form.sides)
        kept = np.logical_and(*(np.bincount(node)[node] > 1 for node in ends))
        if kept.all():
            return edges
        edges = edges[kept]


@np.errstate(all="ignore")
def _by_simplex(form: Form, amounts: Floats, multipliers: Multipliers, seconds: float) -> Floats:
    """Keep the totals and the rows that bind, and stay within the others."""
    (targets, sources), edges = form.sides, _on_cycles(form, _free_edges(form, amounts))
    target, source, count = targets.node[edges], sources.node[edges], len(edges)
    if not _cycles(target, source):
        return amounts

    def sums(node: Indices, size: int, weights: Floats | float = 1.0) -> sparse.csr_array:
        return entries(weights, node, np.arange(count), (size, count))

    received, uneven = targets.total(amounts), _matters(form)
    loose = uneven & ~on_upper(received, targets.upper) & ~on_lower(received, targets.lower)
    blocks = [
        (sums(source, sources.size), *np.zeros((2, sources.size))),
        (
            sums(target, targets.size),
            *(
                (bound - received) * np.where(loose, 1, np.nan)
                for bound in (targets.lower, targets.upper)
            ),
        ),
        (
            sums(target, targets.size, targets.effectiveness[edges] * uneven[target]),
            *np.zeros((2, targets.size)),
        ),
    ]
    if rules := form.rules:
        matrix, priced = sparse.csr_array(rules.matrix), np.zeros(len(rules.low), bool)
        priced[: len(multipliers.rows)] = multipliers.rows[: len(priced)] != 0
        on_shares = np.bincount(rows_of(matrix), matrix.indices >= form.n_edges, len(priced)) > 0
        value = np.where(priced | on_shares, np.nan, matrix[:, : form.n_edges] @ amounts)
        blocks.append((matrix[:, edges], rules.low - value, rules.high - value))
    unit = np.minimum(targets.total(amounts)[target], sources.total(amounts)[source])
    floor, cap, here = targets.edge_floor[edges], targets.edge_cap[edges], amounts[edges]
    gain = sources.utility[0][edges] * unit
    lower, upper = (floor - here) / unit, (cap - here) / unit
    program = LinearProgram(-gain / (abs(gain).max() or 1.0), lower, upper)
    program.set(solver="simplex")
    for matrix, low, high in blocks:
        matrix = scaled(matrix, None, unit)
        rows = np.flatnonzero((size := widest(matrix)) > 0)
        limits = np.fmin(low / size, 0.0)[rows], np.fmax(high / size, 0.0)[rows]
        program.add_rows(scaled(matrix[rows], 1 / size[rows]), *limits)
    if not program.solve(seconds):
        return amounts
    step, moved = program.point, amounts.copy()
    moved[edges] = np.where(step >= upper, cap, here + unit * step)
    moved[edges] = np.where(step <= lower * (1 - 1e-10), floor, moved[edges].clip(floor, cap))
    if np.count_nonzero(moved) > np.count_nonzero(amounts):
        return amounts
    # HiGHS keeps a budget only to its own tolerance.
    return project(form, moved, np.zeros(sources.size), near=0.0)
