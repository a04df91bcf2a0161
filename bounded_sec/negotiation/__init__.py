"""ADMM between parties that each keep their own file.

On a party's worker: ``holding`` reads the file, ``seats`` answer for its targets and its sources,
and ``delegate`` is all that the coordinator can address. ``blur``, ``masks`` and ``discretion``
keep private numbers out of what is sent back.

At the coordinator: ``roster`` joins the parties' edges, ``recovery`` certifies, ``deadlock`` proves
that no plan exists, ``outcome`` holds the result, and ``coordinator`` runs them in turn.
"""
