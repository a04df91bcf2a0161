"""What a round of ADMM costs in one process and on workers: ``python -m benchmarks.cluster``.

Each figure is a median over rounds and repeats. The first rounds, which compile, are left out.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from distributed import Client

import bounded_sec as bs
from benchmarks import families
from bounded_sec.solvers.admm.cluster.connection import Connection
from bounded_sec.solvers.admm.cluster.local import local_client

CASES = (
    ("compiled", 10),
    ("cvxpy", 100),
    ("cvxpy", 1_000),
    ("compiled", 10_000),
    ("compiled", 100_000),
)
_ROUNDS, _SKIPPED = 25, 4


class Cost(NamedTuple):
    """Of one round. Bytes are those of requests and answers, without Dask's envelopes."""

    seconds: float
    messages: float
    bytes: float


@contextmanager
def _metered(sizes: list[int]) -> Iterator[None]:
    """Note the size of every request and of its answer."""
    call = Connection._send

    async def metered(connection: Connection, actor: Any, method: str, payload: bytes) -> Any:
        answer = await call(connection, actor, method, payload)
        sizes.extend((len(payload), len(answer)))
        return answer

    with mock.patch.object(Connection, "_send", metered):
        yield


def round_costs(net: bs.Network, nodes: str, client: Any) -> np.ndarray:
    """A row of ``Cost`` for each round of one solve."""
    sizes: list[int] = []
    marks: list[Cost] = []

    def mark(_: object) -> None:
        marks.append(Cost(time.perf_counter(), len(sizes), sum(sizes)))

    with _metered(sizes):
        bs.solve(net, bs.ADMM(nodes, _ROUNDS, client=client), tol=1e-15, callback=mark)
    return np.diff(marks, axis=0)[_SKIPPED:]


def compare(nodes: str, n_targets: int, clients: list[Any], repeats: int) -> list[str]:
    """One row of the table. The routes take turns, so that a busy spell slows them all."""
    n_sources = families.sources_for(n_targets)
    tables = families.tables("utilities", n_targets, n_sources)
    net, n_edges = bs.Network.from_tables(*tables), len(tables[2])
    runs = [
        [round_costs(net, nodes, client) for client in (None, *clients)] for _ in range(repeats)
    ]
    alone, *spread = (Cost(*np.median(np.vstack(r), axis=0)) for r in zip(*runs, strict=True))
    return [
        nodes,
        f"{n_targets:,}",
        f"{alone.seconds * 1e3:,.1f} ms",
        f"{alone.seconds / (n_targets + n_sources) * 1e6:.3g} µs",
        *(f"{c.seconds * 1e3:,.1f} ms ({alone.seconds / c.seconds:.2f}x)" for c in spread),
        f"{spread[0].messages:.0f}",
        f"{spread[0].bytes / n_edges:.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=9)
    options = parser.parse_args()
    headings = ["Nodes", "Targets", "One process", "A node", "Workers, direct"]
    headings += ["Workers, relayed", "Messages", "Bytes an edge"]
    began = time.perf_counter()
    with local_client([str(number) for number in range(options.workers)]) as direct:
        print(f"{options.workers} workers started in {time.perf_counter() - began:.1f} s\n")
        with Client(direct.scheduler.address, set_as_default=False) as relayed:
            print(f"| {' | '.join(headings)} |\n|{'---|' * len(headings)}")
            for nodes, n_targets in CASES:
                row = compare(nodes, n_targets, [direct, relayed], options.repeats)
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
