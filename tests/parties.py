"""Networks cut into parties' files, and a stand-in for Dask that runs them in this process."""

from concurrent.futures import Future
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from bounded_sec.solvers.admm.cluster.connection import Actor, Worker

EXAMPLE = Path(__file__).parents[1] / "problems" / "three_parties"
THREE_PARTIES = {
    "agency": EXAMPLE / "agency.toml",
    "city": EXAMPLE / "city.toml",
    "grid": EXAMPLE / "grid.py",
}
UTILITY = ["utility", "utility_form", "offset", "curvature"]


def write_parties(folder, tables, count, seed=0):
    """Deal the nodes out at random. Each bound of an edge is known to one end, or to both."""
    rng = np.random.default_rng(seed)
    targets, sources, edges = tables
    owners = rng.integers(count, size=len(targets)), rng.integers(count, size=len(sources))
    told = {bound: rng.integers(3, size=len(edges)) for bound in ("floor", "cap")}
    files = {}
    for party in np.unique(np.concatenate(owners)):
        own = {"targets": targets[owners[0] == party], "sources": sources[owners[1] == party]}
        receives = edges["target"].isin(own["targets"]["name"])
        pays = edges["source"].isin(own["sources"]["name"])
        known = {"effectiveness": receives, **dict.fromkeys(UTILITY, pays)}
        known |= {b: (receives & (ends != 0)) | (pays & (ends != 1)) for b, ends in told.items()}
        listed = edges.assign(**{c: edges[c].where(k) for c, k in known.items() if c in edges})
        path = files[f"p{party}"] = Path(folder) / f"p{party}"
        path.mkdir()
        for kind, table in {**own, "edges": listed[receives | pays]}.items():
            if len(table) or kind == "edges":
                table.to_csv(path / f"{kind}.csv", index=False, float_format="%.17e")
    return files


class InProcess:
    """A ``Connection`` to real actors, without the second or two that a worker takes to start."""

    def __init__(self, names):
        self._workers = [Worker(name, name) for name in names]

    def workers(self):
        return self._workers

    def send(self, actor, method, payload):
        actor.future = actor.future or SimpleNamespace(
            actor=Actor(actor.name), release=lambda: None
        )
        reply = Future()
        reply.set_result(getattr(actor.future.actor, method)(payload))
        return reply


def in_process(method, names):
    return nullcontext(InProcess(names))
