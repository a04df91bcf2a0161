"""The paper's figures, each with the numbers behind it."""

from __future__ import annotations

import io
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bounded_sec import plots
from bounded_sec.analysis.sweeps import Sweep, sweep
from bounded_sec.analysis.thresholds import water_levels
from bounded_sec.paper import case_study
from bounded_sec.plan import Status
from bounded_sec.plots import style
from bounded_sec.solvers.methods import ADMM, WaterFilling
from bounded_sec.verify import verify


class Exhibit(NamedTuple):
    """``statuses`` are those of the solves behind it."""

    name: str
    ax: Axes
    numbers: pd.DataFrame
    statuses: set[str]

    def png(self) -> bytes:
        picture, figure = io.BytesIO(), self.ax.figure
        assert isinstance(figure, Figure)
        figure.savefig(picture, format="png", dpi=150)
        return picture.getvalue()


def exhibits() -> Iterator[Exhibit]:
    """Figures 1(a), 1(b), 2(a) and 2(b), and the water-filling of Section IV-B."""
    by_gamma = sweep(case_study.op_a(), WaterFilling(), gamma=case_study.GAMMAS)
    yield _figure_1a(by_gamma)
    yield _figure_1b(by_gamma)
    yield _figure_2a()
    yield _figure_2b(by_gamma.summary.loc[case_study.op_b().gamma])
    ax = plots.water_filling(case_study.op_a(), _axes())
    yield Exhibit("water_filling", ax, water_levels(case_study.op_a()), set())


def _figure_1a(by_gamma: Sweep) -> Exhibit:
    ax = plots.sweep(by_gamma, _axes())
    ax.set_title("Figure 1(a): misperception favours the largest losses")
    return Exhibit("figure_1a", ax, by_gamma.received, set(by_gamma.summary["status"]))


def _figure_1b(by_gamma: Sweep) -> Exhibit:
    numbers = by_gamma.summary[["perceived_loss", "true_loss", "cost_of_misperception"]]
    ax = plots.sweep(by_gamma, _axes(), show="loss")
    _compare(ax, "no misperception", numbers.loc[1.0, "true_loss"])
    ax.set(title="Figure 1(b): the loss under misperception", yscale="log")
    ax.set_yticks([0.3, 0.5, 1, 2, 3, 5, 10])
    style.show_amounts(ax.yaxis)
    return Exhibit("figure_1b", ax, numbers, set(by_gamma.summary["status"]))


def _figure_2a() -> Exhibit:
    check = verify(case_study.op_b(), ADMM.paper(case_study.ETA, nodes="cvxpy"))
    numbers = check.distributed.history.set_index("round")
    numbers.insert(1, "central_objective", check.central.objective)
    ax = plots.convergence(check, _axes(), show="objective")
    ax.set(title=f"Figure 2(a): Algorithm 1 on OP-B, eta = {case_study.ETA}", xscale="log")
    style.show_amounts(ax.xaxis)
    verdict = Status.OPTIMAL if check.passed else Status.INACCURATE
    return Exhibit(
        "figure_2a", ax, numbers, {verdict, check.distributed.status, check.central.status}
    )


def _figure_2b(op_a: pd.Series) -> Exhibit:
    by_tau = sweep(case_study.op_b(), ADMM(nodes="cvxpy"), tau=case_study.TAUS)
    numbers = by_tau.summary[["objective", "perceived_loss", "true_loss"]].assign(
        op_a_perceived_loss=op_a["perceived_loss"], op_a_true_loss=op_a["true_loss"]
    )
    ax = plots.sweep(by_tau, _axes(), show="loss")
    _compare(ax, "each under OP-A", op_a["perceived_loss"], op_a["true_loss"])
    ax.set(title="Figure 2(b): the loss under OP-B", ylim=(0, None))
    return Exhibit("figure_2b", ax, numbers, set(by_tau.summary["status"]))


def _compare(ax: Axes, name: str, *levels: float) -> None:
    """Add level lines to a plot of the two losses."""
    lines = [*ax.lines, *(ax.axhline(level, **style.REFERENCE) for level in levels)]
    style.legend(ax, [*zip(lines, ("perceived loss", "true loss", name), strict=False)])


def _axes() -> Axes:
    # Without pyplot, so that no window system is needed and no figure is left open.
    return Figure(figsize=(7.2, 4.2), layout="constrained").add_subplot()
