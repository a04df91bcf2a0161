"""Questions about a network beyond its one best plan."""

from bounded_sec.analysis.attackers import AttackResponse, attack_response
from bounded_sec.analysis.audit import Audit, audit
from bounded_sec.analysis.controls import ControlExplanation, Purchases, purchases
from bounded_sec.analysis.exceedance import Exceedance, exceedance
from bounded_sec.analysis.explain import Explanation, RuleExplanation, explain
from bounded_sec.analysis.fit_gamma import GammaFit, fit_gamma
from bounded_sec.analysis.frontier import Frontier, budget_for, frontier
from bounded_sec.analysis.stability import Stability, stability
from bounded_sec.analysis.sweeps import Sweep, sweep
from bounded_sec.analysis.thresholds import entry_budgets, threshold, threshold_sensitivity

__all__ = [
    "AttackResponse",
    "Audit",
    "ControlExplanation",
    "Exceedance",
    "Explanation",
    "Frontier",
    "GammaFit",
    "Purchases",
    "RuleExplanation",
    "Stability",
    "Sweep",
    "attack_response",
    "audit",
    "budget_for",
    "entry_budgets",
    "exceedance",
    "explain",
    "fit_gamma",
    "frontier",
    "purchases",
    "stability",
    "sweep",
    "threshold",
    "threshold_sensitivity",
]
