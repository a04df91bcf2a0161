"""The standard form that solvers read: arrays and formulas, with no tables and no pandas."""
