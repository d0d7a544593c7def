"""The parameters that we give outside solvers. A user's own options override every one.

`CAREFUL` ones are for a second attempt, after an answer has failed our checks.
"""

CLARABEL_ROUGH = {"tol_gap_abs": 1e-6, "tol_gap_rel": 1e-5, "tol_feas": 1e-7}
CLARABEL_CAREFUL = {
    "max_step_fraction": 0.9,
    "tol_feas": 1e-10,
    "tol_gap_abs": 1e-10,
    "tol_gap_rel": 1e-10,
    "tol_infeas_rel": 1e-14,
}

GUROBI_ZERO = 1e-13
"""It ignores any coefficient that is no larger."""
GUROBI_INTEGER = {"IntFeasTol": 1e-7}
# Outer approximation, since the barrier method cannot reach this accuracy at every node.
GUROBI_INTEGER_CAREFUL = {"IntFeasTol": 1e-9, "FeasibilityTol": 1e-9, "MIQCPMethod": 1}
GUROBI_CONTINUOUS = {"QCPDual": 1, "BarQCPConvTol": 1e-9, "BarConvTol": 1e-10}
GUROBI_CONTINUOUS_CAREFUL = {
    "QCPDual": 1,
    "BarQCPConvTol": 1e-7,
    "BarHomogeneous": 1,
    "NumericFocus": 3,
}

MOSEK_INTEGER = {"MSK_DPAR_MIO_TOL_ABS_RELAX_INT": 1e-7}
MOSEK_INTEGER_CAREFUL = {"MSK_DPAR_MIO_TOL_ABS_RELAX_INT": 1e-9, "MSK_DPAR_MIO_TOL_FEAS": 1e-8}
MOSEK_CONTINUOUS = {"MSK_IPAR_INTPNT_BASIS": "MSK_BI_NEVER"}
# Mosek's conic optimizer reads the tolerances with `CO` in their names.
MOSEK_CONTINUOUS_CAREFUL = {
    **MOSEK_CONTINUOUS,
    "MSK_DPAR_INTPNT_CO_TOL_REL_GAP": 1e-10,
    "MSK_DPAR_INTPNT_CO_TOL_PFEAS": 1e-10,
    "MSK_DPAR_INTPNT_CO_TOL_DFEAS": 1e-10,
    "MSK_IPAR_PRESOLVE_USE": "MSK_PRESOLVE_MODE_OFF",
}

# Calls to Ipopt gain nothing on convex problems.
# With a starting point as its cutoff, probing in presolve can cut a quadratic's optimum off.
SCIP_INTEGER = {"nlp/disable": True, "propagating/pseudoobj/maxprerounds": 0}
SCIP_STEPS_PER_ROW = 2
"""With this many steps for each plain row, branching gains more than cuts or restarts do. With
fewer, as in lot sizing and unit commitment, SCIP's cuts are what solves the model."""
SCIP_FEW_CUTS = {
    "separating/aggregation/freq": -1,
    "separating/maxroundsroot": 10,
    "separating/maxrounds": 1,
    "presolving/maxrestarts": 0,
}
SCIP_CONTINUOUS = {"numerics/feastol": 1e-7}
SCIP_CAREFUL = {"numerics/feastol": 1e-9}
SCIP_CONTINUOUS_GAP = 5e-6

# Its search uses one thread. Their number belongs to the whole process, so it is left alone.
HIGHS = {"mip_feasibility_tolerance": 1e-7}
HIGHS_CAREFUL = {"mip_feasibility_tolerance": 1e-9, "primal_feasibility_tolerance": 1e-9}
