"""The networks to solve: members of the families, and files."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import bounded_sec as bs
from benchmarks import families
from benchmarks.problem import Tables
from bounded_sec.model.network import form_of
from bounded_sec.solvers.feasibility import check_feasible

ROOT = Path(__file__).parent.parent
# Before a file's name, which is then never taken for a family, or by a spreadsheet for a formula.
FILE = "file:"
_BUDGETS = {"register.csv": "2M"}  # as the file's own heading suggests


@dataclass(frozen=True)
class Instance:
    """A recipe for a network, small enough to send to another process."""

    name: str
    targets: int
    path: Path | None = None
    budget: str | None = None

    def tables(self) -> Tables:
        if self.path is None:
            return families.named_tables(self.name, self.targets)
        tables = _load(self.path, self.budget).to_tables()
        return dict(zip(("targets", "sources", "edges"), tables, strict=True))

    def builder(self) -> Callable[[], bs.Network]:
        """A function that makes the network anew from ready tables."""
        build = _with_constraints if self.name == families.CUSTOM else bs.Network.from_tables
        return partial(build, **self.tables())


def of_file(path: Path, budget: str | None = None) -> Instance:
    """Raises ``ModelError`` now, and not in mid-run, if the suite cannot take the file."""
    network = _load(path, budget)
    targets, _, edges = network.to_tables()
    if edges.empty:
        raise bs.ModelError(f"{path}: the network has no edge, so there is nothing to time")
    check_feasible(form_of(network))
    return Instance(FILE + path.resolve().name, len(targets), path, budget)


def _with_constraints(targets: Any, sources: Any, edges: Any, rules: Any) -> bs.Network:
    """The network of ``set_asides`` as it is stated without rules."""
    ((group, share),) = rules[["group", "floor_share"]].drop_duplicates().to_numpy()
    owed = set(targets["name"][targets["group"] == group])

    def set_aside(to: Any) -> list[Any]:
        return [sum(to[name] for name in to if name in owed) >= share * sum(to.values())]

    network = bs.Network()
    for t in targets.itertuples():
        network.add_target(t.name, t.loss, bs.Exponential(t.r, t.rate), gamma=t.gamma)
    for source in sources.itertuples():
        network.add_source(source.name, source.budget, constraints=set_aside)
    for edge in edges.itertuples():
        network.connect(edge.source, edge.target)
    return network


def problems(tell: Callable[[str], object]) -> Iterator[Instance]:
    """The networks in problems/, less those that the three plain tables cannot hold."""
    for path in sorted((ROOT / "problems").iterdir()):
        if path.suffix in (".toml", ".csv", ".py"):
            try:
                yield of_file(path, _BUDGETS.get(path.name))
            except bs.ModelError:
                tell(f"Leaving out problems/{path.name}: it needs more than the paper's model.")


def _load(path: Path, budget: str | None) -> bs.Network:
    # A Python file may print.
    with contextlib.redirect_stderr(io.StringIO()):
        return bs.load(path, budget=budget)
