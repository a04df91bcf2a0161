"""A program written for release 0.1.0 (commit 4bbd426) still runs, and its files still open."""

import json
import logging
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bounded_sec as bs
from bounded_sec.negotiation import remote
from tests.compatibility import record
from tests.parties import in_process

RELEASE = Path(__file__).parent / "0.1.0"


def recorded(name):
    return json.loads((RELEASE / f"{name}.json").read_text("utf-8"))


@pytest.fixture(autouse=True)
def no_processes(monkeypatch):
    monkeypatch.setattr(remote, "connected", in_process)


def broken_calls(old, new):
    """The ways in which a call that suited the old parameters may not suit the new."""
    for position, (name, (kind, default)) in enumerate(old.items()):
        if kind.startswith("VAR"):
            if kind not in (kind for kind, _ in new.values()):
                yield f"no longer takes any {name}"
        elif name not in new:
            if kind != "KEYWORD_ONLY" or "VAR_KEYWORD" not in (kind for kind, _ in new.values()):
                yield f"{name} is gone"
        elif kind != "KEYWORD_ONLY" and (new[name][0], list(new).index(name)) != (kind, position):
            yield f"{name} has moved"
        # A default of None may stand for the old one, so that giving that can be noticed.
        elif default != "required" and new[name][1] not in (default, "None"):
            yield f"the default of {name} has changed"
    for name, (kind, default) in new.items():
        if name not in old and default == "required" and not kind.startswith("VAR"):
            yield f"{name} is new and required"


@pytest.mark.parametrize(
    "changed",
    [
        lambda b, a=1: 0,
        lambda a: 0,
        lambda a, b=2: 0,
        lambda a, *, b=1: 0,
        lambda a, b=1, *, c: 0,
    ],
)
def test_a_changed_signature_is_noticed(changed):
    old = record.description(lambda a, b=1: 0)
    assert list(broken_calls(old, record.description(changed)))
    assert not list(broken_calls(old, record.description(lambda a=0, b=1, c=2: 0)))


def test_names_and_parameters():
    now, faults = record.names(), []
    for name, old in recorded("names").items():
        if name not in now or (isinstance(old, str) and now[name] != old):
            faults.append(f"{name} is gone")
        elif isinstance(old, dict):
            faults += [f"{name}: {fault}" for fault in broken_calls(old, now[name])]
    assert faults == []


def test_flags():
    old, now = recorded("flags"), record.flags()
    assert {flag: now.get(flag) for flag in old} == old
    commands = {flag.split(" ")[0] for flag in old}
    required = {flag for flag, (_, must) in now.items() if must and flag.split(" ")[0] in commands}
    assert required <= old.keys()


def test_json_keys():
    assert recorded("json_keys").keys() - set(record.json_keys(RELEASE)) == set()


def test_columns():
    old, now = recorded("columns"), record.columns()
    assert {table: [c for c in now[table] if c in old[table]] for table in old} == old


@pytest.mark.parametrize("name", record.NETWORK_FILES)
def test_a_network_opens_whole_and_gives_the_same_plan(name):
    net, old = bs.load(RELEASE / name), recorded("plan")
    for read, built in zip(net.to_tables(), record.network().to_tables(), strict=True):
        pd.testing.assert_frame_equal(read, built)
    plan = bs.solve(net)
    assert (plan.status, plan.objective) == ("optimal", pytest.approx(old["objective"], rel=1e-8))
    for table, column in (("flows", "amount"), ("targets", "received"), ("sources", "price")):
        expected = [row[column] for row in old[table]]
        assert list(getattr(plan, table)[column]) == pytest.approx(expected, abs=1e-4)


def test_a_plan_opens_whole_and_starts_a_solve(tmp_path):
    plan, old = bs.load_plan(RELEASE / "plan.json"), recorded("plan")
    bs.save(plan, tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text("utf-8"))
    assert {key: again[key] for key in old} == old
    method = bs.ADMM("compiled")
    warm, cold = (bs.solve(record.network(), method, warm_start=start) for start in (plan, None))
    assert (warm.status, warm.rounds < cold.rounds) == ("optimal", True)


@pytest.mark.parametrize("name", [*record.CHECKPOINTS, "negotiation.npz"])
def test_a_checkpoint_resumes(name, tmp_path, caplog):
    path = Path(shutil.copy(RELEASE / name, tmp_path))
    with caplog.at_level(logging.INFO):
        if name in record.CHECKPOINTS:
            build, settings = record.CHECKPOINTS[name]
            plan = bs.solve(build(), bs.ADMM("compiled", checkpoint=path, **settings))
        else:
            plan = bs.negotiate(record.parties(RELEASE), bs.ADMM(checkpoint=path))
    assert f"going on from round {record.SAVED_ROUND}" in caplog.text
    assert plan.status == "optimal"
    assert plan.objective == pytest.approx(recorded("optima")[name], rel=1e-5)


def test_a_checkpoint_is_written_with_the_same_members_and_header(tmp_path):
    method = bs.ADMM("compiled", record.SAVED_ROUND, checkpoint=tmp_path / "state.npz")
    bs.solve(record.network(), method)
    with np.load(RELEASE / "adaptive.npz") as old, np.load(tmp_path / "state.npz") as new:
        assert set(old.files) <= set(new.files)
        assert json.loads(str(new["header"])) == json.loads(str(old["header"]))
