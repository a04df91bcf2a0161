import numpy as np
import pytest
from scipy import sparse

from bounded_sec.solvers import least_squares
from bounded_sec.solvers.frontal import FrontalNormal


@pytest.mark.parametrize("kept", [0, 3])
@pytest.mark.parametrize("route", ["FrontalNormal", "_SparseNormal"])
def test_each_route_solves_the_same_system_as_numpy(route, kept, both_ways, monkeypatch):
    frontal = route == "FrontalNormal"
    monkeypatch.setattr(least_squares, "_LEAST_FRONTAL_ENTRIES", 0 if frontal else np.inf)
    rng = np.random.default_rng(kept)
    block = np.r_[np.arange(12).repeat(4), np.full(kept, -1)]
    own = (np.arange(12).repeat(2)[:, None] == block) | (block < 0)
    pattern = np.vstack([own, np.ones((5, len(block)), bool)])
    rows = rng.normal(size=pattern.shape) * pattern * (rng.random(pattern.shape) < 0.7)
    d, a = rng.lognormal(0, 2, (2, len(block)))
    c, b = rng.lognormal(0, 2, (2, len(rows)))

    system = least_squares.LeastSquares(sparse.csr_array(rows), block)
    assert type(system._normal).__name__ == route
    assert system.factor(d, c)
    expected = np.linalg.solve(np.block([[np.diag(d), rows.T], [rows, -np.diag(c)]]), np.r_[a, b])
    assert np.concatenate(system.solve(a, b, refine=False)) == pytest.approx(expected)


@pytest.mark.parametrize("reach", [3, 2_000])
def test_the_dense_factor_is_taken_where_a_sparse_one_would_fill_in(reach):
    """Each variable links three of 2,000 rows: neighbours, or any."""
    rng, count = np.random.default_rng(0), 6_000
    first = np.arange(count) // 3
    rows = (first[:, None] + [0, 1, 2] + rng.integers(reach - 2, size=(count, 3))) % 2_000
    ends = rows.ravel(), np.arange(count).repeat(3)
    matrix = sparse.csr_array((np.ones(3 * count), ends))
    assert FrontalNormal(matrix, np.arange(count)).is_dense == (reach > 3)
