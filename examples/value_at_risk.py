"""A portfolio of least variance that loses more than a threshold in only a few periods.

python examples/value_at_risk.py                     # simulated returns
python examples/value_at_risk.py returns.csv --ignore week index --periods 160 --bad-periods 8
"""

import argparse
import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_stepcvx as sc
from pyomo_stepcvx.tables import add_table_options, read_table, table_file, table_options


def portfolio(returns, loss, bad_periods, floor):
    """`returns` has a row for each period and a column for each asset, in percent."""
    covariance = returns.cov()
    m = pyo.ConcreteModel()
    m.assets = pyo.Set(initialize=list(returns.columns))
    m.w = pyo.Var(m.assets, bounds=(floor, None))
    m.invested = pyo.Constraint(expr=sum(m.w.values()) == 1)
    # A period is bad where its loss, less the threshold, is positive.
    m.bad = sc.StepPenalty(matrix=-returns, variables=m.w, offset=-loss, budget=bad_periods)
    m.variance = pyo.Objective(
        expr=sum(covariance[a][b] * m.w[a] * m.w[b] for a in m.assets for b in m.assets)
    )
    return m


def simulated_returns(periods=80, assets=15):
    rng = np.random.default_rng(0)
    market = rng.standard_t(5, (periods, 1)) * rng.uniform(1, 2.5, assets)
    returns = 0.3 + market + rng.normal(0, 3, (periods, assets))
    return pd.DataFrame(returns, columns=[f"asset{j + 1}" for j in range(assets)])


def read_returns(args):
    table = read_table(args.csv, **table_options(args))
    labels = [c for c in table if str(c).lower() in ("date", "day", "week", "month", "index")]
    if labels:
        print(f"Not taken as assets: {', '.join(labels)}")
    options = table_options(args) | {"ignore": [*table_options(args)["ignore"], *labels]}
    return read_table(args.csv, numeric=True, **options) * (1 if args.percent else 100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("csv", nargs="?", help="returns as fractions, a column for each asset")
    parser.add_argument("--percent", action="store_true", help="the file's 2 means 2%%")
    parser.add_argument("--periods", type=int, default=160, help="use the first so many")
    parser.add_argument("--loss", type=float, default=2.0, help="the threshold, in percent")
    parser.add_argument("--bad-periods", type=int, help="how many may lose more; 5%% by default")
    parser.add_argument("--floor", type=float, default=-0.3, help="the least weight of an asset")
    parser.add_argument("--time-limit", type=float, default=30.0, help="seconds")
    add_table_options(parser)
    args = parser.parse_args()

    path = table_file(args, "csv")
    print(f"Data: {path or 'simulated returns'}")
    returns = (read_returns(args) if path else simulated_returns())[: args.periods]
    bad_periods = len(returns) // 20 if args.bad_periods is None else args.bad_periods
    m = portfolio(returns, args.loss, bad_periods, args.floor)
    print(f"{returns.shape[1]} assets; at most {bad_periods} of {len(returns)} periods may be bad")
    print("The objective is the portfolio's variance. No portfolio goes below a bound.")
    print(f"Without the limit: {sc.relax(m, order=0).bound:.6g}")
    print("Order 1:", sc.relax(m))
    print(
        "Solved:", result := sc.solve(m, time_limit=args.time_limit, progress=sys.stderr.isatty())
    )
    if result.objective is not None:
        print("Bad periods:", [period + 1 for period in m.bad.violated()])
        print("Weights:", ", ".join(f"{a} {m.w[a].value:.3f}" for a in m.assets))


if __name__ == "__main__":
    try:
        main()
    except sc.ModelError as error:
        sys.exit(f"error: {error}")
