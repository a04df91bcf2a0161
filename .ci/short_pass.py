"""Each method, each file form and each command once, in the current folder.

This shows that the installed versions of the dependencies work; the tests show much more.
"""

import math
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd

import bounded_sec as bs

PROBLEMS = Path(__file__).absolute().parents[1] / "problems"


def pairs(count):
    """Losses of 1 and e^2 share 4 best as 1 and 3, which leaves 2 / e for each pair."""
    names = [f"t{i}" for i in range(2 * count)]
    targets = pd.DataFrame({"name": names, "loss": np.tile([1, math.e**2], count), "r": 0.0})
    net = bs.Network.from_tables(targets, pd.DataFrame({"name": ["s"], "budget": [4.0 * count]}))
    return net, 2 * count / math.e


def check(net, optimum, method=None):
    plan = bs.solve(net, method)
    assert plan.status == "optimal", plan
    assert math.isclose(plan.objective, optimum, rel_tol=1e-5), (plan, optimum)
    return plan


def methods():
    small, large = pairs(1), pairs(5_000)  # The large one runs as machine code.
    for method in (bs.Interior(), bs.ADMM("compiled"), bs.WaterFilling()):
        check(*small, method)
        check(*large, method)
    for solver in ("CLARABEL", "SCS", *["ECOS"] * ("ECOS" in cp.installed_solvers())):
        check(*small, bs.Central(solver))
        check(*small, bs.ADMM("cvxpy", solver=solver))
    check(*small, bs.ADMM.paper())
    check(*small, bs.ADMM(workers=1, checkpoint="state.npz"))
    custom = bs.Network()
    custom.add_source("s", 3)
    custom.add_target("t", 8, bs.CustomCurve(cp.log1p))
    custom.connect_all()
    check(custom, 2)


def widened():
    """Every addition at once. The only control is bought in both periods, for the whole budget."""
    net = bs.Network()
    net.add_source("s", 4)
    net.add_target("t", 10, probability=0.5, group="all")
    net.add_control("lock", 4)
    net.protect("lock", "t", 0.8)
    net.connect_all()
    net.add_rule("most", source="s", cap=5)
    net.add_attacker("crew", chance=0.5)
    return net.over(2), 2 * (1 + 0.5) * 10 * 0.5 * 0.2


def additions():
    net, optimum = widened()
    check(net, optimum, bs.MixedInteger())
    for method in (bs.Interior(), bs.Central(), bs.ADMM("compiled"), bs.ADMM("cvxpy")):
        check(net.relaxed(), optimum, method)


def files():
    for number, (net, optimum) in enumerate((pairs(1), widened())):
        for suffix in (".toml", ".xlsx", ""):
            bs.save(net, f"net{number}{suffix}")
            plan = check(bs.load(f"net{number}{suffix}"), optimum)
    for name in ("plan.csv", "plan.xlsx", "plan.json"):
        bs.save(plan, name)
    assert bs.load_plan("plan.json").objective == plan.objective


def commands():
    def run(*words):
        command = [sys.executable, "-m", "bounded_sec", *map(str, words)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)

    run("solve", "--help")
    run("new", "starter.toml")
    run("verify", "starter.toml", "--json")
    run("solve", PROBLEMS / "set_aside.py", "--out", "flows.csv")
    run("report", PROBLEMS / "register.csv", "--budget", "2M", "--draws", 5)
    run("new", "from.toml", "--from", PROBLEMS / "register.csv", "--budget", "2M")
    run("solve", "from.toml")
    run("paper", "--out", "figures")
    run("negotiate", *(f"--party={p.stem}={p}" for p in (PROBLEMS / "three_parties").glob("*.*")))


if __name__ == "__main__":
    methods()
    additions()
    files()
    commands()
