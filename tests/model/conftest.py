import pytest

import bounded_sec as bs

CONVEX_METHODS = ["interior", "central", "admm"]


@pytest.fixture(params=CONVEX_METHODS)
def solve(request):
    """Each method that takes every convex network, with its plan certified."""

    def solve(net):
        plan = bs.solve(net, request.param)
        assert plan.status == "optimal", plan.message
        return plan

    return solve
