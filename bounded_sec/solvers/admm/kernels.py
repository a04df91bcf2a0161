"""The steps (18) and (19) of built-in nodes, as sweeps over flat arrays.

Given one number, the ``worth`` of a unit to the node, each edge's amount is
clip(base + worth / penalty). Every search keeps a bracket and falls back on
bisection, because plain Newton steps cycle at the kinks.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bounded_sec.form.arrays import Floats, Indices
from bounded_sec.form.formulas import TINY, curve_of, exponent, log_marginal
from bounded_sec.jit import kernel

_LOG_RANGE = 700.0
_BLOCK, _SHORT_STEP = 256, 1e-4


class Work(NamedTuple):
    """A side's edges, grouped by node, and its nodes."""

    start: Indices
    floor: Floats
    cap: Floats
    log_weight: Floats  # of each edge's log utility; empty if there is none
    offset: Floats
    base: Floats
    per_penalty: Floats
    amounts: Floats
    lower: Floats
    upper: Floats
    worth: Floats  # by node, kept from round to round as the next search's first guess


@kernel
def _unsigned(position: Any) -> Any:
    """So that machine code need not allow for counting from the end."""
    return np.uint32(position)


@kernel
def _span(work: Work, node: int) -> tuple[Any, Any]:
    return _unsigned(work.start[node]), _unsigned(work.start[node + 1])


@kernel
def _fill(work: Work, node: int, worth: float, logs: bool) -> tuple[float, float, float]:
    """Set the node's amounts. Returns their sum, its slope in the worth, and its rounding."""
    total = slope = 0.0
    for e in range(*_span(work, node)):
        per_penalty = work.per_penalty[e]
        amount = work.base[e] + worth * per_penalty
        if logs and work.log_weight[e] > 0:
            # amount = line + weight / (offset + amount) / penalty, solved without cancellation.
            line, push = amount + work.offset[e], per_penalty * work.log_weight[e]
            root = np.sqrt(line * line + 4 * push)
            shifted = (line + root) / 2 if line > 0 else 2 * push / (root - line)
            amount = amount + push / shifted if line > 0 else shifted - work.offset[e]
            per_penalty *= shifted / root
        inside = (amount > work.floor[e]) & (amount < work.cap[e])
        work.amounts[e] = amount = min(max(amount, work.floor[e]), work.cap[e])
        total += amount
        slope += per_penalty * inside
    return total, slope, 4e-16 * (total + slope * abs(worth))


@kernel
def _between(low: float, high: float) -> float:
    """A point that halves the bracket: in orders of magnitude while it spans several."""
    if low < 0 < high:
        return 0.0
    small, large = min(abs(low), abs(high)), max(abs(low), abs(high))
    if large < 8 * small or small == 0:
        return (low + high) / 2 if small > 0 else (low + high) / 16
    return float(np.sqrt(small) * np.sqrt(large) * np.sign(low + high))


@kernel
def _extreme_worth(work: Work, node: int, goal: float, rising: bool) -> float:
    """A worth at which all the edges are at their floors, or else surely reach the goal."""
    extreme = -np.inf if rising else np.inf
    for e in range(*_span(work, node)):
        amount = min(work.cap[e], work.floor[e] + goal) if rising else work.floor[e]
        worth = (amount - work.base[e]) / work.per_penalty[e]
        if len(work.log_weight):
            worth -= work.log_weight[e] / (work.offset[e] + amount)
        extreme = max(extreme, worth) if rising else min(extreme, worth)
    return extreme


@kernel
def _balance(work: Work, node: int, free: float, guess: float) -> tuple[float, float]:
    """The worth nearest to ``free`` that keeps the sum within its bounds, and the sum's slope."""
    lower, upper = work.lower[node], work.upper[node]
    low, high = -np.inf, np.inf
    worth = guess if (upper < np.inf if guess < free else lower > 0) else free
    for attempt in range(400):
        total, slope, noise = _fill(work, node, worth, len(work.log_weight) > 0)
        goal = upper if worth < free else lower if worth > free else min(max(total, lower), upper)
        if abs(total - goal) <= 16 * noise:
            break
        low, high = (low, worth) if total > goal else (worth, high)
        moved = worth + (goal - total) / slope if slope > 0 else np.inf * (goal - total)
        if low < free < high and (moved - free) * (worth - free) <= 0:
            moved = free
        elif not low < moved < high or attempt % 8 == 7:
            if low == -np.inf:
                low = moved = _extreme_worth(work, node, goal, False)
            elif high == np.inf:
                high = moved = _extreme_worth(work, node, goal, True)
            else:
                moved = _between(low, high)
                if not low < moved < high:
                    break
            if low >= high:
                break
        worth = moved
    return worth, slope


