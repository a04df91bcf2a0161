"""ADMM on real worker processes, with real kills, all on loopback."""

import json
import logging
import os
import pickle
import re
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import cvxpy as cp
import dask.config
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster, Security

import bounded_sec as bs
from bounded_sec.solvers.admm.cluster import connection, pool
from bounded_sec.solvers.admm.cluster.local import local_client
from bounded_sec.solvers.admm.cluster.spread import split
from tests.networks import case_study, one_source, random_network

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals")


@pytest.fixture(scope="module")
def two_workers():
    with local_client(["0", "1"]) as client:
        yield client


@pytest.fixture
def client(two_workers):
    two_workers.wait_for_workers(2, timeout=60)
    return two_workers


def at_round(number, action):
    return lambda latest: action() if latest.round == number else None


def pids(client):
    return list(client.run(os.getpid).values())


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def assert_same(plan, expected):
    assert (plan.status, plan.rounds) == ("optimal", expected.rounds)
    assert plan.objective == pytest.approx(expected.objective, rel=1e-10)
    amounts = expected.flows["amount"]
    # Whether a process has compiled its kernels yet changes their last bits. A conic step, solved
    # to a gap of 1e-12, fixes its amounts only to the root of that, and so magnifies them.
    np.testing.assert_allclose(plan.flows["amount"], amounts, atol=2e-6 * amounts.max())


def custom_network():
    net = one_source([3, 5], 4, gamma=0.7, r=1, constraints=lambda to: [to["t0"] >= to["t1"]])
    net.add_target("own", 4, bs.CustomCurve(lambda t: 1 + 2 * cp.log1p(t)))
    net.add_target("alone", 1, bs.Exponential(1))
    net.connect("s", "own", utility=bs.CustomUtility(lambda amount: cp.log1p(amount) / 10))
    return net


@pytest.mark.parametrize(
    ("net", "settings"),
    [
        (case_study(tau=0.5), {"nodes": "cvxpy"}),
        (case_study(), {"nodes": "compiled", "eta": 0.3}),
        (random_network(5), {"nodes": "compiled"}),
        (custom_network(), {"nodes": "compiled"}),
        (one_source([3], 1), {"nodes": "compiled"}),
    ],
)
def test_the_plan_equals_the_one_made_in_process(net, settings, client):
    plan = bs.solve(net, bs.ADMM(client=client, **settings))
    assert_same(plan, bs.solve(net, bs.ADMM(**settings)))
    wait_until(
        lambda: not any(client.run(lambda dask_worker: len(dask_worker.state.actors)).values())
    )


@pytest.mark.parametrize("nodes", ["compiled", "cvxpy"])
def test_a_coupled_network_runs_on_workers(nodes, client):
    net = bs.load(Path(__file__).parent / "samples" / "network_v2.py")
    plan = bs.solve(net, bs.ADMM(nodes, client=client))
    assert (plan.status, plan.method.endswith("on workers)")) == ("optimal", True)
    assert plan.objective == pytest.approx(bs.solve(net, "interior").objective, rel=2e-6)


def test_nodes_are_built_once_and_a_round_sends_edge_vectors_only(client, monkeypatch):
    sent, send = [], connection.Connection.send

    def record(self, actor, method, payload):
        sent.append((actor.worker.name, method, payload))
        return send(self, actor, method, payload)

    monkeypatch.setattr(connection.Connection, "send", record)
    bs.solve(case_study(), bs.ADMM("compiled", client=client))
    assert sorted(worker for worker, method, _ in sent if method == "build") == ["0", "1"]
    requests = [pickle.loads(payload) for _, method, payload in sent if method == "serve"]
    assert {type(part) for _, *parts in requests for part in parts} == {np.ndarray}


def test_a_term_from_a_module_that_the_workers_lack(client, tmp_path):
    (tmp_path / "house_rules.py").write_text("def even(to):\n    return [to['a'] == to['b']]\n")
    (tmp_path / "net.py").write_text(
        "import bounded_sec as bs, house_rules\n"
        "network = bs.Network()\n"
        "network.add_source('s', 2, constraints=house_rules.even)\n"
        "network.add_target('a', 1, bs.Exponential(1))\n"
        "network.add_target('b', 9, bs.Exponential(1))\n"
        "network.connect_all()\n"
    )
    plan = bs.solve(bs.load(tmp_path / "net.py"), bs.ADMM(client=client))
    assert list(plan.targets["received"]) == pytest.approx([1, 1], abs=1e-5)


