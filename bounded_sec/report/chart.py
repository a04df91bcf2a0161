"""Where the parts of the frontier's chart go, in per cent of its width and height.

The page draws them itself: unlike a picture, its labels then keep their size on a narrow screen.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bounded_sec.analysis import Frontier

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


class Chart(NamedTuple):
    """A place is (from the left, from the top). ``break_even`` is None if it is out of view."""

    budgets: Axis
    losses: Axis
    line: list[tuple[float, float]]
    today: tuple[float, float]
    break_even: tuple[float, float] | None


def frontier_chart(frontier: Frontier) -> Chart:
    budget, loss = frontier.points["budget"], frontier.points["true_loss"]
    across, up = Axis.up_to(budget.max()), Axis.up_to(loss.max())

    def place(total: float) -> tuple[float, float]:
        return across.at(total), round(100 - up.at(np.interp(total, budget, loss)), 2)

    break_even = place(frontier.break_even) if frontier.break_even <= budget.max() else None
    return Chart(across, up, list(map(place, budget)), place(frontier.budget), break_even)
