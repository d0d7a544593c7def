"""What the two sparse examples share: a sweep over a limit, its table and its picture."""

import argparse
import sys
from pathlib import Path

import pandas as pd

import pyomo_stepcvx as sc
from pyomo_stepcvx.tables import add_table_options, table_file

PICTURES = (".png", ".pdf", ".svg", ".jpg")


def command_line(description, data, picture):
    parser = argparse.ArgumentParser(description=description)
    add = parser.add_argument
    add("csv", nargs="?", help=data)
    add("--most", type=int, default=10, help="the largest limit (default: 10)")
    add("--time-limit", type=float, default=10, help="seconds for each limit (default: 10)")
    add("--plot", nargs="?", const=picture, metavar="PICTURE", help=f"default: {picture}")
    add_table_options(parser)
    return parser


def parse(parser, picture):
    args = parser.parse_args()
    # In `--plot loans.csv` the file is the data, and must not be overwritten.
    if args.plot and Path(args.plot).suffix.lower() not in PICTURES:
        if args.csv is not None:
            parser.error(f"--plot takes a file name that ends in one of {', '.join(PICTURES)}")
        args.csv, args.plot = args.plot, picture
    if args.most < 1:
        parser.error("--most must be at least 1")
    table_file(args, "csv")
    return args


def sweep(m, variables, args, shown):
    """Solve for each `m.limit`. They rise, so the point that the model holds is a feasible start.

    Returns the objectives and bounds as `shown` turns them, and the variables' values, by limit.
    """
    results, values = {}, {}
    print(f"{'Limit':>5} {'Best':>9} {'Bound':>9}  {'Status':<10} {'Time':>7}  Change")
    for limit in range(1, min(args.most, len(variables)) + 1):
        m.limit = limit
        result = sc.solve(m, time_limit=args.time_limit, progress=sys.stderr.isatty())
        if result.objective is None:
            print(f"{limit:5} {'-':>9} {'-':>9}  {result.status}")
            continue
        before = set(values[max(values)].dropna().index) if values else set()
        now = pd.Series(variables.extract_values())
        values[limit] = now = now.where(now.abs() > 1e-6 * now.abs().max())
        changes = [f"+{name}" for name in now.dropna().index if name not in before]
        changes += [f"-{name}" for name in now.index[now.isna()] if name in before]
        best, bound = results[limit] = shown(result.objective), shown(max(result.bound or 0, 0))
        print(
            f"{limit:5} {best:9.5g} {bound:9.5g}  {result.status!s:<10} {result.time:5.1f} s  "
            + " ".join(changes)
        )
    if not results:
        sys.exit("error: no limit gave a solution. Raise --most or --time-limit, or ask for less.")
    return pd.DataFrame(results, ["best", "bound"]).T, pd.DataFrame(values).dropna(how="all")


def plot(path, results, values, limit_label, objective_label, value_label):
    """The trade-off, beside the variables that each limit uses."""
    try:
        from matplotlib.figure import Figure
        from matplotlib.ticker import MaxNLocator
    except ImportError:
        sys.exit("error: --plot needs Matplotlib. Run: pip install matplotlib")

    figure = Figure(figsize=(11, max(4.2, 1 + 0.2 * len(values))), layout="constrained")
    curve, grid = figure.subplots(1, 2)
    curve.plot(results.best, "o-", label="best solution")
    curve.plot(results.bound, "_", color="black", markersize=14, label="none is below this bound")
    curve.set(xlabel=limit_label, ylabel=objective_label)
    curve.legend()

    values = values.loc[values.notna().idxmax(axis=1).sort_values(kind="stable").index]
    if len(values):
        size, is_signed = values.abs().max().max(), (values < 0).any().any()
        colours = {"cmap": "coolwarm" if is_signed else "viridis", "vmin": -size * is_signed}
        ends = values.columns[0] - 0.5, values.columns[-1] + 0.5
        cells = values.reindex(columns=range(values.columns[0], values.columns[-1] + 1))
        image = grid.imshow(
            cells, aspect="auto", extent=(*ends, len(values) - 0.5, -0.5), vmax=size, **colours
        )
        figure.colorbar(image, label=value_label)
    grid.set_yticks(range(len(values)), [str(name).replace("$", r"\$") for name in values.index])
    grid.set(xlabel=limit_label)
    for axes in (curve, grid):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")


def run(main):
    try:
        main()
    except (sc.ModelError, OSError) as error:
        sys.exit(f"error: {error}")