def test_terms_that_cannot_travel_or_that_fail_there_are_explained(client):
    lock, here = threading.Lock(), os.getpid()
    with pytest.raises(bs.ModelError, match="cannot be sent to a worker"):
        bs.solve(one_source([1], 1, constraints=lambda to: lock and []), bs.ADMM(client=client))
    net = one_source([1], 1, constraints=lambda to: [to["t0"] <= 1 / (os.getpid() == here)])
    with pytest.raises(bs.SolverError, match="a worker raised ZeroDivisionError"):
        bs.solve(net, bs.ADMM(client=client))


def test_nodes_are_split_by_cost():
    costs = np.array([*[1.0] * 900, 300, 300, *[1.0] * 300])
    assert np.bincount(split(costs, 3), costs) == pytest.approx([600] * 3, rel=0.02)


def test_a_killed_workers_nodes_are_rebuilt_and_move_to_its_successor(client, monkeypatch, caplog):
    def meddle(latest):
        if latest.round == 3:
            os.kill(victim, signal.SIGKILL)
        elif latest.round == 5:
            client.wait_for_workers(2, timeout=60)
        elif latest.round == 7:
            hosts.update(client.run(lambda dask_worker: len(dask_worker.state.actors)))

    monkeypatch.setattr(pool, "_REVIEW_SECONDS", 0.0)
    net, victim, hosts = case_study(tau=0.5), pids(client)[0], {}
    plan = bs.solve(net, bs.ADMM("compiled", client=client), callback=meddle)
    assert_same(plan, bs.solve(net, bs.ADMM("compiled")))
    assert "was lost; its nodes will be rebuilt" in caplog.text
    assert min(hosts.values()) == 1


def test_a_worker_that_dies_before_its_first_request_is_replaced(client, monkeypatch):
    start, victims = connection.Connection._start, client.run(os.getpid)

    async def die_first(self, actor):
        if victims:
            os.kill(victims[actor.worker.address], signal.SIGKILL)
            victims.clear()
        await start(self, actor)

    monkeypatch.setattr(connection.Connection, "_start", die_first)
    plan = bs.solve(case_study(), bs.ADMM("compiled", client=client))
    assert not victims
    assert_same(plan, bs.solve(case_study(), bs.ADMM("compiled")))


def test_another_version_on_a_worker_is_refused_before_any_round(client, monkeypatch):
    message = f"has bounded_sec {bs.__version__}, and the coordinator has 99.0"
    monkeypatch.setattr(bs, "__version__", "99.0")
    with pytest.raises(bs.ModelError, match=message):
        bs.solve(case_study(), bs.ADMM(client=client), callback=pytest.fail)


def test_dasks_public_calls_serve_if_its_own_messages_change(client, monkeypatch):
    def renamed(*_, **__):
        raise AttributeError("actor_execute")

    monkeypatch.setattr(connection.Connection, "_execute", renamed)
    plan = bs.solve(case_study(), bs.ADMM("compiled", client=client))
    assert_same(plan, bs.solve(case_study(), bs.ADMM("compiled")))


@pytest.mark.parametrize(
    ("settings", "time_limit", "status", "message"),
    [
        ({"worker_timeout": 1}, None, "interrupted", "No answer came from worker"),
        ({}, 3, "time_limit", "The time ran out while waiting for worker"),
    ],
)
def test_a_worker_that_hangs_ends_the_run(settings, time_limit, status, message, client, tmp_path):
    net, victim, path = case_study(tau=0.5), pids(client)[0], tmp_path / "state"
    method = bs.ADMM("compiled", client=client, checkpoint=path, **settings)
    lower = at_round(4, lambda: os.kill(victim, signal.SIGSTOP))
    try:
        plan = bs.solve(net, method, time_limit=time_limit, callback=lower)
    finally:
        os.kill(victim, signal.SIGCONT)
    assert (plan.status, plan.rounds, message in plan.message) == (status, 4, True)
    assert plan.objective == pytest.approx(bs.solve(net, bs.ADMM("compiled", 4)).objective)
    with np.load(path) as saved:
        assert json.loads(str(saved["header"]))["round"] == 4


def test_tls_through_the_scheduler_of_a_cluster_that_then_goes(tmp_path, monkeypatch):
    security, tls = Security.temporary(), "distributed.comm.tls"
    (tmp_path / "cert").write_text(security.tls_client_cert)
    (tmp_path / "key").write_text(security.tls_client_key)
    names = {"ca-file": "cert", "client.cert": "cert", "client.key": "key"}
    settings = {f"{tls}.{key}": name for key, name in names.items()}
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=1, security=security, silence_logs=logging.CRITICAL, **loopback
    ) as cluster:
        method = bs.ADMM("compiled", scheduler=cluster.scheduler_address)
        with pytest.raises(bs.ModelError, match=r"tls://.*cannot be reached"):
            bs.solve(case_study(), method)
        with dask.config.set(settings):
            with pytest.raises(bs.ModelError, match=r"tls\.ca-file is 'cert'.* its full path"):
                bs.solve(case_study(), method)
            # Relative paths are found beside the configuration.
            monkeypatch.setattr(dask.config, "paths", [str(tmp_path)])
            assert bs.solve(case_study(), method).status == "optimal"
            plan = bs.solve(case_study(), method, callback=at_round(3, cluster.close))
    assert (plan.status, plan.rounds) == ("interrupted", 3)
    assert plan.message.startswith("The cluster is gone")
    assert list(plan.sources["spent"]) == pytest.approx([10, 4])


