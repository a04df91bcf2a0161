import runpy
import shutil
import sys
from pathlib import Path

import pytest

import bounded_sec as bs
from problems import counties

SCRIPT = Path(counties.__file__)
# Invented, with the real file's byte-order mark and repeated county name.
COUNTIES = """\ufeffNRI_ID,STATE,COUNTY,BUILDVALUE,EAL_VALT,POPULATION
C01,North,Lake,20000000000,3000000,200000
C02,North,Hill,50000000000,1000000,9000
C03,South,Lake,10000000000,4000000,50000
"""
BUDGETS = "name,budget\nNorth,500000\nSouth,700000\n"


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("BOUNDED_SEC_COUNTIES", raising=False)
    paths = [tmp_path / "data" / name for name in counties.FILES]
    paths[0].parent.mkdir()
    for path, text in zip(paths, (COUNTIES, BUDGETS), strict=True):
        path.write_text(text, encoding="utf-8")
    return paths


def test_the_network_follows_the_stated_assumptions(files):
    net = counties.build(*files)
    targets, sources, edges = net.to_tables()
    assert net.gamma == 0.65
    assert targets["loss"].tolist() == pytest.approx([3e7, 1e7, 4e7])
    assert targets["probability"].tolist() == [0.1] * 3
    assert targets["halving_cost"].tolist() == [2e6, 5e6, 1e6]
    assert sources["budget"].tolist() == [5e5, 7e5, 1e9]
    assert edges.groupby("source")["target"].agg(list).to_dict() == {
        "North": ["C01", "C02"],
        "South": ["C03"],
        "federal": ["C01", "C02", "C03"],
    }


def test_a_rural_set_aside_binds_each_source_that_can_pay_a_rural_county(files):
    plan = bs.solve(counties.build(*files, rural_share=0.9).replace(budget={"federal": 1e6}))
    assert plan.status == "optimal"
    amounts = {"North: rural": 0.9 * 5e5, "federal: rural": 0.9 * 1e6}
    assert plan.rules["amount"].to_dict() == pytest.approx(amounts)


@pytest.mark.parametrize("way", ["variable", "current folder", "beside"])
def test_load_finds_the_files_and_states_the_assumptions(files, way, monkeypatch, caplog):
    folder, script = files[0].parent, SCRIPT
    if way == "variable":
        monkeypatch.setenv("BOUNDED_SEC_COUNTIES", str(folder))
    elif way == "current folder":
        monkeypatch.chdir(folder)
    else:
        script = shutil.copy(SCRIPT, folder)
    assert bs.load(script).to_tables()[0]["name"].tolist() == ["C01", "C02", "C03"]
    assert "Assumed" in caplog.text


def test_load_says_how_to_supply_missing_files(files, monkeypatch):
    monkeypatch.setenv("BOUNDED_SEC_COUNTIES", "elsewhere")
    with pytest.raises(bs.ModelError, match=r"not both in elsewhere; set BOUNDED_SEC_COUNTIES"):
        bs.load(SCRIPT)


@pytest.mark.parametrize(
    ("budgets", "complaint"),
    [
        ("name,budget\nNorth,5\n", "no budget for South"),
        ("name,grant\nNorth,5\n", "no column budget"),
        ("name,budget\nNorth,5\nSouth,lots\n", "row 3: budget is 'lots'"),
        ("", "cannot be read"),
    ],
)
def test_a_wrong_file_is_named(files, budgets, complaint):
    files[1].write_text(budgets)
    with pytest.raises(bs.ModelError, match=f"state_budgets.csv.*{complaint}"):
        counties.build(*files)


def test_the_script_saves_a_network_that_loads(files, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["counties.py", *map(str, files), "--out", "counties.toml"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(SCRIPT), run_name="__main__")
    assert repr(bs.load("counties.toml")) == "Network(targets=3, sources=3, edges=6, gamma=0.65)"
