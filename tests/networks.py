"""Networks that many tests share."""

import numpy as np
import pandas as pd

import bounded_sec as bs

LOSSES = (12, 9, 5, 3, 2)
SLOPES = ((0.02, 0.06, 0.10, 0.14, 0.18), (0.05, 0.04, 0.08, 0.16, 0.20))


def case_study(gamma=0.6, tau=None, money=1.0, value=1.0):
    """OP-A, or OP-B given ``tau``, with amounts times ``money`` and losses times ``value``."""
    net = bs.Network(gamma=gamma)
    cap = np.inf if tau is None else 6 * money
    for i, loss in enumerate(LOSSES):
        net.add_target(f"t{i}", loss * value, bs.Exponential(1.5, 1 / money), cap=cap)
    for j, budget in enumerate((10, 4)):
        net.add_source(f"s{j}", budget * money, tau=tau or 0.0)
        for i, slope in enumerate(SLOPES[j]):
            net.connect(f"s{j}", f"t{i}", utility=slope * value / money)
    return net


def one_source(losses, budget, *, gamma=1.0, r=0.0, caps=(), floors=(), constraints=None):
    net = bs.Network(gamma=gamma)
    net.add_source("s", budget, constraints=constraints)
    for i, loss in enumerate(losses):
        bounds = {"cap": caps[i]} if i < len(caps) else {}
        bounds |= {"floor": floors[i]} if i < len(floors) else {}
        net.add_target(f"t{i}", loss, bs.Exponential(r), **bounds)
    net.connect_all()
    return net


def random_tables(seed, n_targets=None, n_sources=None, spread=1.0, degree=None):
    """A feasible network with a random choice of every built-in feature, in random units.

    ``spread`` is how many orders of magnitude the targets differ by, roughly.
    """
    rng = np.random.default_rng(seed)
    n, m = n_targets or rng.integers(1, 16), n_sources or rng.integers(1, 6)
    money, value = 10 ** rng.uniform(-4, 8), 10 ** rng.uniform(-6, 10)

    def some(size):
        return rng.random(size) < rng.choice([0, 0, 0.3, 1])

    size = money * rng.lognormal(0, spread, n)
    loss = value * size / money * rng.lognormal(0, spread, n)
    curve = rng.choice(["exponential", "reciprocal", "gordon_loeb_1", "gordon_loeb_2"], n)
    curve = np.where(some(n), curve, "exponential")
    loeb = np.char.startswith(curve, "gordon")
    r = rng.uniform(0, 3, n) * ~(some(n) & some(n)) + (curve == "reciprocal")
    targets = pd.DataFrame(
        {
            "name": [f"t{i}" for i in range(n)],
            "loss": loss * ~(some(n) & some(n)),
            "curve": curve,
            "r": np.where(loeb, np.nan, r),
            "rate": np.where(loeb, np.nan, 1 / size),
            "v": np.where(loeb, rng.uniform(0.05, 0.95, n), np.nan),
            "alpha": np.where(loeb, 1 / size, np.nan),
            "beta": np.where(curve == "gordon_loeb_1", rng.uniform(0.5, 3, n), np.nan),
            "gamma": np.where(some(n), rng.uniform(0.2, 1, n), rng.choice([0.4, 0.65, 1])),
        }
    )
    target, source = np.nonzero(rng.random((n, m)) < (degree or rng.uniform(0.4, 1.2) * m) / m)
    count = len(target)
    # Bounds are placed around a plan, so that the network is feasible.
    plan = size[target] * rng.random(count) * 10 ** rng.uniform(-1.5, 0.7)
    received, spent = np.bincount(target, plan, n), np.bincount(source, plan, m)

    def around(values, low, high):
        exact = some(len(values)) & some(len(values)) & some(len(values))
        below = np.where(exact, values, values * rng.random(len(values)) * some(len(values)))
        limited = some(len(values)) | (high == "budget")
        above = np.where(limited, 1 + rng.random(len(values)), np.inf)
        return {low: below, high: np.where(exact, values, above * np.maximum(values, 1e-300))}

    targets = targets.assign(**around(received, "floor", "cap"))
    names = [f"s{j}" for j in range(m)]
    sources = pd.DataFrame({"name": names, **around(spent, "min_spend", "budget")})
    form = np.where(some(count), rng.choice(["linear", "log", "quadratic"], count), "linear")
    slope = value / money * rng.normal(0.02, 0.05, count) * some(count)
    edges = pd.DataFrame(
        {
            "source": np.array(names)[source],
            "target": targets["name"].to_numpy()[target],
            "effectiveness": np.where(some(count), rng.lognormal(0, 0.7, count), 1.0),
            "utility_form": form,
            "utility": np.where(form == "log", abs(slope) * size[target], slope),
            "offset": np.where(form == "log", size[target] * rng.uniform(0.1, 2, count), np.nan),
            "curvature": np.where(form == "quadratic", abs(slope) / size[target], np.nan),
            **around(plan, "floor", "cap"),
        }
    )
    return targets, sources, edges.sample(frac=1, random_state=seed)


