"""``negotiate``, and the files that each party reads and writes on its own worker."""

from __future__ import annotations

import importlib.util
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from bounded_sec.errors import ModelError
from bounded_sec.files.networks import run_script
from bounded_sec.files.paths import PathLike, as_path, check_output, make_folder, reading, suffix_of
from bounded_sec.files.plans import check_format, save_plan
from bounded_sec.files.tables import scan_tables
from bounded_sec.model.network import Network
from bounded_sec.model.party import party_from_frames
from bounded_sec.negotiation.coordinator import Negotiation, coordinate
from bounded_sec.negotiation.party import refuse_additions
from bounded_sec.negotiation.privacy import redacted
from bounded_sec.plan import Plan, Round
from bounded_sec.solvers.admm.cluster.connection import missing_extra
from bounded_sec.solvers.methods import ADMM, as_method
from bounded_sec.solvers.progress import Progress


def negotiate(
    parties: Mapping[str, PathLike],
    method: ADMM | str = "admm",
    *,
    tol: float | None = None,
    time_limit: float | None = None,
    out: PathLike | None = None,
    callback: Callable[[Round], object] | None = None,
) -> Negotiation:
    """Find the best plan for parties that each keep their own file, given by name in ``parties``.

    A file is opened only on its party's worker: the one of that name in the method's cluster or,
    if the method names none, a process started on this machine. Given ``out``, each worker writes
    its party's part of the plan: ``plan.xlsx`` becomes ``plan-NAME.xlsx``, and a folder gets
    ``NAME.json``. The other arguments are those of ``solve``.
    """
    files, settings = _checked_files(parties), _checked_method(method)
    outs = {} if out is None else {party: str(_part_path(out, party)) for party in files}
    on_workers = {party: _Files(party, file, outs.get(party)) for party, file in files.items()}
    return coordinate(on_workers, outs, settings, Progress(tol, time_limit, callback))


@dataclass(frozen=True)
class _Files:
    """Paths stay text until they reach the party's machine, whose home folder is its own."""

    party: str
    file: str
    out: str | None

    @property
    def path(self) -> Path:
        return as_path(self.file)

    def read(self) -> tuple[Network, tuple[int, ...]]:
        with reading(self.path):
            self.path.stat()
        share, inputs = _read_share(self.party, self.path)
        if self.out is not None:
            make_folder(as_path(self.out).parent)
            check_output(as_path(self.out), inputs)
        return share, tuple(path.stat().st_mtime_ns for path in inputs if path.is_file())

    def write(self, part: Plan) -> None:
        assert self.out is not None
        save_plan(part, as_path(self.out))


def _read_share(party: str, path: Path) -> tuple[Network, tuple[Path, ...]]:
    with redacted(party, path):
        if suffix_of(path) == ".py":
            return run_script(path), (path,)
        scan = scan_tables(path)
        tables = scan.read()
    refuse_additions(path, (kind for kind, frame in tables.frames.items() if len(frame)))
    if scan.document.assumed:
        raise ModelError(f"{path}: negotiate takes no assumed values; put in your own")
    if "edges" not in tables.frames:
        raise ModelError(
            f"{path}: there is no table of edges; a party lists every edge that it takes part in"
        )
    if scan.document.budget is not None:
        raise ModelError(f"{path}: a total budget is for a whole network; give each source its own")
    with redacted(party, path), tables.locating_faults():
        return party_from_frames(tables.frames, scan.document.gamma), scan.inputs


def _part_path(out: PathLike, party: str) -> Path:
    """Where a party writes its part of the plan."""
    out = as_path(out)
    if any(character in party for character in "/\\"):
        raise ModelError(f"party {party!r} cannot be part of a file's name; drop the slash")
    path = out.with_stem(f"{out.stem}-{party}") if out.suffix else out / f"{party}.json"
    check_format(path)
    return path


def _checked_files(parties: Mapping[str, PathLike]) -> dict[str, str]:
    if not isinstance(parties, Mapping) or not parties:
        raise ModelError('parties must map names to files, as {"agency": "agency.toml"} does')
    for party, file in parties.items():
        if not (isinstance(party, str) and party.strip() and party.isprintable()):
            raise ModelError(f"a party's name is {party!r}; it must be text that is not blank")
        as_path(file)
    return {party: os.fspath(file) for party, file in parties.items()}


def _checked_method(method: ADMM | str) -> ADMM:
    settings = as_method(method)
    if not isinstance(settings, ADMM):
        raise ModelError(f"{settings.name} needs the whole network in one place; use admm")
    if settings.workers is not None:
        raise ModelError("a negotiation starts one worker for each party; drop workers")
    if importlib.util.find_spec("cryptography") is None:
        raise missing_extra("cryptography")
    return settings
