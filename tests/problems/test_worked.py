"""The worked problems show what their comments say."""

from pathlib import Path

import pytest

import bounded_sec as bs


def worked(name):
    return bs.load(Path(__file__).parents[2] / "problems" / name)


def certified(net):
    plan = bs.solve(net)
    assert plan.status == "optimal"
    return plan


def test_the_firm_spends_what_is_left_on_a_share_of_training():
    shares = certified(worked("controls.toml")).controls["share"]
    whole = dict.fromkeys(["MFA", "single sign-on", "offline backups", "disk encryption"], 1)
    assert shares[shares > 0].to_dict() == pytest.approx({**whole, "training": 2 / 3}, abs=1e-3)


def test_only_the_attacker_makes_the_dam_worth_protecting():
    net = worked("attacker.toml")
    assert certified(net).targets.loc["dam", "received"] > 5e5
    assert certified(net.without("saboteur")).targets.loc["dam", "received"] == 0


def test_a_grant_is_partly_saved_for_the_lean_year():
    spent = certified(worked("periods.toml")).sources["spent"].droplevel("name")
    assert spent[2028] > 100_000
    assert spent.sum() == pytest.approx(2_000_000 + 50_000 + 3 * 400_000)
