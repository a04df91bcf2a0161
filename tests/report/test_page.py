import html
import math
import re
from dataclasses import replace

import cvxpy as cp
import pytest

import bounded_sec as bs
from bounded_sec.report.page import render
from bounded_sec.report.study import make_study
from tests.networks import case_study, one_source

SECTIONS = ["answer", "payers", "exceedance", "frontier", "audit", "misperception", "stability"]
LAST = ["assumptions", "certificate"]


def sections(page):
    """The words of each section."""
    found = re.findall(r'<section id="(\w+)">(.*?)</section>', page, re.DOTALL)
    bare = {name: re.sub(r"</?(strong|bdi)>", "", body) for name, body in found}
    return {k: " ".join(html.unescape(re.sub("<.*?>", " ", v)).split()) for k, v in bare.items()}


def with_current(net, amounts):
    targets, sources, edges = net.to_tables()
    return bs.Network.from_tables(targets.assign(current=amounts), sources, edges)


def test_the_case_study_tells_its_reference_values(page_of):
    words = sections(page_of(case_study(money=1e6, value=1e9), currency="$"))
    assert list(words) == ["answer", "payers", "exceedance", "frontier", "misperception", *LAST]
    # 31 e^-1.5 before; then the gamma = 1 plan, its price, and the loss of the gamma = 0.6 plan.
    assert "Spend $14 million on all 5 assets" in words["answer"]
    assert "from $6.92 billion to $342 million" in words["answer"]
    assert "Expected loss removed $6.58 billion 95%" in words["answer"]
    assert "t0 $3,668,241 22% → 0.57%" in words["answer"]
    assert "s1 $4,000,000 $4,000,000 $68.33 More would pay for itself" in words["answer"]
    assert "$471 million, $130 million more than this plan" in words["misperception"]
    assert "t0 $3,668,241 $4,894,700 +$1,226,459" in words["misperception"]
    assert "Certified optimal" in words["certificate"]


def test_every_section_comes_in_order_and_jargon_only_last(large_page):
    words = sections(large_page)
    assert list(words) == SECTIONS + LAST
    jargon = re.compile(
        r"gamma|ADMM|interior|objective|dual|convex|solver|lognormal", re.IGNORECASE
    )
    assert [name for name in words if jargon.search(words[name])] == ["certificate"]


def test_a_large_network_stays_small_and_loses_no_asset(large_page):
    assert len(large_page.encode()) < 5e6
    assert len(set(re.findall(r"County number \d+", sections(large_page)["answer"]))) == 3142


def test_todays_spending_is_audited_and_its_bias_is_costed(page_of):
    biased = [4.894699647, 4.095694367, 2.634191542, 1.553338145, 0.822076300]
    words = sections(page_of(with_current(case_study(gamma=1), biased)))
    assert "leaves an expected loss of 0.471, 0.13 more than this plan" in words["audit"]
    assert "a budget of 12.4 would buy today's level of risk: 1.61 less" in words["audit"]
    assert (
        "that today's spending suggests, a chance of 1% feels like 8.2%" in words["misperception"]
    )


def test_spending_beyond_the_budget_is_not_passed_off_as_a_better_plan(page_of):
    words = sections(page_of(with_current(one_source([10, 10], 2), [3, 3])))
    assert "less than this plan. It does not fit the stated budgets" in words["answer"]
    assert "together get 6, but 's' can send at most 2" in words["audit"]


def test_an_unfunded_asset_and_a_wasteful_budget_are_explained(page_of):
    words = sections(page_of(one_source([100, 0.1], 6)))
    assert f"t1 0.1 0.1 {100 * math.exp(-6):.3g}" in words["answer"]
    assert f"beyond a total of {math.log(100):.3g}, the next unit saves less" in words["answer"]


@pytest.mark.parametrize(
    ("curve", "halving"),
    [
        (bs.Exponential.from_halving(0.2, 1500), "1,500"),
        (bs.Reciprocal(r=5, rate=0.01), "500"),
        (bs.GordonLoebI(0.2, alpha=0.01, beta=0.5), "300"),
        (bs.CustomCurve(lambda t: math.log(5) + cp.log1p(t)), "not known"),
    ],
)
def test_the_estimates_give_the_spending_that_halves_any_curve(page_of, curve, halving):
    net = bs.Network()
    net.add_source("s", 0)
    net.add_target("a", 7, curve)
    assert f"a 7 20% {halving}" in sections(page_of(net))["assumptions"]


@pytest.mark.parametrize(
    "net",
    [
        one_source([1, 2], 0),
        one_source([0], 1),
        one_source([], 1),
        one_source([1, 2], 3, floors=[1, 2], gamma=0.4),
        one_source([1e18, 10, 1], 5, caps=[1]),
        one_source([1, 10], 80),
    ],
)
def test_corner_cases_show_no_stray_values(page_of, net):
    assert not re.search(r"\b(nan|inf|None|False)\b", page_of(net))


def test_control_characters_are_spelt_out(page_of):
    page = page_of(one_source([1], 1), title="a\u202eb\x00\ud800")
    assert r"<h1>a\u202eb\x00\ud800</h1>" in page


def test_a_doubtful_analysis_is_marked_wherever_it_appears():
    net = one_source([100, 10], 4)
    study = make_study(net, bs.solve(net), draws=0, seed=0)
    assert study.certified
    study.frontier = replace(study.frontier, certified=False)
    words = sections(render(study, title="", origin=""))
    marked = [name for name in words if "not certified" in words[name].lower()]
    assert (study.certified, marked) == (False, ["answer", "frontier", "certificate"])


def interrupt(_):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("stop", "reason"), [({"deadline": 0}, "time limit"), ({"callback": interrupt}, "interrupted")]
)
def test_analyses_that_are_cut_short_leave_the_plan_and_say_so(stop, reason):
    net = one_source([100, 10], 4)
    study = make_study(net, bs.solve(net), draws=0, seed=0, **stop)
    words = sections(render(study, title="", origin=""))
    assert list(words) == ["answer", "payers", *LAST]
    assert re.search(f"The recommended plan.*Incomplete.*{reason}", words["answer"])
