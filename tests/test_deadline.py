"""Time limits, on a clock that ticks once for each reading."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import bounded_sec as bs
from benchmarks import families
from bounded_sec import deadline, jit
from bounded_sec.solvers import cholesky


@pytest.fixture
def ticks(monkeypatch):
    count = itertools.count()
    monkeypatch.setattr(deadline, "_clock", lambda: next(count))
    return count


@pytest.fixture
def narrow_bands(monkeypatch):
    monkeypatch.setattr(cholesky, "_BAND", 7)
    monkeypatch.setattr(cholesky, "_LEAST_BANDED_ROWS", 1)


def test_every_thread_leaves_compiling_off_the_clock(monkeypatch):
    monkeypatch.setattr(jit, "_seconds_waited", 0.0)
    monkeypatch.setattr(jit, "_last_wait_ended", -np.inf)
    jit._count_wait(time.monotonic() - 1e6)
    limit = deadline.Deadline(1e5)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(lambda: limit.seconds_left).result() > 0


def test_a_round_of_cvxpy_nodes_is_given_up(ticks):
    net = bs.Network.from_tables(*families.tables("uniform", 60, 6))
    plan = bs.solve(net, bs.ADMM(nodes="cvxpy"), time_limit=20)
    assert (plan.status, plan.rounds) == ("time_limit", 0)
    assert next(ticks) < 30
    assert plan.lower_bound <= bs.solve(net).objective <= plan.objective


def test_custom_nodes_that_were_not_certified_claim_no_bound(ticks):
    net = bs.Network()
    net.add_source("s", budget=12)
    for k in range(12):
        net.add_target(
            f"t{k}", 1 + k, bs.Exponential(r=1), constraints=lambda x: [cp.square(x["s"]) <= 4]
        )
    net.connect_all()
    plan = bs.solve(net, "admm", time_limit=5)
    assert (plan.status, plan.lower_bound) == ("time_limit", -np.inf)
    assert plan.flows["amount"].sum() <= 12 * (1 + 1e-12)


@pytest.mark.parametrize("method", ["interior", "admm"])
@pytest.mark.parametrize("family", ["mixed", "periods"])
def test_a_factorisation_is_given_up(family, method, ticks, narrow_bands):
    net = bs.Network.from_tables(**families.named_tables(family, 3_000))
    best = bs.solve(net, method)
    assert best.status == "optimal"
    for limit in 3, 12:
        plan = bs.solve(net, method, time_limit=limit)
        assert plan.status == "time_limit"
        assert plan.lower_bound <= best.objective <= plan.objective


@pytest.mark.parametrize("size", [1, 7, 8, 30])
def test_the_banded_factor_is_numpys(size, narrow_bands):
    root = np.random.default_rng(size).normal(size=(size, 2 * size))
    matrix = root @ root.T
    assert np.tril(cholesky.cholesky(np.triu(matrix))) == pytest.approx(np.linalg.cholesky(matrix))
    matrix[-1, -1] = 0.0
    with pytest.raises(np.linalg.LinAlgError):
        cholesky.cholesky(matrix)
