"""Every addition at once. checkpoint_v2.npz is from its tenth round, so it must not be edited."""

import bounded_sec as bs

base = bs.Network(gamma=0.7)
base.add_source("agency", 4)
base.add_source("state", 2)
base.add_target("plant", 30, bs.Exponential(1, 0.5))
base.add_target("clinic", 6, bs.Reciprocal(2), group="rural")
base.add_target("email", 20, probability=0.4)
base.add_control("training", 3, divisible=True)
base.protect("training", "email", 0.7)
base.protect("training", "plant", 0.3, reduces="loss")
base.connect_all()
base.add_rule("rural share", source="state", group="rural", floor_share=0.6)
base.add_attacker("crew", chance=0.5)
network = base.over(2, decay=0.2, discount=0.05, carry_over=True)
