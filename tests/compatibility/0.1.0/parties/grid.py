"""A grid operator, which owns assets and has no budget. All the numbers are invented."""

import cvxpy as cp

import bounded_sec as bs

network = bs.Party(gamma=0.85)
network.add_target(
    "substation",
    loss=64,
    curve=bs.Reciprocal(r=4.5, rate=3.2),
    # The city must match at least a third of the federal money.
    constraints=lambda paid: [paid["city budget"] >= paid["federal grant"] / 3],
)
network.add_target("control room", loss=27, curve=bs.CustomCurve(lambda t: 1.6 + 2.1 * cp.log1p(t)))

# The sources are never added: other parties hold them.
network.connect("federal grant", "substation")
network.connect("city budget", "substation")
network.connect("federal grant", "control room")
