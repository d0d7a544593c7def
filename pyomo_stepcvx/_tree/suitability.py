"""Which programs the tree takes, and for which an outside solver is the better bet."""

import numpy as np

from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._numerics.compiled import compiler_refusal
from pyomo_stepcvx._tree.inequalities import continuous_columns

# A node is dense, and one of its iterations must stay short beside any time limit.
_MOST_VARIABLES = 600
_MOST_ENTRIES = 2e7
_MOST_BINARIES = 50_000

_QUICK_VARIABLES = 250
_QUICK_BINARIES = 2000
_MOST_FLAT_SHARE = 0.25


def refusal(program: Program) -> str | None:
    """Why the tree cannot take this presolved program, as a clause."""
    if program.quadratics or len(program.cones) or program.lifts:
        return "it has quadratic or conic constraints, and the tree takes only linear ones"
    if (program.integer & ~program.binary).any():
        return "it has integer variables that are not binary"
    if not program.integer[program.steps.indicator].all():
        return "some of its indicators are continuous"
    variables, binaries = len(continuous_columns(program)), int(program.integer.sum())
    rows = len(program.rows) + len(program.steps)
    if variables > _MOST_VARIABLES:
        return (
            f"it has {variables:,} continuous variables, and the tree's dense nodes take "
            f"{_MOST_VARIABLES}"
        )
    if variables * rows > _MOST_ENTRIES or binaries > _MOST_BINARIES:
        return (
            f"its {rows:,} rows and {binaries:,} binaries are too many for the tree's dense nodes"
        )
    return compiler_refusal()


def preferred(program: Program) -> str | None:
    """Why an outside solver is the better bet for a program that the tree takes, as a clause."""
    steps, columns = program.steps, continuous_columns(program)
    binaries, indicators = int(program.integer.sum()), len(np.unique(steps.indicator))
    if 2 * indicators <= binaries:
        return "most of its binaries are not indicators, and the tree has no cuts for those"
    if len(columns) > _QUICK_VARIABLES or binaries > _QUICK_BINARIES:
        return "it is so large that the tree's dense nodes are slow"
    curvature = program.objective.matrix(program.width)[columns][:, columns].toarray()
    equal = program.rows.lower == program.rows.upper
    ties = program.rows.matrix[equal][:, columns].toarray()
    flat = len(columns) - np.linalg.matrix_rank(curvature + ties.T @ ties, hermitian=True)
    if flat == len(columns) or flat > max(_MOST_FLAT_SHARE * len(columns), 2):
        return "its objective is flat in many directions, so a lift adds little to big-M"
    return None
