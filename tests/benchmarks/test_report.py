"""The report's arithmetic, on invented rows whose answers can be worked out by hand."""

import math
from pathlib import Path

import pytest

from benchmarks import rows
from benchmarks.report import figures, page, plots, tables
from benchmarks.report.results import Results
from benchmarks.rows import Row
from bounded_sec import ModelError

SAMPLE = Path(__file__).parent / "samples" / "rows_v1.csv"


def timed(contender, instance, *warm, targets=10_000, experiment="solve", **fields):
    """A certified case whose cold run took 9 s."""
    fields = {"outcome": "certified", "claimed": 1, "limit": 12.0, "tol": 1e-6} | fields
    case = Row(experiment, instance, targets, 5 * targets, contender, **fields)
    return [case._replace(repeat=i, seconds=seconds) for i, seconds in enumerate((9.0, *warm))]


def failed(contender, instance, **fields):
    return timed(contender, instance, **{"outcome": "uncertified", "error": 0.1} | fields)


@pytest.fixture
def store(tmp_path):
    def write(*cases):
        for row in (row for case in cases for row in case):
            rows.append(tmp_path / "stored.csv", row)
        return tmp_path / "stored.csv"

    return write


@pytest.fixture
def results(store):
    return lambda *cases: Results(rows.read(store(*cases)))


def figure(results, words):
    (found,) = (f for f in figures.figures(results) if words in f.name)
    return found.value, found.met


def test_speed_up_is_against_the_fastest_certified_plain_model_of_each_family(results):
    measured = results(
        timed("plain-clarabel-cones", "uniform", 2.0),
        timed("plain-ecos-rational", "uniform", 4.0),
        timed("ipopt", "uniform", 0.5),
        timed("interior", "uniform", 0.05, 0.1, 7.0),  # 20 times, by the median
        timed("plain-clarabel-cones", "chain", 9.0),
        timed("plain-ecos-rational", "chain", 8.0),
        [row._replace(seconds=0.01) for row in failed("plain-scs-cones", "chain")],
        timed("interior", "chain", 0.025),  # 320 times
        failed("plain-clarabel-cones", "dollars"),
        timed("interior", "dollars", 0.001),
        timed("admm", "uniform", 0.001),
        failed("admm", "chain"),
    )
    assert figure(measured, "`interior` against") == (pytest.approx(80), True)
    assert figure(measured, "`admm` against") == (pytest.approx(math.sqrt(2000 * 8 / 12)), False)
    assert figure(measured, "that `admm` certifies") == (0.5, False)
    assert figure(measured, "Rounds of `admm`")[1] is False


def test_the_other_figures_take_the_worst_family(results):
    measured = results(
        timed("admm", "uniform", 1.0, rounds=30),
        timed("admm", "chain", 1.0, rounds=401),
        timed("interior", "chain", 0.1),
        timed("interior", "chain", 1.2, targets=100_000),
        timed("interior", "chain", 19.2, targets=1_000_000, peak_mb=2_500.0),
        timed("", "chain", 0.1, experiment="build"),
        timed("", "chain", 1.1, experiment="build", targets=100_000),
        [Row("warm-start", "chain", 10_000, rounds=60, baseline=100)],
        [Row("warm-start", "mixed", 10_000, rounds=10, baseline=100)],
        timed("clarabel target", "chain", 0.2, experiment="node", baseline=1.0, targets=100),
    )
    assert figure(measured, "Rounds of `admm`") == (401, False)
    assert figure(measured, "memory of `interior`") == (2.5, True)
    assert figure(measured, "Time of `interior`") == (pytest.approx(16), False)
    assert figure(measured, "`from_tables`") == (pytest.approx(11), True)
    assert figure(measured, "warm start") == (pytest.approx(0.4), False)
    assert figure(measured, "target's re-solve") == (pytest.approx(0.2), True)
    assert figure(measured, "memory of `admm`") == (None, None)


def test_a_failure_is_charged_the_limit_and_its_claim_is_counted(results):
    measured = results(
        timed("plain-scs-cones", "uniform", 2.0),
        failed("plain-scs-cones", "dollars"),
        failed("plain-scs-cones", "chain", outcome="timeout", claimed=0),
        timed("interior", "uniform", 0.1),
        timed("interior", "chain"),  # interrupted before its first warm solve
    )
    sections = dict(tables.sections(measured))
    times = sections["Seconds at 10,000 targets: warm (cold)"]
    assert '2.00 (9.00) | **12**: error 1e-01, called "optimal" | **12**: out of time' in times
    assert "| `interior` | 0.100 (9.00) | not run | not run |" in times
    assert "Not run: `water-filling`, `admm`," in times
    assert "| 3 | 1 | 1 | 2 | 1 (50%) |" in sections['How often "optimal" was true']


def test_the_profile_uses_the_instances_on_which_all_ran(results):
    measured = results(
        timed("interior", "uniform", 1.0),
        timed("plain-scs-cones", "uniform", 4.0),
        timed("interior", "dollars", 1.0),
        failed("plain-scs-cones", "dollars"),
        timed("interior", "uniform", 1.0, targets=100_000),
    )
    assert plots.ratios_to_best(measured) == {"interior": [1, 1], "plain-scs-cones": [4, math.inf]}


def test_a_report_replaces_only_the_generated_part(tmp_path):
    path = tmp_path / "page.md"
    path.write_text(f"Before.\n{page.BEGIN}\nstale\n{page.END}\nAfter.\n")
    page.write(SAMPLE, path)
    text = path.read_text()
    assert text.startswith(f"Before.\n{page.BEGIN}")
    assert text.endswith(f"{page.END}\nAfter.\n")
    assert "stale" not in text
    assert str(tmp_path) not in text
    for name in ("time.png", "profile.png"):
        assert f"(page/{name})" in text
        assert (tmp_path / "page" / name).read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "page" / "rows.csv").read_bytes() == SAMPLE.read_bytes()


def test_a_file_name_stays_text_and_old_plots_go(store, tmp_path):
    (old := tmp_path / "page" / "time.png").parent.mkdir()
    old.touch()
    page.write(store(timed("interior", "file:<b>|NA.toml", 1.0)), tmp_path / "page.md")
    assert r"| \<b\>\|NA.toml |" in (tmp_path / "page.md").read_text()
    assert not old.exists()


def test_a_page_without_markers_is_left_alone(tmp_path):
    (path := tmp_path / "notes.md").write_text("Mine.")
    with pytest.raises(ModelError, match="mark where the report goes"):
        page.write(SAMPLE, path)
    assert path.read_text() == "Mine."


def test_the_manual_has_the_markers():
    before, after = page.around_markers(Path(__file__).parents[2] / "docs" / "benchmarks.md")
    assert "## Results" in before
    assert "## Method" in after


def test_a_row_cut_short_costs_no_other(store):
    path = store(timed("interior", "chain", 1.0))
    path.write_bytes(path.read_bytes() + b"solve,chain,100")
    assert len(rows.read(path)) == 2
    assert list(rows.read(store(failed("admm", "chain")))["contender"])[1:] == ["interior", "admm"]
