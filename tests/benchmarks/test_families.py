import numpy as np
import pandas as pd
import pytest

import bounded_sec as bs
from benchmarks.families import FAMILIES, SIZES, named_tables, sources_for, tables


@pytest.mark.parametrize(
    ("family", "losses", "budgets", "first_sources"),
    [
        ("uniform", 1053.6665827443621, 213.35877556988223, "s1 s2 s5 s6 s9"),
        ("utilities", 1053.6665827443621, 213.35877556988223, "s1 s2 s5 s6 s9"),
        ("dollars", 516862527.59090024, 3756103.301892799, "s1 s2 s5 s6 s9"),
        ("chain", 1141.7528668991947, 196.67018229754265, "s0 s1 s2 s3 s4"),
    ],
)
def test_instances_stay_the_ones_that_results_were_measured_on(
    family, losses, budgets, first_sources
):
    targets, sources, edges = tables(family, 100, 10)
    assert targets["loss"].sum() == pytest.approx(losses, rel=1e-12)
    assert sources["budget"].sum() == pytest.approx(budgets, rel=1e-12)
    assert list(edges["source"][:5]) == first_sources.split()
    assert len(edges) == 500


@pytest.mark.parametrize("family", FAMILIES)
def test_the_seed_decides(family):
    first, again, other = (named_tables(family, 20, seed)["targets"] for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    assert not first.equals(other)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("size", [(1, 1), (3, 40), (25, 3)])
def test_mixed_is_feasible_at_any_size(size, seed):
    network = bs.Network.from_tables(*tables("mixed", *size, seed=seed))
    assert bs.solve(network, tol=1e-6).status == "optimal"


def test_mixed_has_what_the_others_lack():
    targets, sources, edges = tables("mixed", 1_000, 50)
    for end in ("source", "target"):
        degrees = edges[end].value_counts()
        assert degrees.max() > 5 * degrees.median()
    assert targets["curve"].nunique() == targets["gamma"].nunique() == 4
    assert edges["effectiveness"].std() > 0.1
    assert (sources["min_spend"] > 0).any()
    for table in (targets, edges):
        assert (table["floor"] > 0).any()
        assert np.isfinite(table["cap"]).any()


def test_usual_sizes_have_their_usual_sources():
    assert tuple((targets, sources_for(targets)) for targets, _ in SIZES) == SIZES
    assert 50 < sources_for(3_000) < 200


def test_an_unknown_family_is_refused():
    with pytest.raises(ValueError, match="choose from uniform"):
        tables("euros", 10, 2)
