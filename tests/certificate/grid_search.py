"""Tiny random networks with awkward terms, each judged by a grid search in plain NumPy.

Every term is written once for ``cp`` or ``np``, and nothing here calls the certificate's code.
The tests judge a few networks. To judge many:

    python -m tests.certificate.grid_search 0 10000 [METHOD]
"""

import itertools
import sys
import warnings
from collections import Counter
from functools import partial
from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import bounded_sec as bs

TOL = 1e-6
NUMPY = SimpleNamespace(**{name: getattr(np, name) for name in ("log", "sqrt", "exp", "minimum")})
NUMPY.inv_pos, NUMPY.entr = lambda x: 1 / x, lambda x: -x * np.log(x + 1e-300)
# Edges, as a source and a target.
LAYOUTS = [((0, 0), (0, 1)), ((0, 0), (0, 1), (0, 2)), ((0, 0), (0, 1), (1, 1))]
BUILT_IN_CURVES = {
    "exponential": (lambda m, t: 0.5 + t, lambda unit: bs.Exponential(0.5, 1 / unit)),
    "certain": (lambda m, t: t, lambda unit: bs.Exponential(0, 1 / unit)),
    "reciprocal": (lambda m, t: m.log(2 + t), lambda unit: bs.Reciprocal(2, 1 / unit)),
}
CURVES = {
    "root": lambda m, t: m.sqrt(t),
    "log": lambda m, t: 2 * m.log(1.5 + t),
    "kink": lambda m, t: 0.2 + m.minimum(t, 0.6 + t / 4),
    "sated": lambda m, t: 3 - 2 * m.inv_pos(1 + t),
}
BUILT_IN_UTILITIES = {
    "linear": (lambda m, x: x, lambda size, unit: size / unit),
    "cost": (lambda m, x: -x, lambda size, unit: -size / unit),
    "steep log": (lambda m, x: None, lambda size, unit: bs.LogUtility(size, 1e-9 * unit)),
}
UTILITIES = {
    "inverse": lambda m, x: -m.inv_pos(x),
    "log": lambda m, x: m.log(x),
    "root": lambda m, x: m.sqrt(x),
    "entropy": lambda m, x: m.entr(x),
    "kink": lambda m, x: m.minimum(x, 0.7),
    "square": lambda m, x: -((x - 0.5) ** 2) - 0.1,
    "soaring cost": lambda m, x: -m.exp(3 * x),
}
# On the first two edges: the constraint, and the most that it leaves each of them.
CONSTRAINTS = {
    "ratio": (lambda a, b: b <= 0.3 + a / 2, np.inf, lambda a: 0.3 + a / 2),
    "disc": (lambda a, b: a**2 + b**2 <= 1, 1.0, lambda a: np.sqrt(1 - a**2)),
    "root": (lambda a, b: b <= 0.1 + cp.sqrt(a), np.inf, lambda a: 0.1 + np.sqrt(a)),
}


def _in_units(function, size, unit, x):
    return size * function(cp, x / unit)


