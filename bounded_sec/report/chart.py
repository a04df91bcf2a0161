"""Where the parts of a report's charts go, in per cent of its width and height.

The page draws them itself: unlike a picture, its labels then keep their size on a narrow screen.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bounded_sec.analysis import Exceedance, Frontier

_MOST_STEPS = 5


class Axis(NamedTuple):
    """From 0 to a round number, in round steps."""

    ticks: list[float]

    @staticmethod
    def up_to(largest: float) -> Axis:
        largest = largest if largest > 1e-300 else 1.0
        decade = 10.0 ** math.floor(math.log10(largest / _MOST_STEPS))
        steps = {
            size * decade: math.ceil(largest / (size * decade) - 1e-9) for size in (1, 2, 5, 10)
        }
        step = min(step for step, count in steps.items() if count <= _MOST_STEPS)
        return Axis([i * step for i in range(steps[step] + 1)])

    def at(self, value: float) -> float:
        return round(100 * float(value) / self.ticks[-1], 2)


Place = tuple[float, float]  # from the left, and from the top


class Chart(NamedTuple):
    across: Axis
    up: Axis

    def place(self, x: float, y: float) -> Place:
        return self.across.at(x), round(100 - self.up.at(y), 2)


class FrontierChart(NamedTuple):
    """``break_even`` is None if it is out of view."""

    axes: Chart
    line: list[Place]
    today: Place
    break_even: Place | None


def frontier_chart(frontier: Frontier) -> FrontierChart:
    budget, loss = (frontier.points[name].to_numpy() for name in ("budget", "true_loss"))
    axes = Chart(Axis.up_to(budget.max()), Axis.up_to(loss.max()))

    def place(total: float) -> Place:
        return axes.place(total, np.interp(total, budget, loss))

    corners = (budget.repeat(2)[1:], loss.repeat(2)[:-1]) if frontier.stepped else (budget, loss)
    break_even = place(frontier.break_even) if frontier.break_even <= budget.max() else None
    return FrontierChart(axes, list(map(axes.place, *corners)), place(frontier.budget), break_even)


class ExceedanceChart(NamedTuple):
    axes: Chart
    before: list[Place]
    after: list[Place]


def exceedance_chart(exceedance: Exceedance) -> ExceedanceChart:
    """It ends where the chance has fallen to about a hundredth of its start."""
    points = exceedance.points
    most = points[["before", "after"]].max(axis=1)
    last = min((most > most.iloc[0] / 100).sum(), len(points) - 1)
    axes = Chart(Axis.up_to(points["loss"].iloc[last]), Axis.up_to(most.iloc[0]))
    points = points[points["loss"] <= axes.across.ticks[-1]]
    before, after = (list(map(axes.place, points["loss"], points[n])) for n in ("before", "after"))
    return ExceedanceChart(axes, before, after)
