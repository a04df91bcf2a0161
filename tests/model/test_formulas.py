from decimal import Decimal, getcontext

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bounded_sec.form import formulas

seeded = settings(derandomize=True, max_examples=60, deadline=None, database=None)
sizes = st.floats(0.05, 5)
gammas = st.floats(0.1, 1)
shapes = st.one_of(
    st.tuples(gammas, sizes, sizes, st.just(0.0), st.just(0.0)),
    st.tuples(gammas, sizes, st.just(0.0), sizes, sizes),
)


def exact_cost(shape, t):
    getcontext().prec = 80
    gamma, a, b, c, d = map(Decimal, shape)
    return (-((a + b * t + c * (1 + d * t).ln()) ** gamma)).exp()


def log_weight(shape):
    gamma, _, b, c, d = shape
    return np.log(gamma * (b + c * d))


@seeded
@given(shapes, sizes, st.integers(0, 14))
def test_a_small_drop_in_cost_keeps_its_digits(shape, t, digits):
    end = t * (1 + 10.0**-digits)
    exact = exact_cost(shape, Decimal(t)) - exact_cost(shape, Decimal(end))
    assert formulas.cost_drop(1.0, shape, t, end) == pytest.approx(float(exact), rel=1e-12, abs=0)


@seeded
@given(shapes, sizes)
def test_the_marginal_value_and_its_decay_are_the_derivatives(shape, t):
    step = Decimal("1e-20")
    before, here, after = (exact_cost(shape, Decimal(t) + k * step) for k in (-1, 0, 1))
    slope, bend = (before - after) / (2 * step), (before - 2 * here + after) / step**2
    value, decay = formulas.log_marginal(log_weight(shape), shape, t)
    assert (np.exp(value), decay) == pytest.approx((float(slope), float(bend / slope)), rel=1e-10)


@seeded
@given(shapes, sizes)
def test_demand_inverts_the_marginal_value(shape, t):
    weight = log_weight(shape)
    at_t, at_zero = (formulas.log_marginal(weight, shape, point)[0] for point in (t, 0.0))
    assert formulas.demand(weight, shape, at_t) == pytest.approx(t, rel=1e-9)
    assert formulas.demand(weight, shape, at_zero + 0.01) == 0
