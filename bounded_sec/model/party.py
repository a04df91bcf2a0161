"""One party's share of a network, for a negotiation."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd

from bounded_sec.form.arrays import Mask
from bounded_sec.model.network import Network
from bounded_sec.model.terms import Exponential
from bounded_sec.values import as_name

# Another party's node is held as one that wants nothing and limits nothing.
_STAND_INS = {"targets": {"loss": 0.0, "r": 0.0}, "sources": {"budget": 1e300}}


class Party(Network):
    """A party's own sources and targets, and their edges. It is built as a ``Network`` is, except
    that one end of an edge may be a name that was never added: another party holds that node.
    """

    _is_whole = False

    def __init__(self, gamma: float = 1.0) -> None:
        super().__init__(gamma)
        self._foreign: dict[str, set[str]] = {"targets": set(), "sources": set()}

    def _copy(self) -> Self:
        twin = super()._copy()
        twin._foreign = {kind: set(names) for kind, names in self._foreign.items()}
        return twin

    def connect(self, source: str, target: str, **terms: Any) -> None:
        """As ``Network.connect``. Add your own nodes first."""
        ends = {"sources": as_name(source), "targets": as_name(target)}
        unknown = {k: name for k, name in ends.items() if name not in self._rows_of(k)}
        if len(unknown) == 1:
            if name := unknown.get("sources"):
                self.add_source(name, _STAND_INS["sources"]["budget"])
                self._foreign["sources"].add(name)
            elif name := unknown.get("targets"):
                self.add_target(name, 0.0, Exponential(0.0))
                self._foreign["targets"].add(name)
        super().connect(source, target, **terms)


def party_from_frames(frames: dict[str, pd.DataFrame], gamma: float | None) -> Party:
    """Build a party from its edges and whichever of the other two tables it has."""
    whole, foreign = {}, {}
    for kind, cells in _STAND_INS.items():
        own = frames.get(kind, pd.DataFrame({"name": []}))
        known = {None, *map(as_name, own["name"])}
        named = dict.fromkeys(map(as_name, frames["edges"][kind[:-1]].unique()))
        foreign[kind] = [name for name in named if name not in known]
        stand_ins = pd.DataFrame({"name": foreign[kind], **cells})
        present = [frame for frame in (own, stand_ins) if len(frame)]
        whole[kind] = pd.concat(present, ignore_index=True) if present else stand_ins
    party = Party.from_tables(**(frames | whole), gamma=gamma)
    assert isinstance(party, Party)
    party._foreign = {kind: set(map(str, names)) for kind, names in foreign.items()}
    return party


def with_stand_ins(network: Network) -> tuple[Network, Mask, Mask]:
    """A whole network for any party's share, and which of its targets and sources are its own."""
    foreign = network._foreign if isinstance(network, Party) else {}
    own = (
        np.array([name not in foreign.get(kind, ()) for name in network._rows_of(kind)], bool)
        for kind in ("targets", "sources")
    )
    whole = Network()
    vars(whole).update((name, v) for name, v in vars(network._copy()).items() if name != "_foreign")
    return whole, next(own), next(own)
