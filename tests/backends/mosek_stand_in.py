"""Stand in for the parts of Mosek that need a licence.

The problem and the limits are read back through Mosek's own getters, and solved by Clarabel, or by
SCIP with integers. The answer is stored in the task as Mosek would store its own, with a status
that says how that solver really ended. Nothing here goes through the package.
"""

from contextlib import contextmanager
from unittest import mock

import clarabel
import mosek
import numpy as np
import pyscipopt
import scipy.sparse as sp

HAS_LOWER = (mosek.boundkey.lo, mosek.boundkey.ra, mosek.boundkey.fx)
HAS_UPPER = (mosek.boundkey.up, mosek.boundkey.ra, mosek.boundkey.fx)
PROBLEM, SOLUTION, CODE = mosek.prosta, mosek.solsta, mosek.rescode
UNKNOWN = (PROBLEM.unknown, SOLUTION.unknown)
CLARABEL_ENDINGS = {
    "Solved": (PROBLEM.prim_and_dual_feas, SOLUTION.optimal, CODE.ok),
    "PrimalInfeasible": (PROBLEM.prim_infeas, SOLUTION.prim_infeas_cer, CODE.ok),
    "DualInfeasible": (PROBLEM.dual_infeas, SOLUTION.dual_infeas_cer, CODE.ok),
    "AlmostPrimalInfeasible": (PROBLEM.prim_infeas, SOLUTION.prim_infeas_cer, CODE.trm_stall),
    "AlmostDualInfeasible": (PROBLEM.dual_infeas, SOLUTION.dual_infeas_cer, CODE.trm_stall),
    "MaxIterations": (*UNKNOWN, CODE.trm_max_iterations),
    "MaxTime": (*UNKNOWN, CODE.trm_max_time),
}
SCIP_LIMITS = {"timelimit": CODE.trm_max_time, "totalnodelimit": CODE.trm_mio_num_relaxs}


@contextmanager
def licensed():
    with (
        mock.patch.object(mosek.Env, "checkoutlicense"),
        mock.patch.object(mosek.Task, "optimize", optimize),
    ):
        yield


