import csv
import dataclasses
import json
import math
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import bounded_sec as bs

SAMPLE = Path(__file__).parent / "samples" / "plan_v1.json"


def test_format_1_stays_readable_and_is_written_the_same(tmp_path):
    plan = bs.load_plan(SAMPLE)
    assert (plan.status, plan.lower_bound, plan.gap) == (bs.Status.ROUND_LIMIT, -math.inf, math.inf)
    assert plan.targets.loc["007", "probability"] == math.exp(-1)
    assert math.isnan(plan.history["gap"][0])
    bs.save(plan, tmp_path / "a.json")
    assert json.loads((tmp_path / "a.json").read_text()) == json.loads(SAMPLE.read_text())


def test_a_solved_plan_comes_back_whole_and_starts_another(tmp_path):
    net = bs.load(SAMPLE.with_name("network_v1.toml"))
    plan = bs.solve(net, "admm")
    bs.save(plan, tmp_path / "a.json")
    loaded = bs.load_plan(tmp_path / "a.json")
    for field in dataclasses.fields(plan):
        ours, theirs = getattr(loaded, field.name), getattr(plan, field.name)
        if isinstance(ours, pd.DataFrame):
            pd.testing.assert_frame_equal(ours, theirs, check_exact=True)
        else:
            assert pd.Series(ours).equals(pd.Series(theirs)), field.name
    assert bs.solve(net, "admm", warm_start=loaded).rounds < plan.rounds


def test_csv_holds_the_flows_and_no_formula(tmp_path):
    bs.save(bs.load_plan(SAMPLE), tmp_path / "a.csv")
    with open(tmp_path / "a.csv", encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file)) == [
            ["source", "target", "amount"],
            ["'@café", "'=1+1", "1.0"],
            ["'@café", "007", "1.0"],
        ]


def test_a_workbook_holds_names_as_text_and_amounts_as_numbers(tmp_path):
    bs.save(bs.load_plan(SAMPLE), tmp_path / "a.xlsx")
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    assert book.sheetnames == ["targets", "sources", "flows", "summary"]
    cells = [(cell.value, cell.data_type) for cell in book["flows"][2]]
    assert cells == [("@café", "s"), ("=1+1", "s"), (1, "n")]
    assert dict(book["summary"].values)["status"] == "round_limit"


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"format": 1', '"format": 3', "format is 3"),
        ('"flows"', '"floes"', "'flows' is missing"),
        ('"round_limit"', '"great"', "'great' is not a valid Status"),
        ('"edge_prices": [', '"edge_prices": [0, ', "differ in length"),
        ("{", "[", "not a plan in JSON"),
    ],
)
def test_a_damaged_plan_is_refused(write, old, new, words):
    with pytest.raises(bs.ModelError, match=words):
        bs.load_plan(write("a.json", SAMPLE.read_text().replace(old, new)))
