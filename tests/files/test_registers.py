"""What ``load`` makes of a register, given its mappings, scales and ratings."""

import json
import math

import openpyxl
import pytest

import bounded_sec as bs

HALVED = {"budget": "10k", "halving_cost": "25%"}


def column(net, name, kind="targets"):
    return net.tables[kind][name].tolist()


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("a,0.1,5000\nb,0.2,7000", {"name": "A", "probability": "B", "loss": "C"}),
        ("Title\nx,y,y\na,0.1,5000\nb,0.2,7000", {"name": "A", "probability": "B", "loss": "C"}),
        ("a;0,1;5000\nb;0,2;7000", {"name": "A", "probability": "B", "loss": "C"}),
        ("name,C,B\na,0.1,5000\nb,0.2,7000", {"probability": "C", "loss": "B"}),
        ("name,C,B\na,0.1,5000\nb,0.2,7000", {"probability": "$B", "loss": "$C"}),
        ("name,n,x,y\na,10,1,2000\nb,5,3,2000", {"probability": "1/n", "loss": "x*1000+2*y"}),
    ],
)
def test_a_column_may_be_given_by_its_letter_or_as_a_formula(write, text, columns):
    net = bs.load(write("a.csv", text), columns=columns, **HALVED)
    found = [column(net, name) for name in ("name", "probability", "loss")]
    assert found == [["a", "b"], [0.1, 0.2], [5000, 7000]]


def test_a_letter_is_one_of_the_targets_alone(write):
    write("net/targets.csv", "no,what,loss,r\n1,a,5,1")
    write("net/sources.csv", "name,budget\ns,9")
    assert column(bs.load("net", columns={"name": "B"}), "name", "sources") == ["s"]


def test_a_scale_covers_its_family_but_no_cell_that_states_its_own(write, caplog):
    text = "name,Chance (%),Loss (k),control_cost,loss_after\na,7,200,9000,50\nb,5%,1.5M,,"
    columns = {"probability": "Chance (%)", "loss": "Loss (k)"}
    net = bs.load(
        write("a.csv", text),
        budget="9k",
        columns=columns,
        scale={"loss": "1k", "probability": 0.01},
    )
    assert (column(net, "loss"), column(net, "probability")) == ([2e5, 1.5e6], [0.07, 0.05])
    assert column(net, "reduction", "effects") == [0.75]
    assert "states a scale" not in caplog.text


@pytest.mark.parametrize("heading", ["loss_k", "Schaden TEUR", "Loss (lakh)", "damage_millions"])
def test_a_scale_in_a_heading_never_passes_in_silence(write, caplog, heading):
    path = write("a.csv", f"name,probability,{heading}\na,0.1,5000")
    assert column(bs.load(path, columns={"loss": heading}, **HALVED), "loss") == [5000]
    assert "--scale loss=1" in caplog.text


def test_a_scale_in_the_cells_format_draws_a_warning(write, caplog):
    book = openpyxl.load_workbook(write("a.xlsx", {"x": [["name", "loss", "r"], ["a", 500, 1]]}))
    book.active["B2"].number_format = '0"k"'
    book.save("a.xlsx")
    bs.load("a.xlsx", budget=9)
    assert "the format of its cells states a scale" in caplog.text


RATINGS = [
    ["column", "rating", "value"],
    *(["probability", "Possible", "30%"], ["probability", 1, 0.02]),
    *(["Impact", "4 - High", "$2M"], ["loss", "low", "50k"]),
]


def rated(write, *rows, ratings=RATINGS):
    sheets = {"risks": [["name", "probability", "Impact"], *rows], "ratings": ratings}
    return bs.load(write("a.xlsx", sheets), columns={"loss": "Impact"}, **HALVED)


def test_ratings_are_matched_by_their_word_or_their_number(write):
    net = rated(write, ["a", "3 - Possible", 4], ["b", 1, "LOW "], ["c", 0.5, "$9"])
    assert column(net, "probability") == [0.3, 0.02, 0.5]
    assert column(net, "loss") == [2e6, 5e4, 9]


