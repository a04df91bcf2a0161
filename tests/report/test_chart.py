import pandas as pd
import pytest

from bounded_sec.analysis import Frontier
from bounded_sec.report.chart import Axis, frontier_chart


@pytest.mark.parametrize(
    ("largest", "step", "top"), [(4e6, 1e6, 4e6), (9.52, 2, 10), (0.3, 0.1, 0.3), (0, 0.2, 1)]
)
def test_an_axis_ends_at_a_round_number(largest, step, top):
    ticks = Axis.up_to(largest).ticks
    assert [ticks[0], ticks[1], ticks[-1]] == pytest.approx([0, step, top])


@pytest.mark.parametrize(("break_even", "place"), [(3, (75, 70)), (9, None)])
def test_the_marks_lie_on_the_line(break_even, place):
    points = pd.DataFrame({"budget": [0, 2, 4], "true_loss": [10, 4, 2]})
    chart = frontier_chart(Frontier(points, break_even, 2, 0, certified=True))
    assert chart.line == [(0, 0), (50, 60), (100, 80)]
    assert (chart.today, chart.break_even) == ((50, 60), place)
