"""Seeded families of networks, as the tables that ``Network.from_tables`` takes.

docs/benchmarks.md says what makes each hard. The order of the random draws defines the instances:
changing it makes old results incomparable.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.random import Generator

from bounded_sec.form.arrays import Floats, Indices

BASIC = ("uniform", "utilities", "dollars", "chain", "mixed")  # of the paper's model
WIDER = ("set_asides", "controls_divisible", "periods", "attacker")
WHOLE = "controls_whole"
CUSTOM = "set_asides_custom"  # whose rules the product is given as custom constraints
HORIZONS = {f"periods_{count}": count for count in (1, 10, 20, 50)} | {"periods": 5}
FAMILIES = tuple(dict.fromkeys((*BASIC, *WIDER, WHOLE, CUSTOM, *HORIZONS)))
# As (targets, sources), and as (targets, controls).
SIZES = ((100, 10), (1_000, 50), (10_000, 200), (100_000, 1_000), (1_000_000, 2_000))
CATALOGUES = ((10, 6), (100, 30), (300, 80), (1_000, 150), (10_000, 500), (100_000, 1_000))

Tables = tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]
Columns = dict[str, object]


def named_tables(family: str, size: int, seed: int = 0) -> dict[str, pd.DataFrame]:
    """Any family at its usual proportions. Over periods, it has ``size`` / 5 targets."""
    if family.startswith("controls"):
        return _controls(size, _usual(CATALOGUES, size), family != WHOLE, seed)
    n_targets = max(size // 5, 1) if family in HORIZONS else size
    base = "dollars" if family in FAMILIES and family not in BASIC else family
    targets, sources, edges = tables(base, n_targets, sources_for(size), seed=seed)
    named = {"targets": targets, "sources": sources, "edges": edges}
    if family in HORIZONS:
        sources["budget"] /= 2
        horizon = {"periods": HORIZONS[family], "decay": 0.2, "discount": 0.05}
        named["horizon"] = pd.DataFrame([horizon])
    elif family == "attacker":
        targets["attempts_per_period"] = 0.02
        named["attackers"] = pd.DataFrame([{"name": "attacker", "attacks": size // 100 or 1}])
    elif family in ("set_asides", CUSTOM):
        losses = targets["loss"]
        targets["group"] = np.where(losses < losses.median(), "small", "large")
        named["rules"] = pd.DataFrame({"source": sources["name"]})
        named["rules"][["group", "floor_share"]] = "small", 0.25
    return named


def _controls(n_targets: int, count: int, divisible: bool, seed: int) -> dict[str, pd.DataFrame]:
    """A few controls protect many targets and cost more. The budget buys a quarter of them all."""
    rng = np.random.default_rng(seed)
    breadth = rng.lognormal(0, 1, count)
    protected = np.arange(n_targets).repeat(rng.integers(1, 7, n_targets))
    chosen = rng.choice(count, len(protected), p=breadth / breadth.sum())
    target, control = np.unique([protected, chosen], axis=1)
    risks, measures = _names("t", n_targets), _names("c", count)
    effects = {"control": measures[control], "target": risks[target]}
    effects["reduction"] = rng.uniform(0.1, 0.8, len(target))
    targets = {"name": risks, "loss": rng.lognormal(13, 1.5, n_targets)}
    targets["probability"] = rng.uniform(0.01, 0.5, n_targets)
    price = 4e3 * n_targets / count * breadth**0.7 * rng.lognormal(1.5, 0.6, count)
    cost = price.round(-2) + 100
    return {
        "targets": pd.DataFrame(targets),
        "sources": pd.DataFrame([{"name": "budget", "budget": cost.sum() / 4}]),
        "controls": pd.DataFrame({"name": measures, "cost": cost, "divisible": divisible}),
        "effects": pd.DataFrame(effects),
    }


def tables(family: str, n_targets: int, n_sources: int, degree: int = 5, seed: int = 0) -> Tables:
    """The targets, sources and edges of one instance of the paper's model.

    Each target has ``degree`` sources; in ``mixed``, about that many on average.
    """
    if family not in BASIC:
        raise ValueError(f"there is no family {family!r}; choose from {', '.join(BASIC)}")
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
    return _usual(SIZES, n_targets)


def _usual(sizes: tuple[tuple[int, int], ...], n_targets: int) -> int:
    """Between the usual sizes, interpolated on log scales."""
    return round(np.exp(np.interp(np.log(n_targets), *np.log(sizes).T)))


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
