"""Record what a release promises: its interface, and files that it wrote.

Copy problems/three_parties to FOLDER/parties and, with that release installed, run
``python -P tests/compatibility/record.py FOLDER``. The folder is then never edited.
"""

import dataclasses
import enum
import inspect
import json
import sys
from pathlib import Path

import cvxpy as cp
import pandas as pd
import typer
from typer.testing import CliRunner

import bounded_sec as bs
from bounded_sec.cli import app

NETWORK_FILES = ("network.toml", "network.xlsx", "network")
PARTIES = ("agency.toml", "city.toml", "grid.py")
SAVED_ROUND = 6
UNDOCUMENTED = ("cells", "form")  # by which a curve is written to a table


def network():
    """Every built-in curve, utility and bound. One plan is best."""
    net = bs.Network(gamma=0.6)
    net.add_source("agency", 10, min_spend=1, tau=0.25)
    net.add_source("état", 4)
    net.add_target("plant", 12, bs.Exponential(1.5, 2), floor=0.5, cap=6)
    net.add_target("clinic", 9, bs.Reciprocal(3), gamma=0.8)
    net.add_target("dam", 50, bs.GordonLoebI(0.5, 0.3, 2))
    net.add_target("007", 14, bs.GordonLoebII(0.4, 0.7))
    net.connect("agency", "dam", utility=bs.QuadraticUtility(0.2, 0.05))
    net.connect("agency", "plant", utility=0.1, effectiveness=1.5, floor=0.1, cap=5)
    net.connect("agency", "clinic", utility=bs.LogUtility(1, 2))
    net.connect("état", "007")
    net.connect("état", "dam", effectiveness=0.8)
    return net


def custom_network():
    net = network()
    own = bs.CustomCurve(lambda t: 1 + 2 * cp.log1p(t))
    net.add_target("own", 8, own, constraints=lambda to: [to["agency"] <= 2 * to["trust"]])
    net.add_source("trust", 2, constraints=lambda to: [cp.square(to["own"]) <= 1])
    net.connect("agency", "own", utility=bs.CustomUtility(lambda x: cp.log1p(x) / 10))
    net.connect("trust", "own")
    net.connect("trust", "clinic")
    return net


CHECKPOINTS = {
    "adaptive.npz": (network, {}),
    "paper.npz": (network, {"eta": 0.5}),
    "custom.npz": (custom_network, {}),
}


def parties(folder):
    return {Path(file).stem: folder / "parties" / file for file in PARTIES}


def names():
    """By dotted name: a callable's parameters, a constant's value, or None for anything else."""
    found = {}
    for module in (bs, bs.analysis, bs.plots):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = description(thing)
            if inspect.isclass(thing):
                found |= {f"{path}.{m}": description(getattr(thing, m, 0)) for m in _own(thing)}
    return found


def _own(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("bounded_sec")]
    members = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in members if not name.startswith("_") and name not in UNDOCUMENTED)


def description(thing):
    if isinstance(thing, enum.Enum):
        return thing.value
    if not callable(thing) or (
        inspect.isclass(thing) and issubclass(thing, (Exception, enum.Enum))
    ):
        return None
    parameters = inspect.signature(thing).parameters.values()
    return {p.name: [p.kind.name, _default(p)] for p in parameters if not p.name.startswith("_")}


def _default(parameter):
    if parameter.default is parameter.empty:
        return "required"
    plain = isinstance(parameter.default, (int, float, str, type(None)))
    return repr(parameter.default) if plain else "optional"


def flags():
    """By command and flag, or an argument's position: what it takes, and if it is required."""
    program, found = typer.main.get_command(app), {}
    for name, command in {"": program, **program.commands}.items():
        for position, p in enumerate(p for p in command.params if p.param_type_name == "argument"):
            found[f"{name} argument {position}"] = ["value", p.required]
        for p in (p for p in command.params if p.param_type_name == "option"):
            takes = "nothing" if p.is_flag else "values" if p.multiple else "value"
            found |= {f"{name} {flag}": [takes, p.required] for flag in p.opts}
    return found


def json_keys(folder):
    """The path of each key that ``--json`` prints."""
    commands = {name: [str(folder / "network.toml")] for name in ("solve", "verify")}
    commands["negotiate"] = [f"--party={name}={file}" for name, file in parties(folder).items()]
    commands["negotiate"] += ["--max-rounds=2"]
    runs = {
        name: CliRunner().invoke(app, [name, *words, "--json"], catch_exceptions=False)
        for name, words in commands.items()
    }
    return sorted(
        {key for name, run in runs.items() for key in _keys(json.loads(run.stdout), name)}
    )


def _keys(value, path):
    yield path
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _keys(inner, f"{path}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from _keys(inner, path)


def columns():
    """The columns of each table that a result holds."""
    net = bs.Network(gamma=0.7)
    net.add_source("s", 3)
    for name, loss in (("a", 9), ("b", 5)):
        net.add_target(name, loss, bs.Exponential(1))
    net.connect_all()
    plan, found = bs.solve(net), {}
    results = {
        "plan": plan,
        "sweep": bs.analysis.sweep(net, gamma=[0.5, 1]),
        "frontier": bs.analysis.frontier(net),
    }
    for name, result in results.items():
        for field in dataclasses.fields(result):
            if isinstance(table := getattr(result, field.name), pd.DataFrame):
                found[f"{name}.{field.name}"] = list(map(str, table.columns))
    return found | {f"to_tables.{i}": list(table) for i, table in enumerate(net.to_tables())}


def record(folder):
    for name in NETWORK_FILES:
        bs.save(network(), folder / name)
    bs.save(bs.solve(network()), folder / "plan.json")
    optima = {}
    for name, (build, settings) in CHECKPOINTS.items():
        method = bs.ADMM("compiled", SAVED_ROUND, checkpoint=folder / name, **settings)
        bs.solve(build(), method)
        optima[name] = bs.solve(build(), bs.Central()).objective
    method = bs.ADMM(max_rounds=SAVED_ROUND, checkpoint=folder / "negotiation.npz")
    bs.negotiate(parties(folder), method)
    optima["negotiation.npz"] = bs.negotiate(parties(folder)).objective
    parts = {"names": names(), "flags": flags(), "columns": columns(), "optima": optima}
    parts["json_keys"] = dict.fromkeys(json_keys(folder))
    for name, part in parts.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in part.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


if __name__ == "__main__":
    record(Path(sys.argv[1]).absolute())
