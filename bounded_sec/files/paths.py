"""What a path holds, how much of it may be read, and where results may go."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bounded_sec.atomic import check_writable
from bounded_sec.errors import ModelError, did_you_mean

PathLike = str | os.PathLike[str]

DELIMITED = (".csv", ".tsv", ".txt")
WORKBOOKS = (".xlsx", ".xlsm")
MOST_MEGABYTES = {"CSV": 200, "workbook": 100, "TOML": 50, "Python": 50, "plan": 1000}


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or not str(path) or "\0" in str(path):
        shown = repr(path) if isinstance(path, str) else f"a {type(path).__name__}"
        raise ModelError(f"the path is {shown}; give the name of a file")
    return Path(os.path.expanduser(path))


def suffix_of(path: Path) -> str:
    return path.suffix.lower()


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the system's refusal to read ``path`` into a ``ModelError``."""
    try:
        yield
    except FileNotFoundError as error:
        hint = did_you_mean(path.name, _neighbours(path))
        raise ModelError(f"{path}: there is no such file or folder{hint}") from error
    except OSError as error:
        raise ModelError(f"{path}: cannot be read ({error.strerror})") from error


def _neighbours(path: Path) -> list[str]:
    try:
        return [name for name in os.listdir(path.parent)[:1000] if name != path.name]
    except OSError:
        return []


def read_bytes(path: Path, kind: str) -> bytes:
    """The content of a file of this ``kind``, which is refused unread if it is too large."""
    with reading(path), path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        check_size(path, size, kind)
        # A pipe does not state its size.
        content = file.read(size or MOST_MEGABYTES[kind] * 10**6 + 1)
    check_size(path, len(content), kind)
    if not content:
        raise ModelError(f"{path}: the file is empty; save or export it again")
    return content


def check_size(path: Path, size: int, kind: str, state: str = "") -> None:
    if size > MOST_MEGABYTES[kind] * 10**6:
        raise ModelError(
            f"{path}: too large, at {size / 1e6:,.1f} MB{state}; the size limit for a {kind} file "
            f"is {MOST_MEGABYTES[kind]:,} MB. Remove what is not needed, or build the network in "
            "Python with Network.from_tables"
        )


def make_folder(path: Path, parents: bool = False) -> None:
    try:
        path.mkdir(parents=parents, exist_ok=True)
    except OSError as error:
        raise ModelError(f"{path}: the folder cannot be made ({error.strerror})") from error


def check_new(path: Path) -> None:
    if os.path.lexists(path):
        raise ModelError(f"{path}: it already exists; choose another name, or delete it first")


def check_output(output: Path, inputs: Iterable[Path]) -> None:
    """Refuse, before any long work, an output that is an input or that has nowhere to go."""
    output = as_path(output)
    for source in inputs:
        if _same_file(output, source):
            raise ModelError(f"{output}: that would overwrite the input; choose another name")
    if os.path.isdir(output):
        raise ModelError(f"{output}: that is a folder; name a file")
    if not os.path.isdir(output.parent):
        raise ModelError(f"{output}: there is no folder {output.parent}; create it first")
    check_writable(output)


def _same_file(one: Path, other: Path) -> bool:
    try:
        return os.path.samefile(one, other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)
