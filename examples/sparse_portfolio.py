"""The portfolio of least risk with at most k holdings, for each k.

python examples/sparse_portfolio.py --plot           # simulated returns
python examples/sparse_portfolio.py returns.csv --gain 0.5 --buy-in 0.05 --most 12 --plot
"""

import numpy as np
import pyomo.environ as pyo
import trade_off
from value_at_risk import read_returns, simulated_returns

import pyomo_stepcvx as sc

PICTURE = "sparse_portfolio.png"


def sparse_portfolio(returns, gain, buy_in):
    """Long only. `returns` has a row for each period and a column for each asset, in percent."""
    m, mean = pyo.ConcreteModel(), returns.mean()
    m.assets = pyo.Set(initialize=list(returns.columns))
    m.limit = pyo.Param(initialize=1, mutable=True)
    m.w = pyo.Var(m.assets, bounds=(0, 1))
    m.invested = pyo.Constraint(expr=sum(m.w.values()) == 1)
    m.gain = pyo.Constraint(expr=sum(mean[a] * m.w[a] for a in m.assets) >= gain)
    m.held = sc.StepPenalty(expr=m.w, budget=m.limit)
    if buy_in:
        m.buy_in = pyo.Constraint(m.assets, rule=lambda m, a: m.w[a] >= buy_in * m.held.z[a])
    # The variance, without a covariance matrix.
    m.risk = sc.SumOfSquares(matrix=(returns - mean) / np.sqrt(len(returns) - 1), variables=m.w)
    m.variance = pyo.Objective(expr=m.risk.total)
    return m


def main():
    data = "returns as fractions, a column for each asset"
    parser = trade_off.command_line(__doc__.splitlines()[0], data, PICTURE)
    add = parser.add_argument
    add("--percent", action="store_true", help="the file's 2 means 2%%")
    add("--gain", type=float, help="the least mean return, in percent (default: the assets' mean)")
    add("--buy-in", type=float, default=0.02, help="the least weight of a holding (default: 0.02)")
    args = trade_off.parse(parser, PICTURE)
    if not 0 <= args.buy_in <= 1:
        parser.error("--buy-in must be between 0 and 1")

    print(f"Data: {args.csv or 'simulated returns'}")
    returns = read_returns(args) if args.csv else simulated_returns(120, 25)
    if len(returns) < 2:
        raise sc.ModelError("A variance needs at least two periods. Give a row for each.")
    gain, best = returns.mean().mean() if args.gain is None else args.gain, returns.mean().max()
    if gain > best * (1 + 1e-9 * np.sign(best)):
        raise sc.ModelError(f"The best asset has a mean return of {best:.4g}%. Lower --gain.")
    print(f"{returns.shape[1]} assets and {len(returns)} periods; a mean of at least {gain:.4g}%")
    print("The objective is shown as the standard deviation of a period's return, in percent.")
    m = sparse_portfolio(returns, gain, args.buy_in)
    results, values = trade_off.sweep(m, m.w, args, np.sqrt)
    if args.plot:
        labels = "holdings allowed", "standard deviation of the return, %", "weight"
        trade_off.plot(args.plot, results, values, *labels)


if __name__ == "__main__":
    trade_off.run(main)
