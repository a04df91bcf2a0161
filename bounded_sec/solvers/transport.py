"""Meet the targets' demands from the sources' budgets, along edges with no caps.

Each target starts whole with one source, and sources then pass their excess on, from one to another
through a target that they share. This is the push-relabel method (Goldberg and Tarjan, 1988) with
labels on the sources alone. Most targets stay whole, so the flow is close to a vertex.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bounded_sec.form.arrays import Floats, Indices, Mask
from bounded_sec.jit import for_size, kernel, sum_by

_ROUNDING = 2e-14  # of a budget: less than this is neither an excess nor room
_MOST_RELABELLINGS = 2_000


class _Graph(NamedTuple):
    """Edges are in target order. ``edges`` lists them by source."""

    target_start: Indices
    target: Indices
    source: Indices
    source_start: Indices
    edges: Indices


class _State(NamedTuple):
    flow: Floats
    usable: Mask  # by edge
    excess: Floats  # by source, as are the rest; below 0 if it has room
    rounding: Floats
    label: Indices  # a bound on the steps to a source with room
    queue: Indices


class Transport:
    """``flow`` is kept from one solve to the next. Clear ``usable`` to close an edge."""

    def __init__(self, target: Indices, source: Indices, n_targets: int, n_sources: int) -> None:
        def starts(node: Indices, size: int) -> Indices:
            return np.r_[0, np.cumsum(np.bincount(node, minlength=size))]

        # numpy sorts 16-bit keys in linear time.
        order = np.argsort(source.astype(np.uint16) if n_sources < 2**16 else source, kind="stable")
        self._graph = _Graph(
            starts(target, n_targets), target, source, starts(source, n_sources), order
        )
        self.flow, self.usable = np.zeros(len(target)), np.ones(len(target), bool)
        self._seen = np.zeros(n_targets, bool)

    def solve(self, demand: Floats, budget: Floats, moving: Mask) -> tuple[Floats, Mask]:
        """Meet the demands of the ``moving`` targets. Returns by source what it spends beyond its
        budget and, if any does, whether it is behind a minimum cut: no source with room can relieve
        it.
        """
        graph, size, edges = self._graph, len(budget), len(self.flow)
        labels = np.zeros((2, size), np.intp)
        state = _State(self.flow, self.usable, -budget, _ROUNDING * budget, labels[0], labels[1])
        for_size(_assign, edges)(graph, state, demand, budget, moving)
        for _ in range(_MOST_RELABELLINGS):
            np.logical_not(moving, out=self._seen)
            if not for_size(_push_and_relabel, edges)(graph, state, self._seen):
                break
        excess = sum_by(graph.source, self.flow, size) - budget
        return np.where(excess > 4 * state.rounding, excess, 0.0), state.label >= size


@kernel
def _assign(graph: _Graph, state: _State, demand: Floats, budget: Floats, moving: Mask) -> None:
    """Scale each target's flows to its demand. One with none takes its emptiest source."""
    flow, excess, u = state.flow, state.excess, np.uintp
    for i in range(len(demand)):
        if not moving[i]:
            continue
        first, last = u(graph.target_start[i]), u(graph.target_start[i + 1])
        total, best, least = 0.0, np.intp(-1), np.inf
        for e in range(first, last):
            flow[e] *= state.usable[e]
            total += flow[e]
        if total > 0:
            for e in range(first, last):
                flow[e] = flow[e] / total * demand[i]
                excess[u(graph.source[e])] += flow[e]
        elif demand[i] > 0:
            for e in range(first, last):
                j = u(graph.source[e])
                load = (excess[j] + demand[i]) / budget[j] if state.usable[e] else np.inf
                best, least = (np.intp(e), load) if load < least else (best, least)
            if best >= 0:
                flow[best] = demand[i]
                excess[graph.source[best]] += demand[i]


@kernel
def _push_and_relabel(graph: _Graph, state: _State, seen: Mask) -> bool:
    """Label by breadth-first search, and then push for about as long again. False if none can."""
    (flow, usable, excess, rounding, label, queue), u = state, np.uintp
    size, count, active = len(label), 0, 0
    for j in range(size):
        label[j] = 0 if excess[j] < -rounding[j] else size
        active += excess[j] > rounding[j]
        if label[j] == 0:
            queue[count], count = j, count + 1
    head = 0
    while head < count < size and active:
        k, head = queue[head], head + 1
        for place in range(graph.source_start[k], graph.source_start[k + 1]):
            i = u(graph.target[u(graph.edges[u(place)])])
            if usable[u(graph.edges[u(place)])] and not seen[i]:
                seen[i] = True
                for e in range(u(graph.target_start[i]), u(graph.target_start[i + u(1)])):
                    if flow[e] > 0 and label[u(graph.source[e])] == size:
                        label[u(graph.source[e])] = label[k] + 1
                        queue[count], count = graph.source[e], count + 1
    work, busy = 0, True
    while busy and work < len(flow) // 2 + 1:
        busy = False
        for turn in range(count - 1, -1, -1):
            j = queue[turn]
            if not (excess[j] > rounding[j] and label[j] < size):
                continue
            busy, nearest = True, size
            for place in range(graph.source_start[j], graph.source_start[j + 1]):
                own, work = u(graph.edges[u(place)]), work + 1
                while flow[own] > 0 and excess[j] > 0:
                    i, other, lowest = u(graph.target[own]), own, size
                    for e in range(u(graph.target_start[i]), u(graph.target_start[i + u(1)])):
                        if usable[e] and e != own and label[u(graph.source[e])] < lowest:
                            other, lowest = u(e), label[u(graph.source[e])]
                    if lowest >= label[j]:
                        nearest = min(nearest, lowest)
                        break
                    k, moved = graph.source[other], min(flow[own], excess[j])
                    if lowest == 0 and moved >= -excess[k] - rounding[k]:
                        moved, label[k] = min(moved, -excess[k]), 1
                    flow[own], flow[other] = flow[own] - moved, flow[other] + moved
                    excess[j], excess[k] = excess[j] - moved, excess[k] + moved
                if excess[j] <= 0:
                    break
            if excess[j] > 0:
                label[j] = min(nearest + 1, size)
    return work > 0
