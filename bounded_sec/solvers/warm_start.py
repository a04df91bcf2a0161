"""Where a method starts, given an earlier plan."""

from __future__ import annotations

from typing import NamedTuple

from bounded_sec.form.arrays import Floats


class WarmStart(NamedTuple):
    """An earlier plan on today's edges, with NaN on those it did not have."""

    amounts: Floats
    edge_prices: Floats
    penalty_scales: Floats | None = None
