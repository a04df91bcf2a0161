"""The columns that a file may hold: the model's, and those that only a register has."""

from __future__ import annotations

from dataclasses import replace

from bounded_sec.model.estimates import FREQUENCIES, LOSSES
from bounded_sec.model.schema import SCHEMA, Column
from bounded_sec.values import FINITE, NONNEGATIVE, SHARE

# For each column of what is left once a measure is bought, the column of what there is before.
AFTER = {f"{name}_after": name for name in ("probability", *FREQUENCIES, *LOSSES, "expected_loss")}

_ID = Column("id", "What other tables may call it, in place of its name", new=True)
_EFFECT = (
    Column("reduction", "The part of the chance that the measure removes", SHARE, new=True),
    Column("loss_reduction", "The part of the loss that it removes", SHARE, new=True),
    *(
        replace(SCHEMA["targets"][before], name=name, new=True, lenient=False)
        for name, before in AFTER.items()
    ),
)
_OWN_EFFECT = Column("control_reduction", "For its effects that state none", SHARE, new=True)
_MEASURE = (
    Column("control", "The measure against this risk", new=True),
    Column("control_cost", "Its price", NONNEGATIVE, money=True, new=True),
    *_EFFECT,
)
EFFECT = tuple(column.name for column in _EFFECT)
MEASURE = tuple(column.name for column in _MEASURE)

COLUMNS = {
    **SCHEMA,
    "targets": SCHEMA["targets"] | {column.name: column for column in (_ID, *_MEASURE)},
    "controls": SCHEMA["controls"] | {column.name: column for column in (_ID, _OWN_EFFECT)},
    "effects": SCHEMA["effects"] | {column.name: column for column in _EFFECT},
    "ratings": {
        "column": Column("column", "The column that holds the rating", required=True),
        "rating": Column("rating", "The rating, as it is typed there", required=True),
        "value": Column("value", "What it stands for", FINITE, required=True),
    },
}
MONEY = frozenset(c.name for table in COLUMNS.values() for c in table.values() if c.money)
CHANCES = frozenset(
    name for name in (*COLUMNS["targets"], "chance") if name.startswith(("prob", "freq", "chance"))
)


def family_of(name: str) -> str:
    """The column whose ratings and scale hold for this one too: ``loss`` for ``loss_max_after``."""
    name = AFTER.get(name, name)
    if name in LOSSES or name in FREQUENCIES:
        return "loss" if name in LOSSES else "frequency"
    return "reduction" if name.endswith("_reduction") else {"cost": "control_cost"}.get(name, name)
