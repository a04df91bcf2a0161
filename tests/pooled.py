"""Complete networks without utilities, which the paper's Section IV is about."""

import numpy as np

import bounded_sec as bs
from tests.networks import random_tables

# The case study from its optimality conditions in 40-digit arithmetic, by gamma.
RECEIVED = {
    0.3: (6.216729409, 4.613067530, 2.214209596, 0.849587263, 0.106406203),
    0.6: (4.894699647, 4.095694367, 2.634191542, 1.553338145, 0.822076300),
    1.0: (3.668240928, 3.380558856, 2.792772191, 2.281946567, 1.876481459),
}
PERCEIVED_LOSS = {0.3: 6.09484515725, 0.6: 2.39975235037, 1.0: 0.341674631101}
TRUE_LOSS = {0.3: 0.83458114193, 0.6: 0.47128986116, 1.0: 0.341674631101}
PRICE = {0.3: 0.1359548682, 0.6: 0.1632554207, 1.0: 0.06833492622}
ENTRY_BUDGETS = {
    0.3: (0, 0.4712110665, 2.965704304, 7.238016846, 12.73938243),
    0.6: (0, 0.3981798321, 2.260094886, 5.006704440, 8.143102553),
    1.0: (0, 0.2876820725, 1.463255402, 2.995732274, 4.617592706),
}
# OP-B at gamma 0.6 from ECOS at 1e-11, by tau: objective, perceived loss, true loss.
OP_B = {
    0.0: (2.39975235, 2.39975, 0.47129),
    0.25: (2.11983266, 2.40664, 0.41786),
    0.5: (1.82596333, 2.42802, 0.37843),
    1.0: (1.19591106, 2.50888, 0.34722),
}


def pooled_network(seed, **sizes):
    """Random curves, gammas, floors, caps and least spending, in random units."""
    targets, sources, _ = random_tables(seed, **sizes)
    return bs.Network.from_tables(targets, sources)


def ordered_network(seed):
    """Assumption 2, with p(0) below 1/e: falling losses, and one random curve and gamma."""
    rng = np.random.default_rng(seed)
    r, rate = rng.uniform(1.05, 4), rng.lognormal()
    curve = [
        bs.Exponential(r, rate),
        bs.Reciprocal(np.exp(r), rate),
        bs.GordonLoebI(np.exp(-r), rate, rng.uniform(0.5, 3)),
        bs.GordonLoebII(np.exp(-r), rate),
    ][seed % 4]
    net = bs.Network(gamma=rng.uniform(0.3, 0.99))
    for i, loss in enumerate(np.cumprod(rng.uniform(0.5, 0.95, rng.integers(2, 7)))):
        net.add_target(f"t{i}", 100 * loss, curve)
    for j in range(rng.integers(1, 4)):
        net.add_source(f"s{j}", rng.lognormal() / rate)
    net.connect_all()
    return net