@pytest.mark.parametrize(
    ("row", "extra", "words"),
    [
        (["a", 1, 3], [], "row 2, column C 'Impact': loss is 3; the ratings for loss do not have"),
        (["a", 1, 3.5], [], "loss is 3.5; the ratings for loss do not have"),
        (["a", 1, 80], [["loss", 50, 9e5]], "loss is 80; the ratings for loss do not have"),
        (["a", "Rare", 4], [], "probability is 'Rare'; the ratings for probability do not have"),
        (["a", 1, 4], [["probability", "Rare", 3]], "row 6, column C 'value': value is 3"),
        (["a", 1, 4], [["loss", "Low", 9]], "'Low' has two values"),
        (["a", 1, 4], [["los", "Low", 9]], "did you mean 'loss'"),
    ],
)
def test_a_rating_with_no_sound_value_is_refused(write, row, extra, words):
    with pytest.raises(bs.ModelError) as caught:
        rated(write, row, ratings=RATINGS + extra)
    assert words in str(caught.value)


def test_scores_are_not_read_as_money(write, refusal):
    path = write("a.csv", "name,frequency,Impact\na,1,4\nb,2,5")
    assert "look like scores" in refusal(path, columns={"loss": "Impact"}, halving_cost=1)
    net = bs.load(path, columns={"loss": "Impact"}, scale={"loss": 1}, **HALVED)
    assert column(net, "loss") == [4, 5]


@pytest.mark.parametrize(
    ("cells", "advice"), [("3 4", "a rating"), ("3 0.5", "events a year"), ("3 40", "write 3%")]
)
def test_the_column_shows_what_a_chance_of_3_may_be(write, refusal, cells, advice):
    rows = "".join(f"\nr{cell},9,{cell},1" for cell in cells.split())
    message = refusal(write("a.csv", f"name,loss,probability,halving_cost{rows}"))
    assert advice in message
    assert ("3%" in message) == ("%" in advice)


@pytest.mark.parametrize(
    ("cell", "chance"),
    [("1 in 10", 0.1), ("1 in 1,000", 0.001), ("once every 4 years", 0.25), ("2 a year", 2)],
)
def test_a_chance_may_be_typed_in_words(write, cell, chance):
    net = bs.load(write("a.csv", f"name;loss;frequency\na;9000;{cell}"), **HALVED)
    assert column(net, "frequency") == [chance]


@pytest.mark.parametrize("cell", ["$50k-$200k", "50-200k", "50000 to 200000", "50k \u2013 0.2M"])
def test_a_range_in_a_cell_is_an_interval(write, cell):
    net = bs.load(write("a.csv", f"name,loss,probability\na,{cell},0.1"), **HALVED)
    assert (column(net, "loss_low"), column(net, "loss_high")) == ([5e4], [2e5])


def test_an_ambiguous_number_is_refused_in_a_new_column_too(write, refusal):
    path = write("a.csv", "name;expected_loss\na;1.234")
    assert "row 2, column B 'expected_loss': expected_loss is '1.234'; it is ambiguous" in refusal(
        path, halving_cost=1
    )


MEASURES = "name,loss,probability,control,control_cost,probability_after,loss_after\n"


def test_a_halving_cost_serves_only_the_rows_with_no_costs(write):
    path = write("a.csv", f"{MEASURES}a,800,0.5,MFA,10,0.5,\nb,400,0.5,,,,\nc,900,0%,,,,")
    costs = column(bs.load(path, budget=50, halving_cost="25%"), "halving_cost")
    assert costs == pytest.approx([math.nan, 50, math.nan], nan_ok=True)


def test_what_is_left_of_an_expected_loss_is_not_counted_twice(write):
    text = "name,loss,probability,control_cost,loss_after,expected_loss_after\na,800,0.5,9,400,50"
    effects = bs.load(write("a.csv", text), budget=9).tables["effects"]
    assert effects["reduction"].tolist() == [0.75, 0.5]
    assert effects["reduces"][1] == "loss"


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("a,9,0.5,M,1,0.1,\nb,9,0.5,M,2,0.1,", "row 3, column E 'control_cost': 'M' costs 2 here"),
        ("a,9,0.5,M,1,0.7,", "row 2, column F 'probability_after': probability is 0.7 after"),
        ("a,9,0.5,M,-1,0.1,", "row 2, column E 'control_cost' (control 'M'): cost is -1"),
        ("a,9,0.5,M,lots,0.1,\nb,9,0.5,N,1,0.1,", "control_cost is 'lots'"),
        ("x,-9,0.5,,,,\na,9,0.5,a,1,0.1,", "row 3, column D 'control'"),
        ("a,9,0.5,M,,0.1,", "nothing can be bought"),
    ],
)
def test_a_faulty_measure_is_named_by_its_cell(write, refusal, rows, words):
    assert words in refusal(write("a.csv", MEASURES + rows))


