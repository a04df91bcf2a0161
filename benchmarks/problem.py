"""A network's tables as one optimisation problem, for the peers and the check.

    minimise  sum_i loss_i exp(-h_i(t_i) ** gamma_i) + the attacker's largest few - utility(z)
    such that t = R t + E z,  low <= G z <= high,  floor <= z <= cap

with h(t) = a + b t + c ln(1 + d t). z holds the edges' amounts, period by period, or else the
controls' shares. This covers what the families use, and imports nothing from the product.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[Any]
Tables = Mapping[str, pd.DataFrame]


class Answer(NamedTuple):
    """A solver's word, and its numbers if it has any."""

    status: str
    claimed: bool  # whether the solver itself calls this optimal
    z: Floats | None = None
    multipliers: Floats | None = None  # of the budgets and rules; below 0 where `low` binds
    attack_shares: Floats | None = None
    rounds: int | None = None
    bound: float = np.nan  # what a search over whole controls says that it has proved


@dataclass(frozen=True, eq=False)
class Problem:
    loss: Floats  # by term, with its attempts and its discount
    gamma: Floats
    curve: tuple[Floats, Floats, Floats, Floats]  # a, b, c, d
    effects: Any  # E
    rows: Any  # G: budgets, then rules, then the totals of targets that have a bound
    low: Floats
    high: Floats
    n_priced: int  # the budgets and rules
    floor: Floats
    cap: Floats
    reach: Floats  # a finite cap that the budgets imply
    utility: tuple[Floats, Floats, Floats, Floats]  # slope, curvature, a log's weight and offset
    periods: int = 1
    retention: float = 0.0
    attacks: int = 0
    struck_loss: Floats = field(default_factory=lambda: np.zeros(0))
    controls: bool = False
    whole: bool = False

    @property
    def carried(self) -> Any:
        """R, which carries each stock into the next period."""
        n = len(self.loss)
        if self.periods == 1:
            return sparse.csr_array((n, n))
        return self.retention * sparse.eye_array(n, k=-(n // self.periods), format="csr")

    @property
    def natural_stock(self) -> Floats:
        """The t that makes a marked change to each term."""
        _, b, c, d = self.curve
        return 1 / _or_one(b + np.maximum(c, 1) * d)

    def stock(self, z: Floats) -> Floats:
        t = (self.effects @ z).reshape(self.periods, -1)
        for period in range(1, self.periods):
            t[period] += self.retention * t[period - 1]
        return t.ravel()

    @np.errstate(divide="ignore")
    def exposure(self, t: Floats) -> tuple[Floats, Floats]:
        """The perceived chance, and how fast it falls with t."""
        a, b, c, d = self.curve
        h, slope = a + b * t, b
        if c.any():
            h, slope = h + c * np.log1p(d * t), b + c * d / (1 + d * t)
        power = h**self.gamma
        chance = np.exp(-power)
        return chance, chance * self.gamma * np.maximum(h, 1e-300) ** (self.gamma - 1) * slope

    def utilities(self, z: Floats) -> tuple[Floats, Floats]:
        """By variable, the utility and its slope."""
        slope, curvature, weight, offset = self.utility
        value = slope * z - curvature * z**2 / 2 + weight * np.log(offset + z)
        return value, slope - curvature * z + weight / (offset + z)

    def objective(self, z: Floats) -> tuple[float, float]:
        """The objective, and the size of its terms."""
        chance, gains = self.exposure(self.stock(z))[0], self.utilities(z)[0]
        loss = self.loss @ chance
        if self.attacks:
            loss += np.sort(self.struck_loss * chance)[-self.attacks :].sum()
        return float(loss - gains.sum()), float(loss + abs(gains).sum())


def rescaled(problem: Problem) -> tuple[Problem, Floats, Floats]:
    """The problem with its numbers near 1, the unit of z, and that of the rows' multipliers."""
    p, t_unit = problem, problem.natural_stock
    unit = np.ones(len(p.floor))
    if not p.controls:
        unit = _or_one(np.fmin(1 / _or_one(p.effects.T @ (1 / t_unit)), p.reach))
    rows = p.rows @ sparse.diags_array(unit)
    size = _or_one(abs(rows).max(axis=1).toarray().ravel())
    value = p.objective(np.zeros(len(unit)))[1] / len(p.loss) or 1.0
    (a, b, c, d), (slope, curvature, weight, offset) = p.curve, p.utility
    scaled = replace(
        p,
        loss=p.loss / value,
        struck_loss=p.struck_loss / value,
        curve=(a, b * t_unit, c, d * t_unit),
        effects=(sparse.diags_array(1 / t_unit) @ p.effects @ sparse.diags_array(unit)).tocsr(),
        rows=(sparse.diags_array(1 / size) @ rows).tocsr(),
        low=p.low / size,
        high=p.high / size,
        floor=p.floor / unit,
        cap=p.cap / unit,
        reach=p.reach / unit,
        utility=(slope * unit / value, curvature * unit**2 / value, weight / value, offset / unit),
    )
    return scaled, unit, value / size


def problem_of(tables: Tables) -> Problem:
    if "controls" in tables:
        return _with_controls(tables)
    problem = _with_edges(tables)
    if "attackers" in tables:
        (attacks,) = tables["attackers"]["attacks"]
        problem = replace(problem, attacks=attacks, struck_loss=_column(tables["targets"], "loss"))
    return _over(problem, **tables["horizon"].iloc[0]) if "horizon" in tables else problem


def _with_edges(tables: Tables) -> Problem:
    targets, sources, edges = tables["targets"], tables["sources"], tables["edges"]
    target, source = _places(targets, edges["target"]), _places(sources, edges["source"])
    budget, least = _column(sources, "budget"), _column(sources, "min_spend")
    blocks = [(_sums(source, len(sources)), np.where(least > 0, least, -np.inf), budget)]
    if "rules" in tables:
        rules, group = tables["rules"], targets["group"].to_numpy()[target]
        paid = blocks[0][0][_places(sources, rules["source"])].tocoo()
        inside = group[paid.col] == rules["group"].to_numpy()[paid.row]
        paid.data = inside - _column(rules, "floor_share")[paid.row]
        blocks.append((paid, np.zeros(len(rules)), np.full(len(rules), np.inf)))
    n_priced = sum(len(low) for _, low, _ in blocks)
    floor, cap = _column(targets, "floor"), _column(targets, "cap", np.inf)
    bounded = np.flatnonzero((floor > 0) | (cap < np.inf))
    totals = _sums(target, len(targets))[bounded]
    blocks.append((totals, np.where(floor > 0, floor, -np.inf)[bounded], cap[bounded]))
    rows, low, high = zip(*blocks, strict=True)
    gain = _column(edges, "utility") * (tau := _column(sources, "tau", 1.0)[source])
    is_log = _is(edges, "utility_form", "log")
    return Problem(
        loss=_column(targets, "loss") * _column(targets, "attempts_per_period", 1.0),
        gamma=_column(targets, "gamma", 1.0),
        curve=_curves(targets),
        effects=_sums(target, len(targets), _column(edges, "effectiveness", 1.0)),
        rows=sparse.vstack(rows, format="csr"),
        low=np.concatenate(low),
        high=np.concatenate(high),
        n_priced=n_priced,
        floor=_column(edges, "floor"),
        cap=_column(edges, "cap", np.inf),
        reach=np.minimum(_column(edges, "cap", np.inf), budget[source]),
        utility=(
            gain * ~is_log,
            tau * _column(edges, "curvature"),
            gain * is_log,
            _column(edges, "offset", 1.0),
        ),
    )


@np.errstate(all="ignore")
def _curves(targets: pd.DataFrame) -> tuple[Floats, Floats, Floats, Floats]:
    r = _column(targets, "r", -np.log(_column(targets, "probability", 1.0)))
    rate = _column(targets, "rate", np.log(2) / _column(targets, "halving_cost", np.log(2)))
    log_v, alpha = np.log(_column(targets, "v", 1.0)), _column(targets, "alpha")
    coefficients = np.array([r, rate, 0 * r, 0 * r])
    for name, numbers in {
        "reciprocal": (np.log(r), 0, 1, rate / r),
        "gordon_loeb_1": (-log_v, 0, _column(targets, "beta", 1.0), alpha),
        "gordon_loeb_2": (-log_v, -log_v * alpha, 0, 0),
    }.items():
        chosen = _is(targets, "curve", name)
        for row, values in zip(coefficients, numbers, strict=True):
            np.copyto(row, np.asarray(values), where=chosen)
    a, b, c, d = coefficients
    return a, b, c, d


def _with_controls(tables: Tables) -> Problem:
    targets, controls, effects = tables["targets"], tables["controls"], tables["effects"]
    places = _places(targets, effects["target"]), _places(controls, effects["control"])
    exponents = -np.log1p(-_column(effects, "reduction"))
    each, none = np.ones(len(targets)), np.zeros(len(controls))
    return Problem(
        loss=_column(targets, "loss"),
        gamma=each,
        curve=(-np.log(_column(targets, "probability")), each, 0 * each, 0 * each),
        effects=sparse.csr_array((exponents, places), shape=(len(targets), len(controls))),
        rows=sparse.csr_array(_column(controls, "cost")[None]),
        low=np.array([-np.inf]),
        high=_column(tables["sources"], "budget"),
        n_priced=1,
        floor=none,
        cap=none + 1,
        reach=none + 1,
        utility=(none, none, none, none + 1),
        controls=True,
        whole=not controls["divisible"].all(),
    )


def _over(p: Problem, periods: float, decay: float, discount: float) -> Problem:
    count = int(periods)
    factors, same = (1 + discount) ** -np.arange(count, dtype=float), sparse.eye_array(count)
    a, b, c, d, offset = (np.tile(values, count) for values in (*p.curve, p.utility[3]))
    slope, curvature, weight = (np.kron(factors, values) for values in p.utility[:3])
    names = ("gamma", "low", "high", "floor", "cap", "reach")
    repeated: dict[str, Any] = {name: np.tile(getattr(p, name), count) for name in names}
    return replace(
        p,
        loss=np.kron(factors, p.loss),
        curve=(a, b, c, d),
        effects=sparse.kron(same, p.effects, format="csr"),
        rows=sparse.kron(same, p.rows, format="csr"),
        n_priced=count * p.n_priced,
        utility=(slope, curvature, weight, offset),
        periods=count,
        retention=1 - decay,
        **repeated,
    )


def _column(table: pd.DataFrame, name: str, default: Floats | float = 0.0) -> Floats:
    values = table[name].to_numpy(float) if name in table else np.full(len(table), np.nan)
    return np.where(np.isnan(values), default, values)


def _is(table: pd.DataFrame, name: str, word: str) -> NDArray[np.bool_]:
    return (table[name] == word).to_numpy() if name in table else np.zeros(len(table), bool)


def _places(table: pd.DataFrame, names: pd.Series) -> NDArray[np.intp]:
    return pd.Index(table["name"]).get_indexer(names)


def _sums(node: NDArray[np.intp], size: int, weights: Floats | float = 1.0) -> Any:
    """The matrix that takes edge amounts to each node's weighted sum."""
    entries = np.broadcast_to(weights, len(node)), (node, np.arange(len(node)))
    return sparse.csr_array(entries, shape=(size, len(node)))


def _or_one(sizes: Floats) -> Floats:
    return np.where(sizes > 0, sizes, 1.0)
