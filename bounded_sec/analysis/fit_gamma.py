"""The probability weighting that would explain some spending."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.optimize import brentq, minimize_scalar
from scipy.special import stdtrit

from bounded_sec.analysis.finding import Finding, Solver
from bounded_sec.analysis.spending import read_spending
from bounded_sec.analysis.variants import Totals, exposed, is_feasible
from bounded_sec.errors import ModelError
from bounded_sec.form.arrays import Floats, Mask
from bounded_sec.model.network import Network, form_of
from bounded_sec.wording import percent

_GRID = (0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
_WIDEST_STEP = 0.1
_NOISE = 1e-4  # of an amount: a change this small may be the solver's
_MOST_MISMATCH = 0.2
_WIDEST_RANGE = 0.3
_UNBIASED = 0.99

Misfit = Callable[[float], float]


@dataclass(frozen=True, eq=False, repr=False)
class GammaFit(Finding):
    """The one gamma whose plan is nearest to some spending; NaN if gamma makes no difference.

    ``mismatch`` is the share of the money that would have to move to match that plan. Gammas from
    ``low`` to ``high`` fit about as well. ``conclusive`` is False when the data cannot tell, and
    ``message`` says so in words.
    """

    gamma: float
    mismatch: float
    low: float
    high: float
    conclusive: bool
    message: str

    @property
    def biased(self) -> bool:
        """Whether the data can tell, and rule out a gamma of 1."""
        return self.conclusive and self.high <= _UNBIASED

    def _sentences(self) -> list[str]:
        return [self.message]


class _Fit(NamedTuple):
    mismatch: float
    gamma: float = math.nan
    low: float = _GRID[0]
    high: float = _GRID[-1]


def fit_gamma(net: Network, current: Any = "current", **settings: Any) -> GammaFit:
    """Find the gamma, from 0.01 to 1, whose plan is nearest to ``current`` in least squares.

    ``current`` is as for ``audit``. If its total is not the budget, plans for that total are
    tried too. The network's own gammas play no part. ``settings`` go to ``solve``.
    """
    form = form_of(net)
    if not form.is_convex:
        raise ModelError(
            "fit_gamma does not take whole controls, as a range of gammas buys the same set; "
            "compare sweep(net, gamma=[...]) with what is owned, or fit net.relaxed()"
        )
    spending, solver = read_spending(net, current).received, Solver(net, **settings)
    totals = Totals(net)
    total, budgets = spending.sum() / (totals.shares.sum() or 1.0), [totals.today]
    if not math.isclose(total, totals.today, rel_tol=1e-9) and is_feasible(totals.at(form, total)):
        budgets.append(total)
    matters = exposed(form).responsive.copy()
    if form.controls:
        matters[form.controls.node] = True

    def received(budget: float, gamma: float) -> Floats:
        return solver(totals.at(form_of(net.replace(gamma=gamma)), budget)).received

    fits = (_fit(cache(partial(received, budget)), spending, matters) for budget in budgets)
    fit = min(fits, key=lambda fit: fit.mismatch) if total else _Fit(0.0)
    doubt = _doubt(fit) if total else "nothing is spent"
    message = f"The data cannot tell gamma: {doubt}." if doubt else _conclusion(fit)
    return GammaFit(
        fit.gamma, fit.mismatch, fit.low, fit.high, not doubt, message, certified=solver.certified
    )


def _fit(received: Callable[[float], Floats], spending: Floats, matters: Mask) -> _Fit:
    plans = np.array([received(gamma) for gamma in _GRID])
    # Only an amount that depends on gamma is evidence of it. With no loss, it may be arbitrary.
    telling = np.ptp(plans, axis=0) > _NOISE * plans.max(axis=0)
    telling &= matters
    if not telling.any():
        return _Fit(_mismatch(spending, plans[-1]))
    size = np.linalg.norm(plans[:, telling].max(axis=0))

    def misfit(gamma: float) -> float:
        return float(np.sum(((received(gamma) - spending)[telling] / size) ** 2))

    dips = _dips(misfit, (plans - spending)[:, telling] / size)
    gamma = min(dips, key=misfit)
    # The 95% profile interval of least squares; gamma and the total each use up one target.
    freedom = max(int(telling.sum()) - 2, 1)
    level = misfit(gamma) * (1 + stdtrit(freedom, 0.975) ** 2 / freedom) + _NOISE**2
    low, high = _range_below(level, misfit, sorted({*_GRID, *dips}))
    return _Fit(_mismatch(spending, received(gamma)), gamma, low, high)


def _dips(misfit: Misfit, residuals: Floats) -> list[float]:
    """The bottoms of the deepest dips, given a row of residuals for each gamma of the grid.

    Amounts need not move one way with gamma, and two dips can share a neighbour on the grid.
    Interpolating the amounts tells them apart, where the misfits alone would not.
    """
    gammas = np.linspace(_GRID[0], _GRID[-1], 100)
    weights = make_interp_spline(_GRID, np.eye(len(_GRID)), k=1)(gammas)
    values = ((weights @ (residuals @ residuals.T)) * weights).sum(axis=1)
    padded = np.pad(values, 1, constant_values=np.inf)
    dips = np.flatnonzero((values <= padded[:-2]) & (values <= padded[2:]))
    deepest = np.sort(gammas[dips[np.argsort(values[dips])][:3]])
    fences = [_GRID[0], *(deepest[1:] + deepest[:-1]) / 2, _GRID[-1]]
    found = [min(_GRID, key=misfit)]
    for gamma, (low, high) in zip(deepest, pairwise(fences), strict=True):
        around = max(low, gamma - _WIDEST_STEP), min(high, gamma + _WIDEST_STEP)
        found.append(_bottom(misfit, gamma, *around))
    return found


def _bottom(misfit: Misfit, guess: float, low: float, high: float) -> float:
    # A search that starts from the guess cannot lose a narrow dip beside a flat stretch.
    if misfit(guess) < min(misfit(low), misfit(high)):
        return float(minimize_scalar(misfit, bracket=(low, guess, high), tol=1e-6).x)
    return float(minimize_scalar(misfit, bounds=(low, high), options={"xatol": 1e-6}).x)


def _range_below(level: float, misfit: Misfit, gammas: list[float]) -> tuple[float, float]:
    def end(inside: int, outside: int) -> float:
        if not 0 <= outside < len(gammas):
            return gammas[inside]
        ends = gammas[inside], gammas[outside]
        return float(brentq(lambda gamma: misfit(gamma) ** 0.5 - level**0.5, *ends, xtol=2e-3))

    below = [i for i, gamma in enumerate(gammas) if misfit(gamma) <= level]
    return end(below[0], below[0] - 1), end(below[-1], below[-1] + 1)


def _mismatch(spending: Floats, planned: Floats) -> float:
    total = max(spending.sum(), planned.sum())
    return float(1 - np.minimum(spending, planned).sum() / total) if total else 0.0


def _doubt(fit: _Fit) -> str:
    if math.isnan(fit.gamma):
        return "on this network the plan is the same at every gamma"
    if fit.mismatch > _MOST_MISMATCH:
        return (
            f"no gamma explains this spending. Even at the nearest, {fit.gamma:.2f}, "
            f"{percent(fit.mismatch)} of the money would go elsewhere"
        )
    if fit.high - fit.low > _WIDEST_RANGE:
        return f"values as far apart as {fit.low:.2f} and {fit.high:.2f} fit about equally well"
    return ""


def _conclusion(fit: _Fit) -> str:
    ends = f"{fit.low:.2f}", f"{fit.high:.2f}"
    spread = f" (plausibly {ends[0]} to {ends[1]})" if ends[0] != ends[1] else ""
    meaning = "as if rare attacks seemed likelier than they are"
    if fit.high > _UNBIASED:
        meaning = "no sign that the odds are misjudged"
    return (
        f"The spending is best explained by gamma = {fit.gamma:.2f}{spread}: {meaning}. "
        f"That plan accounts for {percent(round(1 - fit.mismatch, 4))} of the money."
    )
