import subprocess
import sys

import pytest

import bounded_sec as bs
from benchmarks import instances, rows, runner, schedule
from benchmarks.cli import main
from benchmarks.contenders import CONTENDERS, PLAIN
from benchmarks.instances import ROOT, Instance
from benchmarks.probes import PROBES
from benchmarks.rows import Row
from tests.networks import case_study

# It loads in the runner; in a case's own process its rule, which only a solve calls, does this.
MISBEHAVING = """
import multiprocessing, os, time
import bounded_sec as bs

def rule(to):
    if multiprocessing.parent_process():
        {action}
    return [to["t"] <= 1]

network = bs.Network()
network.add_source("s", budget=2, constraints=rule)
network.add_target("t", loss=1, curve=bs.Exponential(r=1))
network.connect_all()
"""


def bench(stored, *arguments):
    command = [sys.executable, "-m", "benchmarks", *arguments, "--rows", stored]
    done = subprocess.run(list(map(str, command)), cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return rows.read(stored).query("experiment != 'setup'")


def test_a_run_is_stored_resumed_and_reported(tmp_path):
    bs.save(case_study(), tmp_path / "mine.toml")
    stored, manual = tmp_path / "rows.csv", (ROOT / "docs" / "benchmarks.md").read_bytes()
    chosen = "--instances", "uniform", tmp_path / "mine.toml", "--sizes", 4, "--repeats", 2
    first = bench(stored, "run", *chosen, "--contenders", "water-filling")
    assert list(first["outcome"]) == ["refused", *["certified"] * 3]
    assert list(first["objective"][1:]) == pytest.approx([2.39975235037] * 3)
    assert not stored.with_suffix(".md").exists()

    second = bench(stored, *chosen, "--contenders", "water-filling", "--probes", "build")
    assert list(second["experiment"]) == ["solve"] * 4 + ["build"] * 6
    report = stored.with_suffix(".md").read_text()
    assert "| Contender | mine.toml |" in report
    assert str(tmp_path) not in report + stored.read_text()
    assert (ROOT / "docs" / "benchmarks.md").read_bytes() == manual


def test_a_hang_and_a_crash_are_rows_like_any_other(tmp_path):
    files = {"hangs.py": "time.sleep(600)", "crashes.py": "os._exit(3)"}
    for (name, action), limit in zip(files.items(), (0.2, 60), strict=True):
        (tmp_path / name).write_text(MISBEHAVING.format(action=action))
        chosen = "--instances", tmp_path / name, "--contenders", "admm", "--time-limit", limit
        stored = bench(tmp_path / "rows.csv", "run", *chosen)
    assert list(stored["outcome"]) == ["timeout", "crashed"]
    assert stored["status"].iloc[1] == "exit code 3"


def test_who_ran_out_of_time_is_not_started_on_a_larger_network(monkeypatch):
    monkeypatch.setattr(runner, "_fill_numba_cache", lambda: None)
    late = Row("solve", "chain", 1_000, contender="admm", limit=6.0, outcome="timeout")
    cases = schedule.cases([Instance("chain", 2_000)], ["admm"], limit=6.0)
    (row,) = runner.run(cases, {("chain", 1_000, "admm"): late})
    assert (row.outcome, row.limit) == ("skipped", 6.0)


def test_a_case_with_only_its_cold_run_is_not_finished(tmp_path):
    cold = Row("solve", "chain", 100, contender="admm", outcome="certified")
    for row in (cold, cold._replace(repeat=1), cold._replace(contender="interior")):
        rows.append(tmp_path / "rows.csv", row)
    assert list(runner.finished(rows.read(tmp_path / "rows.csv"))) == [("chain", 100, "admm")]


def test_the_default_tier_runs_everyone_somewhere_and_the_headline_race():
    sizes = schedule.TIERS["default"]
    networks = [*instances.problems(print), *(Instance("uniform", size) for size in sizes)]
    cases = list(schedule.cases(networks))
    assert {case.entrant for case in cases} == {*CONTENDERS, *PROBES}
    assert {"file:case_study.toml", "file:register.csv"} <= {net.name for net in networks}
    headline = {case.entrant for case in cases if case.instance.targets == 10_000}
    assert {"interior", "admm"} <= headline
    assert {name.split("-")[1] for name in headline & {*PLAIN}} == {"clarabel", "ecos", "scs"}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--instances dolars", "did you mean 'dollars'"),
        ("--instances other.csv", "other.csv"),
        ("--sizes 1,000,000,000", "would make 5,000,000,000 edges"),
        ("--sizes 4 --page notes.txt", "ends in .md"),
        ("run --sizes 4 --rows other.csv", "not a file of benchmark rows"),
        ("report --rows absent.csv", "cannot be read"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(arguments, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "other.csv").write_text("a,b\n1,2\n")
    assert main(arguments.split()) == 2
    assert words in capsys.readouterr().err
    assert (tmp_path / "other.csv").read_text() == "a,b\n1,2\n"
