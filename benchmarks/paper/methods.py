"""The paper's methods, on its problems exactly: nothing is scaled."""

import math
import time

import numpy as np
import scipy.sparse as sp
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition
from scipy.optimize import linprog

from pyomo_stepcvx import SolverError, solve
from pyomo_stepcvx._solvers.licences import gurobi_allows, unavailable
from pyomo_stepcvx.svm import ConicSVCCV, cardinality_model
from pyomo_stepcvx.svm._inputs import signed_points
from pyomo_stepcvx.svm._selection import budget_grid, penalty_grid, ranking, validation_errors

BIG_M = 1000


def tuned_plane(method, train, validation, values, time_limit=None):
    """The `w`, intercept first, with the least validation error; and figures on its solves."""
    if method == "robustSVM":
        planes = [robust_svm(*train, penalty) for penalty in penalty_grid(values)]
        return _best(planes, *validation), {"solver": "highs"}
    if method == "0-1 loss":
        budgets = np.unique(np.ceil(budget_grid(values) * len(train[1]) - 1e-9))
        planes, results = zero_one_path(*train, budgets, time_limit)
        proved = sum(result.status in ("optimal", "infeasible") for result in results)
        figures = {"solver": results[0].solver, "solves": len(results), "proved": proved}
        return _best(planes, *validation), figures

    penalties = {"hinge": values, "hinge+conic1": values // 2}.get(method, 0)
    X, y = (np.concatenate(parts) for parts in zip(train, validation, strict=True))
    model = ConicSVCCV(
        budgets=values - penalties,
        penalties=penalties,
        order=2 if method == "conic2" else 1,
        time_limit=time_limit,
        cv=[np.split(np.arange(len(y)), [len(train[1])])],
        refit=False,
        scale=False,
    ).fit(X, y)
    return np.r_[model.intercept_, model.coef_[0]], {"solver": model.results_[0].solver}


def zero_one_path(X, y, budgets, time_limit):
    """Problem (11) by `solve`, from the largest budget down to the first that gives no plane."""
    planes, results = [], []
    for k in sorted(budgets, reverse=True):
        model = cardinality_model(X, y, k)
        results.append(solve(model, time_limit=time_limit, threads=1))
        if results[-1].objective is None:
            break
        planes.append(np.array([w.value for w in model.w.values()]))
    return planes, results


def robust_svm(X, y, penalty):
    """Minimise `Σ ξ` with `y w'(1, X) - penalty |w|₁ >= 1 - ξ`, where `w = w⁺ - w⁻`."""
    signed = signed_points(X, y)
    count, size = signed.shape
    rows = sp.hstack([sp.csr_array(np.c_[penalty - signed, penalty + signed]), -sp.eye(count)])
    solved = linprog(np.r_[np.zeros(2 * size), np.ones(count)], rows, -np.ones(count))
    return solved.x[:size] - solved.x[size : 2 * size] if solved.success else None


def big_m(X, y, k, time_limit):
    """Problem (11) with M = 1,000, by stock Gurobi or else SCIP: `w` if found, and the figures."""
    model = cardinality_model(X, y, k, big_m=BIG_M)
    size = len(model.w) + len(y)
    name = "gurobi" if not unavailable("gurobi") and gurobi_allows(size, size, True) else "scip"
    began = time.monotonic()
    results = SolverFactory({"gurobi": "gurobi_persistent", "scip": "scip_direct"}[name]).solve(
        model,
        time_limit=time_limit,
        threads=1,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
    )
    ending = results.termination_condition
    if ending is TerminationCondition.interrupted:
        raise KeyboardInterrupt
    optimal = ending is TerminationCondition.convergenceCriteriaSatisfied
    bound = results.objective_bound
    figures = {
        "solver": name,
        "status": "optimal" if optimal else ending.name,
        "objective": results.incumbent_objective,
        "bound": max(bound, 0.0) if bound is not None and math.isfinite(bound) else None,
        "seconds": time.monotonic() - began,
        "nodes": results.extra_info["NodeCount" if name == "gurobi" else "NNodes"],
    }
    if results.incumbent_objective is None:
        return None, figures
    results.solution_loader.load_vars()
    return np.array([w.value for w in model.w.values()]), figures


def error_rate(w, X, y):
    return float(np.mean((X @ w[1:] + w[0] > 0) != (y > 0)))


def _best(planes, X, y):
    """By the rule of `ConicSVCCV`, so that every method breaks ties alike."""
    planes = [w for w in planes if w is not None]
    if not planes:
        raise SolverError("No value of the hyperparameter gave a plane.")
    codes, weight = (y > 0).astype(int), np.ones(len(y))
    errors = [validation_errors(X @ w[1:, None] + w[0], codes, weight) for w in planes]
    return planes[ranking(*np.transpose(errors))[0]]
