"""Copies of a network, and the tables that it came from."""

import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import bounded_sec as bs
from bounded_sec.paper.case_study import op_b

SOURCE = {"name": "s", "budget": 0}


def mixed():
    net = bs.Network()
    net.add_source("state", 6)
    net.add_source("city", 2)
    net.add_target("plant", 50, bs.Exponential(1), group="big", current=2)
    net.add_target("clinic", 20, bs.Reciprocal(2), current=4, cap=4.5)
    net.add_target("email", 80, probability=0.5)
    net.add_control("MFA", 4, divisible=True, current=True)
    net.add_control("SSO", 2, divisible=True, requires="MFA")
    net.protect("MFA", "email", 0.8)
    net.protect("SSO", "plant", 0.5)
    net.protect("SSO", "email", 0.1)
    net.connect_all()
    net.add_rule("own", source="city", cap=1)
    net.add_rule(group="big", cap=3)
    net.add_attacker("crew")
    return net


def test_the_tables_hold_what_was_said_and_edits_count():
    targets = pd.DataFrame({"name": ["a"], "loss_low": [1.0], "loss_high": [9.0], "r": [1.0]})
    net = bs.Network.from_tables(targets, {"name": "s", "budget": 2}, gamma=0.5)
    tables = net.tables
    assert list(tables) == ["targets", "sources"]
    assert set(tables["targets"]) == set(targets)
    tables["targets"].loc[1] = tables["targets"].loc[0].replace("a", "b")
    edited = bs.Network.from_tables(**tables, gamma=net.gamma)
    assert bs.solve(edited).targets["received"].tolist() == pytest.approx([1, 1])
    assert len(net.tables["targets"]) == 1


def test_a_network_shares_no_names_with_the_tables_that_go_in_or_come_out():
    targets, sources, edges = op_b().to_tables()
    net = bs.Network.from_tables(targets, sources, edges)
    for table in (edges, net.tables["edges"], bs.solve(net).flows):
        table.loc[0, "target"] = "edited"
    targets.loc[0, "name"] = "edited"
    net.add_target("added", 1, bs.Exponential(0))
    net.connect("source-1", "added")
    plan = bs.solve(net)
    assert plan.flows["target"].iloc[[0, -1]].tolist() == ["target-1", "added"]
    assert plan.targets.index[[0, -1]].tolist() == ["target-1", "added"]


def test_the_tables_make_the_same_network():
    net = mixed().over(2, decay=0.5)
    again = bs.Network.from_tables(**net.tables, gamma=net.gamma)
    assert bs.solve(again).objective == bs.solve(net).objective
    assert all(again.tables[kind].equals(table) for kind, table in net.tables.items())
    with pytest.raises(bs.ModelError, match=r"also has rules, controls, .*; use net\.tables"):
        net.to_tables()


def test_a_gamma_that_changes_nothing_draws_a_warning(caplog):
    tables = op_b().to_tables()
    plain = bs.Network.from_tables(*tables)
    bs.Network.from_tables(**plain.tables, gamma=plain.gamma)
    bs.Network.from_tables(*tables, gamma=op_b().gamma)
    assert not caplog.text
    net = bs.Network.from_tables(*tables, gamma=1)
    assert "gamma=1 changed nothing" in caplog.text
    assert "replace(gamma=1)" in caplog.text
    assert bs.solve(net).objective == pytest.approx(bs.solve(op_b()).objective)


class Columns:
    """What Polars and Arrow tables have in common."""

    def __init__(self, attribute, columns):
        self._columns = columns
        setattr(self, attribute, list(columns))

    def __getitem__(self, name):
        return self._columns[name]


