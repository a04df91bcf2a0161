"""What a negotiation finds and refuses. ``test_workers`` has the same parties as real processes."""

import json
import math

import numpy as np
import pytest

import bounded_sec as bs
from bounded_sec.negotiation import privacy, remote
from bounded_sec.negotiation.privacy import Keyring, unmasked
from tests.networks import random_tables
from tests.parties import THREE_PARTIES, InProcess, write_parties

pytestmark = pytest.mark.usefixtures("no_processes")

COMPILED = bs.ADMM("compiled")


def edges(*targets, **terms):
    return [{"source": "fund", "target": target, **terms} for target in targets]


def funder(budget=5, listed=None, **more):
    sources = [{"name": "fund", "budget": budget, **more}]
    return {"sources": sources, "edges": listed or edges("a", "b")}


def owner(listed=None, a=None, b=None):
    targets = [{"name": "a", "loss": 1, "r": 0} | (a or {}), {"name": "b", "loss": 10, "r": 0}]
    targets[1] |= b or {}
    return {"targets": targets, "edges": listed or edges("a", "b")}


@pytest.mark.parametrize("seed", range(12))
def test_the_whole_is_the_optimum_of_the_merged_network(seed, tmp_path):
    tables = random_tables(seed)
    central = bs.solve(bs.Network.from_tables(*tables), bs.Interior())
    plan = bs.negotiate(write_parties(tmp_path, tables, 3, seed), COMPILED)
    size = abs(central.objective) + central.perceived_loss
    assert plan.status == "optimal"
    assert plan.objective == pytest.approx(central.objective, abs=1e-6 * size)
    assert plan.lower_bound <= central.objective + 1e-12 * size
    assert_keeps_upper_bounds(plan, tables)


def assert_keeps_upper_bounds(plan, tables):
    targets, sources, listed = tables
    flows = plan.flows.merge(listed, on=["source", "target"])
    assert flows["amount"].between(flows["floor"], flows["cap"]).all()
    spent, received = plan.sources["spent"], plan.targets["received"]
    assert (spent[sources["name"]].to_numpy() <= sources["budget"] * (1 + 1e-12)).all()
    assert (received[targets["name"]].to_numpy() <= targets["cap"] * (1 + 1e-12)).all()


@pytest.mark.parametrize("seed", range(12, 24))
def test_an_early_stop_keeps_all_upper_bounds_and_a_true_lower_bound(seed, tmp_path):
    tables = random_tables(seed)
    best = bs.solve(bs.Network.from_tables(*tables), bs.Interior())
    plan = bs.negotiate(write_parties(tmp_path, tables, 3, seed), bs.ADMM("compiled", 3))
    assert plan.lower_bound <= best.objective + 1e-12 * (abs(best.objective) + best.perceived_loss)
    assert_keeps_upper_bounds(plan, tables)


@pytest.mark.parametrize(
    ("paying", "receiving", "expected"),
    [
        (funder(80), owner(), (40 - math.log(10) / 2, 40 + math.log(10) / 2)),
        (funder(5), owner(a={"loss": 1e18, "cap": 1}), (1, 4)),
        (funder(5, edges("a") + edges("b", cap=1)), owner(), (4, 1)),
        (funder(5, edges("a", floor=3) + edges("b")), owner(), (3, 2)),
        (funder(5, edges("a", "b", cap=2)), owner(edges("a", "b", cap=1.5)), (1.5, 1.5)),
        (funder(0.3), owner(a={"floor": 0.1}, b={"floor": 0.2}), (0.1, 0.2)),
        (funder(0), owner(), (0, 0)),
        (funder(0), owner(a={"gamma": 0.4}, b={"gamma": 0.4}), (0, 0)),
        (funder(5, edges("b")), owner(edges("b")), (0, 5)),
    ],
)
@pytest.mark.parametrize("nodes", ["compiled", "cvxpy"])
def test_cases_with_a_closed_form(paying, receiving, expected, nodes, write):
    plan = bs.negotiate(write(x=paying, y=receiving), bs.ADMM(nodes, 500))
    assert plan.status == "optimal"
    assert list(plan.targets["received"]) == pytest.approx(expected, abs=1e-4)


