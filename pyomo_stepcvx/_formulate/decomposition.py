"""The decomposition of §6.2: from a lift's dual to rank-one hulls with the same bound.

A subset's dual block `[[α, -β'], [-β, D]]` gives the square `(f'x)²` with `f = β/√α`. The dual
constraint on `Y` says that the objective less these squares is still convex.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_stepcvx._formulate.formulation import Formulation
from pyomo_stepcvx._formulate.hulls import Hull, with_hulls
from pyomo_stepcvx._formulate.lift_builder import row_lengths
from pyomo_stepcvx._model.functions import Floats, Quadratic
from pyomo_stepcvx._model.lift import OBJECTIVE, Lift
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import LiftDuals, Solution
from pyomo_stepcvx._numerics.scaling import Scaling
from pyomo_stepcvx._numerics.tolerances import INHERITED, NEGLIGIBLE

_SHRINKAGE = (*(10.0 ** np.arange(-6, 0)), 0.5)


@dataclass(frozen=True, eq=False)
class Decomposition:
    """`remainder` plus the squares in `hulls` is at most the objective at every feasible point.

    The remainder is convex. When `exact`, the two are equal; otherwise multiples of quadratic
    constraints and of products of bounds make up the difference, and a variable lies above both.
    """

    remainder: Quadratic
    hulls: tuple[Hull, ...]
    exact: bool


def decompose(formulation: Formulation, solution: Solution | None) -> Decomposition:
    """`solution` solves the formulation, with duals; one without lifts needs none."""
    program = formulation.program
    terms = [program.objective, formulation.squares * -1]
    hulls, exact = list(formulation.hulls), True
    if program.lifts:
        assert solution is not None and solution.duals is not None
        weights = {OBJECTIVE: 1.0, **_constraint_weights(program, solution)}
        terms += [program.quadratics[key] * weights[key] for key in weights if key != OBJECTIVE]
        exact = len(weights) == 1
        for lift, duals, matrix in zip(
            program.lifts, solution.duals.lifts, solution.matrices, strict=True
        ):
            part = _decompose_lift(program, lift, duals, matrix, weights)
            terms.append(part.remainder)
            hulls += part.hulls
            exact &= part.exact
    return Decomposition(Quadratic.total(terms), tuple(hulls), exact)


def single_curvatures(formulation: Formulation, solution: Solution) -> Floats:
    """At order 1, the `d` of each step's square `d x²` in the decomposition; 0 if it has none."""
    program, curvatures = formulation.program, np.zeros(len(formulation.exact.steps))
    assert solution.duals is not None
    hulls = formulation.hulls
    if solution.solver != "native":
        hulls = decompose(formulation, solution).hulls
    else:
        # Its multipliers are shrunk already, so a million rows need no hull each.
        for lift, duals in zip(program.lifts, solution.duals.lifts, strict=True):
            alpha, beta = duals.subsets[0][:, 0].T
            squares = beta.clip(max=0) ** 2 / np.where(alpha > 0, alpha, np.inf)
            curvatures[lift.steps] = squares / row_lengths(program, lift) ** 2
    for hull in hulls:
        curvatures[hull.steps] += np.square(hull.weights)
    return curvatures


def decomposed_program(exact: Program, decomposition: Decomposition) -> Program:
    """`exact`, with the same optimum, as a mixed-integer second-order cone program."""
    program, squares = with_hulls(exact, decomposition.hulls)
    strengthened = Quadratic.total([decomposition.remainder, squares])
    if decomposition.exact:
        return replace(program, objective=strengthened)
    epigraph = Quadratic.of_affine(np.array([program.width]), np.ones(1))
    below = (Quadratic.total([f, epigraph * -1]) for f in (exact.objective, strengthened))
    program = program.with_variables(np.array([-np.inf]), np.array([np.inf]))
    return replace(program, objective=epigraph, quadratics=(*program.quadratics, *below))


def restored(decomposition: Decomposition, scaling: Scaling) -> Decomposition:
    """A decomposition of the scaled program as one of the original."""
    unit = scaling.objective_unit
    remainder = decomposition.remainder.in_units(-scaling.centre / scaling.units, 1 / scaling.units)
    hulls = tuple(
        replace(
            hull,
            weights=np.sqrt(unit) * hull.weights / scaling.step_units[hull.steps],
            size=np.sqrt(unit) * hull.size,
        )
        for hull in decomposition.hulls
    )
    return Decomposition(remainder * unit, hulls, decomposition.exact)


