from contextlib import nullcontext
from types import SimpleNamespace

import pytest

import bounded_sec as bs
from benchmarks import instances, rows, runner, schedule
from benchmarks.cli import main
from benchmarks.contenders import CONTENDERS
from benchmarks.families import BASIC, FAMILIES, WIDER
from benchmarks.instances import ROOT, Instance
from benchmarks.probes import PROBES
from benchmarks.rows import Row
from tests.networks import case_study

# It loads in the runner, and crashes a case's own process.
CRASHING = """
import multiprocessing, os
from tests.networks import case_study

if multiprocessing.parent_process():
    os._exit(3)
network = case_study()
"""


def bench(stored, *arguments):
    assert main(list(map(str, [*arguments, "--rows", stored]))) == 0
    return rows.read(stored).query("experiment != 'setup'")


def test_a_run_is_stored_resumed_and_reported(tmp_path):
    bs.save(case_study(), tmp_path / "mine.toml")
    stored, manual = tmp_path / "rows.csv", (ROOT / "docs" / "benchmarks.md").read_bytes()
    chosen = "--instances", "uniform", tmp_path / "mine.toml", "--sizes", 4, "--repeats", 2
    first = bench(stored, "run", *chosen, "--contenders", "water-filling")
    assert list(first["outcome"]) == ["refused", "certified", "certified"]
    assert list(first["objective"][1:]) == pytest.approx([2.39975235037] * 2)
    assert not stored.with_suffix(".md").exists()

    second = bench(stored, *chosen, "--contenders", "water-filling", "--probes", "build")
    assert list(second["experiment"]) == ["solve"] * 3 + ["build"] * 4
    report = stored.with_suffix(".md").read_text()
    assert "| Contender | mine.toml |" in report
    assert str(tmp_path) not in report + stored.read_text()
    assert (ROOT / "docs" / "benchmarks.md").read_bytes() == manual


def run(instance, entrant, done=None, limit=None, seconds=60):
    cases = [case.changed(limit, 1) for case in schedule.selected([instance], [entrant])]
    return list(runner.Run(done or {}, seconds).rows(cases))


def test_a_hang_and_a_crash_are_rows_like_any_other(tmp_path):
    (tmp_path / "crashes.py").write_text(CRASHING)
    crashes = "--instances", tmp_path / "crashes.py", "--contenders", "water-filling"
    (crash,) = bench(tmp_path / "a.csv", "run", *crashes).itertuples()
    hangs = "--instances", "dollars", "--sizes", 300, "--contenders", "plain-scs-cones"
    (late,) = bench(tmp_path / "b.csv", "run", *hangs, "--time-limit", 1e-3).itertuples()
    assert (crash.outcome, crash.status, late.outcome) == ("crashed", "exit code 3", "timeout")


def test_who_ran_out_of_time_is_not_started_on_a_larger_network():
    late = Row("solve", "chain", 1_000, contender="admm", limit=6.0, outcome="timeout")
    (row,) = run(Instance("chain", 2_000), "admm", {("chain", 1_000, "admm"): late}, limit=6.0)
    assert (row.outcome, row.limit) == ("skipped", 6.0)


@pytest.mark.parametrize(
    ("entrant", "seconds", "outcomes"),
    [("plain-scs-cones", 60, ["outrun"]), ("admm", 200, ["timeout"]), ("admm", 20, [])],
)
def test_a_case_ends_at_a_faster_models_time_its_limit_or_the_runs(
    entrant, seconds, outcomes, monkeypatch
):
    never = SimpleNamespace(measure=lambda limit: [{"outcome": "timeout"}])
    monkeypatch.setattr(runner, "Worker", lambda *_: nullcontext(never))
    done = {("chain", 100, "plain-ecos-rational"): Row("solve", outcome="certified", seconds=1.0)}
    found = run(Instance("chain", 100), entrant, done, seconds=seconds)
    assert [row.outcome for row in found] == outcomes


def test_a_case_of_format_1_with_only_its_cold_run_is_not_finished(tmp_path):
    cold = Row("solve", "chain", 100, contender="admm", outcome="certified", seconds=1.0)
    for row in (cold, cold._replace(repeat=1), cold._replace(contender="interior")):
        rows.append(tmp_path / "rows.csv", row)
    assert list(runner.finished(rows.read(tmp_path / "rows.csv"))) == [("chain", 100, "admm")]


def test_the_suite_has_every_family_and_probe_and_the_whole_headline_race():
    cases = schedule.suite([instances.of_file(ROOT / "problems" / "case_study.toml")])
    assert {case.instance.name for case in cases} == {*FAMILIES, "file:case_study.toml"}
    assert set(PROBES) <= {case.entrant for case in cases} <= {*CONTENDERS, *PROBES}
    peers = {f"{u}-{s}" for u in ("plain", "rescaled") for s in ("clarabel", "ecos", "scs")}
    for family in (*BASIC, *WIDER):
        race = [case.entrant for case in cases if case.instance == Instance(family, 10_000)]
        assert {"default", "admm", "ipopt", *peers} <= {name.rsplit("-", 1)[0] for name in race}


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
