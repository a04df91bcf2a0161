import dataclasses
import json
import shutil
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import bounded_sec as bs
from bounded_sec.form.standard import Attacks, Controls, Horizon, Rows
from bounded_sec.model.network import form_of
from bounded_sec.solvers.admm import checkpoint
from bounded_sec.solvers.admm.iteration import AdaptiveIteration, Iteration
from tests.networks import case_study, one_source

SAMPLES = Path(__file__).parent / "samples"
OPTIMUM = 1.82596333  # of the case study at tau 0.5, by ECOS at 1e-11


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state.npz"


def run(path, rounds=5_000, net=None, **settings):
    method = bs.ADMM("compiled", rounds, checkpoint=path)
    return bs.solve(net or case_study(tau=0.5), method, **settings)


def saved_round(path):
    with np.load(path, allow_pickle=False) as archive:
        return json.loads(str(archive["header"]))["round"]


def test_algorithm_1_goes_on_exactly_where_it_stopped(path):
    def residuals(rounds, **settings):
        method = bs.ADMM.paper(0.5, nodes="compiled", max_rounds=rounds, **settings)
        return list(bs.solve(case_study(tau=0.5), method).history["primal_residual"])

    in_two = residuals(7, checkpoint=path) + residuals(5, checkpoint=path)
    assert in_two == pytest.approx(residuals(12), rel=1e-9)
    assert saved_round(path) == 12