def _constraint_weights(program: Program, solution: Solution) -> dict[int, float]:
    """The multipliers of the lifted quadratic constraints that add curvature of any account."""
    assert solution.duals is not None
    multipliers = [*solution.duals.quadratics.tolist(), 1.0]
    weights = {}
    for lift, matrix in zip(program.lifts, solution.matrices, strict=True):
        sizes = {
            key: multipliers[key] * np.vdot(form, _nearby(matrix))
            for key, form in lift.forms.items()
        }
        for key, size in sizes.items():
            if key != OBJECTIVE and size > NEGLIGIBLE * sum(sizes.values()):
                weights[key] = multipliers[key]
    return weights


def _decompose_lift(
    program: Program, lift: Lift, duals: LiftDuals, matrix: Floats, weights: dict[int, float]
) -> Decomposition:
    total = np.zeros_like(matrix)
    for key, form in lift.forms.items():
        total += weights.get(key, 0.0) * form
    squares = _squares(lift, duals)
    inner = np.array([f @ lift.factor[rows] for rows, f in squares]).reshape(-1, lift.size)
    sizes = np.einsum("ij,ij->i", inner @ _nearby(matrix), inner)
    scale = max(np.vdot(total, _nearby(matrix)) / lift.size, sizes.max(initial=0))
    kept = sizes > NEGLIGIBLE * scale
    taken = inner[kept].T @ inner[kept]

    left, right = lift.limits[lift.products[:, 0]], lift.limits[lift.products[:, 1]]
    products = (left.T * duals.products) @ right
    exact = np.abs(products).max() <= NEGLIGIBLE * np.abs(total).max()
    if not exact:
        taken += (products + products.T) / 2

    share, remainder = _largest_convex_share(total, taken)
    length = row_lengths(program, lift)
    hulls = tuple(
        Hull(lift.steps[rows], np.sqrt(share) * f / length[rows], size=np.sqrt(size))
        for (rows, f), size, keep in zip(squares, sizes, kept, strict=True)
        if keep and share > 0
    )
    return Decomposition(lift.as_function(remainder), hulls, bool(exact))


def _nearby(matrix: Floats) -> Floats:
    """`Y`, spread a little: a term that vanishes at the solution may still hold it there."""
    return matrix + np.eye(len(matrix))


def _squares(lift: Lift, duals: LiftDuals) -> list[tuple[np.ndarray, Floats]]:
    """The rows and the weights `f` of each subset. A weight near 0 would only weaken the hull."""
    squares = []
    for subsets, blocks in zip(lift.subsets, duals.subsets, strict=True):
        alpha, beta = blocks[:, 0, :1], (-blocks[:, 0, 1:]).clip(0)
        weights = beta / np.sqrt(np.where(alpha > 0, alpha, np.inf))
        used = weights > NEGLIGIBLE * weights.max(axis=1, keepdims=True)
        squares += [
            (rows[on], f[on])
            for rows, f, on in zip(subsets, weights, used, strict=True)
            if on.any()
        ]
    return squares


def _largest_convex_share(total: Floats, taken: Floats) -> tuple[float, Floats]:
    """A share near 1 for which `total - share * taken` is convex in floating point, and that."""
    noise = INHERITED * max(
        np.abs(total[1:, 1:]).max(initial=0), np.abs(taken[1:, 1:]).max(initial=0)
    )
    for shrinkage in _SHRINKAGE:
        remainder = total - (1 - shrinkage) * taken
        eigenvalues, vectors = np.linalg.eigh(remainder[1:, 1:])
        if eigenvalues.min(initial=0) >= -noise:
            if eigenvalues.min(initial=0) < 0:
                remainder[1:, 1:] = (vectors * eigenvalues.clip(0)) @ vectors.T
            # A solver that scales the columns would magnify what rounding left of a flat one.
            flat = 1 + np.flatnonzero(np.abs(remainder[1:, 1:]).max(axis=0, initial=0) <= noise)
            remainder[flat, 1:] = remainder[1:, flat] = 0
            return 1 - shrinkage, remainder
    return 0.0, total