def test_algorithm_1_serves_too(write):
    plan = bs.negotiate(write(x=funder(3), y=owner()), bs.ADMM.paper(nodes="compiled"))
    assert plan.status == "optimal"
    assert plan.targets["received"]["b"] == pytest.approx(1.5 + math.log(10) / 2, abs=1e-4)
    assert plan.sources["price"]["fund"] == pytest.approx(math.sqrt(10) / math.exp(1.5), rel=1e-4)


def test_each_party_gets_its_own_part_and_only_its_file_has_its_losses(write, tmp_path):
    files = write(x=funder(), y=owner())
    plan = bs.negotiate(files, COMPILED, out=tmp_path / "plan.json")
    assert [list(part.sources.index) for part in plan.parts.values()] == [["fund"], []]
    assert [list(part.targets.index) for part in plan.parts.values()] == [[], ["a", "b"]]
    assert plan.targets["expected_loss"].isna().all()
    paying, receiving = (bs.load_plan(tmp_path / f"plan-{party}.json") for party in "xy")
    assert (paying.targets.empty, paying.true_loss, paying.sources["spent"]["fund"]) == (True, 0, 5)
    expected = [1, 10] * np.exp(-plan.targets["received"])
    assert list(receiving.targets["expected_loss"]) == pytest.approx(list(expected))
    assert plan.true_loss == receiving.true_loss == pytest.approx(expected.sum())


def test_a_part_is_never_written_over_the_input(tmp_path):
    files = write_parties(tmp_path, random_tables(1), 1)
    with pytest.raises(bs.ModelError, match="would overwrite the input"):
        bs.negotiate({"x": files["p0"]}, out=_with_link(files["p0"] / "edges.csv", tmp_path))


def _with_link(source, folder):
    (folder / "plan-x.csv").hardlink_to(source)
    return folder / "plan.csv"


@pytest.mark.parametrize(
    ("paying", "receiving", "message"),
    [
        (funder(), owner(edges("a")), "'fund' -> 'b': party 'x' lists it and party 'y' does not"),
        (funder(5, edges("b")), owner(), "'fund' -> 'a': party 'y' lists it and party 'x' does"),
        (funder(5, edges("a", "b", "bb")), owner(), r"holds a target 'bb' \(did you mean 'b'"),
        (funder(), owner() | funder(), "source 'fund': the parties 'x', 'y' each hold it"),
        (funder(), owner(edges("a", "b", "c")), "party 'y'.*'fund' -> 'c': neither end"),
        (funder(5, edges("a", "b", effectiveness=2)), owner(), "'a': .* about its effectiveness"),
        (
            funder(5, edges("a", "b", utility=0.1)),
            owner(edges("a", utility=0.1) + edges("b", utility=0.2)),
            "^edge 'fund' -> 'b': the parties 'x' and 'y' disagree about its utility",
        ),
        ({"sources": funder()["sources"]}, owner(), "party 'x'.*no table of edges"),
        (funder() | {"budget": 3}, owner(), "give each source its own"),
        (funder() | {"edges": []}, owner() | {"edges": []}, "nothing to negotiate"),
    ],
)
def test_disagreements_and_faults_are_named(paying, receiving, message, write):
    with pytest.raises(bs.ModelError, match=message):
        bs.negotiate(write(x=paying, y=receiving), COMPILED)


def test_both_ends_may_state_the_same_terms(write):
    listed = edges("a", "b", effectiveness=2, utility=0.1)
    plan = bs.negotiate(write(x=funder(3, listed), y=owner(listed)), COMPILED)
    assert plan.objective == pytest.approx(2 * math.sqrt(10) * math.exp(-3) - 0.3, abs=1e-6)


