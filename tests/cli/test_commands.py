import json
import math
import os
from pathlib import Path

import pytest

import bounded_sec as bs
from bounded_sec.cli.options import MethodOptions

REGISTER = Path(__file__).parents[2] / "problems" / "register.csv"
# Equal slopes at the optimum: exp(-a) = 10 exp(-b), with a + b = 8.
TWO = "name,loss,r\nsmall,1,0\nlarge,10,0\n"
OPTIMUM = {"small": 4 - math.log(10) / 2, "large": 4 + math.log(10) / 2}


@pytest.fixture
def two(run):
    Path("two.csv").write_text(TWO)
    return ["two.csv", "--budget", "8"]


def received(plan):
    return {target["name"]: target["received"] for target in plan["targets"]}


@pytest.mark.parametrize("path", ["n.toml", "n.xlsx", "n.py", "n.csv", "n.txt", "folder"])
def test_a_starter_solves_by_the_command_it_prints_and_is_never_overwritten(run, path):
    command = run("new", path).stdout.splitlines()[-1].split()[1:]
    solved = run(*command)
    assert (solved.exit_code, solved.stderr) == (0, "")
    assert "Certified optimal" in solved.stdout
    again = run("new", path)
    assert (again.exit_code, "already exists" in again.stderr) == (2, True)


def test_the_python_starter_is_the_toml_starter(run):
    run("new", "n.py"), run("new", "n.toml")
    ours, theirs = (bs.solve(bs.load(name)) for name in ("n.py", "n.toml"))
    assert ours.controls["bought"].any()
    assert ours.objective == pytest.approx(theirs.objective)


def test_json_is_the_plan_and_what_out_writes(run, two):
    result = run("solve", *two, "--json", "--tol", "1e-9", "--out", "plan.json")
    plan = json.loads(result.stdout, parse_constant=pytest.fail)
    assert (result.exit_code, plan["status"]) == (0, "optimal")
    assert received(plan) == pytest.approx(OPTIMUM, rel=1e-4)
    assert json.loads(Path("plan.json").read_text()) == plan


def test_the_worked_register_spends_its_budget(run):
    plan = json.loads(run("solve", str(REGISTER), "--budget", "2M", "--json").stdout)
    assert sum(received(plan).values()) == pytest.approx(2e6)


def test_verify_shows_both_solves(run, two):
    result = run("verify", *two)
    assert result.exit_code == 0
    assert all(words in result.stdout for words in ("Central", "admm", "Verification passed"))
    check = json.loads(run("verify", *two, "--json", "--solver", "scs").stdout)
    assert check["passed"] is True
    assert "SCS" in check["central"]["method"]
    assert received(check["distributed"]) == pytest.approx(OPTIMUM, rel=1e-2)


@pytest.mark.parametrize("command", ["solve", "verify"])
def test_a_plan_that_is_not_certified_exits_with_1_and_is_still_written(run, two, command):
    result = run(command, *two, "--eta", "1", "--max-rounds", "1", "--out", "plan.json")
    assert (result.exit_code, "round_limit" in result.stdout) == (1, True)
    assert "Warning" in result.stderr
    assert bs.load_plan("plan.json").status == "round_limit"


@pytest.mark.parametrize(
    ("error", "status"), [(bs.SolverError("node 'x' failed"), 1), (KeyboardInterrupt(), 130)]
)
def test_a_solve_that_raises_has_its_own_status(run, two, monkeypatch, error, status):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(bs, "solve", fail)
    result = run("solve", *two)
    assert (result.exit_code, result.stdout) == (status, "")
    assert str(error) in result.stderr


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--gamma 1.2", "gamma is 1.2"),
        ("--budget lots", "budget is 'lots'"),
        ("--method amm", "did you mean 'admm'"),
        ("--method central --nodes cvxpy", "--nodes does not apply to central"),
        ("--method admm --eta 2", "use --method admm-paper"),
        ("--tol -1", "tol is -1"),
        ("--column loss", "write it as --column"),
        ("--column floor=loss --column loss=loss", "short by 3"),
        ("--out plan.pdf", ".csv, .xlsx or .json"),
        ("--out nowhere/plan.csv", "there is no folder nowhere"),
    ],
)
def test_bad_input_exits_with_2(run, two, options, words):
    result = run("solve", *two, *options.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr


@pytest.mark.parametrize(
    ("file", "out"),
    [
        ("net/targets.csv", "net/../net/targets.csv"),
        ("net/targets.csv", "link.csv"),
        ("net", "net/targets.csv"),
        ("net", "net/edges.csv"),
        ("net.toml", "net/targets.csv"),
    ],
)
def test_the_plan_is_never_written_over_an_input(run, file, out):
    os.mkdir("net")
    Path("net/targets.csv").write_text(TWO)
    Path("net.toml").write_text('targets = "net/targets.csv"')
    os.link("net/targets.csv", "link.csv")
    result = run("solve", file, "--budget", "8", "--out", out)
    assert (result.exit_code, "overwrite the input" in result.stderr) == (2, True)
    assert [path.read_text() for path in Path("net").iterdir()] == [TWO]


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, None),
        ({"solver": "scs"}, bs.Central("SCS")),
        ({"nodes": "cvxpy", "solver": "scs"}, bs.ADMM("cvxpy", solver="SCS")),
        ({"max_rounds": 7}, bs.ADMM(max_rounds=7)),
        ({"eta": 2.0}, bs.ADMM.paper(2)),
        ({"method": "admm-paper", "nodes": "cvxpy"}, bs.ADMM.paper(nodes="cvxpy")),
        ({"method": "interior"}, bs.Interior()),
    ],
)
def test_options_imply_their_method(options, method):
    assert MethodOptions(**options).build() == method


@pytest.mark.parametrize("command", ["solve", "verify"])
def test_names_stay_text(run, command):
    names = ["[/bold]", "=1+1", ":smile:", "\x1b[2Jwipe\x9b", "\u202eflip"]
    Path("a.csv").write_text("name,loss,r\n" + "".join(f"{n},1,1\n" for n in names), "utf-8")
    shown = run(command, "a.csv", "--budget", "1").stdout
    assert all(ascii(name)[1:-1] in shown for name in names)
    assert shown.replace("\n", "").isprintable()


def test_a_long_table_shows_its_largest_rows(run):
    rows = "".join(f"asset-{loss}.,{loss},1\n" for loss in range(1, 41))
    Path("a.csv").write_text(f"name,loss,r\n{rows}")
    shown = run("solve", "a.csv", "--budget", "400").stdout
    assert [f"asset-{loss}." in shown for loss in (10, 11, 40)] == [False, True, True]
    assert "and 10 more" in shown


def test_what_a_script_prints_stays_out_of_the_result(run):
    run("new", "n.py")
    Path("n.py").write_text(Path("n.py").read_text() + "print('chatter')\n")
    result = run("solve", "n.py", "--json")
    assert (json.loads(result.stdout)["status"], result.stderr) == ("optimal", "chatter\n")