@kernel
def source_steps(
    work: Work,
    order: Indices,
    utility: tuple[Floats, Floats],
    given: tuple[Floats, Floats, Floats],
    out: Floats,
    run: tuple[int, int],
) -> None:
    """Equation (19). ``given`` is the centre, the price and the penalty, in the model's order."""
    centre, price, penalty = given
    slope, curvature = utility
    for position in range(run[0], run[1]):
        node = _unsigned(position)
        for k in range(*_span(work, node)):
            e = np.uint32(order[k])
            work.per_penalty[k] = per_penalty = 1 / (penalty[e] + curvature[k])
            work.base[k] = (penalty[e] * centre[e] + (price[e] + slope[k])) * per_penalty
        work.worth[node], _ = _balance(work, node, 0.0, work.worth[node])
        for k in range(*_span(work, node)):
            out[np.uint32(order[k])] = work.amounts[k]


class Curves(NamedTuple):
    """What targets have beyond ``Work``."""

    log_weight: Floats
    coefficients: tuple[Floats, Floats, Floats, Floats, Floats]
    effectiveness: Floats
    best: Floats
    uneven: np.ndarray
    least_advantage: Floats
    held: np.ndarray  # whether a bound on the sum held the target last time


class Search(NamedTuple):
    """By target, the search for its marginal value, which starts where the last round's ended."""

    waiting: Indices  # each block's targets that have not settled, at its start
    settled: np.ndarray
    log_marginal: Floats
    marginal: Floats
    t: Floats
    slope: Floats  # of t in the marginal value; -1 unless a short Newton step used it
    low: Floats
    high: Floats
    last_step: Floats
    earlier_step: Floats


@kernel
def _decisive(work: Work, given: tuple[Floats, Floats, Floats], node: int) -> float:
    """An advantage at which one edge fills the target's cap first. More would only cost digits."""
    centre, price, penalty = given
    most = 0.0
    for e in range(*_span(work, node)):
        most = max(most, abs(price[e]) + penalty[e] * (abs(centre[e]) + work.upper[node]))
    return 10 * most


@kernel
def _at_marginal(
    work: Work, curves: Curves, given: tuple[Floats, Floats, Floats], node: int, marginal: float
) -> tuple[float, float]:
    """Set a target's amounts for this marginal value. Returns t and its slope in that value."""
    centre, price, _ = given
    (first, last), best = _span(work, node), curves.best[node]
    if not (curves.uneven[node] | curves.held[node]):
        total, per_penalty, _ = _fill(work, node, marginal * best, False)
        if work.lower[node] <= total <= work.upper[node]:
            return total * best, per_penalty * best * best
    if curves.uneven[node]:
        marginal = min(marginal, _decisive(work, given, node) / curves.least_advantage[node])
        for e in range(first, last):
            weaker = best - curves.effectiveness[e]
            work.base[e] = centre[e] - (price[e] + weaker * marginal) * work.per_penalty[e]
    free = marginal * best
    worth, per_penalty = _balance(work, node, free, work.worth[node] if curves.held[node] else free)
    work.worth[node], curves.held[node] = worth, worth != free
    t = 0.0
    for e in range(first, last):
        t += curves.effectiveness[e] * work.amounts[e]
    if not curves.uneven[node]:
        return t, per_penalty * best * best if worth == free else 0.0
    first_moment = second_moment = 0.0
    for e in range(first, last):
        if work.floor[e] < work.amounts[e] < work.cap[e]:
            first_moment += work.per_penalty[e] * curves.effectiveness[e]
            second_moment += work.per_penalty[e] * curves.effectiveness[e] ** 2
    if worth != free and per_penalty > 0:
        second_moment = max(second_moment - first_moment * first_moment / per_penalty, 0.0)
    return t, second_moment


@kernel
def target_steps(
    work: Work,
    curves: Curves,
    search: Search,
    given: tuple[Floats, Floats, Floats],
    run: tuple[int, int],
) -> None:
    """Equation (18): find the log marginal value that buys the t at which it is the true one.

    A block of targets takes each step together, so that the processor overlaps their arithmetic.
    """
    centre, price, penalty = given
    for e in range(np.uint32(work.start[run[0]]), np.uint32(work.start[run[1]])):
        work.per_penalty[e] = per_penalty = 1 / penalty[e]
        work.base[e] = centre[e] - price[e] * per_penalty
    for first in range(run[0], run[1], _BLOCK):
        count = min(_BLOCK, run[1] - first)
        for node in range(first, first + count):
            search.waiting[node], search.settled[node] = node, curves.log_weight[node] == -np.inf
            search.low[node], search.high[node] = -_LOG_RANGE, _LOG_RANGE
            search.last_step[node] = search.earlier_step[node] = np.inf
            search.slope[node] = -1.0
        for _ in range(200):
            left = 0
            for k in range(first, first + count):
                node = _unsigned(search.waiting[np.uint32(k)])
                t, slope = _at_marginal(work, curves, given, node, search.marginal[node])
                # A short Newton step is exact to its square, unless it passed a kink.
                close = (slope == search.slope[node]) & ((slope > 0) | (t == search.t[node]))
                search.t[node], search.slope[node] = t, slope
                search.waiting[np.uint32(first + left)] = node
                left += not (search.settled[node] | close)
            for k in range(first, first + left):
                _newton_step(curves, search, _unsigned(search.waiting[np.uint32(k)]))
            if not (count := left):
                break


