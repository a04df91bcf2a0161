"""Rules: limits on the money that goes from a source to a group, as rows over the amounts."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bounded_sec.errors import did_you_mean
from bounded_sec.form.arrays import Floats, Indices, Mask, Names
from bounded_sec.model.table import Breach, Groups, Table, Tables


class RuleRows(NamedTuple):
    """One period's rows, low <= matrix @ amounts <= high, of which each rule has up to three.

    ``counted`` has a row for each rule, which adds up the money that the rule is about.
    """

    matrix: Any
    low: Floats
    high: Floats
    labels: list[str]
    rule: Indices
    names: Names
    counted: Any


def groups_of(tables: Tables) -> Groups:
    return Groups("group", tables["targets"], tables["controls"])


def breaches(rules: Table, tables: Tables) -> Iterator[Breach]:
    """The rules that name a source or a group that the network lacks."""
    sources, named = tables["sources"].names, rules.texts("source")

    def problem(row: int) -> str:
        hint = did_you_mean(named[row], sources)
        return f"there is no source {named[row]!r}{hint}; name one, or none for all together"

    yield rules.given("source") & ~pd.Index(named, dtype=object).isin(sources), "source", problem
    if rules.given("group").any():
        yield groups_of(tables).unknown(rules, "targets or controls")


def names_of(rules: Table) -> Names:
    """Each rule's name. One that has none is called by its number."""
    names, taken = rules.names.copy(), set(rules.names)
    for row in np.flatnonzero(~rules.given("name")):
        names[row] = f"rule {row + 1}"
        while names[row] in taken:
            names[row] += "'"
    return names


def rule_rows(tables: Tables, source: Indices, node: Indices) -> RuleRows:
    """The rows for the edges with these ends, in the order of their nodes."""
    rules, groups = tables["rules"], groups_of(tables)
    payers = pd.Index(tables["sources"].names, dtype=object).get_indexer(rules.texts("source"))
    edges_from, edges_to = _incidence(source, tables["sources"].size), _incidence(node, groups.size)
    limits = zip(*map(rules.numbers, ("floor", "cap", "floor_share", "cap_share")), strict=True)
    counted, rows, bounds = [], [], []
    inside = np.zeros(groups.size, bool)
    marked: Indices = np.empty(0, np.intp)
    for rule, (floor, cap, floor_share, cap_share) in enumerate(limits):
        members, payer = groups.members(rules.texts("group")[rule]), payers[rule]
        if members is not marked:
            inside[marked], inside[members], marked = False, True, members
        if payer >= 0:
            scope = edges_from.indices[edges_from.indptr[payer] : edges_from.indptr[payer + 1]]
        elif floor_share > 0 or cap_share < 1:
            scope = np.arange(len(node))
        else:
            scope = edges_to[members].indices
        within: Mask = inside[node[scope]]
        counted.append((scope[within], np.ones(np.count_nonzero(within))))
        if floor > 0 or cap < np.inf:
            rows.append(counted[-1])
            bounds.append((floor or -np.inf, cap, rule))
        if floor_share > 0:
            rows.append((scope, within - floor_share))
            bounds.append((0.0, 0.0 if floor_share == cap_share < 1 else np.inf, rule))
        if cap_share < 1 and not 0 < floor_share == cap_share:
            rows.append((scope, within - cap_share))
            bounds.append((-np.inf, 0.0, rule))
    low, high, owner = np.array(bounds).reshape(-1, 3).T
    owner, names, named = owner.astype(np.intp), names_of(rules), rules.given("name")
    labels = [f"rule {names[rule]!r}" if named[rule] else names[rule] for rule in owner]
    matrix, sums = _stacked(rows, len(node)), _stacked(counted, len(node))
    return RuleRows(matrix, low, high, labels, owner, names, sums)


def _incidence(ends: Indices, size: int) -> Any:
    """Nodes by edges."""
    edges = np.arange(len(ends) + 1)
    return sparse.csc_array((np.ones(len(ends), bool), ends, edges), (size, len(ends))).tocsr()


def _stacked(rows: list[tuple[Indices, Floats]], width: int) -> Any:
    if not rows:
        return sparse.csr_array((0, width))
    columns, values = map(np.concatenate, zip(*rows, strict=True))
    starts = np.cumsum([0, *(len(row) for row, _ in rows)])
    matrix = sparse.csr_array((values, columns, starts), (len(rows), width))
    matrix.eliminate_zeros()
    return matrix
