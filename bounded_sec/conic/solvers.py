"""Solve one compiled CVXPY problem for many parameter values.

The cone program that CVXPY makes of a DPP problem is affine in the parameters. So the data of all
the nodes that share a problem come from one sparse product, and go straight to the solver.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from bounded_sec.form.arrays import Floats

CAUTIOUS_CLARABEL = {"max_step_fraction": 0.8, "min_switch_step_length": 1e-3}

_OPTIONS: dict[str, dict[str, Any]] = {
    "CLARABEL": dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
    | dict.fromkeys(("reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"), 1e-2)
    | {"accept_unknown": True, "equilibrate_min_scaling": 1e-8, "equilibrate_max_scaling": 1e8},
    "ECOS": dict.fromkeys(("feastol", "abstol", "reltol"), 1e-11)
    | dict.fromkeys(("feastol_inacc", "abstol_inacc", "reltol_inacc"), 1e-2)
    | {"max_iters": 200},
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 5_000},
}
_TIME_LIMITS = {"CLARABEL": "time_limit", "SCS": "time_limit_secs"}  # ECOS has none.


def solve_once(problem: Any, solver: str, cautious: bool = False, seconds: float = np.inf) -> bool:
    """Whether the solver left a point in the problem's variables, however inexact.

    ``Problem.solve`` would warn of an inexact point, and keep the old values after a failure.
    """
    options = _OPTIONS[solver] | (CAUTIOUS_CLARABEL if cautious and solver == "CLARABEL" else {})
    if solver in _TIME_LIMITS and seconds < np.inf:
        options[_TIME_LIMITS[solver]] = max(seconds, 1e-3)
    try:
        data, chain, inverse = problem.get_problem_data(solver, solver_opts=dict(options))
        raw = chain.solve_via_data(problem, data, solver_opts=options)
    except (cp.SolverError, ValueError):  # A cone that the solver lacks, or data past its range.
        return False
    # These two catch Ctrl-C themselves, and report it as a status.
    if isinstance(raw, dict) and (
        raw["info"].get("exitFlag") == -4 if solver == "ECOS" else raw["info"]["status_val"] == -5
    ):
        raise KeyboardInterrupt
    solution = chain.invert(raw, inverse)
    if solution.status not in cp.settings.SOLUTION_PRESENT:
        return False
    if not all(np.isfinite(value).all() for value in solution.primal_vars.values()):
        return False
    with np.errstate(all="ignore"):
        problem.unpack(solution)
    return True


# Each solver aims at the first; an answer that is only as good as the second is still an answer.
_AIM, _ENOUGH = 1e-12, 1e-6


_Found = tuple[Any, Any, float, float] | None  # the primal and dual points, and their values


class Answer(NamedTuple):
    values: Floats  # of the variable
    bound: float  # on the optimal value, from below
    gap: float  # between that and the value found


class _Pattern:
    """A sparse matrix, with one more column if ``bordered``, whose entries are affine."""

    def __init__(self, reduced: Any, bordered: bool) -> None:
        reduced.cache()
        rows, starts, shape = reduced.problem_data_index
        tensor, columns = sparse.csr_array(reduced.reduced_mat), shape[1] - bordered
        inside = starts[columns]
        self.matrix = sparse.csc_matrix(
            (np.ones(inside), rows[:inside], starts[: columns + 1]), (shape[0], columns)
        )
        self.entries = tensor[:inside]
        count = len(rows) - inside
        placing = np.ones(count), (rows[inside:], np.arange(count))
        self.border = sparse.csr_array(placing, (shape[0], count)) @ tensor[inside:]

    def filled(self, entries: Floats) -> Any:
        self.matrix.data = entries.copy()
        return self.matrix


class Resolver:
    """A problem compiled for one solver. ``careful`` trades speed for robustness.

    With ``audited``, the problem has a linear objective and its bound is not the solver's word.
    """

    def __init__(
        self, problem: Any, variable: Any, solver: str, careful: bool = False, audited: bool = False
    ) -> None:
        program = problem.get_problem_data(solver, enforce_dpp=True)[0]["param_prob"]
        self._columns = {p.name(): program.param_id_to_col[p.id] for p in program.parameters}
        self._width, self._cones = program.total_param_size + 1, program.cone_dims
        first = program.var_id_to_col[variable.id]
        self._wanted = slice(first, first + variable.size)
        self._linear = sparse.csr_array(program.q)[:-1]
        self._rows = _Pattern(program.reduced_A, bordered=True)
        self._square = None if program.P is None else _Pattern(program.reduced_P, bordered=False)
        self._careful, self._audited, self._clarabel = careful, audited, None
        self._call: Callable[..., _Found] = getattr(self, f"_by_{solver.lower()}")

    def solve(self, values: Mapping[str, Floats]) -> list[Answer | None]:
        """An answer, or None, for each row of the values, which are by parameter name."""
        stacked = np.ones((self._width, len(next(iter(values.values())))))
        for name, column in self._columns.items():
            stacked[column : column + values[name].shape[1]] = values[name].T
        square = self._square.entries @ stacked if self._square else stacked[:0]
        data = square, self._linear @ stacked, -self._rows.entries @ stacked
        rows = (np.ascontiguousarray(part.T) for part in (*data, self._rows.border @ stacked))
        answers: list[Answer | None] = []
        for finite, *row in zip(np.all(np.isfinite(stacked), 0), *rows, strict=True):
            found = self._call(*row) if finite else None
            answers.append(found and self._answer(*found, row))
        return answers

    def _answer(self, point: Any, duals: Any, primal: float, dual: float, data: Any) -> Answer:
        if self._audited:
            # Duals bound the optimum only up to residual @ point. Solvers measure that residual
            # against their largest number, and so can call a problem solved that is far from it.
            (_, q, a, b), duals = data, np.asarray(duals)
            residual = q + self._rows.filled(a).T @ duals
            dual = float(-b @ duals - abs(residual) @ (1 + np.abs(point)))
        return Answer(np.asarray(point[self._wanted]), min(primal, dual), abs(primal - dual))

    def _upper_square(self, entries: Floats, size: int) -> Any:
        # Only squares of single variables occur, so the matrix is diagonal.
        return self._square.filled(entries) if self._square else sparse.csc_matrix((size, size))

    def _by_clarabel(self, p: Floats, q: Floats, a: Floats, b: Floats) -> _Found:
        if self._clarabel is None or self._careful:
            self._clarabel = self._new_clarabel(p, q, a, b)
        elif len(p):
            self._clarabel.update(P=p.tolist(), q=q.tolist(), A=a.tolist(), b=b.tolist())
        else:
            self._clarabel.update(q=q.tolist(), A=a.tolist(), b=b.tolist())
        found = self._clarabel.solve()
        if str(found.status) not in ("Solved", "AlmostSolved"):
            return None
        return found.x, found.z, found.obj_val, found.obj_val_dual

    def _new_clarabel(self, p: Floats, q: Floats, a: Floats, b: Floats) -> Any:
        import clarabel
        from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

        options: dict[str, Any] = {"verbose": False, "presolve_enable": False, "max_threads": 1}
        for name in ("tol_gap_abs", "tol_gap_rel", "tol_feas"):
            options |= {name: _AIM, f"reduced_{name}": _ENOUGH}
        # The data are scaled already, and an update would keep the first node's equilibration.
        options |= {"equilibrate_enable": self._careful, "input_sparse_dropzeros": False}
        if self._careful:
            options |= CAUTIOUS_CLARABEL
            options |= {"equilibrate_min_scaling": 1e-10, "equilibrate_max_scaling": 1e10}
        settings = clarabel.DefaultSettings()
        for name, value in options.items():
            setattr(settings, name, value)
        data = self._upper_square(p, len(q)), q, self._rows.filled(a), b
        return clarabel.DefaultSolver(*data, dims_to_solver_cones(self._cones), settings)

    @cached_property
    def _split_rows(self) -> list[list[Any]]:
        """The cones' rows and the equalities': where their entries stand, and their patterns."""
        numbered = self._rows.filled(np.arange(1.0, self._rows.matrix.nnz + 1))
        parts = map(sparse.csc_matrix, (numbered[self._cones.zero :], numbered[: self._cones.zero]))
        return [[x.astype(np.int64) for x in (m.data - 1, m.indices, m.indptr)] for m in parts]

    def _by_ecos(self, _: Floats, q: Floats, a: Floats, b: Floats) -> _Found:
        import _ecos

        equal, rows = self._cones.zero, self._rows.matrix
        cone, zero = ((a[entries], *pattern) for entries, *pattern in self._split_rows)
        cones = {"l": self._cones.nonneg, "q": list(self._cones.soc), "e": self._cones.exp}
        options: dict[str, Any] = {"verbose": False, "max_iters": 200}
        for name in ("feastol", "abstol", "reltol"):
            options |= {name: _AIM, f"{name}_inacc": _ENOUGH}
        sizes = rows.shape[0] - equal, rows.shape[1], equal
        equalities = (*zero, b[:equal]) if equal else ()
        found = _ecos.csolve(sizes, q, *cone, b[equal:], cones, *equalities, **options)
        info = found["info"]
        if info["exitFlag"] == -4:
            raise KeyboardInterrupt
        if info["exitFlag"] not in (0, 10):
            return None
        return found["x"], np.r_[found["y"], found["z"]], info["pcost"], info["dcost"]

    def _by_scs(self, p: Floats, q: Floats, a: Floats, b: Floats) -> _Found:
        import scs
        from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict

        data = {"A": self._rows.filled(a), "b": b, "c": q}
        data |= {"P": self._upper_square(p, len(q))} if len(p) else {}
        options = {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iters": 5_000, "verbose": False}
        found = scs.SCS(data, dims_to_solver_dict(self._cones), **options).solve()
        info = found["info"]
        if info["status_val"] == scs.SIGINT:
            raise KeyboardInterrupt
        # SCS calls any iterate "inaccurate" when it reaches a limit, so look at the residuals.
        close = max(info["res_pri"], info["res_dual"], info["gap"]) <= _ENOUGH
        if not (info["status_val"] in (scs.SOLVED, scs.SOLVED_INACCURATE) and close):
            return None
        return found["x"], found["y"], info["pobj"], info["dobj"]
