"""Pictures of plans and analyses. Each draws on ``ax``, or on new axes, and returns them."""

from bounded_sec.plots.curves import sweep, water_filling, weighting
from bounded_sec.plots.flows import allocation, network
from bounded_sec.plots.outcomes import attacks, exceedance, periods
from bounded_sec.plots.rounds import convergence

__all__ = [
    "allocation",
    "attacks",
    "convergence",
    "exceedance",
    "network",
    "periods",
    "sweep",
    "water_filling",
    "weighting",
]
