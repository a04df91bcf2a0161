"""A register's own columns: frequencies, expected losses and ranges."""

import math

import numpy as np
import pytest
from scipy import stats

import bounded_sec as bs
from bounded_sec.model.estimates import Spread, drawn
from bounded_sec.model.network import is_first_format, table_of

P3 = 1 - math.exp(-3)
# The lognormal whose 5% and 95% points are 10 and 1,000.
LOGNORMAL = stats.lognorm(math.log(10) / stats.norm.ppf(0.95), scale=100)


def register(*rows):
    rows = [{"name": f"t{i}", "halving_cost": 1, **row} for i, row in enumerate(rows)]
    return bs.Network.from_tables(rows, {"name": "s", "budget": 0})


def drawn_network(net):
    copy = net.replace()
    copy._tables["targets"] = drawn(table_of(net, "targets"), np.random.default_rng(0))
    return copy


def unprotected(net):
    return bs.solve(net).targets[["probability", "expected_loss"]].iloc[0].tolist()


@pytest.mark.parametrize(
    ("row", "probability", "expected"),
    [
        ({"loss": 10, "frequency": 3}, P3, 30),
        ({"loss": 10, "frequency": 0}, 0, 0),
        ({"loss": 10, "frequency": 3, "attempts_per_period": 12}, 0.25, 30),
        ({"loss": 10, "probability": 0.5, "attempts_per_period": 4}, 0.5, 20),
        ({"expected_loss": 7}, 1, 7),
        ({"expected_loss": 7, "probability": 0.1}, 0.1, 7),
        ({"expected_loss": 7, "frequency": 3}, P3, 7),
        ({"expected_loss": 7, "r": 2, "halving_cost": None}, math.exp(-2), 7),
        ({"expected_loss": 7, "loss": 70}, 0.1, 7),
        ({"expected_loss": 30, "loss": 10}, P3, 30),
        ({"expected_loss": 0, "loss": 0}, 0, 0),
        ({"loss_min": 0, "loss_likely": 3, "loss_max": 12, "probability": 1}, 1, 4),
        ({"loss": 10, "frequency_min": 0, "frequency_likely": 2, "frequency_max": 10}, P3, 30),
        ({"loss_min": 10, "loss_max": 1000, "probability": 1}, 1, LOGNORMAL.mean()),
    ],
)
def test_each_way_to_state_a_risk(row, probability, expected):
    net = register(row)
    again = bs.Network.from_tables(**net.tables), bs.Network.from_tables(*net.to_tables())
    for same in (net, *again):
        assert unprotected(same) == pytest.approx([probability, expected])
    assert set(net.tables["targets"]) == {"name", "halving_cost", *row} - {
        k for k in row if row[k] is None
    }
    assert not is_first_format(net)


@pytest.mark.parametrize(
    "extra",
    [
        {"frequency": 3},
        {"frequency": "weekly"},
        {"expected_loss": -5},
        {"loss_min": 50, "loss_max": 20},
        {"loss_likely": "high"},
        {"frequency_max": 2},
    ],
)
def test_a_new_column_beside_a_complete_row_is_left_unread(extra, caplog):
    net = register({"loss": 10, "probability": 0.5, **extra})
    assert unprotected(net) == pytest.approx([0.5, 5])
    assert f"{', '.join(extra)}: not read for 't0'" in caplog.text
    assert is_first_format(net)


def test_the_most_likely_loss_beside_an_interval_is_not_its_mean(caplog):
    net = register({"loss_low": 10, "loss_high": 1000, "loss_likely": 50, "probability": 1})
    assert unprotected(net)[1] == pytest.approx(LOGNORMAL.mean())
    assert "the most likely value is not the mean" in caplog.text


def test_a_heading_near_a_new_column_draws_only_a_note(caplog):
    register({"loss": 10, "probability": 0.5, "frequncy": 2, "groups": "a"})
    assert "did you mean 'frequency'" in caplog.text


def test_a_mean_above_its_interval_is_explained(caplog):
    register({"loss_low": 1e3, "loss_high": 1e4, "probability": 0.5})
    assert not caplog.text
    bs.Network().add_target("wide", None, bs.Exponential(0), loss_low=1e3, loss_high=1e9)
    assert "the mean loss of 'wide' is above" in caplog.text


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ({"loss": 1, "frequency": "weekly"}, "frequency is 'weekly'"),
        ({"loss": 1, "frequency": -1}, "frequency is -1"),
        ({"loss": 1, "frequency": 3, "attempts_per_period": 2}, "fewer than the successful"),
        ({"loss": 0, "expected_loss": 3}, "expected_loss is 3"),
        ({"probability": 0, "expected_loss": 3}, "expected_loss is 3"),
        ({"probability": 1, "loss_min": 1}, "loss_max is empty"),
        ({"probability": 1, "loss_min": 0, "loss_max": 5}, "give loss_likely too"),
        ({"probability": 1, "loss_min": 1, "loss_likely": 9, "loss_max": 5}, "at most loss_max"),
        ({"loss": 1}, "probability is empty"),
        ({"loss": 1, "probability": 1, "halving_cost": None, "floor": 1}, "takes no money"),
    ],
)
def test_an_impossible_row_has_one_fault(row, words):
    with pytest.raises(bs.ModelError, match=f"^target 't0': .*{words}"):
        register(row)


def test_draws_follow_their_distributions():
    net = register(
        {"loss_min": 0, "loss_likely": 3, "loss_max": 12, "probability": 1},
        {"loss_low": 10, "loss_high": 1000, "probability": 1},
        {"loss": 5, "probability": 1},
    )
    rows = np.tile([0, 1, 2], (4000, 1))
    draws = Spread.of(table_of(net, "targets"), "loss").draw(np.random.default_rng(0), rows, 5.0)
    assert stats.kstest(draws[:, 0], stats.beta(2, 4, scale=12).cdf).pvalue > 0.01
    assert stats.kstest(draws[:, 1], LOGNORMAL.cdf).pvalue > 0.01
    assert set(draws[:, 2]) == {5}


def test_a_drawn_network_has_a_frequency_from_its_range():
    net = register(
        {"expected_loss": 30, "frequency_min": 0, "frequency_likely": 2, "frequency_max": 10}
    )
    copy = drawn_network(net)
    frequency = copy.tables["targets"].loc[0, "frequency"]
    assert 0 < frequency < 10
    assert unprotected(copy)[1] == pytest.approx(10 * frequency)
    assert frequency != 3
