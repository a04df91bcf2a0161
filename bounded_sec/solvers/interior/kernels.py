"""The sweeps of one interior iteration.

With ease d on its edges, W = sum(d), effectiveness e = mean + delta (the mean weighted by d),
curvature h and a row stiffness G, a target answers a change q of its edges' net gains with

    sum(dx) = (mean(q) + mean * dm0 - row force) / (1 / W + h' * mean^2 + G)
    dx      = d * (q - mean(q) + delta * dm + sum(dx) / W),        h' = h / (1 + h * sum(d delta^2))

Means are taken in differences from the edge of greatest ease. The textbook Sherman-Morrison form
of the same step cancels catastrophically near the optimum.
"""

from __future__ import annotations

import numpy as np

from bounded_sec.jit import kernel
from bounded_sec.model.formulas import log_marginal, marginal_utility, shape_of
from bounded_sec.model.table import Floats
from bounded_sec.solvers.interior.state import Graph, Newton, Pairs, Point

# Relative to level / size. The first bounds the ease, and with it all cancellation.
_REGULARISATION = 1e-9
_RIGID = 1e18
# The columns of Newton.blocks.
_CURVATURE, _DRIFT, _LEAD, _EASE, _LEAD_OFFSET, _DAMPING, _SOFTNESS, _ROW_GRADIENT = range(8)


@kernel
def linearise(
    graph: Graph, point: Point, pairs: Pairs, newton: Newton, floor: Floats
) -> tuple[float, float, float]:
    """Fill in the sums, levels, weights and stiffness. Returns mu and both residuals."""
    edges, targets = len(graph.source), len(point.marginal)
    value, level, stiffness = point.value, point.level, newton.stiffness
    for j in range(len(floor)):
        row = edges + targets + j
        value[row] = 0.0
        level[row] = max(abs(point.multiplier[j]) + floor[j], level[row] / 100)
    dual_residual = 0.0
    for i in range(targets):
        marginal, best = point.marginal[i], graph.best_effectiveness[i]
        t = received = paid = spread = 0.0
        for e in range(graph.start[i], graph.start[i + 1]):
            x, j = value[e], graph.source[e]
            gain, bend = graph.taste[0][e], 0.0
            if graph.curved:
                taste = gain, graph.taste[1][e], graph.taste[2][e], graph.taste[3][e]
                gain, bend = marginal_utility(taste, max(x, 0.0))
            worth = point.net_worth[i] - (best - graph.effectiveness[e]) * marginal
            newton.gradient[e] = worth + gain - point.multiplier[j]
            level[e] = level[edges + targets + j] + abs(gain)
            point.size[e] = size = max(point.size[e], x - graph.floor[e])
            stiffness[e] = bend + _REGULARISATION * level[e] / size
            value[edges + targets + j] += x
            t += graph.effectiveness[e] * x
            received += x
            paid, spread = paid + level[e] * size, spread + size
        row_multiplier = marginal * best - point.net_worth[i]
        value[edges + i], point.size[edges + i] = received, spread
        level[edges + i] = paid / spread + abs(row_multiplier) if spread > 0 else 1.0
        newton.blocks[i, _ROW_GRADIENT] = row_multiplier
        if marginal > 0:
            log_true, decay = log_marginal(graph.log_weight[i], shape_of(graph.shape, i), max(t, 0))
            # A marginal that is lost beside the prices may as well follow the curve at once.
            caught_up = np.exp(min(log_true, np.log(1e-4 * level[edges + i] / best)))
            if caught_up > marginal:
                point.net_worth[i] += (caught_up - marginal) * best
                for e in range(graph.start[i], graph.start[i + 1]):
                    newton.gradient[e] += (caught_up - marginal) * graph.effectiveness[e]
                point.marginal[i] = marginal = caught_up
            # The chord from the curve at t to the curve at this marginal: unlike the tangent, it
            # lets either one catch up with the other in a single step.
            distance = min(max(log_true - np.log(marginal), -700.0), 30.0)
            rise = np.expm1(distance)
            chord = marginal * (rise / distance if abs(distance) > 1e-9 else 1.0)
            newton.blocks[i, _CURVATURE] = min(decay * chord, 1e200)
            newton.blocks[i, _DRIFT] = marginal * rise
            dual_residual = max(dual_residual, abs(marginal * rise) * best / level[edges + i])
    for q in range(edges, len(value)):
        rigid = graph.fixed_at[q] == graph.fixed_at[q]
        stiffness[q] = _RIGID * level[q] / point.size[q] if rigid else 0.0
    mu, primal_residual = _weigh(point, pairs, newton)
    return mu, primal_residual, dual_residual


