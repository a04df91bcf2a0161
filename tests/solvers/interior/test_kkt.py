import numpy as np
import pytest

import bounded_sec as bs
from benchmarks import families
from bounded_sec.model.network import form_of
from bounded_sec.solvers.interior.kkt import SchurComplement


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize(
    ("n_targets", "n_sources", "degree"), [(400, 90, 3), (60, 30, 30), (500, 1500, 4)]
)
def test_every_route_solves_the_same_system_as_numpy(
    n_targets, n_sources, degree, count, both_ways
):
    form = form_of(
        bs.Network.from_tables(*families.tables("uniform", n_targets, n_sources, degree))
    )
    rng = np.random.default_rng(0)
    columns = list(rng.normal(size=(count, form.n_edges)))
    border = np.zeros((count, n_targets, n_sources))
    border[:, form.targets.node, form.sources.node] = columns
    products = sum(block.T @ block for block in border)
    diagonal, right = abs(products).sum(axis=1) + 1, rng.normal(size=n_sources)
    expected = np.linalg.solve(np.diag(diagonal) - products, right)
    assert SchurComplement(form).factor(diagonal, columns)(right) == pytest.approx(expected)