def test_a_resumed_run_is_shorter_and_ends_the_same(path):
    whole = run(None)
    assert run(path, whole.rounds // 2).status in ("round_limit", "optimal")
    resumed = run(path)
    assert (resumed.status, resumed.rounds < whole.rounds) == ("optimal", True)
    assert resumed.objective == pytest.approx(OPTIMUM, abs=1e-6)


@pytest.mark.parametrize("stop", [KeyboardInterrupt, ZeroDivisionError])
def test_it_is_saved_after_the_first_round_and_at_any_stop(stop, path):
    def interrupt(latest):
        if latest.round == 2:
            assert saved_round(path) == 1
        if latest.round == 6:
            raise stop

    try:
        status = run(path, callback=interrupt).status
    except ZeroDivisionError:
        status = "interrupted"
    assert (status, saved_round(path)) == ("interrupted", 6)
    assert [file.name for file in path.parent.iterdir()] == [path.name]


def test_the_first_format_still_opens(path):
    shutil.copy(SAMPLES / "checkpoint_v1.npz", path)
    plan = run(path)
    assert plan.history["gap"][0] < 1e-5
    assert plan.objective == pytest.approx(OPTIMUM, abs=1e-6)


@pytest.mark.parametrize("stored", [True, False])
def test_a_coupled_network_resumes(stored, path):
    net = bs.load(SAMPLES / "network_v2.py")
    if stored:
        shutil.copy(SAMPLES / "checkpoint_v2.npz", path)
    else:
        run(path, 10, net)
    whole, resumed = run(None, net=net), run(path, net=net)
    assert (resumed.status, saved_round(path)) == ("optimal", 10 + resumed.rounds)
    assert resumed.history["primal_residual"][0] < whole.history["primal_residual"][0] / 3
    assert resumed.objective == pytest.approx(bs.solve(net, "interior").objective, rel=2e-6)
    with pytest.raises(bs.ModelError, match="from another network"):
        run(path, net=net.replace(cost=3.1))


def test_amounts_prices_and_penalty_are_enough(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(AdaptiveIteration, "state", lambda self: Iteration.state(self) | {"new": 1})
        run(path)
    assert run(path).history["gap"][0] < 1e-5


def test_another_rule_takes_the_amounts_and_prices_only(path):
    run(path)
    plan = bs.solve(case_study(tau=0.5), bs.ADMM.paper(3.0, nodes="compiled", checkpoint=path))
    assert plan.history["gap"][0] < 1e-5
    with np.load(path) as archive:
        assert set(archive["penalty"]) == {3.0}


def custom(share=0.25, weight=2.0):
    net = one_source([3, 5], 2, constraints=lambda to: [to["t0"] >= share * to["t1"]])
    net.add_target("own", 4, bs.CustomCurve(lambda t: weight * cp.log1p(t)))
    net.connect("s", "own")
    return net


@pytest.mark.parametrize(
    "other",
    [
        custom().replace(budget=2.001),
        custom().replace(gamma=0.9),
        custom().replace(loss={"t0": 3.5}),
        custom(share=0.3),
        custom(weight=2.1),
        case_study(),
    ],
)
def test_one_from_another_network_is_refused_and_left_alone(other, path):
    run(path, 1, custom())
    run(path, 1, custom())
    before = path.read_bytes()
    with pytest.raises(bs.ModelError, match=r"state\.npz: this checkpoint is from another network"):
        run(path, net=other)
    assert path.read_bytes() == before


def test_a_damaged_one_is_refused_and_left_alone(path):
    run(path, 3)
    good = path.read_bytes()
    flipped = [good[:i] + bytes([good[i] ^ 1]) + good[i + 1 :] for i in range(0, len(good), 97)]
    forged = b"PK" + checkpoint._digest(b"PK")
    for content in (b"", b"gamma = 1", good[:-1], good[: len(good) // 2], forged, *flipped):
        path.write_bytes(content)
        with pytest.raises(bs.ModelError, match=r"state\.npz: .* damaged"):
            run(path)
        assert path.read_bytes() == content


def test_a_later_format_asks_for_an_upgrade(path):
    path.write_bytes(checkpoint._pack({"format": 3}, {}))
    with pytest.raises(bs.ModelError, match=r"format is 3.*upgrade"):
        run(path)


def test_a_place_that_cannot_serve_is_refused_before_any_round(tmp_path):
    for place, message in (
        (tmp_path / "absent" / "a", "no folder"),
        (tmp_path, "not a checkpoint"),
    ):
        with pytest.raises(bs.ModelError, match=message):
            run(place, callback=pytest.fail)


def coupled_form():
    """Every part at once. Only its numbers matter here."""
    matrix, one = sparse.csr_array([[1.0, 0.0], [0.5, 2.0]]), np.ones(2)
    places = np.arange(2)
    return dataclasses.replace(
        form_of(one_source([1, 2], 3)),
        rules=Rows(matrix, 0 * one, one, np.array(["rule 1", "rule 2"])),
        controls=Controls(places, one, 0 * one, one, one > 0, matrix, matrix),
        attacks=Attacks(places + 1, places, places, one),
        horizon=Horizon(1, one, one, one),
    )


def test_every_number_of_every_part_enters_the_fingerprint():
    form, prints = coupled_form(), []
    parts = {f.name: getattr(form, f.name) for f in dataclasses.fields(form) if f.kw_only}
    for name, part in parts.items():
        prints.append(checkpoint.fingerprint_of(dataclasses.replace(form, **{name: None})))
        for field in (f.name for f in dataclasses.fields(part) if f.name != "labels"):
            value = getattr(part, field)
            other = value * 2 if sparse.issparse(value) else np.asarray(value) + 1.0
            changed = dataclasses.replace(part, **{field: other})
            prints.append(checkpoint.fingerprint_of(dataclasses.replace(form, **{name: changed})))
    assert len({checkpoint.fingerprint_of(form), *prints}) == len(prints) + 1


class Stateful:
    round = 0

    def __init__(self, **more):
        self.held = dict.fromkeys(("amounts", "prices", "penalty"), np.ones(3)) | more

    def begin(self, start):
        pass

    def state(self):
        return self.held

    def restore(self, state):
        self.held = state


def test_any_named_arrays_are_stored(path):
    more = {"stocks": np.arange(6.0).reshape(2, 3), "shares": np.zeros(0), "theta": np.array(2.0)}
    method, first = bs.ADMM(checkpoint=path), Stateful(**more)
    first.round = 4
    checkpoint.Checkpoint.of(method, coupled_form(), 3).save(first)
    second = Stateful(**{name: 0 * values for name, values in more.items()})
    checkpoint.Checkpoint.of(method, coupled_form(), 3).begin(second, None)
    np.testing.assert_equal((second.round, second.held), (4, first.held))
