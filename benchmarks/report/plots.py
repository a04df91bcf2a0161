"""Time against size, and the performance profile of Dolan and Moré."""

from __future__ import annotations

import io
import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.contenders import CONTENDERS
from benchmarks.families import FAMILIES
from benchmarks.report.results import Results, contenders_in
from benchmarks.schedule import HEADLINE_SIZE
from bounded_sec.plots.style import COLOURS

# A colour for each kind of contender, and a dash and a marker for each member of a kind.
_KINDS = ("interior", "admm", "central", "plain", "ipopt", "water")
_MEMBERS = (("-", "o"), ("--", "s"), (":", "^"), ("-.", "D"), ((0, (6, 1, 1, 1, 1, 1)), "v"))


def time_against_size(results: Results) -> bytes | None:
    """A panel a family, as PNG. None unless some contender ran at two sizes."""
    runs = [r for r in results.where() if r.row.instance in FAMILIES and r.competed]
    sizes = {name: {r.row.targets for r in runs if r.row.contender == name} for name in CONTENDERS}
    names = [name for name in CONTENDERS if len(sizes[name]) > 1]
    families = [family for family in FAMILIES if any(r.row.instance == family for r in runs)]
    if not names:
        return None
    figure = Figure(figsize=(max(2.2 * len(families), 8), 4.4), layout="constrained")
    panels = figure.subplots(1, len(families), sharex=True, sharey=True, squeeze=False)[0]
    for family, ax in zip(families, panels, strict=True):
        for name in names:
            own = (r for r in runs if (r.row.instance, r.row.contender) == (family, name))
            points = sorted((r.row.targets, r.warm, r.passed) for r in own)
            size, seconds, passed = np.array(points).reshape(-1, 3).T
            style = _style(name)
            ax.plot(size, np.where(passed, seconds, np.nan), label=name, **style)
            ax.plot(size[passed == 0], seconds[passed == 0], "x", color=style["color"], ms=7)
        ax.set(xscale="log", yscale="log", title=family, xlabel="Targets")
        ax.grid(alpha=0.3)
    panels[0].set_ylabel("Seconds, warm")
    panels[0].plot([], [], "kx", label="failed: charged the limit")
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=4, frameon=False, handlelength=3.5)
    return _png(figure)


def ratios_to_best(results: Results) -> dict[str, list[float]]:
    """Each contender's warm time over the best on each instance; inf where it failed.

    The field is those who ran at the headline size, or else at the largest. The instances are
    those on which all of them ran, so no one gains by having skipped the hard ones.
    """
    runs = [result for result in results.where() if result.competed]
    sizes = {result.row.targets for result in runs}
    size = HEADLINE_SIZE if HEADLINE_SIZE in sizes else max(sizes, default=0)
    names = contenders_in(result for result in runs if result.row.targets == size)
    times: dict[tuple[str, int], dict[str, float]] = {}
    for result in runs:
        if result.row.contender in names:
            seconds = result.warm if result.passed else math.inf
            times.setdefault((result.row.instance, result.row.targets), {})[
                result.row.contender
            ] = seconds
    races = [race for race in times.values() if len(race) == len(names)]
    return {
        name: [r[name] / min(r.values()) if r[name] < math.inf else math.inf for r in races]
        for name in names
        if races
    }


def performance_profile(results: Results) -> bytes | None:
    """As PNG. None unless two contenders met on some instance."""
    ratios = ratios_to_best(results)
    if len(ratios) < 2:
        return None
    figure = Figure(figsize=(8, 4.4), layout="constrained")
    ax = figure.subplots()
    edge = 2 * max((r for own in ratios.values() for r in own if r < math.inf), default=1)
    for name, own in ratios.items():
        steps = np.unique(np.minimum([1, *own, edge], edge))
        share = [100 * np.mean(np.array(own) <= step) for step in steps]
        ax.step(steps, share, where="post", label=name, **_style(name) | {"marker": None})
    ax.set(xscale="log", xlim=(1, edge), ylim=(-2, 102), title=f"{len(own)} instances")
    ax.set(xlabel="Within this factor of the fastest", ylabel="Instances certified, %")
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False, handlelength=3.5)
    return _png(figure)


def _style(name: str) -> dict[str, Any]:
    kind = name.split("-")[0]
    if name not in CONTENDERS:
        return {"color": "grey"}
    dash, marker = _MEMBERS[[other for other in CONTENDERS if other.startswith(kind)].index(name)]
    return {"color": COLOURS[_KINDS.index(kind)], "linestyle": dash, "marker": marker, "ms": 4}


def _png(figure: Figure) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=90, metadata={"Software": None})
    return content.getvalue()
