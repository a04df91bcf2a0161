"""The model in CVXPY: its terms, the nodes' programs, and their fast re-solve."""
