"""``bounded-sec paper``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from bounded_sec.cli import console
from bounded_sec.cli.command import ExitStatus

if TYPE_CHECKING:
    import pandas as pd

Folder = Annotated[
    Path, Option("--out", metavar="DIR", help="The folder to write to; it is made if need be.")
]


def paper(out: Folder) -> ExitStatus:
    """Draw the paper's figures and check its claims.

    Writes each figure as PNG, its numbers as CSV, and claims.csv: Lemmas 1 and 2 and Propositions
    1 to 5, checked by computation on the case study of Hughes and Chen.
    """
    from bounded_sec.atomic import write_atomically
    from bounded_sec.files.paths import as_path, make_folder
    from bounded_sec.paper.claims import check_claims

    make_folder(folder := as_path(out), parents=True)
    with console.progress("Reproducing the paper"):
        doubtful = _write_figures(folder)
        claims = check_claims()
    write_atomically(folder / "claims.csv", claims.to_csv(lineterminator="\n"))
    _show(claims)
    console.tell(f"Wrote the figures, their numbers and claims.csv to {out}")
    if doubtful := [*doubtful, *claims.index[~claims["holds"]]]:
        console.tell(f"Warning: not confirmed: {', '.join(doubtful)}")
    return ExitStatus.of(not doubtful)


def _write_figures(folder: Path) -> list[str]:
    """Return the names of the figures that rest on an uncertified solve."""
    from bounded_sec.atomic import write_atomically
    from bounded_sec.paper.figures import exhibits

    doubtful = []
    for exhibit in exhibits():
        if "interrupted" in exhibit.statuses:
            raise KeyboardInterrupt
        write_atomically(folder / f"{exhibit.name}.png", exhibit.png())
        numbers = exhibit.numbers.to_csv(lineterminator="\n")
        write_atomically(folder / f"{exhibit.name}.csv", numbers)
        if exhibit.statuses - {"optimal"}:
            doubtful.append(exhibit.name)
    return doubtful


def _show(claims: pd.DataFrame) -> None:
    from bounded_sec.report.terminal import table

    rows = [
        (
            *(row.Index, row.statement, "holds" if row.holds else "FAILS"),
            *(f"{row.measured:.3g}", f"{row.side} {row.limit:g}", f"{row.margin:.3g}"),
        )
        for row in claims.itertuples()
    ]
    console.show(table(["Claim", "Statement", "Verdict", "Measured", "Must be", "Margin"], rows, 3))
