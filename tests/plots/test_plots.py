import io
import itertools
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text

import bounded_sec as bs
from bounded_sec import plots
from bounded_sec.analysis import sweep
from tests import pooled
from tests.analysis.test_controls import catalogue
from tests.analysis.test_coupled import attacked
from tests.networks import case_study, one_source

BY_NAME = {
    "allocation": lambda net, ax: plots.allocation(bs.solve(net, "water-filling"), ax),
    "network": lambda net, ax: plots.network(bs.solve(net, "water-filling"), ax),
    "water_filling": plots.water_filling,
    "sweep": lambda net, ax: plots.sweep(sweep(net, "water-filling", gamma=[0.5, 1]), ax),
}


@pytest.fixture
def ax():
    return Figure(figsize=(7.2, 6), layout="constrained").add_subplot()


@pytest.fixture(scope="module")
def large():
    losses = np.random.default_rng(0).lognormal(15, 1, 3_000)
    targets = pd.DataFrame({"name": [f"site {i}" for i in range(3_000)], "loss": losses, "r": 2})
    sources = pd.DataFrame({"name": [f"fund {j}" for j in range(10)], "budget": 300})
    return bs.Network.from_tables(targets, sources)


def texts(ax):
    """Everything written on the figure, once it has been drawn."""
    ax.figure.savefig(io.BytesIO())
    return [text for text in ax.figure.findobj(Text) if text.get_visible() and text.get_text()]


def words(ax):
    return [text.get_text() for text in texts(ax)]


def test_without_axes_a_plot_makes_its_own():
    pyplot.switch_backend("agg")
    ax = bs.plots.weighting()
    assert ax is pyplot.gca()
    pyplot.close(ax.figure)


def test_bars_end_at_what_each_target_receives(ax):
    plots.allocation(bs.solve(case_study(0.6), "water-filling"), ax)
    first, second = ax.containers
    assert sum(bar.get_width() for bar in first) == pytest.approx(10)
    assert [bar.get_x() + bar.get_width() for bar in second] == pytest.approx(pooled.RECEIVED[0.6])


def test_bands_are_as_wide_as_the_flows(ax):
    plots.network(bs.solve(one_source([np.e**2, 1, 1e-3], 4), "water-filling"), ax)
    corners = [band.get_paths()[0].vertices for band in ax.collections]
    assert [np.ptp(xy[xy[:, 0] == 0, 1]) for xy in corners] == pytest.approx([3 / 4, 1 / 4])
    assert len(ax.lines) == 1  # the idle edge
    assert {"s: 4", "t0: 3", "t1: 1", "t2: 0"} <= set(words(ax))


@pytest.mark.parametrize("given", [0.5, [0.5], case_study(0.5)])
def test_the_weighting_curve_is_prelecs(given, ax):
    p, w = plots.weighting(given, ax).lines[0].get_data()
    assert np.interp(np.exp([-4, -1, -0.25]), p, w) == pytest.approx(np.exp([-2, -1, -0.5]), 1e-3)
    assert [*p[[0, -1]], *w[[0, -1]]] == [0, 1, 0, 1]


def test_water_filling_marks_each_entry(ax):
    marks = plots.water_filling(case_study(0.3), ax).lines[0]
    assert list(marks.get_xdata()) == pytest.approx(pooled.ENTRY_BUDGETS[0.3])


def test_a_sweep_is_drawn_in_order(ax):
    result = sweep(case_study(), "water-filling", gamma=[1, 0.3, 0.6])
    perceived, true = plots.sweep(result, ax, show="loss").lines
    assert list(true.get_xdata()) == [0.3, 0.6, 1]
    assert list(true.get_ydata()) == pytest.approx([*pooled.TRUE_LOSS.values()])
    assert list(perceived.get_ydata()) == pytest.approx([*pooled.PERCEIVED_LOSS.values()])


@pytest.mark.parametrize("show", ["received", "funded_targets"])
def test_a_sweep_says_what_it_leaves_out(show, ax):
    result = sweep(one_source(range(1, 9), 4, floors=[2]), "water-filling", budget=[1, 3, 4])
    plots.sweep(result, ax, show=show)
    assert np.isnan(ax.lines[0].get_ydata()).tolist() == [True, False, False]
    assert "1 not certified" in " ".join(words(ax))


def test_convergence_shows_the_history_against_the_central_optimum(ax):
    check = bs.verify(case_study(), bs.ADMM("compiled"), "water-filling")
    path, optimum = plots.convergence(check, ax, show="objective").lines
    assert list(path.get_ydata()) == list(check.distributed.history["objective"])
    assert optimum.get_ydata()[0] == pytest.approx(pooled.PERCEIVED_LOSS[0.6])
    ax.clear()
    errors = plots.convergence(check.distributed, ax, central=check.central).lines
    assert (len(errors), ax.get_yscale()) == (4, "log")
    assert all(line.get_ydata()[-1] < 1e-4 < line.get_ydata()[0] for line in errors)


