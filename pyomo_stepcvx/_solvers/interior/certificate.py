"""Lower bounds and proofs of infeasibility, from multipliers that are checked and repaired.

For multipliers in their cones, weak duality bounds the optimum by

    min over the box of (c - J'y - G'z)'ξ  -  h'z  +  min over Y ⪰ 0, Y₀₀ = 1 of <C - A*y, Y>.

Both minima have closed forms, so the bound does not rely on how well any equation was solved.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import blas, lapack

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.domain import beyond_rounding, least_on_box
from pyomo_stepcvx._numerics.tolerances import CANCELLED
from pyomo_stepcvx._solvers.interior.dense import diagonal, eigenpairs
from pyomo_stepcvx._solvers.interior.factored_form import FactoredForm
from pyomo_stepcvx._solvers.interior.multipliers import Multipliers, of_linear_rows, split_balanced
from pyomo_stepcvx._solvers.interior.newton.nesterov_todd import Iterate
from pyomo_stepcvx._solvers.interior.settings import PROOF_TO_TERMS, SHRINKAGES
from pyomo_stepcvx._solvers.interior.start import Start


def checked_bound(own: Multipliers, start: Start, enough: float) -> tuple[float, Multipliers]:
    """The best bound from multipliers near `own`, and those. It stops at one that is `enough`.

    Shrinking them all moves `C - A*y` towards `C`, and so into the cone if `C` is definite. If it
    is not, or a scalar lacks a bound, the rows' multipliers have equations to meet, and only the
    subsets' may shrink.
    """
    bound, chosen = _best_multiple(own)
    if bound < enough and not start.dual_has_interior and (parts := split_balanced(own)):
        other_bound, other = _best_multiple(*parts)
        if other_bound > bound:
            return other_bound, other
    return bound, chosen


def estimated_bound(own: Multipliers, point: Iterate, start: Start) -> float:
    """The dual value, where no multipliers near `own` are feasible. It proves nothing.

    What is left of their infeasibility is priced at ten times the size of the present point.
    """
    form, root = own.form, point.lifted.root
    corner = point.y[form.border.start]
    slack = form.objective - own.on_matrix
    slack[0, 0] -= corner
    on_cone = corner + 10 * np.minimum(eigenpairs(root.T @ slack @ root)[0], 0).sum()
    at = slice(len(start.units))
    lower, upper, xi = form.lower[at], form.upper[at], point.xi[at]
    radius = 10 * (start.units + np.abs(xi))
    lower, upper = (np.where(np.isinf(b), xi + np.sign(b) * radius, b) for b in (lower, upper))
    on_box = least_on_box((form.cost - own.on_xi)[at], lower, upper)
    return float(on_cone + on_box + form.constant - form.cone_offset @ own.z)


def proves_infeasible(form: FactoredForm, point: Iterate) -> bool:
    """Whether the iterate's multipliers do, once the dual objective has overtaken the primal."""
    fixed = ~form.movable
    pull = form.cost - form.link_adjoint(point.y) - form.cone_adjoint @ point.z
    dual = pull[fixed] @ point.xi[fixed] - form.cone_offset @ point.z + form.constant
    return dual > form.value(point.matrix, point.xi) and any(
        _is_farkas_ray(taken(form, point)) for taken in (of_linear_rows, Multipliers.at)
    )


def _best_multiple(
    shrinking: Multipliers, held: Multipliers | None = None
) -> tuple[float, Multipliers]:
    """The best bound from `held` plus a multiple of `shrinking`. It is concave in the multiple."""
    form, best, chosen = shrinking.form, -math.inf, 1.0
    matrix, cost, constant = form.objective, form.cost, form.constant
    if held is not None:
        matrix, cost = matrix - held.on_matrix, cost - held.on_xi
        constant -= float(form.cone_offset @ held.z)
    offset = float(form.cone_offset @ shrinking.z)
    for shrinkage in SHRINKAGES:
        factor = 1 - shrinkage
        value = _least_on_cone(matrix - factor * shrinking.on_matrix)
        if value > -math.inf:
            value += least_on_box(cost - factor * shrinking.on_xi, form.lower, form.upper)
            value += constant - factor * offset
        if value > best:
            best, chosen = value, factor
        elif best > -math.inf:
            break
    return best, shrinking * chosen if held is None else shrinking * chosen + held


def _is_farkas_ray(ray: Multipliers) -> bool:
    """Whether, without the objective, it bounds 0 from below by a positive number."""
    form, rows, sizes = ray.form, ray.form.measurements, np.abs(ray.y)
    terms = np.abs(form.cone_adjoint) @ np.abs(ray.z)
    terms[form.scalars] += sizes[form.border] @ np.abs(form.coupling)
    slopes = beyond_rounding(-ray.on_xi, terms)
    slack, edge_terms = -ray.on_matrix, sizes[rows.linear] @ np.abs(rows.slopes)
    slack[0, 1:] = slack[1:, 0] = beyond_rounding(slack[0, 1:], edge_terms[1:] / 2)
    diagonal(slack)[1:] += CANCELLED * np.abs(diagonal(slack)[1:])
    on_box = least_on_box(slopes, form.lower, form.upper)
    value = on_box - form.cone_offset @ ray.z + _least_on_cone(slack)
    sides = np.where(slopes > 0, form.lower, form.upper)[slopes != 0]
    size = np.abs(slopes[slopes != 0]) @ np.abs(sides) + np.abs(form.cone_offset) @ np.abs(ray.z)
    return bool(value > PROOF_TO_TERMS * size)


def _least_on_cone(slack: Floats) -> float:
    """The least of `<slack, Y>` over `Y ⪰ 0` with `Y₀₀ = 1`: a Schur complement, or `-inf`."""
    used = slack[1:].any(axis=1)
    if not used.any():
        return float(slack[0, 0])
    lower, failed = lapack.dpotrf(slack[1:, 1:][used][:, used], lower=1)
    if failed:
        return -math.inf
    half = blas.dtrsv(lower, slack[0, 1:][used], lower=1)
    return float(slack[0, 0] - half @ half)