def test_columns_that_disagree_on_an_effect_draw_a_warning(write, caplog):
    text = "name,loss,probability,control_cost,reduction,probability_after\na,90,0.5,9,0.5,0.25\n"
    net = bs.load(write("a.csv", f"{text}b,90,0.5,9,0.5,0.1"), budget=9)
    assert column(net, "reduction", "effects") == [0.5, 0.5]
    assert "and the first is read, for: 'b'" in caplog.text


def test_an_opportunity_and_an_unpriced_measure_are_told(write, caplog):
    rows = "a,900,0.5,M,10,0.1,\ngain,-500,0.5,N,10,0.9,\nc,900,0.5,Hope,TBD,0.1,"
    net = bs.load(write("a.csv", MEASURES + rows), budget=10)
    assert (column(net, "name"), column(net, "name", "controls")) == (["a", "c"], ["M"])
    assert "a negative loss is an opportunity: 'gain'" in caplog.text
    assert "has no cost, and so cannot be bought, for: 'c'" in caplog.text


def test_tables_may_refer_to_one_another_by_id(write, refusal):
    write("net/targets.csv", "id,name,expected_loss\n2,1,900\n1,2,500")
    write("net/controls.csv", "id,name,cost,requires\nC1,MFA,5,\nC2,SSO,5,C1")
    write("net/effects.csv", "control,target,reduction\nC2,2,0.5")
    net = bs.load("net", budget=10)
    assert net.tables["effects"].iloc[0].tolist() == ["SSO", "1", 0.5]
    assert column(net, "requires", "controls")[1] == "MFA"
    write("net/effects.csv", "control,target,reduction\nC1,1;2,0.5\nC2,3,0.5")
    assert "effects.csv, row 3, column B 'target'" in refusal("net")


@pytest.mark.parametrize(
    ("budget", "cost", "words"),
    [
        (5e8, 9e3, "the budget, 500 million, is 5,000 times the whole expected loss"),
        (50, 9e3, "the whole expected loss, 100,000, is 2,000 times the budget"),
        (5e4, 9, "times all costs together"),
        (5e4, 9e3, ""),
    ],
)
def test_a_slip_of_units_draws_a_warning(write, caplog, budget, cost, words):
    bs.load(write("a.csv", f"name,expected_loss,halving_cost\na,1e5,{cost}"), budget=budget)
    assert words in caplog.text
    assert bool(caplog.text) == bool(words)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('assumed = ["halving"]', "did you mean 'halving_cost'"),
        ('assumed = "ratings"', "give a list"),
        ('halving_cost = "0%"', "halving_cost is 0"),
        ("scale = 1000", "give a mapping"),
        ("scale.los = 1000", "did you mean 'loss'"),
        ("scale.cap = 1000", "no such column is read"),
        ("scale.loss = 0", "the scale of loss is 0"),
        ("defaults.cap = 1", "it may hold probability, loss, reduction"),
    ],
)
def test_a_faulty_setting_is_refused(write, refusal, line, words):
    assert words in refusal(write("a.toml", f'{line}\n[[targets]]\nname = "a"\nloss = 5\nr = 1'))


def test_the_flags_change_the_network_as_its_methods_do(write, run):
    path = write("a.csv", "name,loss,r,current\na,90,0,1\nb,9,0,3")
    flags = ["--max-change", "50%", "--periods", "2030,2031", "--decay", "20%"]
    done = run("solve", path, "--budget", 4, *flags, "--discount", 0.1, "--carry-over", "--json")
    net = bs.load(path, budget=4).limit_change(0.5).over([2030, 2031], 0.2, 0.1, True)
    assert json.loads(done.stdout)["objective"] == pytest.approx(bs.solve(net).objective)
    assert "give --periods too" in run("solve", path, "--budget", 4, "--decay", "1%").stderr
    assert "--periods is '2.5'" in run("solve", path, "--budget", 4, "--periods", 2.5).stderr


def test_a_flag_changes_only_its_own_part_of_a_horizon(write, run):
    write("net/targets.csv", "name,loss,r\na,9,0")
    write("net/schedule.csv", "period,name,loss\n2,a,0")
    flags = ["--budget", 1, "--json"]
    plan = json.loads(run("solve", "net", *flags, "--periods", 2).stdout)
    assert plan["objective"] == pytest.approx(9 / math.e)
    write("net/horizon.csv", "periods,decay\n3,100%")
    plan = json.loads(run("solve", "net", *flags, "--discount", "100%").stdout)
    assert plan["objective"] == pytest.approx(9 / math.e * 1.25)