@pytest.mark.parametrize(
    ("paying", "place"),
    [
        (funder(-73519), "x.toml.*key 'budget'.*budget is not valid"),
        (funder(73519, edges("a", "b", floor=73519)), "source 'fund': no plan can meet its own"),
        ("raise KeyError(73519)", "x.py: there is a fault"),
        ("network = bs.Party()\nnetwork.add_source('fund', -73519)", "line 3, source 'fund'"),
    ],
)
def test_a_fault_shows_its_value_only_at_the_party(paying, place, write, capsys):
    with pytest.raises(bs.ModelError, match=f"party 'x'.*{place}") as raised:
        bs.negotiate(write(x=paying, y=owner()), COMPILED)
    assert "73519" not in repr(raised.value)
    assert "73519" in capsys.readouterr().err


CONSTRAINED = """
network = bs.Party()
network.add_source("fund", 5, constraints=lambda to: [{}])
network.connect("fund", "a")
network.connect("fund", "b")
"""


@pytest.mark.parametrize(
    ("paying", "receiving", "message"),
    [
        (
            funder(5),
            owner(a={"floor": 3}, b={"floor": 2.5}),
            r"targets 'a', 'b' \(party 'y'\) must receive at least 0\.[1-5]\d* more than source",
        ),
        (funder(5), owner(a={"floor": 5.0001}), "'a' .* must receive"),
        (funder(5, min_spend=5), owner(a={"cap": 1}, b={"cap": 1}), "'fund' .* must spend"),
        (funder(5, edges("a", "b", cap=1)), owner(edges("a", floor=2) + edges("b")), "target 'a' "),
        (CONSTRAINED.format("to['a'] <= to['b'] / 4"), owner(a={"floor": 1.2}), "infeasible.*'a'"),
        (CONSTRAINED.format("to['a'] >= 6"), owner(), "source 'fund': no plan can meet its own"),
    ],
)
def test_a_negotiation_that_cannot_be_feasible_says_so(paying, receiving, message, write):
    with pytest.raises(bs.InfeasibleError, match=message):
        bs.negotiate(write(x=paying, y=receiving), bs.ADMM("compiled", 300))


def test_ctrl_c_gives_every_party_the_best_plan_so_far(write, tmp_path):
    def interrupt(latest):
        if latest.round == 3:
            raise KeyboardInterrupt

    files = write(x=funder(), y=owner())
    plan = bs.negotiate(files, COMPILED, callback=interrupt, out=tmp_path / "parts")
    assert (plan.status, plan.rounds) == ("interrupted", 3)
    assert plan.true_loss == pytest.approx([1, 10] @ np.exp(-plan.targets["received"]))
    assert json.loads((tmp_path / "parts" / "y.json").read_text())["status"] == "interrupted"


def test_a_checkpoint_resumes_unless_a_party_has_changed_a_number(write, tmp_path):
    files, path = write(x=funder(), y=owner()), tmp_path / "state.npz"
    whole = bs.negotiate(files, COMPILED)
    bs.negotiate(files, bs.ADMM("compiled", whole.rounds - 2, checkpoint=path))
    resumed = bs.negotiate(files, bs.ADMM("compiled", checkpoint=path))
    assert (resumed.status, resumed.rounds < whole.rounds) == ("optimal", True)
    with pytest.raises(bs.ModelError, match=r"state\.npz: this checkpoint is from another network"):
        bs.negotiate(write(x=funder(5.5), y=owner()), bs.ADMM(checkpoint=path))


@pytest.mark.parametrize("request_name", ["exchange", "relative_gaps", "evaluate", "write_part"])
def test_a_party_may_be_lost_at_any_request(request_name, write, tmp_path, monkeypatch):
    send, lost = InProcess.send, []

    def lose_once(connection, actor, method, payload):
        reply = send(connection, actor, method, payload)
        if method == "serve" and request_name.encode() in payload and not lost:
            lost.append(reply := type(reply)())
            reply.set_exception(ConnectionResetError())
        return reply

    monkeypatch.setattr(InProcess, "send", lose_once)
    plan = bs.negotiate(write(x=funder(), y=owner()), COMPILED, out=tmp_path / "parts")
    assert (len(lost), plan.status) == (1, "optimal")
    assert plan.objective == pytest.approx(2 * math.sqrt(10) * math.exp(-2.5))


