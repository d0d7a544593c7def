"""Random models in random units against enumeration: python -m benchmarks.units [--count N].

Each model is solved by one of the solvers in turn, and every fifth one is relaxed by the same.
"""

import argparse
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import pyomo_stepcvx as sc
from benchmarks.common import load_kernels
from benchmarks.random_models import optimum, random_problem, written

SECONDS, RELAX_EVERY = 10, 5
SOLVERS = ("auto", "scip", "gurobi")
# The default gap twice over, and what a shift of 1e4 leaves of an expanded square.
RELATIVE, ABSOLUTE = 2e-4, 2e-6


def judged(result, unit, right, is_point):
    """Whether a result is right, unsolved or wrong."""
    if result.status in ("infeasible", "unbounded"):
        return "right" if (result.status, right) == ("infeasible", np.inf) else "wrong"
    slack = RELATIVE * abs(right) + ABSOLUTE
    if result.bound is not None and result.bound / unit > right + slack:
        return "wrong"
    if is_point and result.objective is not None:
        excess = result.objective / unit - right
        if right == np.inf or excess < -slack or (result.status == "optimal" and excess > slack):
            return "wrong"
    return "right" if result.status == "optimal" else "unsolved"


def trial(seed):
    problem, solver = random_problem(seed), SOLVERS[seed % len(SOLVERS)]
    right, (model, unit) = optimum(problem), written(problem, seed)
    results = {}
    for call in (sc.solve, sc.relax) if seed % RELAX_EVERY == 0 else (sc.solve,):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", sc.ModelWarning)
                result = call(model, solver=solver, threads=1, time_limit=SECONDS)
        except (sc.ModelError, sc.SolverError) as error:
            result = sc.Result(status=sc.Status.FAILED, solver=solver, time=0, notes=(str(error),))
        results[call.__name__] = result
    return [
        (seed, call, solver, judged(result, unit, right, call == "solve"), right * unit, result)
        for call, result in results.items()
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=2_000_000, help="the first seed")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("seeds", type=int, nargs="*", help="run only these")
    arguments = parser.parse_args()
    counts = Counter()
    load_kernels()
    with ProcessPoolExecutor(arguments.jobs) as pool:
        seeds = arguments.seeds or range(arguments.first, arguments.first + arguments.count)
        for lines in pool.map(trial, seeds, chunksize=10):
            for seed, call, solver, verdict, right, result in lines:
                counts[call, solver, verdict] += 1
                counts[call, solver, "checked"] += verdict == "right" and result.checked
                counts[call, solver, "fell back"] += any("tried next" in n for n in result.notes)
                if verdict != "right":
                    print(
                        f"Seed {seed}, {call}, {solver}: {verdict} ({right:.7g}). {result}",
                        flush=True,
                    )
    columns = ("right", "checked", "fell back", "unsolved", "wrong")
    print(
        "| Call | Solver | " + " | ".join(map(str.capitalize, columns)) + " |\n" + "|---" * 7 + "|"
    )
    for call in ("solve", "relax"):
        for solver in SOLVERS:
            figures = " | ".join(f"{counts[call, solver, column]:,}" for column in columns)
            print(f"| `{call}` | {solver} | {figures} |")


if __name__ == "__main__":
    main()
