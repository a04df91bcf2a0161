"""Format 2 in every form, and files of format 1 whose own headings are now ours too."""

import json
import logging
import tomllib
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import bounded_sec as bs
from tests.networks import one_source

SAMPLES = Path(__file__).parent / "samples"


def sample_network():
    frames = {
        "targets": {
            "name": ["=plant", "007", "clinic"],
            "loss": [None, None, 700],
            "probability": [None, None, 0.4],
            "halving_cost": [40, None, 25],
            "attempts_per_period": [None, None, 2],
            "group": ["rural; water", "health", "health"],
            "stock": [5, None, None],
            "decay": [None, None, 0.5],
            "frequency": [1.5, None, None],
            "expected_loss": [None, 300, None],
            "loss_min": [400, None, None],
            "loss_likely": [900, None, None],
            "loss_max": [2000, None, None],
        },
        "sources": {"name": ["state"], "budget": [90]},
    }
    net = bs.Network.from_tables(**frames, gamma=0.8)
    net.add_control("MFA", 20, divisible=True, current=True)
    net.add_control("backups", 15, divisible=True, requires="MFA", current=5)
    net.protect("MFA", "007", 0.6)
    net.protect("backups", "=plant", 0.3, reduces="loss")
    net.connect_all()
    net.add_rule("health total", group="health", cap=30)
    net.add_rule(source="state", group="rural", floor_share=0.25)
    net.add_attacker("crew", chance=0.4)
    schedule = pd.DataFrame({"period": [2028], "name": ["state"], "budget": [60]})
    return net.over([2027, 2028], 0.2, 0.05, True, schedule)


def assert_alike(net, other):
    """A workbook and a folder keep gamma in each row."""
    for kind, table in other.tables.items():
        if kind != "edges":
            pd.testing.assert_frame_equal(net.tables[kind][table.columns], table, check_dtype=False)
    assert bs.solve(net).objective == pytest.approx(bs.solve(other).objective)


@pytest.mark.parametrize("name", ["network_v2.toml", "network_v2.xlsx", "network_v2"])
def test_format_2_stays_readable_and_is_written_whole(tmp_path, name):
    assert_alike(bs.load(SAMPLES / name), sample_network())
    bs.save(sample_network(), tmp_path / name)
    assert_alike(bs.load(tmp_path / name), sample_network())


@pytest.mark.parametrize("name", ["a.toml", "a.xlsx", "folder"])
def test_a_control_with_no_effects_is_saved(tmp_path, name):
    net = bs.load(SAMPLES / "network_v1.toml")
    net.add_control("audit", 1)
    bs.save(net, tmp_path / name)
    assert bs.load(tmp_path / name).tables["controls"]["name"].tolist() == ["audit"]


def test_controls_beside_effects_with_no_reductions_are_not_read(write):
    sheets = {"targets": [["name", "loss", "r"], ["a", 1, 1]], "controls": [["name", "cost"]]}
    net = bs.load(
        write("a.xlsx", sheets | {"effects": [["control", "target"], ["x", "a"]]}), budget=1
    )
    assert "controls" not in net.tables


def test_the_format_is_1_unless_something_new_is_used(tmp_path):
    for version in (1, 2):
        net = bs.load(SAMPLES / f"network_v{version}.toml")
        bs.save(net, tmp_path / "a.toml")
        bs.save(bs.solve(net), tmp_path / "a.json")
        assert tomllib.loads((tmp_path / "a.toml").read_text("utf-8"))["format"] == version
        assert json.loads((tmp_path / "a.json").read_text())["format"] == version


def test_a_folder_keeps_no_table_of_an_earlier_network(tmp_path):
    bs.save(sample_network(), tmp_path)
    (tmp_path / "attackers.csv").write_text("group,country\nours,unknown\n")
    bs.save(bs.load(SAMPLES / "network_v1.toml"), tmp_path)
    left = sorted(path.stem for path in tmp_path.iterdir())
    assert left == ["attackers", "edges", "sources", "targets"]


@pytest.mark.parametrize("periods", [None, 2, ["dry", "wet"]])
def test_a_plan_comes_back_with_its_new_tables(tmp_path, periods):
    tables = {k: t for k, t in sample_network().tables.items() if k not in ("horizon", "schedule")}
    net = bs.Network.from_tables(**tables)
    plan = bs.solve(net.over(periods) if periods else net)
    bs.save(plan, tmp_path / "a.json")
    loaded = bs.load_plan(tmp_path / "a.json")
    for name in ("targets", "sources", "flows", "rules", "controls", "attacks"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(plan, name), check_exact=True)
    bs.save(plan, tmp_path / "a.xlsx")
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    assert {"rules", "controls", "attacks"} < set(book.sheetnames)
    assert book["controls"]["A1"].value == ("period" if periods else "name")


