"""Write a file whole or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
from pathlib import Path

from bounded_sec.errors import ModelError


def write_atomically(path: str | os.PathLike[str], content: bytes | str) -> None:
    """Replace ``path`` in one step, so that a crash leaves the old file or the new one."""
    final = Path(os.path.realpath(path))
    draft = final.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        if final.exists():
            shutil.copymode(final, draft)
        os.replace(draft, final)
    except OSError as error:
        raise ModelError(
            f"{path}: cannot be written ({error.strerror}); "
            "name a file in a folder that exists and that you may write to"
        ) from error
    finally:
        if os.path.lexists(draft):
            draft.unlink()
