"""Stand in for `Task.optimize`, which needs a licence.

The problem is read back through Mosek's own getters and solved by Clarabel, or by SCIP with
integers. The answer is stored in the task as Mosek would store its own.
"""

from dataclasses import replace

import clarabel
import mosek
import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine
from pyomo_stepcvx._model.program import Steps
from pyomo_stepcvx._solvers.adapters import scip
from pyomo_stepcvx._solvers.options import Options
from tests.backends import models

HAS_LOWER = (mosek.boundkey.lo, mosek.boundkey.ra, mosek.boundkey.fx)
HAS_UPPER = (mosek.boundkey.up, mosek.boundkey.ra, mosek.boundkey.fx)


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
    said = str(result.status)
    if "PrimalInfeasible" in said:
        return _report(task, mosek.prosta.prim_infeas, mosek.solsta.prim_infeas_cer)
    if "DualInfeasible" in said:
        return _report(task, mosek.prosta.dual_infeas, mosek.solsta.dual_infeas_cer)
    return _report(task, mosek.prosta.prim_and_dual_feas, mosek.solsta.optimal)


def _search(read):
    task, n = read.task, read.width
    integer = [task.getvartype(j) == mosek.variabletype.type_int for j in range(n)]
    p = models.program(read.c, 0.0, task.getcfix(), *read.bounds, np.array(integer))
    p = replace(p, rows=models.rows(read.sides[0], read.A, read.sides[1]))
    if read.cones:
        entries = np.concatenate([np.r_[rows[0], rows] for _, rows in read.cones])
        sizes = [len(rows) + 1 for _, rows in read.cones]
        p = replace(p, cones=models.cones(read.F[entries], read.g[entries], sizes))
    if count := task.getnumdjc():
        for k in range(count):
            kinds = [task.getdomaintype(d) for d in task.getdjcdomainidxlist(k)]
            assert kinds == [mosek.domaintype.rzero, mosek.domaintype.rminus]
            assert list(task.getdjctermsizelist(k)) == [1, 1]
        off, x = np.array([task.getdjcafeidxlist(k) for k in range(count)]).T
        z, negated = np.abs(read.F[off]).argmax(axis=1), read.g[off] == 0
        rows = Affine(models.dense(read.F[x]), read.g[x])
        p = replace(p, steps=Steps(rows, z, negated, np.full(count, np.inf), np.arange(count)))
    solution = scip.solve(p, Options(gap=1e-7))
    task.putxx(mosek.soltype.itg, np.zeros(n) if solution.point is None else solution.point)
    if solution.point is not None:
        return _report(task, mosek.prosta.prim_feas, mosek.solsta.integer_optimal)
    if solution.status == "infeasible":
        return _report(task, mosek.prosta.prim_infeas, mosek.solsta.unknown)
    return _report(task, mosek.prosta.prim_infeas_or_unbounded, mosek.solsta.unknown)


def _report(task, problem, solution):
    """Mosek has no setters for its statuses."""
    task.getprosta = lambda which: problem
    task.getsolsta = lambda which: solution
    return mosek.rescode.ok
