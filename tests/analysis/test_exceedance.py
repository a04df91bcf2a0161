import math

import numpy as np
import pytest
from scipy import stats

import bounded_sec as bs
from bounded_sec.analysis import exceedance
from tests.networks import one_source

NOISE = 0.012  # four standard errors of a chance, at 30,000 draws


def protected(reduces="chance", **target):
    """One target, and a control that halves its chance or its loss."""
    net = bs.Network()
    net.add_source("s", 1)
    net.add_target("a", **target)
    net.add_control("c", 1)
    net.protect("c", "a", 0.5, reduces=reduces)
    net.connect_all()
    return net


def curve(net, **settings):
    points = exceedance(net, bs.solve(net), 30_000, **settings).points
    assert len(points) >= 50
    assert points["loss"][0] == 0
    return points.to_numpy().T


def test_one_attempt_hits_or_not():
    loss, before, after = curve(protected(loss=10, probability=0.6))
    assert before == pytest.approx(0.6 * (loss < 10), abs=NOISE)
    assert after == pytest.approx(0.3 * (loss < 10), abs=NOISE)


@pytest.mark.parametrize("odds", [{"frequency": 3}, {"probability": 0.5, "attempts_per_period": 6}])
def test_several_attempts_hit_as_a_poisson_count(odds):
    loss, before, after = curve(protected(loss=1, **odds))
    assert before == pytest.approx(stats.poisson.sf(loss, 3), abs=NOISE)
    assert after == pytest.approx(stats.poisson.sf(loss, 1.5), abs=NOISE)


@pytest.mark.parametrize(
    ("stated", "law"),
    [
        ({"loss_min": 0, "loss_likely": 2, "loss_max": 8}, stats.beta(2, 4, scale=8)),
        ({"loss_low": 1, "loss_high": 9}, stats.lognorm(math.log(3) / 1.644854, scale=3)),
    ],
)
def test_a_loss_is_drawn_from_its_range_and_a_part_of_it_kept(stated, law):
    loss, before, after = curve(protected("loss", probability=1.0, **stated))
    assert before == pytest.approx(law.sf(loss), abs=NOISE)
    assert after == pytest.approx(law.sf(2 * loss), abs=NOISE)


def test_an_uncertain_frequency_is_drawn_for_each_period():
    _, before, _ = curve(protected(loss=1, frequency_min=0, frequency_likely=1, frequency_max=4))
    none = stats.beta(2, 4, scale=4).expect(lambda frequency: math.exp(-frequency))
    assert before[0] == pytest.approx(1 - none, abs=NOISE)


def test_very_many_events_keep_their_mean_and_variance():
    net = protected(frequency=1e4, loss_min=0, loss_likely=2, loss_max=8)
    each = stats.beta(2, 4, scale=8)
    total = stats.norm(1e4 * each.mean(), math.sqrt(1e4 * each.moment(2)))
    loss, before, _ = curve(net)
    assert before == pytest.approx(total.sf(loss), abs=NOISE)


def test_an_attacker_comes_by_chance_and_strikes_by_its_shares():
    net = one_source([math.e, 1], 3).replace(attempts_per_period=0)
    net.add_attacker("crew", chance=0.5)
    loss, before, after = curve(net)
    # The plan is 2 and 1, and the attacker strikes each half the time.
    assert before == pytest.approx(0.5 * (loss < math.e), abs=NOISE)
    expected = 0.25 * (math.exp(-2) * (loss < math.e) + math.exp(-1) * (loss < 1))
    assert after == pytest.approx(expected, abs=NOISE / 2)


def test_a_later_period_has_its_own_stock():
    net = one_source([1], 1).over(2)
    assert curve(net, period=2)[2, 0] == pytest.approx(math.exp(-2), abs=NOISE)


def test_the_seed_decides_the_draws_and_bad_input_is_refused():
    net = one_source([3, 1], 1, r=1)
    plan = bs.solve(net)
    first, again, other = (exceedance(net, plan, 99, seed).points for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    with pytest.raises(bs.ModelError, match="draws is 0"):
        exceedance(net, plan, draws=0)
    with pytest.raises(bs.ModelError, match="another network"):
        exceedance(net.replace(loss=9), plan)