@pytest.mark.parametrize(
    "table",
    [
        dict,
        pd.DataFrame,
        lambda columns: pd.DataFrame(columns).astype({"floor": "Float32"}),
        lambda columns: Columns("columns", columns),
        lambda columns: Columns("column_names", columns),
    ],
)
def test_any_kind_of_table_and_short_floats_are_read(table):
    columns = {
        "name": [*"abc"],
        "loss": [1] * 3,
        "r": [1] * 3,
        "floor": np.float32([0.1, 0.3, 0.6]),
    }
    net = bs.Network.from_tables(table(columns), {"name": ["s"], "budget": [1]})
    assert bs.solve(net).targets["received"].tolist() == pytest.approx([0.1, 0.3, 0.6], abs=1e-12)


def test_numpy_scalars_are_numbers():
    net = bs.Network(np.array(0.5))
    net.add_source("s", np.array(1))
    for name, floor in enumerate(np.float32([0.1, 0.3, 0.6])):
        net.add_target(name, np.array(2.0), bs.Exponential(np.float32(1)), floor=floor)
    net.connect_all()
    assert bs.solve(net).targets["received"].tolist() == pytest.approx([0.1, 0.3, 0.6], abs=1e-12)


@pytest.mark.parametrize(
    ("row", "change", "probability", "expected"),
    [
        ({"loss": 10, "r": 1}, {"probability": 0.25}, 0.25, 2.5),
        ({"loss": 10, "r": 1}, {"r": 2, "attempts_per_period": 3}, math.exp(-2), 30 * math.exp(-2)),
        ({"loss": 10, "r": 1}, {"frequency": 2}, 1 - math.exp(-2), 20),
        ({"loss": 10, "r": 1}, {"expected_loss": 2}, math.exp(-1), 2),
        ({"loss": 10, "expected_loss": 2, "halving_cost": 1}, {"loss": 20}, 0.2, 4),
        ({"expected_loss": 2, "probability": 0.1, "halving_cost": 1}, {"probability": 0.2}, 0.2, 4),
        (
            {"loss": 10, "frequency": 2, "halving_cost": 1},
            {"attempts_per_period": 0},
            1 - math.exp(-2),
            0,
        ),
    ],
)
def test_replace_changes_one_column_and_the_rest_keep_their_meaning(
    row, change, probability, expected
):
    net = bs.Network.from_tables({"name": "a", **row}, SOURCE)
    for changed in (net.replace(**change), net.replace(**{k: {"a": v} for k, v in change.items()})):
        found = bs.solve(changed).targets.loc["a", ["probability", "expected_loss"]].tolist()
        assert found == pytest.approx([probability, expected])


def test_replace_checks_its_columns_together():
    changed = mixed().replace(floor={"clinic": 5}, cap={"clinic": 6}, cost={"MFA": 1}, chance=0.5)
    assert changed.tables["targets"].loc[1, ["floor", "cap"]].tolist() == [5, 6]
    assert changed.tables["controls"]["cost"].tolist() == [1, 2]


def test_one_number_holds_in_every_period_and_budgets_keep_their_proportions():
    schedule = {"period": 2, "name": ["city", "plant"], "budget": [4, None], "gamma": [None, 0.5]}
    tables = mixed().over(2, schedule=schedule).replace(budget=4, gamma=1).tables
    assert tables["sources"]["budget"].tolist() == [3, 1]
    assert tables["schedule"].loc[0].tolist() == ["2", "city", 2]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"loss": pd.Series([1, 2], ["plant", "plant"])}, "target 'plant': loss is given twice"),
        ({"caps": 1}, "no numeric column 'caps' .did you mean 'cap'"),
        ({"cap": {"plnt": 1}}, "no target 'plnt'"),
        ({"probability": {"clinic": 0.1}}, "target 'clinic': .*no use for probability"),
        ({"alpha": 1}, "no target reads alpha"),
        ({"floor": {"clinic": 5}}, "target 'clinic': floor is 5; it must be at most cap"),
        ({"probability": 2}, "probability is 2"),
    ],
)
def test_a_bad_replacement_is_named(change, words):
    with pytest.raises(bs.ModelError, match=words):
        mixed().replace(**change)


