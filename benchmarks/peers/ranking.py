"""Whole controls chosen by their return on cost, as a spreadsheet would. Nothing is proved."""

from __future__ import annotations

import numpy as np

from benchmarks.problem import Answer, Problem


def rank(p: Problem, greedy: bool) -> Answer:
    """Buy the best that still fits. Only the ``greedy`` ranking is redone after each purchase."""
    cost, bought = p.rows.toarray()[0], np.zeros(len(p.floor))
    reductions = p.effects.T.copy()
    reductions.data = -np.expm1(-reductions.data)
    while (fits := (bought == 0) & (cost <= p.high[0] - cost @ bought)).any():
        saved = reductions @ (p.loss * p.exposure(p.stock(bought * greedy))[0])
        bought[np.argmax(np.where(fits, saved / cost, -1))] = 1
    return Answer("ranked", False, bought)
