import numpy as np
import pytest

import bounded_sec as bs
from bounded_sec.analysis import sweep, sweeps
from tests import pooled
from tests.networks import case_study, one_source


@pytest.mark.parametrize("method", [None, "water-filling", "central", bs.ADMM(nodes="compiled")])
def test_gamma_by_any_method(method):
    gammas = [0.6, 0.3, 1.0]
    result = sweep(case_study(), gamma=gammas, method=method)
    summary, true_loss = result.summary, np.array([pooled.TRUE_LOSS[g] for g in gammas])
    assert (list(summary.index), summary.index.name) == (gammas, "gamma")
    assert list(summary["status"]) == ["optimal"] * 3
    assert list(summary["objective"]) == pytest.approx([pooled.PERCEIVED_LOSS[g] for g in gammas])
    extra = true_loss - true_loss[-1]
    assert summary["cost_of_misperception"].to_numpy() == pytest.approx(extra, abs=1e-4)
    for gamma, row in result.received.iterrows():
        assert list(row) == pytest.approx(pooled.RECEIVED[gamma], abs=1e-3)


def test_tau_gives_the_reference_values_and_its_own_unbiased_plan():
    summary = sweep(case_study(tau=1), tau=list(pooled.OP_B)).summary
    totals = summary[["objective", "perceived_loss", "true_loss"]]
    assert totals.to_numpy() == pytest.approx(np.array([*pooled.OP_B.values()]), abs=1e-5)
    unbiased = bs.solve(case_study(gamma=1, tau=0.5)).true_loss
    assert summary.loc[0.5, "cost_of_misperception"] == pytest.approx(0.37843 - unbiased, abs=1e-5)


def test_budget_funds_one_target_after_another():
    result = sweep(case_study(0.6), budget=np.array([0, 0.2, 1, 3, 6, 14]))
    assert list(result.summary["funded_targets"]) == [0, 1, 2, 3, 4, 5]
    assert list(result.received.sum(axis=1)) == pytest.approx(list(result.summary.index))
    assert repr(result).startswith("Sweep of budget\n")


def test_sources_keep_their_proportions_on_any_network():
    net = bs.Network()
    for name, budget in (("a", 3), ("b", 1)):
        net.add_source(name, budget)
        net.add_target(name, 1, bs.CustomCurve(lambda t: t / 4 + 1))
        net.connect(name, name)
    assert sweep(net, budget=[8]).received.loc[8].to_dict() == pytest.approx({"a": 6, "b": 2})


def test_a_budget_below_the_floors_is_a_row_and_not_an_error():
    result = sweep(one_source([1, 1], 4, floors=[2]), budget=[1, 3])
    assert list(result.summary["status"]) == ["infeasible", "optimal"]
    assert "'t0'" in result.summary.loc[1, "message"]
    assert result.received.to_numpy() == pytest.approx(
        np.array([[np.nan] * 2, [2, 1]]), nan_ok=True
    )


def test_an_uncertified_plan_is_labelled_and_prices_no_misperception():
    row = sweep(case_study(), bs.ADMM("compiled", max_rounds=1), gamma=[0.5]).summary.iloc[0]
    assert row["status"] == "round_limit"
    assert np.isnan(row["cost_of_misperception"])


def test_each_solve_starts_from_the_last_and_ctrl_c_keeps_the_rows_so_far(monkeypatch):
    starts = []

    def solve_twice(net, **settings):
        starts.append(settings["warm_start"])
        if len(starts) == 3:
            raise KeyboardInterrupt
        return bs.solve(net, **settings)

    monkeypatch.setattr(sweeps, "solve", solve_twice)
    summary = sweep(case_study(1.0), budget=[1, 2, 3, 4]).summary
    assert list(summary["status"]) == ["optimal"] * 2 + ["interrupted"] * 2
    assert [plan.sources["spent"].sum() for plan in starts[1:]] == pytest.approx([1, 2])


def test_tau_without_utilities_gets_a_warning(caplog):
    sweep(one_source([1, 2], 1), tau=[0, 1])
    assert "tau changes nothing" in caplog.text


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({}, "no values"),
        ({"gamma": [1], "tau": [1]}, "gamma and tau"),
        ({"gamma": []}, "empty"),
        ({"gamma": [0.5, 1.2]}, "gamma is 1.2"),
        ({"budget": [-1]}, "budget is -1"),
        ({"tau": [np.nan]}, "tau is"),
        ({"tau": [1], "method": "water-filling"}, "without utilities"),
    ],
)
def test_bad_input(values, cause):
    with pytest.raises(bs.ModelError, match=cause):
        sweep(case_study(), **values)
