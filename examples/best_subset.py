"""The best least-squares fit with at most k features, for each k.

python examples/best_subset.py --plot                # simulated data
python examples/best_subset.py houses.csv --response price --ignore id --most 8 --plot
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import trade_off

import pyomo_stepcvx as sc
from pyomo_stepcvx.tables import read_table, table_options

PICTURE = "best_subset.png"


def best_subset(X, y, ridge):
    """The columns and `y` are centred and have unit length, so no intercept is needed."""
    m = pyo.ConcreteModel()
    m.features = pyo.Set(initialize=list(X.columns))
    m.limit = pyo.Param(initialize=1, mutable=True)
    m.b = pyo.Var(m.features)
    m.fit = sc.SumOfSquares(matrix=X, variables=m.b, offset=-y)
    # A feature is used where its coefficient, or minus that, is positive.
    m.used = sc.StepPenalty(over=m.features, expr=lambda m, j: [m.b[j], -m.b[j]], budget=m.limit)
    m.loss = pyo.Objective(expr=m.fit.total + ridge * sum(b**2 for b in m.b.values()))
    return m


def simulated_table(rows=150, features=30):
    """Neighbouring features are correlated, and every sixth one counts."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, features))
    for j in range(1, features):
        X[:, j] = 0.8 * X[:, j - 1] + 0.6 * X[:, j]
    y = X[:, ::6] @ np.resize([1, -1], len(X.T[::6])) + rng.normal(size=rows)
    return pd.DataFrame(X, columns=[f"x{j + 1}" for j in range(features)]).assign(y=y)


def standardised(table, response):
    """The features that vary, and the response."""
    named = {str(column).lower(): column for column in table}
    if (response := table.columns[-1] if response is None else named.get(response.lower())) is None:
        raise sc.ModelError(f"--response must be one of {', '.join(map(str, table.columns))}.")
    constant = table.columns[table.nunique() < 2]
    if response in constant or len(constant) + 1 == table.shape[1]:
        raise sc.ModelError(f"The response {response!r}, and at least one other column, must vary.")
    if len(constant):
        print(f"Left out, since they do not vary: {', '.join(constant)}")
    table = (table - table.mean()).drop(columns=constant)
    table /= np.linalg.norm(table, axis=0)
    return table.drop(columns=response), table[response]


def main():
    parser = trade_off.command_line(__doc__.splitlines()[0], "a column for each feature", PICTURE)
    parser.add_argument("--response", help="the column to predict (default: the last)")
    parser.add_argument("--categorical", action="store_true", help="encode text as 0 and 1")
    parser.add_argument("--ridge", type=float, default=0.01, help="its weight (default: 0.01)")
    args = trade_off.parse(parser, PICTURE)
    if not args.ridge >= 0:
        parser.error("--ridge must not be negative")

    print(f"Data: {args.csv or 'simulated'}")
    options = table_options(args) | {"numeric": True, "categorical": args.categorical}
    table = read_table(args.csv, **options) if args.csv else simulated_table()
    X, y = standardised(table, args.response)
    print(f"{len(X)} rows and {X.shape[1]} features, to predict {y.name!r}")
    print("The objective is the share of its variance that is left, plus the ridge, in percent.")
    m = best_subset(X, y, args.ridge)
    results, values = trade_off.sweep(m, m.b, args, lambda loss: 100 * loss)
    if args.plot:
        labels = "features allowed", "unexplained variance plus ridge, %", "standardised slope"
        trade_off.plot(args.plot, results, values, *labels)


if __name__ == "__main__":
    trade_off.run(main)
