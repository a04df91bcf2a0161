"""Controls: what each removes, which go together, and which can be paid for."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bounded_sec.errors import Fault, InfeasibleError, did_you_mean, list_names, raise_faults
from bounded_sec.form.arrays import NOTHING, ROUNDING, Floats, Indices, Mask
from bounded_sec.form.standard import Form
from bounded_sec.model.table import Breach, Groups, Table, Tables
from bounded_sec.values import split_labels
from bounded_sec.wording import figure

# What a reduction of 100% becomes in a divisible control, where its exponent must be finite.
NEARLY_ALL = 1 - 1e-9
ALL_OF_A_PART = (
    "a divisible control cannot remove 100%, as any share of it would then remove all; give "
    "less, or make the control whole"
)


class Ties(NamedTuple):
    """One period's rows, low <= matrix @ shares <= high, for ``one_of`` and ``requires``."""

    matrix: Any
    low: Floats
    high: Floats
    labels: list[str]


def effect_breaches(tables: Tables) -> Iterator[Breach]:
    effects = tables["effects"]
    divisible = tables["controls"].flags("divisible")[effects.positions("control")]
    yield effects.breach(
        divisible & (effects.numbers("reduction") == 1), "reduction", ALL_OF_A_PART
    )


def requirements(controls: Table) -> list[tuple[int, int]]:
    """Each control with each that it requires. An unknown name is a ``ModelError``."""
    rows = np.flatnonzero(controls.given("requires")).tolist()
    known = {name: row for row, name in enumerate(controls.names)} if rows else {}
    pairs, faults = [], []
    for row in rows:
        text = controls.texts("requires")[row]
        for name in [text] if text in known else split_labels(text):
            if name not in known:
                problem = f"it requires {name!r}, which is not a control{did_you_mean(name, known)}"
                faults.append(
                    controls.fault(row, "requires", f"{problem}; add it, or drop it here")
                )
            elif known[name] != row:
                pairs.append((row, known[name]))
    raise_faults(faults)
    return pairs


def needed(controls: Table) -> Mask:
    """The controls that are required, or that a required one requires, however indirectly."""
    must = controls.flags("required")
    requires: dict[int, list[int]] = {}
    for control, other in requirements(controls):
        requires.setdefault(control, []).append(other)
    waiting = np.flatnonzero(must).tolist()
    while waiting:
        fresh = [other for other in requires.get(waiting.pop(), ()) if not must[other]]
        must[fresh] = True
        waiting += fresh
    choices, faults = Groups("one_of", controls), []
    for label in choices:
        members = choices.members(label)
        if len(rivals := members[must[members]]) > 1:
            problem = (
                f"{list_names(controls.names[rivals])} are required, themselves or by a required "
                f"control, but exclude one another as one_of {label!r}; require only one"
            )
            faults.append(controls.fault(rivals[-1], "one_of", problem))
    if faults:
        raise InfeasibleError(*faults)
    return must


def ties(controls: Table) -> Ties:
    choices, names = Groups("one_of", controls), controls.names
    rows: list[tuple[Any, Any, float, float, str]] = [
        (members, np.ones(len(members)), -np.inf, 1.0, f"one_of {label!r}")
        for label in choices
        if len(members := choices.members(label)) > 1
    ]
    # A circle's inequalities would leave no interior, so it is stated as equalities.
    pairs = requirements(controls)
    circle = _circles(pairs, controls.size)
    first: dict[int, int] = {}
    for control, other in pairs:
        low = -np.inf
        if circle[control] == circle[other]:
            low, other = 0.0, first.setdefault(circle[control], control)
        label = f"control {names[control]!r} requires {names[other]!r}"
        if control != other:
            rows.append(
                ((control, other), (1.0, -1.0), low, 0.0, label + " and the reverse" * (low == 0))
            )
    if not rows:
        return Ties(sparse.csr_array((0, controls.size)), NOTHING, NOTHING, [])
    columns, values, lows, highs, labels = zip(
        *{row[-1]: row for row in rows}.values(), strict=True
    )
    entries = np.concatenate(values), np.concatenate(columns), np.cumsum([0, *map(len, columns)])
    matrix = sparse.csr_array(entries, (len(labels), controls.size)).sorted_indices()
    return Ties(matrix, np.array(lows), np.array(highs), list(labels))


def _circles(pairs: list[tuple[int, int]], size: int) -> Indices:
    """By control, a number that it shares with those that it requires and that require it."""
    if not pairs:
        return np.arange(size)
    graph = sparse.csr_matrix((np.ones(len(pairs)), tuple(zip(*pairs, strict=True))), (size, size))
    return np.asarray(connected_components(graph, connection="strong")[1])


@np.errstate(divide="ignore")
def exponents(effects: Table, reduces: str, shape: tuple[int, int]) -> Any:
    """Targets by controls: -ln(1 - reduction) of the "chance" or of the "loss"."""
    reduction = effects.numbers("reduction")
    rows = effects.chooses("reduces", reduces) & (reduction > 0)
    ends = effects.positions("target")[rows], effects.positions("control")[rows]
    return sparse.csr_array((-np.log1p(-reduction[rows]), ends), shape)


@np.errstate(all="ignore")
def owned_shares(controls: Table) -> Floats:
    """The share of each control that is owned today; NaN where ``current`` is empty."""
    current = controls.numbers("current")
    part = np.minimum(current / controls.numbers("cost"), 1.0)
    return np.where(controls.flags("divisible") & (current > 0), part, np.sign(current))


def unaffordable(form: Form) -> Mask:
    """By control: whether all who can pay for it, with all they have, cannot buy any of it."""
    assert form.controls is not None
    controls = form.controls
    most = form.targets.effective(form.sources.edge_reach)[controls.node]
    entire = controls.whole | (controls.least > 0)
    return (controls.cost > 0) & np.where(entire, most < controls.cost * (1 - ROUNDING), most == 0)


def check_required(form: Form, table: Table) -> None:
    """Refuse required controls that cost more than their payers have, alone or together."""
    assert form.controls is not None
    controls, targets, sources = form.controls, form.targets, form.sources
    if not (required := controls.least > 0).any():
        return
    faults = [
        Fault(
            f"it is required and costs {figure(controls.cost[k])}, more than its sources can pay; "
            "connect a source, raise a budget, or do not require it",
            *(targets.label(controls.node[k]), "controls", int(k % table.size), "required"),
        )
        for k in np.flatnonzero(required & unaffordable(form))
    ]
    need = required * controls.cost / targets.best_effectiveness[controls.node]
    paid = np.zeros(targets.size, bool)
    paid[controls.node] = need > 0
    pays = sources.total(paid[targets.node].astype(float)) > 0
    needs, budgets = (v.reshape(len(need) // table.size, -1) for v in (need, sources.upper * pays))
    for period in np.flatnonzero(needs.sum(axis=1) > budgets.sum(axis=1) * (1 + ROUNDING))[:1]:
        rows: Indices = np.flatnonzero(needs[period])
        problem = (
            f"the required controls, {list_names(table.names[rows])}, cost "
            f"{figure(needs[period].sum())}, and the budgets that can pay come to "
            f"{figure(budgets[period].sum())}; raise a budget, or require fewer"
        )
        place = targets.label(controls.node[period * table.size + rows[-1]])
        faults = faults or [Fault(problem, place, "controls", int(rows[-1]), "required")]
    if faults:
        raise InfeasibleError(*faults)
