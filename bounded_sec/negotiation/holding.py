"""Read one party's file. This runs on that party's worker, and nowhere else."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bounded_sec.errors import Fault, InfeasibleError, ModelError, did_you_mean, raise_faults
from bounded_sec.files.paths import reading, suffix_of
from bounded_sec.files.script import run_script
from bounded_sec.files.tables import scan_tables
from bounded_sec.form.arrays import ROUNDING, Mask
from bounded_sec.form.sides import Side, Sources, Targets
from bounded_sec.form.standard import Form
from bounded_sec.model.network import Network, form_of, frames_of
from bounded_sec.model.party import party_from_frames, with_stand_ins
from bounded_sec.model.schema import TABLES
from bounded_sec.negotiation.discretion import withholding_values
from bounded_sec.negotiation.roster import OWNERS, Term
from bounded_sec.solvers.feasibility import overcommitted

_COLUMNS = {
    "effectiveness": ["effectiveness"],
    "utility": ["utility", "utility_form", "offset", "curvature"],
}


@dataclass(frozen=True)
class Holding:
    """A party's own nodes. ``stated`` spells out the terms it gives for edges to other parties,
    and ``claims`` lists those of them that are the other end's to give.
    """

    targets: Targets
    sources: Sources
    stated: dict[Term, str]
    claims: list[Term]
    inputs: tuple[Path, ...]


def read_holding(party: str, path: Path) -> Holding:
    """The errors that this raises hold names and places, never values."""
    with reading(path):
        path.stat()
    share, inputs = _read_share(party, path)
    with withholding_values(party, path):
        network, own_targets, own_sources = with_stand_ins(share)
        form = form_of(network)
    raise_faults(_edges_of_strangers(form, own_targets, own_sources, path))
    if not (own_targets.any() or own_sources.any()):
        raise ModelError(f"{path}: there are no sources and no targets; add the party's own")
    targets, sources = form.targets.take(own_targets)[0], form.sources.take(own_sources)[0]
    with withholding_values(party, path):
        if faults := [*_impossible(targets), *_impossible(sources)]:
            raise InfeasibleError(*faults)
    crossing = own_targets[form.targets.node] != own_sources[form.sources.node]
    stated = dict(_stated_terms(network, form.in_user_order(crossing)))
    own = {"target": set(targets.names), "source": set(sources.names)}
    claims = [t for t in stated if getattr(t, OWNERS[t.what]) not in own[OWNERS[t.what]]]
    return Holding(targets, sources, stated, claims, inputs)


def _read_share(party: str, path: Path) -> tuple[Network, tuple[Path, ...]]:
    with withholding_values(party, path):
        if suffix_of(path) == ".py":
            return run_script(path), (path,)
        tables = scan_tables(path)
    if "edges" not in tables.frames:
        raise ModelError(
            f"{path}: there is no table of edges; a party lists every edge that it takes part in"
        )
    if tables.budget is not None:
        raise ModelError(f"{path}: a total budget is for a whole network; give each source its own")
    with withholding_values(party, path), tables.locating_faults():
        return party_from_frames(tables.frames, tables.gamma or 1.0), tables.inputs


def _edges_of_strangers(
    form: Form, own_targets: Mask, own_sources: Mask, path: Path
) -> Iterator[Fault]:
    targets, sources = form.sides
    for edge in np.flatnonzero(~own_targets[targets.node] & ~own_sources[sources.node])[:20]:
        source, target = sources.names[sources.node[edge]], targets.names[targets.node[edge]]
        hint = did_you_mean(source, sources.names[own_sources])
        hint = hint or did_you_mean(target, targets.names[own_targets])
        yield Fault(
            f"neither end is the party's own{hint}; list only its own edges",
            f"{path}, edge {source!r} -> {target!r}",
        )


def _stated_terms(network: Network, crossing: Mask) -> Iterator[tuple[Term, str]]:
    edges, form = frames_of(network)[2], form_of(network)
    custom = np.zeros(form.n_edges, bool)
    custom[list(form.sources.custom_utilities)] = True
    edges.loc[form.in_user_order(custom), "utility_form"] = "custom"
    for what, columns in _COLUMNS.items():
        defaults = [TABLES["edges"][name].default for name in columns]
        given = ((edges[columns] != defaults) & edges[columns].notna()).any(axis=1)
        rows = edges.loc[given & crossing, ["source", "target", *columns]]
        for source, target, *cells in rows.itertuples(index=False):
            text = " ".join(c if isinstance(c, str) else f"{c:.12g}" for c in cells)
            yield Term(source, target, what), text


def _impossible(side: Side) -> Iterator[Fault]:
    """The nodes that no other party could satisfy."""
    yield from overcommitted(side)
    most = side.total(side.edge_cap)
    for node in np.flatnonzero(side.lower * (1 - ROUNDING) > most).tolist():
        yield Fault(
            f"its lower bound is {side.lower[node]:.12g}, but its edges can carry at most "
            f"{most[node]:.12g}; lower it, raise their caps or add edges",
            side.label(node),
        )
    for node in side.custom_constraints:
        if not _can_keep_rule(side, node):
            problem = "no amounts within its own bounds meet its custom constraints; relax them"
            yield Fault(problem, side.label(node))


def _can_keep_rule(side: Side, node: int) -> bool:
    import cvxpy as cp

    from bounded_sec.conic.solvers import solve_once

    edges, rule = side.edges_of(node), side.custom_constraints[node]
    floor, reach = side.edge_floor[edges], side.edge_reach[edges]
    if not len(edges) or (rule.violation(floor) == 0 and side.lower[node] <= floor.sum()):
        return True
    natural = side.natural_amounts[node] if isinstance(side, Targets) else 0.0
    unit = np.fmax(natural, max(side.lower[node], *reach[np.isfinite(reach)], 0.0)) or 1.0
    share = cp.Variable(len(edges))
    bounds = [share >= floor / unit, cp.sum(share) >= side.lower[node] / unit]
    bounds += [share[i] <= reach[i] / unit for i in np.flatnonzero(np.isfinite(reach))]
    if np.isfinite(side.upper[node]):
        bounds.append(cp.sum(share) <= side.upper[node] / unit)
    custom = rule.scaled(unit * share, np.full(len(edges), unit))
    return solve_once(cp.Problem(cp.Minimize(0), bounds + custom), "CLARABEL", cautious=True)
