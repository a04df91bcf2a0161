"""The page and the terminal for controls, rules, attackers, periods and assumed values."""

import math
import re

import pytest
from rich.console import Console

import bounded_sec as bs
from bounded_sec.files.networks import Assumption
from bounded_sec.report import study as studies
from bounded_sec.report.page import render
from bounded_sec.report.study import make_study
from bounded_sec.report.terminal import plan_view
from tests.analysis.test_controls import catalogue
from tests.analysis.test_coupled import attacked, set_aside
from tests.networks import one_source
from tests.report.test_page import sections


@pytest.fixture
def no_frontier(monkeypatch):
    """It takes most of a page's solves."""
    monkeypatch.setattr(studies._Analyses, "_frontier", lambda *_: None)


def printed(net):
    screen = Console(width=200)
    with screen.capture() as drawn:
        screen.print(plan_view(bs.solve(net), net))
    return " ".join(drawn.get().replace("─", "").split())


def test_the_page_leads_with_what_to_buy(page_of):
    words = sections(page_of(catalogue(5, money=1000, vault={"current": True}), currency="$"))
    assert "Buy tokens, for $5,000. That takes the expected loss from $160,000" in words["answer"]
    assert "tokens $90,000 $5,000 mail and files" in words["answer"]
    assert "$110,000, $40,000 more than this plan" in words["answer"]
    assert re.search(r"vault \$4,000 \$24,000 .*? of tokens, would leave \$42,000", words["answer"])
    assert "50% larger $7,500 $50,000 Adds filter" in words["frontier"]
    assert "of $4,000 leaves an expected loss of $112,000" in words["audit"]


def test_the_terminal_leads_with_what_to_buy():
    text = printed(catalogue(5, funders=("a", "b")))
    assert text.startswith("Buy Control Paid by Cost Loss removed tokens a 2.5; b 2.5 5 90 Just")
    assert "would leave 40 (57%) more true loss" in text


def test_both_say_what_a_rule_costs(page_of, no_frontier):
    net, cost = set_aside(floor=1), 100 * math.exp(-3) + math.exp(-1) - 100 * math.exp(-4) - 1
    assert f"rural at least 1 to 'rural' 1 4.61 {cost:.3g}" in sections(page_of(net))["rules"]
    assert f"Rule Amount Price Cost rural 1 4.61083 {cost:.6g}" in printed(net)


def test_the_page_shows_whom_the_attacker_strikes_and_what_a_bias_loses_to_it(page_of, no_frontier):
    words = sections(page_of(attacked()))
    assert "expected loss of 25.4, 8.08 more than this plan" in words["attack"]
    assert "a 100% 83% 100 → 17.3 b 0% 17% 60 → 17.3" in words["attack"]
    biased = sections(page_of(attacked(r=1, gamma=0.6)))["misperception"]
    assert "an attacker who does not, would be left with an expected loss of 11.1, 4.72" in biased


def test_periods_are_shown_one_by_one_and_added_up_as_the_plan_does(page_of, no_frontier):
    net = one_source([100], 1).over([2027, 2028], decay=0.5, discount=1)
    words = sections(page_of(net))
    left = 100 * math.exp(-1) + 50 * math.exp(-1.5)
    assert f"t0 2 100% → 30% {150 - left:.0f} {left:.3g}" in words["answer"]
    assert "2027 1 1 1 100 36.8 2028 1 1 1.5 100 22.3" in words["periods"]
    assert "counts no loss after 2028" in words["periods"]
    assert "In the first period, one time in 20" in words["exceedance"]
    # Its loss is certain, so the curve stands only beside its warning.
    assert "has a chance of 100%" in words["exceedance"]
    assert "losses would pass" not in words["answer"]
    assert "2028 1 1.5 22.313 The plan counts no loss after the last period" in printed(net)


def test_an_assumed_value_stands_above_the_plan_halved_and_doubled(no_frontier):
    net = catalogue(6)
    assumed = Assumption("budget", "<b> is 6", lambda factor: net.replace(budget=6 * factor))
    study = make_study(net, bs.solve(net), 0, 0, assumptions=[assumed])
    page = render(study, title="", origin="")
    words = sections(page)
    assert list(words)[:2] == ["assumed", "answer"]
    assert (
        "Halved 160 110 Drops vault As assumed 160 62 As below Doubled 160 26" in words["assumed"]
    )
    assert "<b>" not in page


def test_an_analysis_that_takes_long_is_left_out_by_name(monkeypatch):
    monkeypatch.setattr(studies, "_LEAST_SECONDS", 0.0)
    net = set_aside(floor=1)
    study = make_study(net, bs.solve(net), 0, 0)
    words = sections(render(study, title="", origin=""))
    assert "The cost of each rule would take long" in words["answer"]
    assert ("exceedance" in words, "frontier" in words, study.unfinished) == (True, False, "")


@pytest.mark.parametrize("whole", [False, True])
def test_a_plan_that_is_not_certified_still_has_a_page(everything, whole):
    net = everything if whole else everything.relaxed()
    study = make_study(net, bs.solve(net, time_limit=0), 0, 0)
    page = render(study, title="", origin="")
    assert "Not certified" in sections(page)["answer"]
    assert not re.search(r"\b(nan|inf|None|False)\b", page)


def test_over_periods_the_page_gives_a_controls_share_and_a_rules_span(page_of, no_frontier):
    net = catalogue(9, filter={"group": "g"}).without("tokens", "vault", "guards").relaxed()
    net.add_rule("little", group="g", cap=0.5)
    words = sections(page_of(net.over(3)))
    assert "1.5 25% of it in 3 periods" in words["answer"]
    assert "at most 0.5 to 'g' 1.5 in 3 periods" in words["rules"]
