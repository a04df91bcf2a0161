"""Questions about a network beyond its one best plan."""

from bounded_sec.analysis.audit import Audit, audit
from bounded_sec.analysis.explain import Explanation, explain
from bounded_sec.analysis.fit_gamma import GammaFit, fit_gamma
from bounded_sec.analysis.frontier import Frontier, frontier
from bounded_sec.analysis.stability import Stability, stability
from bounded_sec.analysis.sweeps import Sweep, sweep
from bounded_sec.analysis.thresholds import entry_budgets, threshold, threshold_sensitivity

__all__ = [
    "Audit",
    "Explanation",
    "Frontier",
    "GammaFit",
    "Stability",
    "Sweep",
    "audit",
    "entry_budgets",
    "explain",
    "fit_gamma",
    "frontier",
    "stability",
    "sweep",
    "threshold",
    "threshold_sensitivity",
]