class ReadBack:
    """Columns are the scalar variables, then each matrix's lower triangle by columns, unscaled."""

    def __init__(self, task):
        self.task, self.scalars = task, task.getnumvar()
        self.orders = [task.getdimbarvarj(j) for j in range(task.getnumbarvar())]
        self.starts = np.cumsum([self.scalars, *(n * (n + 1) // 2 for n in self.orders)])
        self.width = self.starts[-1]
        bar_c = task.getbarcblocktriplet()[1:]
        self.c = self._rows(1, [], [[0] * len(bar_c[0]), *bar_c])[0]
        self.c[: self.scalars] = task.getc()
        self.A = self._rows(task.getnumcon(), task.getatrip(), task.getbarablocktriplet()[1:])
        count = task.getnumafe()
        self.F = self._rows(count, task.getafeftrip(), task.getafebarfblocktriplet()[1:])
        self.g = np.array(task.getafegslice(0, count))
        self.sides = _sides(*task.getconboundslice(0, task.getnumcon()))
        self.bounds = _sides(*task.getvarboundslice(0, self.scalars))
        self.cones = [
            (task.getdomaintype(task.getaccdomain(k)), np.array(task.getaccafeidxlist(k)))
            for k in range(task.getnumacc())
        ]

    def _rows(self, count, scalar_terms, matrix_terms):
        rows = np.zeros((count, self.width))
        for i, j, value in zip(*scalar_terms, strict=True):
            rows[i, j] = value
        for i, j, row, column, value in zip(*matrix_terms, strict=True):
            place = column * self.orders[j] - column * (column + 1) // 2 + row
            rows[i, self.starts[j] + place] += value if row == column else 2 * value
        return rows


def _sides(keys, lower, upper):
    return (
        np.where([key in HAS_LOWER for key in keys], lower, -np.inf),
        np.where([key in HAS_UPPER for key in keys], upper, np.inf),
    )


def _to_clarabel_order(order):
    places = np.zeros((order, order), dtype=int)
    places[np.triu_indices(order)] = np.arange(order * (order + 1) // 2)
    return places.T[np.tril_indices(order)]


def optimize(task):
    read = ReadBack(task)
    return _search(read) if task.getnumintvar() else _solve(read)


def _solve(read):
    task, identity = read.task, np.eye(read.width)
    body = np.r_[read.A, identity[: read.scalars]]
    lower, upper = np.c_[read.sides, read.bounds]
    equal = lower == upper
    sides = [(equal, 1, lower), (~equal & (lower > -np.inf), 1, lower)]
    sides.append((~equal & (upper < np.inf), -1, upper))
    parts = [(sign * body[at], -sign * side[at]) for at, sign, side in sides]
    cones = [clarabel.ZeroConeT(equal.sum())]
    cones += [clarabel.NonnegativeConeT(at.sum()) for at, _, _ in sides[1:]]
    permutations = []
    for kind, rows in read.cones:
        if kind == mosek.domaintype.quadratic_cone:
            cones.append(clarabel.SecondOrderConeT(len(rows)))
            permutations.append(np.arange(len(rows)))
        else:
            assert kind == mosek.domaintype.svec_psd_cone
            order = int(np.sqrt(2 * len(rows)))
            cones.append(clarabel.PSDTriangleConeT(order))
            permutations.append(_to_clarabel_order(order))
        parts.append((read.F[rows[permutations[-1]]], read.g[rows[permutations[-1]]]))
    for start, order in zip(read.starts, read.orders, strict=False):
        weights = np.where(np.equal(*np.tril_indices(order)), 1, np.sqrt(2))
        parts.append((identity[start + _to_clarabel_order(order)] * weights[:, None], 0 * weights))
        cones.append(clarabel.PSDTriangleConeT(order))

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    settings.tol_infeas_rel = 1e-12
    settings.max_iter = task.getintparam(mosek.iparam.intpnt_max_iterations)
    settings.time_limit = _seconds(task)
    G, h = (np.concatenate(side) for side in zip(*parts, strict=True))
    flat = sp.csc_array((read.width, read.width))
    result = clarabel.DefaultSolver(flat, read.c, sp.csc_array(-G), h, cones, settings).solve()

    which, x = mosek.soltype.itr, np.array(result.x)
    z = np.split(np.array(result.z), np.cumsum([len(offset) for _, offset in parts]))
    y = np.zeros(len(body))
    for (at, sign, _), multipliers in zip(sides, z, strict=False):
        y[at] += sign * multipliers
    task.putxx(which, x[: read.scalars])
    task.puty(which, y[: len(read.A)])
    for k, (permutation, multipliers) in enumerate(zip(permutations, z[3:], strict=False)):
        task.putaccdoty(which, k, multipliers[np.argsort(permutation)])
    for j in range(len(read.orders)):
        task.putbarxj(which, j, x[read.starts[j] : read.starts[j + 1]])
    return _report(task, *CLARABEL_ENDINGS.get(str(result.status), (*UNKNOWN, CODE.trm_stall)))


def _search(read):
    task, model = read.task, pyscipopt.Model()
    x = _write(read, model)
    model.hideOutput()
    model.setParam("limits/time", _seconds(task))
    model.setParam("limits/gap", task.getdouparam(mosek.dparam.mio_tol_rel_gap) / 2)
    model.setParam("limits/absgap", task.getdouparam(mosek.dparam.mio_tol_abs_gap))
    model.setParam("limits/totalnodes", task.getintparam(mosek.iparam.mio_max_num_relaxs))
    model.setParam("numerics/feastol", 1e-7)
    model.optimize()
    said, found = model.getStatus(), model.getNSols() > 0
    task.putxx(mosek.soltype.itg, [model.getVal(v) if found else 0.0 for v in x])
    has_bound = abs(model.getDualbound()) < 1e20
    counts = {
        mosek.iinfitem.mio_obj_bound_defined: int(has_bound),
        mosek.iinfitem.mio_num_relax: model.getNTotalNodes(),
    }
    task.getintinf = counts.__getitem__
    task.getdouinf = {mosek.dinfitem.mio_obj_bound: model.getDualbound()}.__getitem__
    if said in ("optimal", "gaplimit"):
        return _report(task, PROBLEM.prim_feas, SOLUTION.integer_optimal, CODE.ok)
    if said == "infeasible":
        return _report(task, PROBLEM.prim_infeas, SOLUTION.unknown, CODE.ok)
    if said in ("unbounded", "inforunbd"):
        return _report(task, PROBLEM.prim_infeas_or_unbounded, SOLUTION.unknown, CODE.ok)
    statuses = (PROBLEM.prim_feas, SOLUTION.prim_feas) if found else UNKNOWN
    return _report(task, *statuses, SCIP_LIMITS.get(said, CODE.trm_stall))


def _write(read, model):
    """The task in SCIP, with every coefficient as Mosek has it."""
    task = read.task

    def finite(value):
        return value if np.isfinite(value) else None

    def total(coefficients):
        return pyscipopt.quicksum(coefficients[j] * x[j] for j in np.flatnonzero(coefficients))

    kinds = [
        "I" if task.getvartype(j) == mosek.variabletype.type_int else "C" for j in range(read.width)
    ]
    x = [
        model.addVar(vtype=kind, lb=finite(lower), ub=finite(upper))
        for kind, lower, upper in zip(kinds, *read.bounds, strict=True)
    ]
    model.setObjective(total(read.c) + task.getcfix())
    for row, lower, upper in zip(read.A, *read.sides, strict=True):
        model.addCons(pyscipopt.ExprCons(total(row), finite(lower), finite(upper)))
    for kind, rows in read.cones:
        assert kind == mosek.domaintype.quadratic_cone
        head, *tail = entries = [model.addVar(lb=None) for _ in rows]
        for entry, row in zip(entries, rows, strict=True):
            model.addCons(entry == total(read.F[row]) + read.g[row])
        model.addCons(pyscipopt.sqrt(pyscipopt.quicksum(w * w for w in tail)) <= head)
    for k in range(task.getnumdjc()):
        domains = [task.getdomaintype(d) for d in task.getdjcdomainidxlist(k)]
        assert domains == [mosek.domaintype.rzero, mosek.domaintype.rminus]
        assert list(task.getdjctermsizelist(k)) == [1, 1]
        off, row = task.getdjcafeidxlist(k)
        needed = model.addVar(vtype="B")
        model.addCons(needed + total(read.F[off]) + read.g[off] == 0)
        model.addConsIndicator(total(read.F[row]) <= -read.g[row], needed)
    return x


def _seconds(task):
    seconds = task.getdouparam(mosek.dparam.optimizer_max_time)
    return seconds if seconds >= 0 else 1e20


def _report(task, problem, solution, code):
    """Mosek has no setters for its statuses."""
    task.getprosta = lambda which: problem
    task.getsolsta = lambda which: solution
    return code
