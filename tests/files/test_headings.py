import logging

import pytest

import bounded_sec as bs

THEIRS = "Asset,Impact (USD),Likelihood,Cost to halve,Loss,Floor\na,5,10%,2,high,3rd\n"
MAPPED = {
    "name": "asset",
    "loss": "Impact (USD)",
    "probability": "Likelihood",
    "Halving cost": "Cost to halve",
    "floor": "",
}


def test_the_users_headings_are_mapped_and_outrank_ours(write, targets_of):
    row = targets_of(write("a.csv", THEIRS), columns=MAPPED).iloc[0]
    columns = ["name", "loss", "probability", "halving_cost", "floor"]
    assert row[columns].tolist() == ["a", 5, 0.1, 2, 0]


def test_a_missing_column_says_how_to_map_one(write, refusal):
    message = refusal(write("a.csv", "Asset;Impact;r\na;5;1\n"))
    assert "there is no column for 'name' (not in use: 'Asset', 'Impact')" in message
    assert '--column loss="Your heading"' in message


@pytest.mark.parametrize(
    ("heading", "meant"),
    [
        ("flor", "floor"),
        ("Gama", "gamma"),
        ("cpa", "cap"),
        ("Cap ($M)", "cap"),
        ("cap_kEUR", "cap"),
    ],
)
def test_a_near_miss_is_refused_until_it_is_mapped_or_left_out(
    write, targets_of, refusal, heading, meant
):
    path = write("a.csv", f"name,loss,r,{heading}\na,5,1,0.5\n")
    assert f"column D '{heading}': unknown column (did you mean '{meant}'?)" in refusal(path)
    assert targets_of(path, columns={meant: heading})[meant][0] == 0.5
    assert targets_of(path, columns={meant: ""})[meant][0] != 0.5


def test_other_columns_are_noted(write, targets_of, caplog):
    caplog.set_level(logging.INFO)
    targets_of(write("a.csv", "name,loss,r,Date,Currency,Owner,Owner\na,5,1,x,y,z,z\n"))
    assert "columns not used: 'Date', 'Currency', 'Owner'" in caplog.text


def test_a_column_given_twice_is_refused(write, refusal):
    message = refusal(write("a.csv", "name,loss,r,LOSS\na,5,1,6\n"))
    assert "column D 'LOSS': loss appears twice, also as column B 'loss'" in message


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"cap": "Limt"}, "no column is headed 'Limt' (did you mean 'Limit'?)"),
        ({"los": "Limit"}, "did you mean 'loss'"),
        ({"Limit": "cap"}, "as in cap='Limit'"),
        ({"sources.loss": "Limit"}, "there is no column 'sources.loss'"),
        (["cap"], "give a mapping"),
    ],
)
def test_a_mapping_that_does_nothing_is_refused(write, refusal, columns, words):
    assert words in refusal(write("a.csv", "name,loss,r,Limit\na,5,1,6\n"), columns=columns)


def test_a_mapping_may_name_its_table(write):
    write("net/targets.csv", "Asset,loss,r,Limit\na,5,1,6\n")
    write("net/sources.csv", "name,budget\ns,9\n")
    write("net/edges.csv", "source,target,Limit\ns,a,2\n")
    targets, _, edges = bs.load("net", columns={"name": "Asset", "edges.cap": "Limit"}).to_tables()
    assert (targets["cap"][0], edges["cap"][0]) == (float("inf"), 2)


@pytest.mark.parametrize("heading", ["Probability (%)", "Chance in percent", "pct_chance"])
def test_a_bare_fraction_under_a_percent_heading_is_ambiguous(write, refusal, targets_of, heading):
    table, columns = f"name,loss,{heading},halving_cost\na,5,0.5", {"probability": heading}
    assert "write 0.5% or 50%" in refusal(write("a.csv", f"{table},2"), columns=columns)
    assert targets_of(write("a.csv", f"{table}%,2"), columns=columns)["probability"][0] == 0.005


@pytest.mark.parametrize(
    ("title", "heading", "warned"),
    [
        ("Amounts in $ thousands", "loss", True),
        ("Risks ($000)", "loss", True),
        ("All figures in €M", "loss", True),
        ("Risks", "Impact ($M)", True),
        ("Risks in 2000 (M. Office)", "Impact (USD)", False),
    ],
)
def test_a_stated_scale_draws_a_warning(write, targets_of, caplog, title, heading, warned):
    path = write("a.csv", f"{title}\nname,{heading},r\na,5,1\n")
    assert targets_of(path, columns={"loss": heading})["loss"][0] == 5
    assert ("states a scale" in caplog.text) == warned
