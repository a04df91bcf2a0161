"""Time against size."""

from __future__ import annotations

import io

from matplotlib.figure import Figure

from benchmarks.contenders import of_kind
from benchmarks.families import BASIC, WIDER
from benchmarks.report.results import Results

_LINES = {
    "Default method": (("default", "interior"), "o-"),
    "Compiled ADMM": (("admm",), "s-"),
    "Fastest CVXPY model": (of_kind("cvxpy"), "^--"),
    "IPOPT": (("ipopt",), "D--"),
}
_PANELS_A_ROW = 5


def time_against_size(results: Results) -> bytes | None:
    """A panel a family, with the certified runs, as PNG. None unless there are two sizes."""
    families = [family for family in (*BASIC, *WIDER) if results.where(instance=family)]
    if len(results.sizes()) < 2 or not families:
        return None
    height = (len(families) - 1) // _PANELS_A_ROW + 1
    figure = Figure(figsize=(11, 0.8 + 2.8 * height), layout="constrained")
    first = None
    for place, family in enumerate(families, 1):
        ax = figure.add_subplot(height, _PANELS_A_ROW, place, sharex=first, sharey=first)
        first = first or ax
        for label, (names, style) in _LINES.items():
            runs = {size: results.fastest(names, size).get(family) for size in results.sizes()}
            seconds = {size: run.seconds for size, run in runs.items() if run}
            ax.plot(list(seconds), list(seconds.values()), style, label=label, ms=4)
        ax.set(xscale="log", yscale="log", title=family, xlabel="Targets", ylabel="Seconds")
        ax.grid(alpha=0.3)
    handles = ax.get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=len(_LINES), frameon=False)
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=90, metadata={"Software": None})
    return content.getvalue()