def random_network(seed, **sizes):
    return bs.Network.from_tables(*random_tables(seed, **sizes))


def coupled_tables(seed, whole=False, only=None, **sizes):
    """``random_tables`` with a random choice of rules, controls, attackers and periods, as keywords
    of ``from_tables``. A few of these networks are infeasible.
    """
    targets, sources, edges = random_tables(seed, **sizes)
    rng = np.random.default_rng([seed, 1])
    n, payers = len(targets), sources["name"].to_numpy()
    kinds = ["rules", "controls", "attackers", "horizon"]
    chosen = only or {kind for kind in kinds if rng.random() < 0.45} or {rng.choice(kinds)}
    budget = max(sources["budget"].sum(), 1e-6 / targets["rate"].fillna(targets["alpha"]).max())
    targets["group"] = ["a", *rng.choice(["a", "b", "a; b", None], n - 1)]
    groups = [None, "a", *(["b"] if targets["group"].str.contains("b").any() else [])]
    if rng.random() < 0.7:  # Bounds that were tight around one plan leave no room for more.
        for table, low in (targets, "floor"), (sources, "min_spend"), (edges, "floor"):
            table[low] *= rng.choice([0, 0.2])
    made = {}
    if "controls" in chosen or whole:
        count = rng.integers(1, 8)
        names = np.array([f"c{k}" for k in range(count)])
        divisible = rng.random(count) < (rng.choice([0, 0, 0.4]) if whole else 1)
        made["controls"] = pd.DataFrame(
            {
                "name": names,
                "cost": budget * rng.lognormal(-2, 1, count) * (rng.random(count) > 0.07),
                "divisible": divisible,
                "one_of": rng.choice([None, None, None, "x"], count),
                "requires": np.where(rng.random(count) < 0.15, np.roll(names, 1), None),
                "required": rng.random(count) < 0.04,
            }
        )
        if count == 1:
            made["controls"]["requires"] = None
        control, target, loss = np.nonzero(rng.random((count, n, 2)) < [0.35, rng.choice([0, 0.2])])
        total = ~divisible[control] & (rng.random(len(control)) < 0.1)
        made["effects"] = pd.DataFrame(
            {
                "control": names[control],
                "target": targets["name"].to_numpy()[target],
                "reduction": np.where(total, 1.0, rng.uniform(0, 0.97, len(control))),
                "reduces": np.where(loss, "loss", "chance"),
            }
        )
        paying = rng.random((count, len(payers))) < 0.5
        paying[np.arange(count), rng.integers(len(payers), size=count)] = True
        control, source = np.nonzero(paying)
        uneven = rng.lognormal(0, rng.choice([0, 0, 0.5]), len(control))
        paid = {"source": payers[source], "target": names[control], "effectiveness": uneven}
        flat = rng.random(n) < rng.choice([0, 0.4, 1])
        targets.loc[flat, ["curve", "r", "rate", "v", "alpha", "beta", "floor", "cap"]] = None
        targets["probability"] = np.where(flat, rng.uniform(0.02, 1.2, n).clip(0, 1), np.nan)
        edges = edges[~edges["target"].isin(targets["name"][flat])]
        edges = pd.concat([edges, pd.DataFrame(paid)], ignore_index=True)
    if "rules" in chosen:
        rules = []
        for k in range(rng.integers(1, 5)):
            limit = rng.choice(["floor", "cap", "floor_share", "cap_share"])
            share = limit.endswith("share")
            value = rng.uniform(0, 0.5) if limit.startswith("floor") else rng.uniform(0.1, 1)
            value = rng.choice([0.0, 1.0]) if share and rng.random() < 0.1 else value
            rules.append(
                {
                    "name": f"r{k}",
                    "source": rng.choice([None, *payers]),
                    "group": rng.choice(groups[share:]),
                    limit: value if share else value * budget / len(payers) / 2,
                }
            )
        made["rules"] = pd.DataFrame(rules)
    if "attackers" in chosen:
        count = rng.integers(1, 3)
        targets["attempts_per_period"] = rng.choice([0, 0.02, 1]) * rng.lognormal(0, 1, n)
        made["attackers"] = pd.DataFrame(
            {
                "name": [f"a{k}" for k in range(count)],
                "attacks": rng.integers(1, 4, count),
                "chance": rng.uniform(0.05, 1.3, count).clip(0, 1),
                "group": rng.choice(groups, count),
            }
        )
    if "horizon" in chosen:
        horizon = {
            "periods": rng.integers(1, 5),
            "decay": rng.choice([0, 0.2, 0.6, 1]),
            "discount": rng.choice([0, 0.05]),
            "carry_over": rng.random() < 0.4,
        }
        made["horizon"] = pd.DataFrame([horizon])
        size = 1 / targets["rate"].fillna(targets["alpha"]).astype(float)
        targets["stock"] = size * rng.random(n) * (rng.random(n) < rng.choice([0, 0.5]))
    return {"targets": targets, "sources": sources, "edges": edges, **made}


def coupled_network(seed, **choices):
    return bs.Network.from_tables(**coupled_tables(seed, **choices))
