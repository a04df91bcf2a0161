import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

import bounded_sec as bs
from benchmarks import families
from bounded_sec import threads


@pytest.fixture
def four_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(4), raising=False)
    monkeypatch.setattr(threads, "_quota", lambda: 0)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)


@pytest.fixture
def short_parts(monkeypatch):
    for module in [m for name, m in sys.modules.items() if name.startswith("bounded_sec.")]:
        for name, size in ("TARGETS_A_PART", 100), ("EDGES_A_PART", 400):
            if name in vars(module):
                monkeypatch.setattr(module, name, size)


def test_the_count_is_the_least_of_the_limits(four_cores, monkeypatch):
    assert threads.thread_count() == 4
    with threads.at_most(9):
        assert threads.thread_count() == 4
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert threads.thread_count() == 3
    with threads.at_most(2):
        assert threads.thread_count() == 2
    monkeypatch.setattr(threads, "_quota", lambda: 1)
    assert threads.thread_count() == 1


def test_a_bad_count_is_named():
    with pytest.raises(bs.ModelError, match="threads is 0; it must be a whole number"):
        bs.solve(bs.Network.from_tables(*families.tables("uniform", 5, 2)), threads=0)


def test_an_error_in_a_thread_reaches_the_caller(four_cores):
    with pytest.raises(ZeroDivisionError):
        threads.each(lambda k: 1 / k, range(-8, 8))


@pytest.mark.parametrize(
    ("family", "method"), [("dollars", None), ("mixed", "interior"), ("utilities", "admm")]
)
def test_the_plan_is_the_same_to_the_last_digit(
    family, method, four_cores, short_parts, monkeypatch
):
    started = []
    counted = SimpleNamespace(Thread=lambda **how: started.append(1) or threading.Thread(**how))
    monkeypatch.setattr(threads, "threading", counted)

    def solved(count):
        return bs.solve(nets[count], method, threads=count)

    nets = [bs.Network.from_tables(*families.tables(family, 1_200, 20)) for _ in range(5)]
    started.clear()
    alone = solved(1)
    assert alone.status == "optimal"
    assert not started
    with ThreadPoolExecutor(3) as users:
        for plan in users.map(solved, [2, 3, 4]):
            assert plan.flows.equals(alone.flows)
            assert plan.lower_bound == alone.lower_bound
    assert len(started) > 3


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_solves_too():
    script = """if True:
        import os
        from bounded_sec import threads
        threads.TARGETS_A_PART, threads.EDGES_A_PART = 100, 400
        import bounded_sec as bs
        from benchmarks import families
        net = bs.Network.from_tables(*families.tables("dollars", 1_200, 20))
        first = bs.solve(net, threads=2).objective
        if not (child := os.fork()):
            os._exit(bs.solve(net, threads=2).objective != first)
        assert os.waitpid(child, 0)[1] == 0
    """
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
