"""The program that ``local`` runs for each worker."""

from __future__ import annotations

import asyncio
import logging
import os
import sys
import threading

LOOPBACK = "127.0.0.1"


def _end_with_parent() -> None:
    """The parent holds the other end of standard input, which closes however it dies."""
    os.read(0, 1)
    os._exit(0)


async def _serve(scheduler: str, name: str, folder: str) -> None:
    from distributed import Worker

    # The run itself says what became of a worker.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    settings = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0", "local_directory": folder}
    async with Worker(scheduler, name=name, nthreads=1, memory_limit=0, **settings) as worker:
        await worker.finished()


if __name__ == "__main__":
    os.dup2(2, 1)  # What a user's code prints is no part of the result.
    threading.Thread(target=_end_with_parent, daemon=True).start()
    asyncio.run(_serve(*sys.argv[1:]))