OWNER = """
network = bs.Party()
network.add_target("a", 1, bs.Exponential(0), group="rural")
network.add_target("b", 10, bs.Exponential(0))
network.connect("fund", "a")
network.connect("fund", "b")
"""
EFFECT = {"control": "lock", "target": "a", "reduction": 0.5}


@pytest.mark.parametrize(
    ("receiving", "addition"),
    [
        (OWNER + "network.add_rule('r', group='rural', floor=1)", "rules"),
        (OWNER + "network.add_control('lock', 1); network.protect('lock', 'a', 0.5)", "controls"),
        (OWNER + "network.add_attacker('crew')", "attackers"),
        (OWNER + "network = network.over(2)", "periods"),
        (owner() | {"rules": [{"group": "another party's", "floor": 1}]}, "rules"),
        (owner() | {"controls": [{"name": "lock", "cost": 1}], "effects": [EFFECT]}, "controls"),
        (owner() | {"attackers": [{"name": "crew", "attacks": 1}]}, "attackers"),
        (owner() | {"horizon": {"periods": 2}}, "periods"),
    ],
)
def test_each_addition_is_refused_by_name(receiving, addition, write):
    with pytest.raises(bs.ModelError, match=f"party 'y'.*cannot have {addition},.*use solve"):
        bs.negotiate(write(x=funder(), y=receiving))


def test_attempts_count_and_a_target_with_no_curve_keeps_its_loss(write, tmp_path):
    script = OWNER.replace('group="rural"', "attempts_per_period=10")
    script += "network.add_target('c', 8, probability=0.5)"
    plan = bs.negotiate(write(x=funder(), y=script), COMPILED, out=tmp_path / "parts")
    each = 10 * math.exp(-2.5)
    assert (plan.status, plan.true_loss) == ("optimal", pytest.approx(2 * each + 4))
    losses = bs.load_plan(tmp_path / "parts" / "y.json").targets["expected_loss"]
    assert list(losses) == pytest.approx([each, each, 4], rel=1e-4)


def test_workers_are_matched_by_name(write, monkeypatch):
    connected = remote.connected
    monkeypatch.setattr(remote, "connected", lambda method, _: connected(method, ["only"]))
    with pytest.raises(bs.ModelError, match="each party needs a worker"):
        bs.negotiate(write(x=funder(), y=owner()))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parties": ["a.toml"]}, "must map names to files"),
        ({"parties": {" ": "a.toml"}}, "not blank"),
        ({"parties": {"x": "absent.toml"}}, "party 'x'.*no such file"),
        ({"method": "central"}, "use admm"),
        ({"method": bs.ADMM(workers=2)}, "drop workers"),
        ({"out": "plan.pdf"}, r"written as \.csv"),
        ({"parties": {"../x": "a.toml"}, "out": "parts"}, "drop the slash"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(bs.ModelError, match=message):
        bs.negotiate(**{"parties": THREE_PARTIES, **arguments})


def test_a_share_cannot_be_solved_alone():
    with pytest.raises(bs.ModelError, match="one party's share"):
        bs.solve(bs.load(THREE_PARTIES["grid"]))


def test_masks_hide_each_term_and_cancel_exactly():
    terms = [[1e300, 0.1, 1.0], [3.0, 0.2, np.inf], [-1e300, -5e-324, 1.0]]
    rings = [Keyring() for _ in terms]
    keys = [ring.public for ring in rings]
    masked = [ring.masked(own, keys) for ring, own in zip(rings, terms, strict=True)]
    np.testing.assert_equal(unmasked(masked), [3.0, math.fsum([0.1, 0.2, -5e-324]), np.nan])
    for own, sent in zip(terms, masked, strict=True):
        assert not set(own) & set(unmasked([sent]))


def test_quantising_errs_on_the_promised_side():
    values = np.array([1.0, 12.0, 3e-200, 5e18, 0.6])
    assert ((0.77 * values < privacy.at_most(values)) & (privacy.at_most(values) < values)).all()
    assert ((values < privacy.at_least(values)) & (privacy.at_least(values) < 1.29 * values)).all()
    special = [0.0, np.inf, np.nan]
    np.testing.assert_equal(privacy.roughly(np.array(special)), special)
