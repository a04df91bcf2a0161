"""Name the rows of an answer: from the standard form's arrays to a plan's tables."""

from __future__ import annotations

import pandas as pd

from bounded_sec.form import formulas
from bounded_sec.form.arrays import Floats
from bounded_sec.form.sides import Sources, Targets


def target_table(targets: Targets, amounts: Floats) -> pd.DataFrame:
    """``Plan.targets`` for these amounts."""
    h = targets.exponent(targets.effective(amounts))
    probability = formulas.perceived(h, 1.0)
    columns = {
        "received": targets.total(amounts),
        "probability": probability,
        "perceived_probability": formulas.perceived(h, targets.gamma),
        "expected_loss": targets.loss * probability,
    }
    return pd.DataFrame(columns, index=pd.Index(targets.names, name="name"))


def total_losses(targets: Targets, table: pd.DataFrame) -> tuple[float, float]:
    """The perceived and the true loss in a ``target_table``."""
    perceived = targets.loss * table["perceived_probability"].to_numpy()
    return float(perceived.sum()), float(table["expected_loss"].to_numpy().sum())


def source_table(sources: Sources, amounts: Floats, price: Floats) -> pd.DataFrame:
    """``Plan.sources`` for these amounts."""
    columns = {"spent": sources.total(amounts), "price": price + 0.0}
    return pd.DataFrame(columns, index=pd.Index(sources.names, name="name"))