class Case:
    """A network, and its terms in NumPy. Amounts are in ``unit`` here."""

    def __init__(self, seed):
        self._rng = rng = np.random.default_rng(seed)
        self.unit, self._value = 10 ** rng.uniform(-3, 9, 2) if rng.random() < 0.6 else (1.0, 1.0)
        self.source, self.target = np.array(LAYOUTS[rng.integers(len(LAYOUTS))]).T
        count, self.gamma = len(self.source), rng.choice([1, 1, 0.7, 0.4])
        self.floor = rng.choice([0, 0, 0, 1e-9, 1e-4, 0.05], count)
        self.cap = np.where(rng.random(count) < 0.3, rng.uniform(0.2, 1.5, count), np.inf)
        self.budget = 10 ** rng.uniform(-0.5, 1, self.source.max() + 1)
        self.effectiveness = rng.uniform(0.5, 2, count) ** rng.integers(2)
        self.constraint = rng.choice([*CONSTRAINTS]) if rng.random() < 0.25 else None
        self.net, self.kinds = bs.Network(gamma=self.gamma), [self.constraint]
        for j, budget in enumerate(self.budget):
            constraints = self._constraints if self.constraint and j == 0 else None
            self.net.add_source(f"s{j}", budget * self.unit, constraints=constraints)
        self.losses = [self._add_target(i) for i in range(self.target.max() + 1)]
        self.utilities = [self._connect(edge) for edge in range(count)]

    def terms(self, x):
        """A row for each loss and then for each utility; ``x`` has a row for each edge."""
        rows = []
        for i, (loss, curve) in enumerate(self.losses):
            t = (self.effectiveness * (self.target == i)) @ x
            rows.append(loss * np.exp(-(curve(NUMPY, t) ** self.gamma)))
        for (size, utility), amount in zip(self.utilities, x, strict=True):
            rows.append(-size * utility(NUMPY, amount))
        return np.array(rows)

    def feasible(self, points):
        """Each point as a plan: edge by edge, cut to what the earlier edges leave."""
        x = np.repeat(self.floor[:, None], points.shape[1], axis=1)
        for edge, source in enumerate(self.source):
            most = np.minimum(
                self.cap[edge], x[edge] + self.budget[source] - x[self.source == source].sum(0)
            )
            if self.constraint and edge < 2:
                _, first, second = CONSTRAINTS[self.constraint]
                limit = second(x[0]) if edge else np.sqrt(first - self.floor[1] ** 2)
                most = np.minimum(most, limit)
            x[edge] = np.maximum(np.minimum(points[edge], most), x[edge])
        return x

    def search(self, plan, terms):
        """The best of a grid and the plan, and then of clouds around the best so far, with steps
        of every size. Less the plan's ``terms``, a vast one costs no digits.
        """
        rng, count = np.random.default_rng(0), len(self.source)
        budget = self.budget[self.source, None]
        grid = np.array(list(itertools.product(np.linspace(0, 1, 12), repeat=count))).T
        points, moves = np.c_[plan, budget * grid], rng.random((count, 600)) < 0.7
        steps = rng.normal(size=moves.shape) * moves
        exchanges = steps - moves * steps.sum(0) / moves.sum(0).clip(1)
        steps = np.where(rng.random(600) < 0.5, steps, exchanges) * 10 ** rng.uniform(-6, 0, 600)
        steps[:, 0] = 0
        for shrink in np.r_[np.ones(8), np.geomspace(1, 1e-10, 22)]:
            points = self.feasible(points)
            best = points[:, [np.nanargmin((self.terms(points) - terms[:, None]).sum(0))]]
            points = best + shrink * rng.uniform(0.3, 1) * budget.max() * steps
        return best

    def _size(self):
        rng = self._rng
        far = rng.choice([0, 12, -12, 6, -6], p=[0.76, 0.09, 0.05, 0.06, 0.04])
        return self._value * 10 ** (rng.uniform(-1, 1.5) + far)

    def _constraints(self, to):
        return [CONSTRAINTS[self.constraint][0](to["t0"] / self.unit, to["t1"] / self.unit)]

    def _add_target(self, i):
        rng, loss = self._rng, self._size() * (self._rng.random() > 0.1)
        if rng.random() < 0.2:
            curve = CURVES[kind := rng.choice([*CURVES])]
            stated = bs.CustomCurve(partial(_in_units, curve, 1.0, self.unit))
        else:
            curve, state = BUILT_IN_CURVES[kind := rng.choice([*BUILT_IN_CURVES])]
            stated = state(self.unit)
        self.net.add_target(f"t{i}", loss, stated)
        self.kinds.append(f"{kind} curve {loss / self._value:.0e}")
        return loss, curve

    def _connect(self, edge):
        rng, size, unit = self._rng, self._size(), self.unit
        if (draw := rng.random()) < 0.25:
            utility = UTILITIES[kind := rng.choice([*UTILITIES])]
            stated = bs.CustomUtility(partial(_in_units, utility, size, unit))
        else:
            kind, size = (rng.choice([*BUILT_IN_UTILITIES]), size) if draw < 0.5 else ("linear", 0)
            utility, state = BUILT_IN_UTILITIES[kind]
            stated = state(size, unit)
        if kind == "steep log":
            utility = lambda m, x: m.log(unit * (1e-9 + x))  # noqa: E731
        self.net.connect(
            f"s{self.source[edge]}",
            f"t{self.target[edge]}",
            utility=stated,
            floor=self.floor[edge] * unit,
            cap=self.cap[edge] * unit,
            effectiveness=self.effectiveness[edge],
        )
        self.kinds += [f"{kind} utility {size / self._value:.0e}"] * bool(size)
        return size, utility


@np.errstate(all="ignore")
def verdict(case, plan):
    """ "certified" if the search finds nothing better; in capitals, what is false."""
    x = plan.flows["amount"].to_numpy()[:, None] / case.unit
    terms = case.terms(x)[:, 0]
    found = case.search(x, np.nan_to_num(terms, posinf=0.0))
    rival = case.terms(found)[:, 0]
    size = abs(terms).sum() + 1e-3 * abs(terms - case.terms(0.999 * x)[:, 0]).sum()
    inside = (x[:, 0] >= case.floor * (1 - 1e-12)) & (x[:, 0] <= case.cap * (1 + 1e-12))
    if not inside.all() or (np.bincount(case.source, x[:, 0]) > case.budget * (1 + 1e-11)).any():
        return "OUT OF BOUNDS"
    if plan.lower_bound > rival.sum() + 1e-9 * abs(rival).sum():
        return "FALSE BOUND"
    if plan.status != "optimal":
        return "not certified"
    if case.constraint and CONSTRAINTS[case.constraint][0](*map(cp.Constant, x[:2])).violation() > (
        10 * TOL * (1 + x[:2].sum())
    ):
        return "CONSTRAINT MISSED"
    if abs(plan.objective - terms.sum()) > 1e-9 * size:
        return "FALSE OBJECTIVE"
    if max((terms - rival).sum(), plan.objective - plan.lower_bound) > 1.01 * TOL * size:
        return "FALSE OPTIMAL"
    # A term that both plans hold at the same cap, however vast, must hide nothing of the others.
    capped = ((x >= case.cap[:, None] * (1 - 1e-12)) & (found == case.cap[:, None]))[:, 0]
    moves = np.r_[np.bincount(case.target, ~capped) > 0, ~capped]
    if (terms - rival)[moves].sum() > 10 * TOL * abs(terms[moves]).sum():
        return "HIDDEN LOSS"
    return "certified" if (rival - terms).sum() <= TOL * size else "certified, search fell short"


def judge(seed, method=None, time_limit=None):
    case = Case(seed)
    return verdict(case, bs.solve(case.net, method, tol=TOL, time_limit=time_limit))


def main(first, last, method=None):
    warnings.simplefilter("error")
    counts = Counter()
    for seed in range(int(first), int(last)):
        try:
            found = judge(seed, method, time_limit=1)
        except Exception as error:
            found = f"RAISED {type(error).__name__}"
        counts[found] += 1
        if found != "certified":
            print(seed, found, *filter(None, Case(seed).kinds), sep="; ", flush=True)
        if counts.total() % 500 == 0 or seed == int(last) - 1:
            print(counts.total(), dict(counts), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
