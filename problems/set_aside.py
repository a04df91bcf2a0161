"""An invented network with a custom curve and a set-aside rule.

Run ``bounded-sec verify problems/set_aside.py``.
"""

import cvxpy as cp

import bounded_sec as bs

network = bs.Network(gamma=0.7)

network.add_source("state", budget=8)
network.add_source("utility", budget=3)

# The plant's first two units buy quick fixes; after them, each unit does a third as much.
quick_fixes = bs.CustomCurve(lambda t: 1.2 + cp.minimum(0.9 * t, 1.2 + 0.3 * t))
network.add_target("water plant", loss=40, curve=quick_fixes)
network.add_target("substation", loss=25, curve=bs.Exponential(r=1.5, rate=0.6))
network.add_target("rural clinic", loss=3, curve=bs.Reciprocal(r=4, rate=2), group="rural")

# A quarter of whatever the state spends must go to rural targets.
network.add_rule("rural share", source="state", group="rural", floor_share=0.25)

network.connect("state", "water plant")
network.connect("state", "substation")
network.connect("state", "rural clinic")
network.connect("utility", "water plant", effectiveness=0.8)
network.connect("utility", "substation", utility=0.05)
