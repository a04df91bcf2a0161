import numpy as np
import pandas as pd
import pytest

import bounded_sec as bs
from bounded_sec.report.page import render
from bounded_sec.report.study import make_study

ODD_NAMES = [
    "=1+1",
    "<script>alert(1)</script>",
    "[/bold]",
    "$a_$",
    "{{ 7*7 }}",
    'A & "B"',
    "W" * 90,
]


def page_of(net, draws=3, **words):
    study = make_study(net, bs.solve(net.replace(gamma=1.0)), draws, seed=0)
    return render(study, **{"title": "Plan", "origin": "assets.csv", **words})


def regions(names, funders, money):
    """An invented network with every section: each target has a local funder and the first."""
    rng, size = np.random.default_rng(0), len(names)
    loss = money * rng.lognormal(4, 1.5, size)
    targets = pd.DataFrame({"name": names, "loss_low": loss / 3, "loss_high": loss * 3})
    targets = targets.assign(probability=0.1, halving_cost=money, current=money * rng.random(size))
    budgets = np.r_[size, np.full(len(funders) - 1, size / len(funders))] * money / 2
    local = pd.DataFrame({"source": np.resize(funders[1:], size), "target": names})
    edges = pd.concat([local, local.assign(source=funders[0])])
    sources = pd.DataFrame({"name": funders, "budget": budgets})
    return bs.Network.from_tables(targets, sources, edges, gamma=0.65)


@pytest.fixture(name="page_of")
def page_maker():
    return page_of


@pytest.fixture(scope="session")
def odd_names():
    return ODD_NAMES


@pytest.fixture(scope="session")
def odd_page():
    text = "</title><img src=x onerror=alert(1)>"
    net = regions(ODD_NAMES, ODD_NAMES[:3], 1e5)
    return page_of(net, title=text, origin=text, notes=[text], currency="<b>")


@pytest.fixture(scope="session")
def large_page():
    """As large as the counties."""
    names = [f"County number {i} of its state" for i in range(3142)]
    return page_of(regions(names, [f"State {i}" for i in range(52)], 3e5), draws=2, currency="$")


@pytest.fixture(scope="session")
def everything():
    """Controls, a rule, an attacker and periods, with odd names for all of them."""
    net, (first, second, *_) = bs.Network(), ODD_NAMES
    net.add_source(first, 3e5)
    net.add_source(second, 1e5)
    for i, name in enumerate(ODD_NAMES[:3]):
        curve = bs.Exponential.from_halving(0.3, 1e5)
        net.add_target(name, 1e6 * (1 + i), curve, group=second, loss_low=5e5, loss_high=9e6)
    for i, name in enumerate(ODD_NAMES[3:]):
        net.add_control(name, 9e4 * (1 + i), one_of=second)
        net.protect(name, ODD_NAMES[i % 3], 0.8)
    net.connect_all()
    net.add_rule(second + "!", source=first, group=second, floor_share=0.9)
    net.add_attacker(second, group=second)
    return net.over([second, "$a_$"], decay=0.5)


@pytest.fixture(scope="session")
def full_page(everything):
    return page_of(everything.relaxed(), draws=2, currency="$")
