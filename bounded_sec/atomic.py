"""Write a file whole or not at all."""

from __future__ import annotations

import contextlib
import os
import secrets
import stat
from pathlib import Path

from bounded_sec.errors import ModelError


def write_atomically(path: str | os.PathLike[str], content: bytes | str) -> None:
    """Replace ``path`` in one step, so that a crash leaves the old file or the new one.

    The old file's permissions hold throughout. A pipe or a device is written to, not replaced.
    """
    data = content.encode() if isinstance(content, str) else content
    old = check_writable(path)
    try:
        if old is None or stat.S_ISREG(old.st_mode):
            _replace(Path(os.path.realpath(path)), data, old)
        else:
            with open(path, "wb") as stream:
                stream.write(data)
    except OSError as error:
        raise ModelError(
            f"{path}: cannot be written ({error.strerror}); "
            "name a file in a folder that exists and that you may write to"
        ) from error


def check_writable(path: str | os.PathLike[str]) -> os.stat_result | None:
    """Refuse a read-only file. Returns the status of what is at ``path``, if anything is."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    # The system lets its administrator write anything, so the mode is asked as well.
    if not (status.st_mode & 0o222 and os.access(path, os.W_OK)):
        raise ModelError(
            f"{path}: cannot be written, as it is read-only; allow writing, or choose another name"
        )
    return status


def _replace(final: Path, data: bytes, old: os.stat_result | None) -> None:
    draft = final.with_name(f".{secrets.token_hex(8)}.tmp")
    mode = 0o666 if old is None else old.st_mode & 0o600
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None:
                _copy_permissions(old, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, final)
    finally:
        if os.path.lexists(draft):
            draft.unlink()


def _copy_permissions(old: os.stat_result, draft: Path) -> None:
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(draft, owner, group)
    mode = stat.S_IMODE(old.st_mode)
    if draft.stat().st_gid != old.st_gid:  # Another group gets no more than everyone had.
        mode &= ~0o070 | (mode & 0o007) << 3
    os.chmod(draft, mode)