def test_without_takes_what_refers_to_a_row_with_it():
    net = mixed()
    tables = net.without("city", "clinic", "SSO", "crew").tables
    assert tables["edges"].to_numpy().tolist() == [["state", "plant"], ["state", "MFA"]]
    assert tables["effects"].to_numpy().tolist() == [["MFA", "email", 0.8]]
    assert tables["rules"]["name"].tolist() == ["rule 2"]
    assert "attackers" not in tables
    assert len(net.tables["edges"]) == 8


def test_without_keeps_each_custom_term_with_its_row():
    net = bs.Network()
    net.add_source("s", 10)
    net.add_target("a", 1, bs.Exponential(0))
    net.add_target("b", 10, bs.CustomCurve(lambda t: 2 * t), constraints=lambda of: [of["s"] <= 1])
    net.connect("s", "a")
    net.connect("s", "b", utility=bs.CustomUtility(cp.sqrt))
    assert bs.solve(net.without("a")).objective == pytest.approx(10 * math.exp(-2) - 1, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("plnt", "no target, source, .* 'plnt' .did you mean 'plant'"),
        ("plant", "rules, row 2: group 'big' is empty.*leave it out too"),
        ("MFA", "control 'SSO': it requires 'MFA'.*leave it out too"),
        ("clinic", "'clinic' is ambiguous, as a target and a source"),
    ],
)
def test_without_refuses_what_it_would_have_to_guess(name, words):
    net = mixed()
    net.add_source("clinic", 1)
    with pytest.raises(bs.ModelError, match=words):
        net.without(name)


def test_limit_change_adds_to_a_targets_own_bounds():
    targets = mixed().limit_change(0.25).tables["targets"].set_index("name")
    assert targets[["floor", "cap"]].dropna().T.to_dict("list") == {
        "plant": [1.5, 2.5],
        "clinic": [3, 4.5],
    }
    with pytest.raises(bs.InfeasibleError, match="target 'clinic': no amount within 25% of its"):
        mixed().replace(cap={"clinic": 1}).limit_change(0.25)
    with pytest.raises(bs.ModelError, match="no change to limit"):
        bs.Network.from_tables({"name": "a", "loss": 1, "r": 1}, SOURCE).limit_change(0.25)


def party():
    party = bs.Party()
    party.add_target("plant", 1, bs.Exponential(0))
    party.connect("state", "plant")
    return party


@pytest.mark.parametrize("copied", [bs.Party.replace, bs.Party.relaxed, bs.Party.without])
def test_a_copy_of_a_party_is_a_party(copied, tmp_path):
    for use in (bs.solve, lambda net: bs.save(net, tmp_path / "a.toml"), lambda net: net.tables):
        with pytest.raises(bs.ModelError, match="one party's share"):
            use(copied(party()))


@pytest.mark.parametrize(
    ("add", "name"),
    [
        (lambda net: net.add_rule(cap=1), "rules"),
        (lambda net: net.add_control("MFA", 1), "controls"),
        (lambda net: net.add_attacker("crew"), "attackers"),
        (lambda net: net.over(2), "periods"),
        (lambda _: bs.Party.from_tables(**mixed().tables), "rules"),
    ],
)
def test_a_party_refuses_an_addition_by_name(add, name):
    with pytest.raises(bs.ModelError, match=f"a party cannot have {name}.*use solve"):
        add(party())


def test_a_new_curve_that_no_edge_reaches_draws_a_warning(caplog):
    changed = mixed().replace(halving_cost={"email": 1})
    assert "'email': a curve now, but no edge" in caplog.text
    changed.connect_all()
    assert "email" in set(changed.tables["edges"]["target"])


def test_a_share_that_looks_like_per_cent_draws_a_warning(caplog):
    bs.solve(mixed().limit_change(1.5).over(2, discount=1))
    assert "write" not in caplog.text
    bs.solve(mixed().limit_change(30).over(2, discount=5))
    assert "3000%; for 30%, write 0.3" in caplog.text
    assert "500% a period; for 5%, write 0.05" in caplog.text
