"""A small network to start from, in each format. ``starter.toml`` holds its numbers."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from bounded_sec.atomic import write_atomically
from bounded_sec.errors import ModelError
from bounded_sec.files.columns import COLUMNS
from bounded_sec.files.delimited import delimited_bytes
from bounded_sec.files.networks import load
from bounded_sec.files.paths import DELIMITED, as_path, check_new, make_folder, suffix_of
from bounded_sec.files.saving import stated_rows
from bounded_sec.files.workbook import workbook_bytes
from bounded_sec.model.schema import SCHEMA

_TOML = Path(__file__).with_suffix(".toml")
_PYTHON = '''\
"""A starter network with invented numbers. Loading this file runs it and takes `network`."""

import bounded_sec as bs

# Gamma 1 sees the odds as they are. Below 1, small chances loom too large.
network = bs.Network(gamma=1.0)

# Sources are who pays.
network.add_source("agency", budget=700_000)
network.add_source("state", budget=300_000)

# Targets are what you protect: from today's chance of an attack, and the spending that halves it.
halving = bs.Exponential.from_halving
network.add_target("plant", loss=12_000_000, curve=halving(0.08, 300_000))
network.add_target("clinic", loss=4_000_000, curve=halving(0.15, 150_000))
network.add_target("archive", loss=900_000, curve=halving(0.2, 80_000), floor=50_000)
network.add_target("email", loss=900_000, probability=0.5)  # Only controls protect this one.

# Controls are things to buy. Each removes a part of the chance, or of the loss, of some targets.
network.add_control("MFA", cost=40_000)
network.add_control("backups", cost=120_000)
network.protect("MFA", "email", reduction=0.8)
network.protect("MFA", "clinic", reduction=0.3)
network.protect("backups", "archive", reduction=0.6, reduces="loss")

# Edges say who may pay whom. network.connect_all() would let everyone pay everyone.
network.connect("agency", "plant")
network.connect("agency", "clinic")
network.connect("state", "clinic", effectiveness=1.2)
network.connect("state", "archive")
network.connect("agency", "MFA")
network.connect("state", "backups")
'''


def write_starter(path: Path) -> list[str]:
    """Write the starter in the format of ``path``, and return the options that solving it needs."""
    path = as_path(path)
    files = _files(path)
    for file in files:
        check_new(file)
    if path not in files:
        make_folder(path)
    for file, content in files.items():
        write_atomically(file, content)
    return ["--budget", "1M"] if path in files and suffix_of(path) in DELIMITED else []


def _files(path: Path) -> dict[Path, bytes]:
    suffix, tables = suffix_of(path), stated_rows(load(_TOML))
    if not suffix or os.path.isdir(path):
        return {path / f"{kind}.csv": _commented(kind, rows, ",") for kind, rows in tables.items()}
    if suffix in (".toml", ".py"):
        return {path: _TOML.read_bytes() if suffix == ".toml" else _PYTHON.encode()}
    if suffix in DELIMITED:
        return {
            path: _commented(
                "targets", _with_measures(tables["targets"]), "," if suffix == ".csv" else "\t"
            )
        }
    if suffix == ".xlsx":
        notes = [(k, c.name, c.meaning) for k in tables for c in SCHEMA[k].values()]
        return {path: workbook_bytes({**tables, "notes": [("sheet", "column", "meaning"), *notes]})}
    raise ModelError(f"{path}: a starter is a .toml, .xlsx, .csv, .txt or .py file, or a folder")


def _with_measures(targets: list[list[Any]]) -> list[list[Any]]:
    """A lone table has no table of effects, so each control stands in the rows that it protects."""
    tables = load(_TOML).tables
    costs = dict(zip(tables["controls"]["name"], tables["controls"]["cost"], strict=True))
    measures = {}
    for effect in tables["effects"].itertuples():
        parts = [None, effect.reduction] if effect.reduces == "loss" else [effect.reduction, None]
        measures[effect.target] = [effect.control, round(costs[effect.control]), *parts]
    header, *rows = targets
    header = [*header, "control", "control_cost", "reduction", "loss_reduction"]
    return [header, *([*row, *measures.get(row[0], [None] * 4)] for row in rows)]


def _commented(kind: str, rows: list[list[Any]], separator: str) -> bytes:
    notes = [[f"# {name}: {COLUMNS[kind][name].meaning}"] for name in rows[0]]
    title = f"# Starter {kind} with invented numbers. Rows above the header are not read."
    return delimited_bytes([[title], *notes, *rows], separator)