@kernel
def _weigh(point: Point, pairs: Pairs, newton: Newton) -> tuple[float, float]:
    mu = worst = 0.0
    for k in range(len(pairs.slack)):
        q, slack, dual, bound = pairs.quantity[k], pairs.slack[k], pairs.dual[k], pairs.bound[k]
        residual = pairs.sign[k] * (point.value[q] - bound) - slack
        # Chasing rounding in the sum would swamp a slack that is smaller than it.
        pairs.residual[k] = residual = residual if abs(residual) > 2e-15 * bound else 0.0
        # An edge that its cap holds back may be worth far more than it pays.
        pressure = min(dual, abs(newton.gradient[q])) if q < len(newton.gradient) else 0.0
        pairs.weight[k] = weight = point.size[q] * max(point.level[q], pressure)
        newton.stiffness[q] += dual / slack
        mu += slack * dual / weight
        worst = max(worst, abs(residual) / max(point.size[q], slack))
    return mu / len(pairs.slack), worst


@kernel
def eliminate(graph: Graph, newton: Newton, diagonal: Floats, u: Floats, v: Floats) -> None:
    """Leave the sources' system as diag(diagonal) - sum over targets of (u u' + v v')."""
    edges, targets = len(graph.source), len(newton.blocks)
    ease, effectiveness, blocks = newton.ease, graph.effectiveness, newton.blocks
    diagonal[:] = 0.0
    for i in range(targets):
        first, last = graph.start[i], graph.start[i + 1]
        lead, total = first, 0.0
        for e in range(first, last):
            ease[e] = 0.0 if graph.fixed_at[e] == graph.fixed_at[e] else 1 / newton.stiffness[e]
            diagonal[graph.source[e]] += ease[e]
            total += ease[e]
            lead = e if ease[e] > ease[lead] else lead
        blocks[i, _LEAD], blocks[i, _EASE] = lead, total
        if total == 0:
            u[first:last], v[first:last] = 0.0, 0.0
            continue
        offset = variance = 0.0
        for e in range(first, last):
            offset += ease[e] * (effectiveness[lead] - effectiveness[e])
        offset /= total
        for e in range(first, last):
            variance += ease[e] * (effectiveness[e] - effectiveness[lead] + offset) ** 2
        damping = 1 / (1 + blocks[i, _CURVATURE] * variance)
        mean, curvature = effectiveness[lead] - offset, blocks[i, _CURVATURE] * damping
        row = newton.stiffness[edges + i]
        resistance = curvature * mean**2 + row
        softness = 1 / (1 / total + resistance)
        blocks[i, _LEAD_OFFSET], blocks[i, _DAMPING] = offset, damping
        blocks[i, _SOFTNESS] = softness
        along = np.sqrt(resistance * softness / total)
        tilt = curvature * mean / resistance if resistance > 0 else 0.0
        across = np.sqrt(tilt * row / mean) if variance > 0 else 0.0
        for e in range(first, last):
            delta = effectiveness[e] - effectiveness[lead] + offset
            u[e], v[e] = along * ease[e] * (1 + tilt * delta), across * ease[e] * delta


@kernel
def _respond(graph: Graph, newton: Newton, price_step: Floats) -> None:
    """Every target's Newton step, given that of the sources' multipliers."""
    edges, source, blocks = len(graph.source), graph.source, newton.blocks
    ease, effectiveness, step = newton.ease, graph.effectiveness, newton.step
    for i in range(len(blocks)):
        first, last, total = graph.start[i], graph.start[i + 1], blocks[i, _EASE]
        if total == 0:
            continue
        lead, offset = int(blocks[i, _LEAD]), blocks[i, _LEAD_OFFSET]
        lead_gain = newton.gradient[lead] - newton.pull[lead] - price_step[source[lead]]
        excess = covariance = 0.0
        for e in range(first, last):
            step[e] = newton.gradient[e] - newton.pull[e] - price_step[source[e]] - lead_gain
            excess += ease[e] * step[e]
            covariance += ease[e] * step[e] * (effectiveness[e] - effectiveness[lead] + offset)
        excess /= total
        mean, damping = effectiveness[lead] - offset, blocks[i, _DAMPING]
        drift = (blocks[i, _DRIFT] - blocks[i, _CURVATURE] * covariance) * damping
        force = newton.pull[edges + i] - blocks[i, _ROW_GRADIENT]
        rise = (lead_gain + excess + mean * drift - force) * blocks[i, _SOFTNESS]
        marginal_step = drift - blocks[i, _CURVATURE] * damping * mean * rise
        common = rise / total - excess
        for e in range(first, last):
            delta = effectiveness[e] - effectiveness[lead] + offset
            step[e] = ease[e] * (step[e] + common + delta * marginal_step)
        step[edges + i], newton.marginal_step[i] = rise, marginal_step
        weaker = graph.best_effectiveness[i] - effectiveness[lead] + offset
        newton.worth_step[i] = common - lead_gain + weaker * marginal_step