def test_our_own_cluster_takes_tls_files_from_the_current_folder(tmp_path, monkeypatch):
    security, tls = Security.temporary(), "distributed.comm.tls"
    (tmp_path / "cert").write_text(security.tls_client_cert)
    (tmp_path / "key").write_text(security.tls_client_key)
    monkeypatch.chdir(tmp_path)
    settings = {"distributed.comm.require-encryption": True, f"{tls}.ca-file": "cert"}
    for role in ("client", "scheduler", "worker"):
        settings |= {f"{tls}.{role}.cert": "cert", f"{tls}.{role}.key": "key"}
    with dask.config.set(settings), connection.connected(bs.ADMM(workers=1), ["0"]) as cluster:
        assert [worker.address[:16] for worker in cluster.workers()] == ["tls://127.0.0.1:"]


def test_each_dask_command_that_we_show_says_where_to_listen():
    root = Path(bs.__file__).parents[1]
    texts = (
        p.read_text("utf-8") for p in (*root.glob("docs/*.md"), *root.glob("bounded_sec/**/*.py"))
    )
    commands = re.findall(r"dask (?:worker|scheduler) [^`\n]+", "\n".join(texts))
    assert commands
    for command in commands:
        assert re.search(r"--host \S+ --dashboard-address 127\.0\.0\.1:", command)


def test_a_closed_client_is_a_cluster_that_is_gone(client):
    other = Client(client.scheduler.address, set_as_default=False)
    plan = bs.solve(case_study(), bs.ADMM(client=other), callback=at_round(2, other.close))
    assert (plan.status, plan.message[:19]) == ("interrupted", "The cluster is gone")


@contextmanager
def endless_run(folder):
    """``solve --workers 2`` in a process group of its own, once it has saved a checkpoint."""
    bs.save(case_study(), folder / "net.toml")
    options = (
        "--workers 2 --nodes compiled --eta 1e7 --max-rounds 1000000 --checkpoint state --json"
    )
    command = [sys.executable, "-m", "bounded_sec", "solve", "net.toml", *options.split()]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=folder, start_new_session=True, **pipes) as process:
        try:
            wait_until((folder / "state").exists)
            yield process, psutil.Process(process.pid).children(recursive=True)
        finally:
            process.kill()


def test_our_cluster_is_on_loopback_and_ctrl_c_leaves_a_plan_and_no_process(tmp_path):
    with endless_run(tmp_path) as (process, workers):
        everyone = [psutil.Process(process.pid), *workers]
        listeners = [c for p in everyone for c in p.net_connections() if c.status == "LISTEN"]
        os.killpg(process.pid, signal.SIGINT)
        out, errors = process.communicate(timeout=60)
    assert (len(workers), {c.laddr.ip for c in listeners}) == (2, {"127.0.0.1"})
    assert (process.returncode, json.loads(out)["status"]) == (1, "interrupted")
    assert errors == "Warning: not certified: interrupted\n"
    assert not any(worker.is_running() for worker in workers)


def test_a_killed_run_takes_its_workers_along_and_can_be_resumed(tmp_path, caplog):
    def has_ended(worker):
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    with endless_run(tmp_path) as (process, workers):
        process.kill()
    wait_until(lambda: all(map(has_ended, workers)))
    with caplog.at_level(logging.INFO):
        plan = bs.solve(bs.load(tmp_path / "net.toml"), bs.ADMM(checkpoint=tmp_path / "state"))
    assert (plan.status, "going on from round" in caplog.text) == ("optimal", True)


def test_without_dask_the_message_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(bs.ModelError, match=r'pip install "\.\[cluster\]"'):
        bs.solve(case_study(), bs.ADMM(workers=2))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"workers": 0}, "workers is 0"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "give one of them"),
        ({"client": "tcp://127.0.0.1:1"}, "An address goes in scheduler="),
        ({"scheduler": "nonsense://127.0.0.1"}, "cannot be reached"),
        ({"worker_timeout": -1}, "above 0"),
        ({"checkpoint": 3}, "name of a file"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(bs.ModelError, match=message):
        bs.solve(case_study(), bs.ADMM(**settings))
