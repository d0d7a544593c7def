"""A formulation with other prices, budgets or fixed indicators, without lifting again."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_stepcvx._formulate.formulation import Formulation
from pyomo_stepcvx._model.functions import Bools, Floats, Ints, Quadratic
from pyomo_stepcvx._model.lift import Lift
from pyomo_stepcvx._model.program import LinearRows, Program


def with_prices(formulation: Formulation, columns: Ints, prices: Floats) -> Formulation:
    """With these costs, in place of their own, for variables that are not lifted."""

    def priced(program: Program) -> Program:
        objective, costs = program.objective, program.objective.linear(program.width)
        costs[columns] = prices
        used = np.flatnonzero(costs)
        changed = replace(objective, linear_columns=used, linear_values=costs[used])
        return replace(program, objective=changed)

    return _revised(formulation, priced)


def with_budgets(formulation: Formulation, rows: Ints, budgets: Floats) -> Formulation:
    """With these upper sides for some inequalities among the program's rows."""

    def budgeted(program: Program) -> Program:
        upper = program.rows.upper.copy()
        upper[rows] = budgets
        return replace(program, rows=replace(program.rows, upper=upper))

    return _revised(formulation, budgeted)


def with_fixed_indicators(formulation: Formulation, columns: Ints, values: Floats) -> Formulation:
    """With these at 0 or 1. Their rows leave the lifts, and those that must hold become plain."""
    steps = formulation.exact.steps
    fixed_at = np.full(formulation.exact.width, np.nan)
    fixed_at[columns] = values
    literals = np.abs(steps.negated - fixed_at[steps.indicator])
    # A finite M keeps its row among the program's already.
    enforced = LinearRows.nonpositive(steps.x[(literals == 0) & np.isinf(steps.big_m)])

    def fixed(program: Program) -> Program:
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[columns] = upper[columns] = values
        rows = LinearRows.stack([program.rows, enforced])
        return replace(program, lower=lower, upper=upper, rows=rows)

    revised = _revised(formulation, fixed)
    program, lifts, families = revised.program, [], []
    for lift, family in zip(program.lifts, formulation.families, strict=True):
        if (kept := np.isnan(literals[lift.steps])).any():
            lifts.append(_with_rows(lift, kept))
            families.append(replace(family, side=family.side[kept]))
        else:
            program = _unlifted(program, lift)
    return replace(revised, program=replace(program, lifts=tuple(lifts)), families=tuple(families))


def _revised(formulation: Formulation, change: Callable[[Program], Program]) -> Formulation:
    """The relaxation's first variables and rows are those of the exact program."""
    return replace(
        formulation, exact=change(formulation.exact), program=change(formulation.program)
    )


def _unlifted(program: Program, lift: Lift) -> Program:
    """A lift with no rows left gives its forms back to the program's functions."""
    functions = program.functions
    for key, form in lift.forms.items():
        functions[key] = Quadratic.total([functions[key], lift.as_function(form)])
    return program.with_functions(functions)


def _with_rows(lift: Lift, kept: Bools) -> Lift:
    place = np.cumsum(kept) - 1
    batches = (place[batch[kept[batch].all(axis=1)]] for batch in lift.subsets)
    return replace(
        lift,
        steps=lift.steps[kept],
        factor=lift.factor[kept],
        indicator=lift.indicator[kept],
        negated=lift.negated[kept],
        subsets=tuple(batch for batch in batches if len(batch)),
    )
