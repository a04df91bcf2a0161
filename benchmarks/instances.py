"""The networks to solve: members of the families, and files."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import bounded_sec as bs
from benchmarks import families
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

    def builder(self) -> Callable[[], bs.Network]:
        """A function that makes the network anew, from ready tables or from its file."""
        if (path := self.path) is not None:
            return lambda: _load(path, self.budget)
        tables = families.tables(self.name, self.targets, families.sources_for(self.targets))
        return lambda: bs.Network.from_tables(*tables)


def of_file(path: Path, budget: str | None = None) -> Instance:
    """Raises ``ModelError`` now, and not in mid-run, if there is nothing to solve."""
    form = form_of(_load(path, budget))
    if not form.n_edges:
        raise bs.ModelError(f"{path}: the network has no edge, so there is nothing to time")
    check_feasible(form)
    return Instance(FILE + path.resolve().name, form.targets.size, path, budget)


def problems(tell: Callable[[str], object]) -> Iterator[Instance]:
    """The networks in problems/, less those that need something more, such as the user's data."""
    for path in sorted((ROOT / "problems").iterdir()):
        if path.suffix in (".toml", ".csv", ".py"):
            try:
                yield of_file(path, _BUDGETS.get(path.name))
            except bs.ModelError:
                tell(f"Leaving out problems/{path.name}; `bounded-sec solve` says what it needs.")


def _load(path: Path, budget: str | None) -> bs.Network:
    # A Python file may print, and is loaded for every repeat.
    with contextlib.redirect_stderr(io.StringIO()):
        return bs.load(path, budget=budget)
