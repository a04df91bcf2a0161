"""Seeded families of networks, as the three tables that ``Network.from_tables`` takes.

uniform    the paper's OP-A at scale: every number near 1
utilities  OP-B with linear utilities and caps, which is close to a linear programme
dollars    money as planners type it: losses and costs over many orders of magnitude
chain      a source shares targets with its neighbours only, so prices travel slowly
mixed      skewed degrees, every curve, several gammas, effectiveness, floors and caps

The order of the random draws defines the instances: changing it makes old results incomparable.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.random import Generator

from bounded_sec.form.arrays import Floats, Indices

FAMILIES = ("uniform", "utilities", "dollars", "chain", "mixed")
# As (targets, sources).
SIZES = ((100, 10), (1_000, 50), (10_000, 200), (100_000, 1_000), (1_000_000, 2_000))

Tables = tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]
Columns = dict[str, object]


def tables(family: str, n_targets: int, n_sources: int, degree: int = 5, seed: int = 0) -> Tables:
    """The targets, sources and edges of one instance.

    Each target has ``degree`` sources; in ``mixed``, about that many on average.
    """
    if family not in FAMILIES:
        raise ValueError(f"there is no family {family!r}; choose from {', '.join(FAMILIES)}")
    rng, degree = np.random.default_rng(seed), min(degree, n_sources)
    if family == "mixed":
        target, source = _skewed_edges(rng, n_targets, n_sources, degree)
        columns = _mixed_columns(rng, target, source, n_targets, n_sources)
    else:
        target = np.arange(n_targets).repeat(degree)
        choose = _neighbours if family == "chain" else _strangers
        source = choose(rng, n_targets, n_sources, degree).ravel() % n_sources
        columns = _regular_columns(family, rng, n_targets, n_sources, len(target))
    target_names, source_names = _names("t", n_targets), _names("s", n_sources)
    ends = {"source": source_names[source], "target": target_names[target]}
    return (
        pd.DataFrame({"name": target_names} | columns[0]),
        pd.DataFrame({"name": source_names} | columns[1]),
        pd.DataFrame(ends | columns[2]),
    )


def sources_for(n_targets: int) -> int:
    """The usual number of sources; between the usual sizes, interpolated on log scales."""
    targets, sources = np.log(SIZES).T
    return round(np.exp(np.interp(np.log(n_targets), targets, sources)))


def _names(prefix: str, count: int) -> np.ndarray:
    return np.array([f"{prefix}{number}" for number in range(count)], dtype=object)


def _neighbours(_: Generator, n_targets: int, n_sources: int, degree: int) -> Indices:
    return np.add.outer(np.arange(n_targets) * n_sources // n_targets, np.arange(degree))


def _strangers(rng: Generator, n_targets: int, n_sources: int, degree: int) -> Indices:
    # Sorted draws plus 0, 1, 2... are distinct; a random turn then evens out the two ends.
    picks = rng.integers(n_sources - degree + 1, size=(n_targets, degree))
    picks.sort(axis=1)
    return picks + np.arange(degree) + rng.integers(n_sources, size=(n_targets, 1))


def _regular_columns(
    family: str, rng: Generator, n_targets: int, n_sources: int, n_edges: int
) -> tuple[Columns, Columns, Columns]:
    loss, r = rng.uniform(1, 20, n_targets), rng.uniform(1, 2, n_targets)
    budget = rng.uniform(0.5, 1.5, n_sources) * 2 * n_targets / n_sources
    targets: Columns = {"gamma": 0.6, "loss": loss, "r": r}
    edges: Columns = {}
    if family == "utilities":
        edges = {"utility": rng.uniform(0, 0.3, n_edges)}
        targets |= {"cap": rng.uniform(2, 6, n_targets)}
    elif family == "dollars":
        loss = rng.lognormal(14, 2, n_targets)
        price_of_protection = loss**0.7 * rng.lognormal(0, 0.5, n_targets)
        wealth = rng.lognormal(0, 1, n_sources)
        budget = wealth / wealth.sum() * price_of_protection.sum()
        r = rng.uniform(0.1, 3, n_targets)
        targets |= {"loss": loss, "r": r, "rate": 1 / price_of_protection}
    return targets, {"budget": budget}, edges


def _skewed_edges(
    rng: Generator, n_targets: int, n_sources: int, degree: int
) -> tuple[Indices, Indices]:
    """Heavy-tailed degrees: the k-th source is drawn 1/k as often as the first."""
    draws = 1 + np.round((degree - 1) * rng.pareto(2.0, n_targets))
    target = np.arange(n_targets).repeat(np.minimum(draws, n_sources).astype(int))
    popularity = 1 / np.arange(1, n_sources + 1)
    source = rng.choice(n_sources, len(target), p=popularity / popularity.sum())
    pairs = np.sort(target * n_sources + source)
    return np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], n_sources)


def _mixed_columns(
    rng: Generator, target: Indices, source: Indices, n_targets: int, n_sources: int
) -> tuple[Columns, Columns, Columns]:
    """Every bound is drawn around one random plan, which proves the instance feasible."""
    unit = rng.lognormal(0, 1, n_targets)  # the money that makes a marked change to a target
    witness = (unit / np.bincount(target))[target] * rng.uniform(0.5, 2.5, len(target))
    spent = np.bincount(source, witness, n_sources).astype(float)
    targets: Columns = {
        "gamma": rng.choice([0.4, 0.6, 0.8, 1.0], n_targets),
        "loss": unit * rng.lognormal(2, 1, n_targets),
        **_mixed_curves(rng, unit),
        **_bounds_around(rng, np.bincount(target, witness).astype(float), share=0.2),
    }
    sources: Columns = {
        "budget": spent * rng.uniform(1, 1.5, n_sources),
        "min_spend": _bounds_around(rng, spent, share=0.2)["floor"],
    }
    edges: Columns = {
        "effectiveness": rng.uniform(0.5, 1.5, len(target)),
        **_bounds_around(rng, witness, share=0.05),
    }
    return targets, sources, edges


def _mixed_curves(rng: Generator, unit: Floats) -> Columns:
    curves = np.array(["exponential", "reciprocal", "gordon_loeb_1", "gordon_loeb_2"], dtype=object)
    kind = rng.integers(len(curves), size=len(unit))
    paper = kind < 2
    return {
        "curve": curves[kind],
        "r": np.where(paper, rng.uniform(1, 3, len(unit)), np.nan),
        "rate": np.where(paper, 1 / unit, np.nan),
        "v": np.where(paper, np.nan, rng.uniform(0.05, 0.9, len(unit))),
        "alpha": np.where(paper, np.nan, 1 / unit),
        "beta": np.where(kind == 2, rng.uniform(0.5, 2, len(unit)), np.nan),
    }


def _bounds_around(rng: Generator, amounts: Floats, share: float) -> dict[str, Floats]:
    """Floors below a ``share`` of the amounts, and caps above another."""
    floored, capped = rng.random((2, len(amounts))) < share
    return {
        "floor": np.where(floored, amounts * rng.uniform(0.3, 0.9, len(amounts)), 0.0),
        "cap": np.where(capped, amounts * rng.uniform(1.1, 2, len(amounts)), np.inf),
    }
