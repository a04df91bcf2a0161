"""Negotiations between real worker processes."""

import json
import math
import os
import signal
import time
from pathlib import Path

import cvxpy as cp
import distributed.comm.tcp
import numpy as np
import pytest
from typer.testing import CliRunner

import bounded_sec as bs
from bounded_sec.cli import app
from bounded_sec.solvers.admm.cluster.local import local_client
from tests.parties import THREE_PARTIES

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals")

LONE = {"name": "lone", "loss": 0.0731942, "r": 0, "gamma": 1}  # gets nothing: its cost is its loss
ASSETS = [
    {"name": "a", "loss": 41.73319, "r": 1.318571, "rate": 0.771293, "gamma": 0.6172839},
    {"name": "b", "loss": 17.92461, "curve": "reciprocal", "r": 2.741193, "rate": 1.192837},
]
BOUNDS = {"floor": 0.0137931, "cap": 91.37215}
FUND = {"name": "fund", "budget": 4.738291, "min_spend": 0.918273}
EDGES = [{"source": "fund", "target": name} for name in ("a", "b", "lone")]


@pytest.fixture(scope="module")
def client():
    with local_client(["funder", "owner", "small"]) as client:
        yield client


@pytest.fixture
def files(write):
    return write(
        funder={"sources": [FUND], "edges": [edge | {"cap": 77.31942} for edge in EDGES]},
        owner={"gamma": 0.8391726, "targets": [t | BOUNDS for t in ASSETS], "edges": EDGES[:2]},
        small={"targets": [LONE], "edges": EDGES[2:]},
    )


