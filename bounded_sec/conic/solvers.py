"""The conic solvers: their options, one solve of a problem, and many of a compiled one.

The cone program that CVXPY makes of a DPP problem is affine in the parameters. So the data of all
the nodes that share a problem come from one sparse product, and go straight to the solver.
"""

from __future__ import annotations

import ctypes
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import cached_property
from importlib import import_module
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from bounded_sec.deadline import check_time
from bounded_sec.form.arrays import Floats


class Accuracy(NamedTuple):
    """A solver aims at the first; an answer that is only as good as the second is still one."""

    aim: float
    enough: float


# Any point of a whole network is worth a certificate. A node's step has to be right.
NETWORK, NODE = Accuracy(1e-11, 1e-2), Accuracy(1e-12, 1e-6)
# How much larger than a solver's point the true optimum may be, as 1 / x is near its pole.
_FURTHER = 10.0


def options(solver: str, accuracy: Accuracy, careful: bool) -> dict[str, Any]:
    """``careful`` trades speed for robustness."""
    if solver == "SCS":
        return {"eps_abs": 100 * accuracy.aim, "eps_rel": 100 * accuracy.aim, "max_iters": 5_000}
    if solver == "ECOS":
        aims = dict.fromkeys(("feastol", "abstol", "reltol"), accuracy.aim)
        return aims | {f"{name}_inacc": accuracy.enough for name in aims} | {"max_iters": 200}
    chosen: dict[str, Any] = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), accuracy.aim)
    chosen |= {f"reduced_{name}": accuracy.enough for name in chosen}
    widest = 1e10 if accuracy is NODE else 1e8
    chosen |= {"equilibrate_min_scaling": 1 / widest, "equilibrate_max_scaling": widest}
    if accuracy is not NODE and not careful:  # Once bold steps get this short, they stay so.
        chosen["min_terminate_step_length"] = 5e-3
    return chosen | ({"max_step_fraction": 0.8, "min_switch_step_length": 1e-3} if careful else {})


class _Turn:
    """CVXPY compiles for one thread at a time. ECOS and SCS swap the handler of Ctrl-C while they
    run, so two runs that overlapped would leave theirs in place.
    """

    lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_Turn, "lock", threading.RLock()))


# The module signal does not see a handler that C code sets, and works on the main thread only.
_get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)


@contextmanager
def _keeping_ctrl_c() -> Iterator[None]:
    """ECOS leaves its handler in place when it fails at its start."""
    with _Turn.lock:
        handler = _get_handler(signal.SIGINT)
        try:
            yield
        finally:
            if _get_handler(signal.SIGINT) != handler:
                _set_handler(signal.SIGINT, handler)


@contextmanager
def _calling(solver: str) -> Iterator[None]:
    """Any failure of the solver ends the block in silence; Ctrl-C does not."""
    try:
        with nullcontext() if solver == "CLARABEL" else _keeping_ctrl_c():
            yield
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # A panic in Clarabel is no Exception.
        pass


def _pass_on_interrupt(solver: str, raw: Any) -> None:
    """ECOS and SCS catch Ctrl-C themselves, and report it as a status."""
    key, status = {"ECOS": ("exitFlag", -4), "SCS": ("status_val", -5)}.get(solver, ("", 0))
    if key and raw["info"].get(key) == status:
        if threading.current_thread() is not threading.main_thread():
            signal.raise_signal(signal.SIGINT)
        raise KeyboardInterrupt


def solve_once(
    problem: Any,
    solver: str,
    cautious: bool = False,
    seconds: float = np.inf,
    accuracy: Accuracy = NETWORK,
) -> bool:
    """Whether the solver left a point in the problem's variables, however inexact."""
    chosen = options(solver, accuracy, cautious)
    if solver == "CLARABEL":
        chosen |= {"accept_unknown": True}
    if solver != "ECOS" and seconds < np.inf:  # ECOS has no time limit.
        chosen["time_limit" if solver == "CLARABEL" else "time_limit_secs"] = max(seconds, 1e-3)
    return _solved(problem, solver, chosen) is not None


def _solved(problem: Any, solver: str, chosen: dict[str, Any]) -> tuple[Any, Any] | None:
    """The solver's data and raw answer, if there is a point.

    ``Problem.solve`` would warn of an inexact point, and keep the old values after a failure.
    """
    with _calling(solver):
        with _Turn.lock:
            data, chain, inverse = problem.get_problem_data(solver, solver_opts=dict(chosen))
        raw = chain.solve_via_data(problem, data, solver_opts=chosen)
        _pass_on_interrupt(solver, raw)
        solution = chain.invert(raw, inverse)
        if solution.status in cp.settings.SOLUTION_PRESENT and all(
            np.isfinite(value).all() for value in solution.primal_vars.values()
        ):
            with np.errstate(all="ignore"):
                problem.unpack(solution)
            return data, raw
    return None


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


def _answer(values: Floats, found: Any, audit: tuple[Floats, Any, Floats] | None) -> Answer:
    point, duals, primal, dual = found
    if audit is not None:
        # Duals bound the optimum only up to residual @ point. Solvers measure that residual
        # against their largest number, and so can call a problem solved that is far from it.
        (q, a, b), duals = audit, np.asarray(duals)
        dual = float(-b @ duals - abs(q + a.T @ duals) @ (1 + _FURTHER * np.abs(point)))
    return Answer(values, min(primal, dual), abs(primal - dual))


