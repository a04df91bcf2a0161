"""Section IV's premise: that the sources can be pooled into one, as their money is all alike."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bounded_sec.errors import ModelError, list_names
from bounded_sec.model.arrays import Model
from bounded_sec.model.table import Mask


def require_pooled(model: Model, subject: str, instead: str, among: Mask | None = None) -> None:
    """Raise ``ModelError`` with every assumption of ``subject`` that the network breaks.

    With ``among``, only those targets and the sources that reach them are examined.
    """
    targets, sources = model.sides
    if among is None:
        among, funders = np.ones(targets.size, bool), np.ones(sources.size, bool)
    else:
        funders = sources.total(among[targets.node].astype(float)) > 0
    broken = [
        *_missing_edges(model, among, funders),
        *_unlike_edges(model, among),
        *_custom_nodes(model, among, funders),
    ]
    if broken:
        raise ModelError(*(f"{subject} needs {assumption}; {instead}" for assumption in broken))


def _missing_edges(model: Model, among: Mask, funders: Mask) -> Iterator[str]:
    targets, sources = model.sides
    missing = np.where(among, funders.sum() - targets.degree, 0)
    if missing.any():
        target, absent = int(np.argmax(missing > 0)), funders.copy()
        absent[sources.node[targets.node == target]] = False
        yield (
            f"a complete network, but {sources.label(int(np.argmax(absent)))} has no edge to "
            f"{targets.label(target)}{_and_more(missing.sum(), 'missing')}"
        )


def _unlike_edges(model: Model, among: Mask) -> Iterator[str]:
    targets, sources = model.sides
    slope, curvature, weight, _ = sources.taste
    valued = (slope != 0) | (curvature != 0) | (weight != 0)
    valued[list(sources.utilities)] = True
    bounded = (targets.edge_floor > 0) | np.isfinite(model.stated_cap)
    examined = among[targets.node]
    for assumption, has, unlike in (
        ("a network without utilities", "a utility", valued),
        ("an effectiveness of 1 on every edge", "another", targets.effectiveness != 1),
        ("edges without bounds", "a floor or a cap", bounded),
    ):
        if len(edges := np.flatnonzero(unlike & examined)):
            source, target = sources.node[edges[0]], targets.node[edges[0]]
            edge = f"edge {sources.names[source]!r} -> {targets.names[target]!r}"
            yield f"{assumption}, but {edge} has {has}{_and_more(len(edges), 'such')}"


def _custom_nodes(model: Model, among: Mask, funders: Mask) -> Iterator[str]:
    targets, sources = model.sides
    if curved := [targets.names[node] for node in targets.curves if among[node]]:
        yield f"built-in curves, but there is a custom curve at {list_names(curved)}"
    ruled = [
        side.names[node]
        for side, examined in ((targets, among), (sources, funders))
        for node in side.constraints
        if examined[node]
    ]
    if ruled:
        yield f"a network without custom constraints, but there are some at {list_names(ruled)}"


def _and_more(count: int, kind: str) -> str:
    return f" (one of {count:,} {kind} edges)" if count > 1 else ""
