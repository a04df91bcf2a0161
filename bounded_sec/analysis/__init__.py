"""Questions about a network beyond its one best plan."""

from bounded_sec.analysis.sweeps import Sweep, sweep
from bounded_sec.analysis.thresholds import entry_budgets, threshold, threshold_sensitivity

__all__ = [
    "Sweep",
    "entry_budgets",
    "sweep",
    "threshold",
    "threshold_sensitivity",
]