def found_in(received, number):
    """Whether the number is there as text, or nearly so as a double at any offset."""
    views = (
        np.frombuffer(received, order, (len(received) - offset) // 8, offset)
        for order in ("<f8", ">f8")
        for offset in range(8)
    )
    with np.errstate(all="ignore"):
        near = any((abs(abs(view) / number - 1) < 1e-10).any() for view in views)
    return near or repr(number)[:9].encode() in received


@pytest.fixture
def heard(monkeypatch):
    """All that reaches the coordinator or the scheduler, which runs in this process too."""
    frames_heard, decode = [], distributed.comm.tcp.from_frames

    def record(frames, **settings):
        frames_heard.extend(map(bytes, frames))
        return decode(frames, **settings)

    monkeypatch.setattr(distributed.comm.tcp, "from_frames", record)
    return frames_heard


def test_the_coordinator_is_sent_no_private_number_and_opens_no_file(
    client, files, heard, tmp_path, monkeypatch
):
    open_path = Path.open

    def refuse_party_files(path, *arguments, **settings):
        assert path not in files.values()
        return open_path(path, *arguments, **settings)

    monkeypatch.setattr(Path, "open", refuse_party_files)
    method = bs.ADMM("compiled", client=client, checkpoint=tmp_path / "state.npz")
    plan = bs.negotiate(files, method, out=tmp_path / "parts")
    received = b"".join(heard)

    assert (plan.status, plan.targets["received"]["lone"]) == ("optimal", 0)
    assert found_in(received, plan.flows["amount"][0])
    rows = [*ASSETS, BOUNDS, FUND, {"loss": LONE["loss"], "gamma": 0.8391726, "cap": 77.31942}]
    secrets = [value for row in rows for value in row.values() if isinstance(value, float)]
    secrets += [1 / 0.771293, math.log(2.741193), 1.192837 / 2.741193]
    secrets += list(bs.load_plan(tmp_path / "parts" / "owner.json").targets["expected_loss"])
    assert [secret for secret in secrets if found_in(received, secret)] == []


@pytest.mark.parametrize(
    "funder",
    [
        {"sources": [FUND | {"budget": -7351.9137}], "edges": EDGES},
        {"sources": [FUND], "edges": [edge | {"floor": 7351.9137} for edge in EDGES]},
        "try:\n    raise KeyError(7351.9137)\nexcept KeyError:\n    1 / 0",
    ],
)
def test_an_error_leaves_a_party_without_its_numbers(funder, client, files, heard, write):
    with pytest.raises(bs.ModelError, match="party 'funder'") as raised:
        bs.negotiate(files | write(funder=funder), bs.ADMM("compiled", client=client))
    assert b"the party's worker has printed" in b"".join(heard)
    assert not found_in(b"".join(heard), 7351.9137)
    assert (raised.value.__context__, raised.value.__cause__) == (None, None)


def pid_of(client, party):
    return dict(client.run(lambda dask_worker: (dask_worker.name, os.getpid())).values())[party]


def test_a_party_killed_in_a_step_or_while_idle_reads_its_file_again(client, files):
    def kill(latest):
        if latest.round in (3, 5):
            known = client.nthreads().keys()
            os.kill(pid_of(client, "owner"), signal.SIGKILL)
        # The second time, its successor is there before the next request.
        while latest.round == 5 and client.nthreads().keys() <= known:
            time.sleep(0.02)

    method = bs.ADMM("compiled", client=client)
    calm = bs.negotiate(files, method)
    plan = bs.negotiate(files, method, callback=kill)
    assert (plan.status, plan.rounds) == ("optimal", calm.rounds)
    assert plan.objective == pytest.approx(calm.objective, rel=1e-12)


def test_a_party_that_hangs_leaves_the_best_plan_so_far(client, files, tmp_path):
    def lower(latest):
        if latest.round == 4:
            os.kill(pid, signal.SIGSTOP)

    pid = pid_of(client, "small")
    method = bs.ADMM("compiled", client=client, worker_timeout=1.5)
    try:
        plan = bs.negotiate(files, method, callback=lower, out=tmp_path / "parts")
    finally:
        os.kill(pid, signal.SIGCONT)
    assert (plan.status, plan.rounds, plan.written) == ("interrupted", 4, {})
    assert "No answer came from worker 'small'" in plan.message
    assert "could not add up their totals or write their parts" in plan.message
    assert plan.sources["spent"]["fund"] == pytest.approx(FUND["budget"])


def merged_example():
    net = bs.Network(gamma=0.7)
    net.add_source("federal grant", 9.5)
    net.add_source("city budget", 3.8)
    net.add_target("hospital", 46, bs.Exponential.from_halving(0.22, 1.4))
    net.add_target("waterworks", 31, bs.Exponential.from_halving(0.15, 1.1))
    net.add_target("transit", 8.5, bs.Exponential.from_halving(0.3, 0.9), floor=0.4)
    matched = {"constraints": lambda to: [3 * to["city budget"] >= to["federal grant"]]}
    net.add_target("substation", 64, bs.Reciprocal(4.5, 3.2), gamma=0.85, **matched)
    net.add_target(
        "control room", 27, bs.CustomCurve(lambda t: 1.6 + 2.1 * cp.log1p(t)), gamma=0.85
    )
    net.connect("federal grant", "hospital", utility=0.02)
    net.connect("federal grant", "waterworks", effectiveness=0.9)
    net.connect("federal grant", "substation", cap=2.5)
    net.connect("federal grant", "control room")
    for target in ("hospital", "transit", "substation"):
        net.connect("city budget", target)
    return net


def test_the_example_on_the_command_line(tmp_path):
    words = [
        word for party, file in THREE_PARTIES.items() for word in ("--party", f"{party}={file}")
    ]
    words += ["--json", "--out", str(tmp_path / "plan.xlsx")]
    done = CliRunner().invoke(app, ["negotiate", *words], catch_exceptions=False)
    plan, central = json.loads(done.stdout), bs.solve(merged_example(), bs.Central())
    assert (done.exit_code, plan["status"], central.status) == (0, "optimal", "optimal")
    assert plan["objective"] == pytest.approx(central.objective, rel=1e-6)
    received = {row["name"]: row["received"] for row in plan["targets"]}
    assert received == pytest.approx(dict(central.targets["received"]), abs=1e-3)
    assert [row["name"] for row in plan["parts"]["grid"]["targets"]] == [
        "substation",
        "control room",
    ]
    assert sorted(os.listdir(tmp_path)) == [f"plan-{party}.xlsx" for party in THREE_PARTIES]


@pytest.mark.usefixtures("no_processes")
@pytest.mark.parametrize(
    ("words", "status", "text"),
    [
        (["--max-rounds", "2"], 1, "Party small"),
        (["--party", "other"], 2, "write it as --party"),
        (["--party", "small=b.toml"], 2, "names 'small' twice"),
    ],
)
def test_the_command_says_how_it_ended(words, status, text, files):
    parties = [f"--party={party}={file}" for party, file in files.items()]
    done = CliRunner().invoke(app, ["negotiate", *parties, *words], catch_exceptions=False)
    assert (done.exit_code, text in done.output) == (status, True)
