"""The report's arithmetic, on invented rows whose answers can be worked out by hand."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from benchmarks import rows
from benchmarks.report import figures, page, tables
from benchmarks.report.results import Results
from benchmarks.rows import Row
from bounded_sec import ModelError

SAMPLE = Path(__file__).parent / "samples" / "rows_v1.csv"


def timed(contender, instance, *warm, targets=10_000, experiment="solve", **fields):
    fields = {"outcome": "certified", "claimed": 1, "limit": 12.0, "tol": 1e-6} | fields
    case = Row(experiment, instance, targets, 5 * targets, contender, **fields)
    return [case._replace(repeat=i, seconds=seconds) for i, seconds in enumerate(warm, 1)]


def failed(contender, instance, **fields):
    return timed(contender, instance, 0.01, **{"outcome": "uncertified", "error": 0.1} | fields)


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
    return found.value, "failed" not in found.shown


def test_speed_up_is_against_the_fastest_certified_peer_of_each_family(results):
    measured = results(
        timed("plain-clarabel-cones", "uniform", 3.0),
        timed("rescaled-ecos-rational", "uniform", 4.0),
        timed("ipopt", "uniform", 2.0),
        timed("default", "uniform", 0.05, 0.1, 7.0),  # 20 times, by the median
        timed("ipopt", "chain", 9.0),
        timed("rescaled-ecos-rational", "chain", 8.0),
        failed("plain-scs-cones", "chain"),
        timed("default", "chain", 0.025),  # 320 times
        failed("plain-clarabel-cones", "dollars"),
        timed("default", "dollars", 0.001),
        timed("admm", "uniform", 0.5),
        failed("admm", "chain"),
        timed("ipopt", "periods", 6.0),
        timed("default", "periods", 0.5),
    )
    paper = "over the fastest peer's, 10,000 targets, the paper's"
    assert figure(measured, f"`default` {paper}") == (pytest.approx(80), True)
    assert figure(measured, f"`admm` {paper}") == (4, False)
    assert figure(measured, "`periods`") == (12, True)
    headline = tables.headline(measured)
    assert "| 4 of 4 | 1 of 4 | 2 of 4 | 3 of 4 |" in headline
    assert "| 80x | 4.0x | 0.82x | 0.94x |" in headline
    assert "| Seconds on `periods` | 0.50 | not certified | not certified | 6.0 |" in headline


def test_the_other_figures(results):
    measured = results(
        timed("default", "chain", 1.2, targets=100_000),
        timed("default", "chain", 19.2, targets=1_000_000, peak_mb=2_500.0),
        timed("default-1-thread", "chain", 28.8, targets=1_000_000),
        timed("default", "mixed", 3.0, targets=100_000),
        timed("default", "mixed", 30.0, targets=1_000_000, peak_mb=2_000.0),
        timed("central", "chain", 0.6, targets=1_000),
        timed("plain-scs-cones", "chain", 0.2, targets=1_000),
        timed("rescaled-scs-cones", "chain", 0.1, targets=1_000),
        timed("default", "controls_whole", 1.0, targets=100, objective=50.0),
        timed("scip", "controls_whole", 3.0, targets=100, objective=50.0),
        timed("ranking", "controls_whole", 0.1, targets=100, objective=52.0, outcome="measured"),
        timed("default", "controls_whole", 1.0, targets=300, objective=90.0),
        failed("scip", "controls_whole", targets=300, outcome="timeout"),
    )
    assert figure(measured, "memory of `default`") == (2.5, True)
    assert figure(measured, "over that for 100,000") == (pytest.approx(16), True)
    assert figure(measured, "one thread") == (pytest.approx(1.5), True)
    assert figure(measured, "`central`") == (pytest.approx(3), True)
    assert "| at least 6.0x" in tables.summary(measured)
    assert "| `ranking` | 0.100, 4.00% |" in "".join(dict(tables.sections(measured)).values())


def test_a_failure_stays_in_the_table_and_its_claim_is_counted(results):
    measured = results(
        timed("plain-scs-cones", "uniform", 2.0),
        failed("plain-scs-cones", "dollars"),
        failed("plain-scs-cones", "chain", outcome="timeout", claimed=0),
        timed("interior", "uniform", 0.1),
    )
    sections = dict(tables.sections(measured))
    times = sections["Seconds at 10,000 targets, the paper's model"]
    assert '2.00 | **error 1e-01**, called "optimal" | **out of time at 12**' in times
    assert "| `interior` | 0.100 | not run | not run |" in times
    assert "| 3 | 1 | 1 | 2 | 1 |" in sections['How often "optimal" was true']


@pytest.mark.parametrize("sample", sorted(SAMPLE.parent.iterdir()), ids=lambda path: path.name)
def test_rows_of_each_format_open_and_take_more(sample, tmp_path):
    path = Path(shutil.copy(sample, tmp_path))
    before = rows.resume(path)
    rows.append(path, *timed("default", "periods", 1.0, payments=7))
    after = rows.read(path)
    pd.testing.assert_frame_equal(after[:-1], before)
    assert after["payments"].iloc[-1] == 7
    assert Results(after).by_family(contender="interior", targets=1_000)["uniform"].seconds == 0.01


def test_a_report_replaces_only_the_generated_part(tmp_path):
    path = tmp_path / "page.md"
    path.write_text(f"Before.\n{page.BEGIN}\nstale\n{page.END}\nAfter.\n")
    page.write(SAMPLE, path)
    text = path.read_text()
    assert text.startswith(f"Before.\n{page.BEGIN}")
    assert text.endswith(f"{page.END}\nAfter.\n")
    assert "stale" not in text
    assert str(tmp_path) not in text
    assert "(page/time.png)" in text
    assert (tmp_path / "page" / "time.png").read_bytes().startswith(b"\x89PNG")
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
    path = store(timed("interior", "chain", 1.0, 1.0))
    path.write_bytes(path.read_bytes() + b"solve,chain,100")
    assert len(rows.read(path)) == 2
    assert list(rows.read(store(failed("admm", "chain")))["contender"])[1:] == ["interior", "admm"]