def resolver(
    problem: Any, variable: Any, solver: str, careful: bool = False, audited: bool = False
) -> Resolver | PublicResolver | None:
    """The problem compiled for one solver; None if it needs a cone that the solver lacks.

    With ``audited``, the problem has a linear objective and its bound is not the solver's word.
    """
    with _Turn.lock:
        try:
            direct = Resolver(problem, variable, solver, careful, audited)
            if _Checked.passed or direct.agrees(problem, solver):
                _Checked.passed = True
                return direct
        except cp.SolverError:
            return None
        except (AttributeError, LookupError, ImportError, TypeError, ValueError):
            pass
    return PublicResolver(problem, variable, careful, audited)


class _Checked:
    passed = False  # once a process is enough: it is CVXPY's version that is in doubt


class PublicResolver:
    """As ``Resolver``, some times slower, for a CVXPY whose private parts have changed."""

    def __init__(self, problem: Any, variable: Any, careful: bool, audited: bool) -> None:
        self._problem, self._variable, self._audited = problem, variable, audited
        self._options = options("CLARABEL", NODE, careful)

    def solve(self, values: Mapping[str, Floats]) -> list[Answer | None]:
        return [self._solve(values, row) for row in range(len(values["linear"]))]

    def _solve(self, values: Mapping[str, Floats], row: int) -> Answer | None:
        check_time(certifying=self._audited)
        for parameter in self._problem.parameters():
            if not np.isfinite(value := values[parameter.name()][row]).all():
                return None
            parameter.value = value
        if (solved := _solved(self._problem, "CLARABEL", dict(self._options))) is None:
            return None
        data, raw = solved
        audit = (data["c"], data["A"], data["b"]) if self._audited else None
        return _answer(self._variable.value, (raw.x, raw.z, raw.obj_val, raw.obj_val_dual), audit)


class Resolver:
    """Takes the data from CVXPY's compiled problem, which is not public, and calls the solver."""

    def __init__(
        self, problem: Any, variable: Any, solver: str, careful: bool, audited: bool
    ) -> None:
        program = problem.get_problem_data(solver, enforce_dpp=True)[0]["param_prob"]
        self._columns = {p.name(): program.param_id_to_col[p.id] for p in program.parameters}
        self._width, self._cones = program.total_param_size + 1, program.cone_dims
        interfaces = "cvxpy.reductions.solvers.conic_solvers"
        if solver == "CLARABEL":
            self._solver_cones = import_module(f"{interfaces}.clarabel_conif").dims_to_solver_cones(
                self._cones
            )
        elif solver == "SCS":
            self._solver_cones = import_module(f"{interfaces}.scs_conif").dims_to_solver_dict(
                self._cones
            )
        first = program.var_id_to_col[variable.id]
        self._wanted = slice(first, first + variable.size)
        self._linear = sparse.csr_array(program.q)[:-1]
        self._rows = _Pattern(program.reduced_A, bordered=True)
        self._square = None if program.P is None else _Pattern(program.reduced_P, bordered=False)
        self._solver, self._careful, self._audited, self._clarabel = solver, careful, audited, None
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
            check_time(certifying=self._audited)
            answers.append(None)
            with _calling(self._solver):
                if found := finite and self._call(*row):
                    audit = (row[1], self._rows.filled(row[2]), row[3]) if self._audited else None
                    answers[-1] = _answer(np.asarray(found[0][self._wanted]), found, audit)
        return answers

    def agrees(self, problem: Any, solver: str) -> bool:
        """Whether the data are those of the public route, at some values of the parameters."""
        stacked = np.r_[np.random.default_rng(0).uniform(1, 2, self._width - 1), 1.0]
        for parameter in problem.parameters():
            parameter.value = stacked[self._columns[parameter.name()] :][: parameter.size]
        data = problem.get_problem_data(solver)[0]
        parts = [data[key] for key in "AG" if data.get(key) is not None]
        ours = self._rows.filled(-self._rows.entries @ stacked), self._linear @ stacked
        return bool(
            np.allclose(sparse.vstack(parts).toarray(), ours[0].toarray())
            and np.allclose(data["c"], ours[1])
        )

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

        chosen = options("CLARABEL", NODE, self._careful)
        chosen |= {"verbose": False, "presolve_enable": False, "max_threads": 1}
        # The data are scaled already, and an update would keep the first node's equilibration.
        chosen |= {"equilibrate_enable": self._careful, "input_sparse_dropzeros": False}
        settings = clarabel.DefaultSettings()
        for name, value in chosen.items():
            setattr(settings, name, value)
        data = self._upper_square(p, len(q)), q, self._rows.filled(a), b
        return clarabel.DefaultSolver(*data, self._solver_cones, settings)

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
        chosen = options("ECOS", NODE, self._careful) | {"verbose": False}
        sizes = rows.shape[0] - equal, rows.shape[1], equal
        equalities = (*zero, b[:equal]) if equal else ()
        found = _ecos.csolve(sizes, q, *cone, b[equal:], cones, *equalities, **chosen)
        _pass_on_interrupt("ECOS", found)
        info = found["info"]
        if info["exitFlag"] not in (0, 10):
            return None
        return found["x"], np.r_[found["y"], found["z"]], info["pcost"], info["dcost"]

    def _by_scs(self, p: Floats, q: Floats, a: Floats, b: Floats) -> _Found:
        import scs

        data = {"A": self._rows.filled(a), "b": b, "c": q}
        data |= {"P": self._upper_square(p, len(q))} if len(p) else {}
        chosen = options("SCS", NODE, self._careful) | {"verbose": False}
        found = scs.SCS(data, self._solver_cones, **chosen).solve()
        _pass_on_interrupt("SCS", found)
        info = found["info"]
        # SCS calls any iterate "inaccurate" when it reaches a limit, so look at the residuals.
        close = max(info["res_pri"], info["res_dual"], info["gap"]) <= NODE.enough
        if not (info["status_val"] in (scs.SOLVED, scs.SOLVED_INACCURATE) and close):
            return None
        return found["x"], found["y"], info["pobj"], info["dobj"]
