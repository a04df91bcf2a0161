"""How large a network may be."""

from __future__ import annotations

import os

from bounded_sec.errors import ModelError

MOST_EDGES = 50_000_000
BYTES_AN_EDGE = 500


def check_edge_count(
    count: int, cause: str, fix: str = "List only the pairs that can trade, or merge sources"
) -> None:
    """Refuse a network that a solve could not hold in memory, before building any of it."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows does not tell.
        memory = MOST_EDGES * BYTES_AN_EDGE
    limit = min(MOST_EDGES, memory // BYTES_AN_EDGE)
    if count > limit:
        raise ModelError(
            f"{cause} would make {count:,} edges, which need about "
            f"{count * BYTES_AN_EDGE / 1e9:,.0f} GB of memory; the limit on this machine is "
            f"{limit:,} edges. {fix}"
        )