@kernel
def _newton_step(curves: Curves, search: Search, node: int) -> None:
    guess, low, high = search.log_marginal[node], search.low[node], search.high[node]
    curve = curve_of(curves.coefficients, node)
    true, decay = log_marginal(curves.log_weight[node], curve, search.t[node])
    true = min(max(true, -_LOG_RANGE), _LOG_RANGE)
    miss = true - guess
    # t rises with the guess and the true value falls, so the root lies between the two.
    low, high = (guess, min(high, true)) if miss > 0 else (max(low, true), guess)
    step = miss / (1 + decay * search.slope[node] * search.marginal[node])
    settled, short = abs(miss) < 1e-7, abs(miss) < _SHORT_STEP
    if not low <= guess + step <= high or abs(step) > search.earlier_step[node] / 2:
        step, settled = (low + high) / 2 - guess, high - low < 4e-16 * (1 + abs(guess))
        short = False
    search.slope[node] = search.slope[node] if short else -1.0
    search.low[node], search.high[node], search.settled[node] = low, high, settled
    search.earlier_step[node], search.last_step[node] = search.last_step[node], abs(step)
    search.log_marginal[node], search.marginal[node] = guess + step, np.exp(guess + step)


class Losses(NamedTuple):
    """Loss terms, as in ``LossTerms``."""

    loss: Floats
    curve: tuple[Floats, Floats, Floats, Floats, Floats]
    used: np.ndarray
    start: Indices
    strike_loss: Floats
    log_marginal: Floats  # kept from round to round as the next search's first guess


@kernel
def _loss_at(
    terms: Losses, wish: Floats, penalty: Floats, i: int, guess: float, out: Floats
) -> float:
    """Set a term's numbers for this log marginal value of its exponent H, or of ``kept`` if it has
    no other. Returns the log of how many times too large that value is.
    """
    n, curve, marginal = len(terms.loss), curve_of(terms.curve, i), np.exp(guess)
    gamma, _, b, c, d = curve
    t, chance, kept = wish[i], wish[n + i], wish[2 * n + i]
    if terms.used[i]:
        t = wish[i] + marginal * b / penalty[i]
        if c > 0:  # t = wish + marginal * c * d / (1 + d * t) / penalty, without cancellation.
            line, push = 1 + d * wish[i], marginal * c * d * d / penalty[i]
            root = np.sqrt(line * line + 4 * push)
            t = (
                wish[i] + 2 * push / (line + root) / d
                if line > 0
                else (2 * push / (root - line) - 1) / d
            )
        out[i] = t = max(t, 0.0)
    if terms.used[n + i]:
        out[n + i] = chance = max(wish[n + i] + marginal / penalty[n + i], 0.0)
    h = max(exponent(curve, t) + chance, TINY)
    power, log_cost = h, guess
    if gamma < 1:
        log_h = np.log(h)
        power = np.exp(gamma * log_h)
        if terms.used[i] or terms.used[n + i]:
            log_cost += (1 - gamma) * log_h - np.log(gamma)
    if terms.used[2 * n + i]:
        out[2 * n + i] = kept = max(wish[2 * n + i] + np.exp(log_cost) / penalty[2 * n + i], 0.0)
    loss = terms.loss[i]
    for s in range(terms.start[i], terms.start[i + 1]):
        k, harm = 3 * n + s, terms.strike_loss[s] * np.exp(-power - kept)
        share = min(max((harm - wish[k]) * penalty[k], 0.0), 1.0)
        out[k], loss = wish[k] + share / penalty[k], loss + share * terms.strike_loss[s]
    return float(log_cost + power + kept - np.log(max(loss, TINY)))


@kernel
def loss_steps(terms: Losses, wish: Floats, penalty: Floats, out: Floats) -> None:
    """The point nearest to ``wish`` once each term is added, by a safeguarded secant method."""
    for i in range(len(terms.loss)):
        guess, low, high = terms.log_marginal[i], -_LOG_RANGE, _LOG_RANGE
        last = last_miss = np.nan
        step = earlier_step = np.inf
        for _ in range(200):
            miss = _loss_at(terms, wish, penalty, i, guess, out)
            if abs(miss) < 1e-13 or high - low < 4e-16 * (1 + abs(guess)):
                break
            # The miss rises at least as fast as the guess, so the root lies within it.
            low, high = (
                (max(low, guess - miss), guess) if miss > 0 else (guess, min(high, guess - miss))
            )
            slope = (miss - last_miss) / (guess - last) if guess != last else np.nan
            move = -miss / (slope if slope >= 1 else 2.0)
            if not low <= guess + move <= high or abs(move) > earlier_step / 2:
                move = (low + high) / 2 - guess
            last, last_miss, guess, step, earlier_step = guess, miss, guess + move, abs(move), step
        terms.log_marginal[i] = guess