@kernel
def right_side(
    graph: Graph, point: Point, pairs: Pairs, newton: Newton, aim: Floats, out: Floats
) -> None:
    """The sources' right-hand side. ``aim`` is mu and the weight of the second-order term."""
    edges, pull = len(graph.source), newton.pull
    pull[:edges] = 0.0
    for q in range(edges, len(pull)):
        miss = point.value[q] - graph.fixed_at[q]
        pull[q] = newton.stiffness[q] * miss if abs(miss) > 2e-15 * point.value[q] else 0.0
        if graph.fixed_at[q] == graph.fixed_at[q]:  # An equality keeps the multiplier it has.
            i = q - edges
            targets = len(newton.blocks)
            pull[q] += (
                newton.blocks[i, _ROW_GRADIENT] if i < targets else point.multiplier[i - targets]
            )
    for k in range(len(pairs.slack)):
        product = aim[0] * pairs.weight[k] - aim[1] * pairs.slack_step[k] * pairs.dual_step[k]
        pairs.dual_step[k] = (product - pairs.dual[k] * pairs.residual[k]) / pairs.slack[k]
        pull[pairs.quantity[k]] -= pairs.sign[k] * pairs.dual_step[k]
    out[:] = 0.0
    _respond(graph, newton, out)
    for e in range(edges):
        out[graph.source[e]] += newton.step[e]
    for j in range(len(out)):
        row = len(pull) - len(out) + j
        if newton.stiffness[row] > 0:
            out[j] += (pull[row] - point.multiplier[j]) / newton.stiffness[row]


@kernel
def direction(
    graph: Graph, point: Point, pairs: Pairs, newton: Newton, price_step: Floats
) -> tuple[float, float]:
    """Complete the step. Returns the longest that keeps all pairs positive, and mu at its end."""
    _respond(graph, newton, price_step)
    for j in range(len(price_step)):
        row = len(newton.step) - len(price_step) + j
        if newton.stiffness[row] > 0:
            change = point.multiplier[j] - newton.pull[row] + price_step[j]
            newton.step[row] = change / newton.stiffness[row]
    steepest = constant = linear = square = 0.0
    for k in range(len(pairs.slack)):
        slack, dual = pairs.slack[k], pairs.dual[k]
        move = pairs.sign[k] * newton.step[pairs.quantity[k]]
        pairs.slack_step[k] = slack_step = move + pairs.residual[k]
        pairs.dual_step[k] = dual_step = pairs.dual_step[k] - dual - dual * (move / slack)
        slack_rate, dual_rate = slack_step / slack, dual_step / dual
        steepest = max(steepest, -slack_rate, -dual_rate)
        product = slack * dual / pairs.weight[k]
        constant += product
        linear += product * (slack_rate + dual_rate)
        square += product * slack_rate * dual_rate
    length = 1 / max(steepest, 1.0)
    return 1 / max(steepest, 1e-3), (constant + length * (linear + length * square)) / len(
        pairs.slack
    )


@kernel
def advance(
    graph: Graph,
    point: Point,
    pairs: Pairs,
    newton: Newton,
    price_step: Floats,
    length: float,
    least: float,
) -> None:
    """Take the step, and leave no pair's weighted product below ``least``."""
    for e in range(len(newton.ease)):
        point.value[e] += length * newton.step[e]
    for k in range(len(pairs.slack)):
        pairs.slack[k] += length * pairs.slack_step[k]
        pairs.dual[k] += length * pairs.dual_step[k]
        if least > 0:
            pairs.dual[k] = max(pairs.dual[k], least * pairs.weight[k] / pairs.slack[k])
    for j in range(len(price_step)):
        point.multiplier[j] += length * price_step[j]
    for i in range(len(point.marginal)):
        marginal = point.marginal[i] + length * newton.marginal_step[i]
        kept = max(marginal, point.marginal[i] / 20, 1e-290) if point.marginal[i] > 0 else 0.0
        point.net_worth[i] += length * newton.worth_step[i] + graph.best_effectiveness[i] * (
            kept - marginal
        )
        point.marginal[i] = kept