@pytest.mark.parametrize("draw", [plots.allocation, plots.network])
def test_an_uncertified_plan_is_marked(draw, ax):
    plan = bs.solve(case_study(), bs.ADMM("compiled", max_rounds=1))
    assert "not certified: round_limit" in draw(plan, ax).get_title()


@pytest.mark.parametrize("plot", BY_NAME)
def test_names_stay_text(plot, ax):
    names = ["$a_$", "_hidden", r"$\frac$", "two\nlines", "long " * 40 + "end"]
    targets, sources, _ = case_study().to_tables()
    net = bs.Network.from_tables(targets.assign(name=names), sources.assign(name=["$^$", "_s"]))
    assert BY_NAME[plot](net, ax) is ax
    written = " | ".join(words(ax))
    for name in [*names[:3], r"two\nlines", "long end"]:
        assert name in written


@pytest.mark.parametrize("plot", BY_NAME)
def test_three_thousand_targets_stay_legible(plot, large, ax):
    BY_NAME[plot](large, ax)
    drawn = texts(ax)
    assert len(drawn) < 100
    assert ax.get_title()
    assert ax.get_xlabel()
    boxes = [text.get_window_extent() for text in drawn if "site" in text.get_text()]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    assert any(re.search(r"3,000 targets|2,9\d\d other", text.get_text()) for text in drawn)


@pytest.mark.parametrize("plot", BY_NAME)
@pytest.mark.parametrize(
    "net",
    [one_source([1], 0), one_source([0] * 9, 1), one_source([], 1), one_source([1], 1, floors=[1])],
    ids=["no budget", "no loss", "no target", "no choice"],
)
def test_nothing_to_show_is_still_a_plot(plot, net, ax):
    assert BY_NAME[plot](net, ax).get_title() in words(ax)


@pytest.mark.parametrize("show", ["errors", "objective"])
@pytest.mark.parametrize("method", ["water-filling", "admm"])
def test_convergence_of_one_round_or_none(method, show, ax):
    plots.convergence(bs.solve(one_source([1], 0), method), ax, show=show)
    assert "Round" in words(ax)


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda: plots.allocation(case_study()), "plan is a Network; give the result of solve"),
        (lambda: plots.convergence(None), "plan is a NoneType"),
        (lambda: plots.weighting(1.2), "gamma is 1.2"),
        (lambda: plots.weighting(0.5, "left"), "ax is a str"),
        (lambda: plots.water_filling(case_study(tau=1)), "without utilities"),
        (lambda: plots.sweep(sweep(case_study(), gamma=1), show="los"), "did you mean 'loss'"),
    ],
)
def test_bad_input_leaves_no_figure_open(draw, cause):
    with pytest.raises(bs.ModelError, match=cause):
        draw()
    assert not pyplot.get_fignums()


def test_controls_are_drawn_as_targets_and_periods_are_added_up(ax):
    plots.allocation(bs.solve(catalogue(6).over(2)), ax)
    names = [label.get_text() for label in ax.get_yticklabels()]
    widths = dict(zip(names, (bar.get_width() for bar in ax.patches), strict=True))
    assert widths == pytest.approx({"filter": 4, "tokens": 0, "vault": 8, "guards": 0})


def test_the_attackers_shares_before_and_after(ax):
    net = attacked()
    plots.attacks(net, bs.solve(net), ax)
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([1, 0, 5 / 6, 1 / 6], abs=1e-5)


def test_the_stock_through_time_keeps_its_labels_as_text(ax):
    plan = bs.solve(one_source([100], 1).over(["$a_$", "next"], decay=0.5))
    plots.periods(plan, ax, show="stock")
    assert [bar.get_height() for bar in ax.patches] == pytest.approx([1, 1.5])
    assert r"\$a_\$" in [text.get_text() for text in texts(ax)]
    with pytest.raises(bs.ModelError, match="no periods"):
        plots.periods(bs.solve(case_study()), ax)


def test_exceedance_takes_a_result_or_its_network(ax):
    net = one_source([100], np.log(2))
    plan = bs.solve(net)
    plots.exceedance(bs.analysis.exceedance(net, plan), ax)
    plots.exceedance(net, plan, ax)
    assert [line.get_ydata()[0] for line in ax.lines] == pytest.approx([1, 0.5] * 2, abs=0.02)
