import shutil
from pathlib import Path

import pytest

import bounded_sec as bs

REGISTER = str(Path(__file__).parents[2] / "problems" / "register.csv")


@pytest.fixture
def small(run):
    Path("two.csv").write_text("name,loss,r,current\nsmall,10,0,\nlarge,100,0,2\n")
    return ["report", "two.csv", "--budget", "8"]


def written(name="report.html"):
    return " ".join(Path(name).read_text("utf-8").split())


def test_a_workbook_becomes_a_page(run):
    bs.save(bs.load(REGISTER, budget=1), "assets.xlsx")
    words = ["--title", "Water", "--currency", "€", "--note", "Invented.", "--draws", "3"]
    done = run("report", "assets.xlsx", "--budget", "2M", "--out", "board.html", *words)
    assert (done.exit_code, done.stderr) == (0, "")
    assert done.stdout == "Wrote board.html, for a budget of €2 million\n"
    for text in ("<h1>Water</h1>", "Spend €2 million", "Invented.", "We drew 3 sets"):
        assert text in written("board.html")


def test_the_recommended_plan_ignores_gamma(run, small):
    assert run(*small, "--gamma", "0.4").exit_code == 0
    # 2 sqrt(10 * 100) e^-4 is the least loss.
    assert "from 110 to 1.16." in written()
    assert "The cost of misperception" in written()


def test_warnings_about_the_input_reach_the_page(run, small):
    assert "'small'; taken as 0" in run(*small).stderr
    assert written().count("taken as 0") == 1


@pytest.mark.parametrize("limit", [("--max-rounds", "1"), ("--time-limit", "0")])
def test_a_plan_that_is_not_certified_is_not_recommended(run, limit):
    done = run("report", REGISTER, "--budget", "2M", *limit)
    assert (done.exit_code, "not certified" in done.stderr) == (1, True)
    assert written().index("Not certified") < written().index("Spend ")
    for claim in ("Certified", "recommended", "would save", "pay for itself"):
        assert claim not in written()


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (["--out", "report.pdf"], "written as .html"),
        (["--out", "two.csv"], "written as .html"),
        (["--out", "missing/report.html"], "there is no folder"),
        (["--currency", "thousands of dollars"], "give a sign or a code"),
        (["--draws", "-1"], "--draws"),
        (["--gamma", "1.2"], "gamma"),
        (["--time-limit", "-1"], "time_limit"),
    ],
)
def test_bad_input_leaves_an_earlier_page_alone(run, small, options, complaint):
    Path("report.html").write_text("earlier")
    done = run(*small, *options)
    assert (done.exit_code, complaint in done.stderr, written()) == (2, True, "earlier")


def test_the_input_is_never_overwritten_through_a_link(run):
    shutil.copy(REGISTER, "assets.csv")
    Path("report.html").symlink_to("assets.csv")
    done = run("report", "assets.csv", "--budget", "2M")
    assert (done.exit_code, "overwrite the input" in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        ("name,loss,r,Minimum\na,9,0,1", [], "columns not used: &#39;Minimum&#39;"),
        ("name,loss,r\na,€9,0", ["--currency", "$"], "none was converted"),
        ("name,loss,r,loss_low,loss_high\na,9,0,1,2", ["--draws", "2"], "is not between its"),
    ],
)
def test_what_the_input_leaves_in_doubt_reaches_the_page(run, table, options, words):
    Path("t.csv").write_text(table, "utf-8")
    assert run("report", "t.csv", "--budget", "1", *options).exit_code == 0
    assert words in written()


def test_the_page_names_the_register_and_its_assumed_values_but_not_its_folder(run, tmp_path):
    register = tmp_path / "private folder" / "risks.csv"
    register.parent.mkdir()
    register.write_text("Risk,Impact,Probability,Owner\nFraud,900000,20%,Ann\nFire,400000,5%,Bo\n")
    assert run("new", "plan.toml", "--from", str(register), "--budget", "50k").exit_code == 0
    assert run("report", "plan.toml").exit_code == 0
    page = written()
    assert ("risks.csv" in page, "private folder" in page) == (True, False)
    assert page.index("It is assumed that") < page.index("Doubled") < page.index("recommended plan")
