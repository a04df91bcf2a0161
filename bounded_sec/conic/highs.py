"""Linear programs, with or without whole variables, on HiGHS. Their numbers must be near 1."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from bounded_sec.form.arrays import Floats, Indices, Mask

_OPTIONS = {"output_flag": False, "threads": 1, "small_matrix_value": 1e-12, "mip_abs_gap": 0.0}
_EXACT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_REPORT_SECONDS = _STOP_SECONDS = 1.0


class LinearProgram:
    """Minimise offset + cost @ x, with x and the rows that are added within their bounds."""

    def __init__(
        self, cost: Floats, lower: Floats, upper: Floats, offset: float = 0.0, exact: bool = True
    ) -> None:
        import highspy

        self._highs: Any = highspy.Highs()
        self.set(**_OPTIONS, **(_EXACT if exact else {}))
        self._highs.addVars(len(cost), lower, upper)
        self._highs.changeObjectiveOffset(offset)
        self._columns = np.arange(len(cost), dtype=np.int32)
        self.set_cost(cost)
        self._whole = self.interrupted = self._is_busy = False
        self._incumbent: Floats | None = None
        self._bounds = np.inf, -np.inf
        self._highs.cbMipInterrupt.subscribe(self._between_nodes)
        self._highs.cbMipImprovingSolution.subscribe(self._keep)

    def set(self, **options: Any) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)

    def set_cost(self, cost: Floats) -> None:
        self._highs.changeColsCost(len(cost), self._columns, cost)

    def make_whole(self, columns: Indices | Mask) -> None:
        chosen = self._columns[columns]
        self._highs.changeColsIntegrality(len(chosen), chosen, np.ones(len(chosen), np.uint8))
        self._whole = len(chosen) > 0

    def start_from(self, columns: Indices, values: Floats) -> None:
        """Suggest values for some columns; HiGHS completes them."""
        self._highs.setSolution(len(columns), self._columns[columns], values)

    def only_prove(self) -> None:
        """From a good start, heuristics, restarts and strong branching cost more than they save."""
        heuristics = "rins", "rens", "root_reduced_cost", "feasibility_jump"
        self.set(**{f"mip_heuristic_run_{name}": False for name in heuristics})
        self.set(mip_heuristic_effort=0.0, mip_allow_restart=False, mip_pscost_minreliable=0)

    def add_rows(self, matrix: Any, low: Any, high: Any) -> None:
        rows = sparse.csr_array(matrix)
        rows.sum_duplicates()
        low, high = (np.broadcast_to(b, rows.shape[:1]).astype(float) for b in (low, high))
        pattern = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
        status = self._highs.addRows(len(low), low, high, rows.nnz, *pattern, rows.data)
        if status.name == "kError":
            raise ArithmeticError("a row's numbers are beyond the range of HiGHS")

    def solve(
        self, seconds: float = np.inf, report: Callable[[float, float], object] | None = None
    ) -> bool:
        """Whether there is a point. ``report`` gets the best value and the bound now and then.

        Ctrl-C ends a search for whole values at its best point, and sets ``interrupted``. The
        program must then be left as it is: HiGHS may still be on its way to where it can stop.
        """
        self.set(time_limit=max(seconds, 1e-3) + (0 if self._whole else self._highs.getRunTime()))
        # On a thread of its own, HiGHS leaves this one free to hear Ctrl-C.
        done, self._incumbent, self._bounds = threading.Event(), None, (np.inf, -np.inf)
        threading.Thread(target=self._run, args=(done,), daemon=True).start()
        try:
            while not done.wait(_REPORT_SECONDS):
                if report is not None:
                    report(*self._bounds)
        except BaseException as error:
            self.interrupted = True
            self._is_busy = not done.wait(_STOP_SECONDS)
            if not (self._whole and isinstance(error, KeyboardInterrupt)):
                raise
        if self._is_busy:
            return self._incumbent is not None
        return bool(self._highs.getInfo().primal_solution_status == 2)

    @property
    def status(self) -> str:
        """Such as "Optimal", "Infeasible" or "Unbounded"."""
        if self._is_busy:
            return "Interrupt"
        return str(self._highs.getModelStatus().name.removeprefix("k"))

    @property
    def point(self) -> Floats:
        return np.array(self._incumbent if self._is_busy else self._highs.getSolution().col_value)

    @property
    def multipliers(self) -> Floats:
        """By row: above 0 where its upper bound binds, and below where its lower one does."""
        return -np.array(self._highs.getSolution().row_dual)

    @property
    def bound(self) -> float:
        """What HiGHS has proved that no point is below."""
        if self._is_busy:
            return self._bounds[1]
        info = self._highs.getInfo()
        if self._whole and self.status in ("Optimal", "TimeLimit", "Interrupt"):
            return float(info.mip_dual_bound)
        known = {"Optimal": info.objective_function_value, "Infeasible": np.inf}
        return float(known.get(self.status, -np.inf))

    def _run(self, done: threading.Event) -> None:
        try:
            self._highs.run()
        finally:
            done.set()

    def _keep(self, event: Any) -> None:
        self._incumbent = np.array(event.data_out.mip_solution)

    def _between_nodes(self, event: Any) -> None:
        self._bounds = event.data_out.mip_primal_bound, event.data_out.mip_dual_bound
        event.interrupt(self.interrupted)
