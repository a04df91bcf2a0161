"""Whole controls for SCIP, in the exponential model: each loss is exp of a sum of purchases."""

from __future__ import annotations

import numpy as np
from pyscipopt import Model, exp, quicksum

from benchmarks.check import WHOLE_TOL
from benchmarks.problem import Answer, Problem


def solve_scip(p: Problem) -> Answer:
    model = Model()
    model.hideOutput()
    model.setParam("limits/gap", WHOLE_TOL)
    bought = [model.addVar(vtype="B") for _ in p.floor]
    model.addCons(
        quicksum(c * x for c, x in zip(p.rows.toarray()[0], bought, strict=True)) <= p.high[0]
    )
    weights = p.loss * np.exp(-p.curve[0])
    for target, weight in enumerate(weights / weights.mean()):
        own = slice(*p.effects.indptr[target : target + 2])
        effects = zip(p.effects.data[own], p.effects.indices[own], strict=True)
        kept = model.addVar(ub=1, obj=weight)
        model.addCons(kept >= exp(-quicksum(effect * bought[k] for effect, k in effects)))
    model.optimize()
    status = model.getStatus()
    if not model.getNSols():
        return Answer(status, claimed=False)
    z, bound = np.array([model.getVal(x) for x in bought]), model.getDualbound() * weights.mean()
    return Answer(status, status in ("optimal", "gaplimit"), z, bound=bound)
