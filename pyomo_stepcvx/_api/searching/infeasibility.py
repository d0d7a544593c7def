"""A hint at why a model is infeasible, where one is cheap. No status or bound rests on it."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from pyomo_stepcvx._api.call import Call
from pyomo_stepcvx._model.errors import SolverError, TooLargeError
from pyomo_stepcvx._model.functions import Ints, Quadratic
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._model.solution import Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.threads import at_most
from pyomo_stepcvx._numerics.tolerances import CANCELLED, FEASIBLE
from pyomo_stepcvx._presolve.reduction import presolve
from pyomo_stepcvx._read.advice import some
from pyomo_stepcvx._read.builder import ADDED
from pyomo_stepcvx._read.parsed_model import ParsedModel
from pyomo_stepcvx._search.parts import PARTS
from pyomo_stepcvx._search.progress import Log
from pyomo_stepcvx._search.record import Record
from pyomo_stepcvx._search.scheduler import run_search
from pyomo_stepcvx._search.search import Request, Search

_SECONDS = 1.0
_MOST_BUDGETS = 3


def hints(call: Call, program: Program, request: Request) -> list[str]:
    """The plain rows that clash; or else a budget that would do; or else big-M rows that clash."""
    clock, parsed = Clock(min(call.clock.remaining, _SECONDS)), call.parsed
    if len(clash := _clashing(program, program.rows, clock)):
        return _on_clash(parsed, clash)
    for row in _budgets(parsed, program)[:_MOST_BUDGETS]:
        try:
            if hint := _on_budget(parsed, program, row, request, clock):
                return [hint]
        except (SolverError, TooLargeError):
            break
    return _on_clash(parsed, _clashing(program, program.all_rows, clock))


def _clashing(program: Program, rows: LinearRows, clock: Clock) -> Ints:
    """The rows in a vertex of the dual of `min t` subject to every violation being at most `t`."""
    above, below = (np.flatnonzero(np.isfinite(side)) for side in (rows.upper, rows.lower))
    sources = np.r_[above, below]
    if not (len(sources) and program.width) or clock.should_stop:
        return sources[:0]
    matrix = sp.vstack([rows.matrix[above], -rows.matrix[below]], format="csr")
    sizes = abs(matrix).max(axis=1).toarray().ravel()
    scales = 1 / np.where(sizes > 0, sizes, 1.0)
    found = linprog(
        np.r_[np.zeros(program.width), 1.0],
        sp.hstack([sp.diags_array(scales) @ matrix, sp.csr_array(-np.ones((len(sources), 1)))]),
        scales * np.r_[rows.upper[above], -rows.lower[below]],
        bounds=np.c_[np.r_[program.lower, 0.0], np.r_[program.upper, np.inf]],
        method="highs-ds",
        options={"time_limit": clock.remaining},
    )
    if not found.success or found.fun <= FEASIBLE:
        return sources[:0]
    return np.unique(sources[np.abs(found.ineqlin.marginals) > CANCELLED])


def _on_clash(parsed: ParsedModel, rows: Ints) -> list[str]:
    """`rows` are positions in `Program.all_rows`."""
    sources, with_m = parsed.row_sources, np.flatnonzero(np.isfinite(parsed.program.steps.big_m))
    names = dict.fromkeys(
        sources[row].name if row < len(sources) else parsed.step_name(with_m[row - len(sources)])
        for row in rows.tolist()
        if row >= len(sources) or sources[row] is not ADDED
    )
    if not names:
        return []
    listed = some((f"'{name}'" for name in names), len(names))
    verb = "cannot all hold" if len(names) > 1 else "cannot hold"
    return [f"Within the variables' bounds and fixed values, {listed} {verb}."]


def _budgets(parsed: ParsedModel, program: Program) -> list[int]:
    """The user's one-sided rows on several indicators and nothing else, the longest first."""
    rows, is_other = program.rows, np.ones(program.width)
    is_other[program.steps.indicator] = 0
    lengths = np.diff(rows.matrix.indptr)
    is_budget = (abs(rows.matrix) @ is_other == 0) & (lengths > 1)
    found = np.flatnonzero(is_budget & (np.isinf(rows.lower) != np.isinf(rows.upper)))
    found = found[np.argsort(-lengths[found], kind="stable")]
    return [row for row in found.tolist() if parsed.row_sources[row] is not ADDED]


def _on_budget(
    parsed: ParsedModel, program: Program, row: int, request: Request, clock: Clock
) -> str | None:
    """Minimise what the row counts, subject to everything else."""
    rows = program.rows
    sign, side = (1, rows.upper[row]) if np.isfinite(rows.upper[row]) else (-1, rows.lower[row])
    own = rows.matrix[[row]]
    count = Quadratic.of_affine(own.indices.astype(np.intp), sign * own.data)
    without = replace(program, objective=count, rows=rows[np.arange(len(rows)) != row])
    if clock.should_stop or (reduction := presolve(without)) is None:
        return None
    reduction = reduction.scaled()
    record = Record(reduction, request.gap)
    request = Request(request.solver, clock.remaining, request.gap, request.seed, off=request.off)
    with at_most(request.solver.threads):
        status = run_search(Search(reduction, request, record, clock), PARTS, Log(record))
    excess = record.objective * reduction.scaling.objective_unit - sign * side
    if record.point is None or excess <= 0:
        return None
    least = ", and no less will do" if status is Status.OPTIMAL else "; less may do"
    name = parsed.row_sources[row].name
    return f"The model is feasible if '{name}' is loosened by {excess:.6g}{least}."