def test_a_plan_of_format_2_stays_readable_and_is_written_the_same(tmp_path):
    plan = bs.load_plan(SAMPLES / "plan_v2.json")
    assert plan.rules.loc[(2027, "health total"), "amount"] <= 30
    bs.save(plan, tmp_path / "a.json")
    assert (tmp_path / "a.json").read_text() == (SAMPLES / "plan_v2.json").read_text()


OLD = "name,loss,probability,halving_cost{}\na,1.500,0.2,40{}\nb,3.000,0.1,25{}\n"


@pytest.mark.parametrize(
    ("headings", "cells", "note"),
    [
        ("frequency", "3", "frequency: not read"),
        ("frequency,expected_loss", 'monthly,"1,5"', "frequency: not read"),
        ("control,control_cost,reduction", "MFA,5,high", "--column control_cost=F"),
        ("Group,group", "x,y", "not read, as every row is complete"),
        ("stock,decay,id", "in stock,slow,7", ""),
        ("Frequenzy", "3", "--column frequency="),
    ],
)
def test_a_column_that_format_1_left_unread_changes_no_plan(write, caplog, headings, cells, note):
    plain = bs.solve(bs.load(write("a.csv", OLD.format("", "", "")), budget=50))
    caplog.set_level(logging.INFO)
    text = OLD.format(f",{headings}", f",{cells}", f",{cells}") + f",,,,{cells}\n"
    assert bs.solve(bs.load(write("b.csv", text), budget=50)).objective == plain.objective
    assert note in caplog.text


def test_a_mapping_reads_what_would_be_left_unread(write):
    path = write("a.csv", OLD.format(",frequency,control_cost,reduction", ",3,5,0.5", ",,,"))
    net = bs.load(path, budget=1, columns={"frequency": "frequency", "control_cost": "F"})
    assert net.tables["targets"]["probability"].isna().tolist() == [True, False]
    assert net.tables["controls"]["name"].tolist() == ["measure for a"]


@pytest.mark.parametrize(
    ("title", "rows"),
    [
        ("Rules", [["name", "text"], ["one", "Be careful"]]),
        ("Rule", [["name", "cap"], ["one", 1]]),
        ("attackers", [["name", "country"], ["crew", "unknown"]]),
        ("controls", [["id", "name", "cost", "group"], [1, "MFA", 5, "IT"]]),
        ("horizon", [["year"], [2030]]),
        ("schedule", [["period", "name", "loss"], [1, "a", 9]]),
        ("ratings", []),
    ],
)
def test_a_sheet_that_only_has_a_new_tables_name_draws_a_note(write, caplog, title, rows):
    caplog.set_level(logging.INFO)
    targets = [["name", "loss", "r"], ["a", 12, 1]]
    net = bs.load(write("a.xlsx", {title: rows, "targets": targets}), budget=1)
    assert net.tables.keys() == {"targets", "sources"}
    assert f"'{title}' is not read as the table" in caplog.text


@pytest.mark.parametrize("title", ["Controls", "Rules", "Schedule"])
def test_the_targets_may_be_on_a_sheet_of_any_name(write, targets_of, title):
    sheets = {title: [["name", "loss", "r", "cap"], ["a", 12, 1, 3]], "Other": [["id", "name"]]}
    assert targets_of(write("a.xlsx", sheets))["cap"].tolist() == [3]


def test_a_damaged_table_of_rules_is_not_passed_over(write, refusal):
    write("net/targets.csv", "name,loss,r\na,5,1")
    write("net/rules.csv", 'name,cap\n"open,1\n')
    assert "a quote is left open" in refusal("net")


@pytest.mark.parametrize("name", ["n.toml", "n.xlsx", "folder"])
@pytest.mark.parametrize("labels", [[3], [2027, 2028], ["Q1", "Q2"]])
def test_labels_alone_make_a_horizon(tmp_path, name, labels):
    bs.save(one_source([9], 1, r=1).over(labels), tmp_path / name)
    assert bs.solve(bs.load(tmp_path / name)).flows["period"].tolist() == labels
