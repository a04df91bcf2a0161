"""The loss terms of a coupled form as CVXPY programs, compiled once for all of one shape."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from bounded_sec.conic.program import Built, Parameters, Program, Shape, curve_near
from bounded_sec.conic.terms import loss_numbers, loss_term
from bounded_sec.errors import SolverError
from bounded_sec.form import formulas
from bounded_sec.form.arrays import Floats
from bounded_sec.form.terms import LossTerms


class _LossProgram(Program):
    """The step is that of t, chance, kept and each threshold."""

    def _state(self, solver: str, values: Mapping[str, Floats], typical: Floats) -> Built:
        shape, p = self._shape, Parameters(values)
        assert shape.kind is not None
        step = cp.Variable(shape.degree, name="step")
        kind = shape.kind if isinstance(shape.kind, str) else curve_near(shape.kind, values)
        moved = p["moved"] + cp.multiply(p["moves"], step[1:3])
        digits = 30 if solver == "ECOS" else None
        cost, constraints = loss_term(
            p, step[:1], kind, np.array([shape.gamma]), digits, (moved[:1], moved[1:])
        )
        objective = p["own_weight"] @ cost + p["linear"] @ step + cp.sum_squares(step) / 2
        constraints.append(step[:3] >= -p["floor_room"])
        if strikes := shape.degree - 3:
            excess = cp.Variable(strikes, nonneg=True)
            threshold = p["threshold"] + cp.multiply(p["threshold_unit"], step[3:])
            constraints.append(
                cp.multiply(p["per_excess"], excess) >= p["harm"] * cost[0] - threshold
            )
            objective += cp.sum(excess)
        return Built(cp.Problem(cp.Minimize(objective), constraints), step, {})


class LossPrograms:
    """Each program is centred on its last answer, and is solved again if that was far off."""

    def __init__(self, terms: LossTerms, solver: str | None) -> None:
        self._terms, targets = terms, terms.targets
        members: dict[Shape, list[int]] = {}
        for i in np.flatnonzero(np.bincount(terms.owner, terms.used, terms.size)).tolist():
            kind: Any = targets.custom_curves.get(i) or ("log" if targets.curve[3][i] else "linear")
            degree = 3 + int(terms.start[i + 1] - terms.start[i])
            shape = Shape(degree, False, (), None, kind, float(targets.gamma[i]))
            members.setdefault(shape, []).append(i)
        self._groups = []
        for shape, nodes in members.items():
            own = np.array(nodes)[:, None]
            strikes = 3 * terms.size + terms.start[own] + np.arange(shape.degree - 3)
            places = np.hstack([own + terms.size * np.arange(3), strikes])
            self._groups.append(
                (_LossProgram(shape, True, solver or "CLARABEL"), own[:, 0], places)
            )
        self._last: Floats | None = None

    @np.errstate(all="ignore")
    def propose(self, centre: Floats, price: Floats, penalty: Floats) -> Floats:
        terms, wish = self._terms, centre - price / penalty
        point = np.where(terms.used, centre.clip(0) if self._last is None else self._last, centre)
        todo, coarseness = np.ones(terms.size, bool), np.ones(terms.size)
        for _ in range(6):
            point[3 * terms.size :] = np.where(
                todo[terms.strike_target], wish[3 * terms.size :], point[3 * terms.size :]
            )
            by_entry, by_term = self._numbers(point, wish, penalty, coarseness)
            failed = np.zeros(terms.size, bool)
            for program, nodes, places in self._groups:
                nodes, places = nodes[todo[nodes]], places[todo[nodes]]
                if len(nodes):
                    answers = program.solve(_values(by_entry, by_term, nodes, places))
                    steps = np.array([a.values if a else 0.0 * places[0] for a in answers])
                    point[places] += by_entry["unit"][places] * steps
                    failed[nodes] = [answer is None for answer in answers]
            point[: 3 * terms.size] = point[: 3 * terms.size].clip(0)
            coarseness = np.where(failed, 1e3 * coarseness, 1.0)
            todo &= failed | (by_term["scale"] > 1e3 * self._scale(point, wish, penalty)[0])
            if not todo.any():
                break
        if failed.any():
            raise SolverError(
                f"the subproblem of {terms.targets.label(int(np.argmax(failed)))} failed on every "
                'solver; check the size of its numbers, or try ADMM(nodes="compiled")'
            )
        self._last = point
        return np.where(terms.used, point, centre)

    def _scale(self, point: Floats, wish: Floats, penalty: Floats) -> tuple[Floats, Floats]:
        """By term, the size of its objective over the distance that it may move; its exposure."""
        terms, targets = self._terms, self._terms.targets
        t, chance, kept = point[: 3 * terms.size].reshape(3, -1)
        exposure = np.exp(-kept) * formulas.perceived(targets.exponent(t) + chance, targets.gamma)
        harm = terms.strike_loss * exposure[terms.strike_target]
        shares = ((harm - wish[3 * terms.size :]) * penalty[3 * terms.size :]).clip(0, 1)
        cost = terms.loss * exposure + np.bincount(terms.strike_target, shares * harm, terms.size)
        pull = np.where(
            terms.used, penalty * (point - np.where(point > 0, wish, wish.clip(0))) ** 2, 0
        )
        rest = np.bincount(terms.owner, np.where(terms.used, penalty * point**2, 0.0), terms.size)
        return np.maximum(
            cost + np.bincount(terms.owner, pull, terms.size), 1e-6 * rest
        ) + 1e-280, exposure

    def _numbers(
        self, point: Floats, wish: Floats, penalty: Floats, coarseness: Floats
    ) -> tuple[dict[str, Floats], dict[str, Floats]]:
        terms, count = self._terms, 3 * self._terms.size
        scale = coarseness * self._scale(point, wish, penalty)[0]
        own = scale[terms.owner]
        unit = np.where(terms.used, np.sqrt(own / penalty), 0.0)
        near = np.maximum(point, unit / 100)
        (t, *_), (t_unit, *_), (reference, chance, kept) = (
            v[:count].reshape(3, -1) for v in (point, unit, near)
        )
        by_term = loss_numbers(terms.targets, t, t_unit, reference, np.log(scale), (chance, kept))
        weight = by_term["weight"] / terms.targets.loss
        by_term |= {"own_weight": weight * terms.loss, "scale": scale}
        per = np.ones(len(point))
        per[terms.size : 2 * terms.size] = 1 / by_term["h_unit"]
        per[count:] = 1 / np.maximum(np.maximum(own, unit), abs(point))[count:]
        harm = np.r_[np.zeros(count), terms.strike_loss * (weight * scale)[terms.strike_target]]
        by_entry = {
            "centre": point,
            "unit": unit,
            "linear": np.minimum(penalty * (point - wish) * unit / own, 1e4),
            "floor_room": np.where(terms.used, np.minimum(point / unit, 1e4), 1.0),
            "moved": (point - near) * per,
            "moves": unit * per,
            "threshold": point * per,
            "threshold_unit": unit * per,
            "per_excess": own * per,
            "harm": harm * per,
        }
        return by_entry, by_term


_ENTRIES = {"floor_room": slice(3), "moved": slice(1, 3), "moves": slice(1, 3)}
_ENTRIES |= dict.fromkeys(("threshold", "threshold_unit", "per_excess", "harm"), slice(3, None))


def _values(
    by_entry: dict[str, Floats], by_term: dict[str, Floats], nodes: Any, places: Any
) -> dict[str, Floats]:
    values = {k: v[places[:, _ENTRIES.get(k, slice(None))]] for k, v in by_entry.items()}
    return values | {name: column[nodes, None] for name, column in by_term.items()}
