"""Markdown tables of our figures, with the paper's in brackets."""

import csv
from pathlib import Path

import pandas as pd

from benchmarks.paper.experiments import OUTLIERS, UCI_SETS
from benchmarks.paper.plan import CONVEX_METHODS, EXPERIMENTS, FLIPPED
from benchmarks.paper.runner import read

METHODS = ("hinge", "robustSVM", "0-1 loss", "conic1", "conic2", "hinge+conic1", "bayes")


def report(output):
    parts = ["The paper's figures are in brackets. Errors and gaps are in %, times in seconds."]
    sections = (_bounds, _synthetic, _uci, _path, _claims, _scaling)
    for experiment, section in zip(EXPERIMENTS, sections, strict=True):
        rows, left_out = read(output, experiment)
        parts += section(rows) if len(rows) else [f"`{experiment}` has no whole repeat."]
        if left_out:
            parts.append(f"Left out of `{experiment}`: {left_out} rows of unfinished repeats.")
    return "\n\n".join(parts)


def published(table):
    """A table of the paper: the cells of each row, by its two labels."""
    lines = Path(__file__).with_name("published.csv").read_text(encoding="utf-8").splitlines()
    rows = csv.reader(line for line in lines if not line.startswith("#"))
    return {(row[1], row[2]): row[3:] for row in rows if row[0] == str(table)}


def _table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _beside(labels, ours, paper):
    return [*labels, *(f"{a} ({b})" if b else a for a, b in zip(ours, paper, strict=True))]


def _mean(values, digits=1):
    return f"{values.mean():.{digits}f}" if values.notna().any() else "-"


def _spread(values):
    return _mean(values) + (f" ± {values.std():.1f}" if values.count() > 1 else "")


def _full_grid_seconds(rows):
    """The paper tries 100 values, and 50 for the 0-1 loss."""
    return rows["seconds"] / rows["values"] * rows["method"].map({"0-1 loss": 50}).fillna(100)


def _what_was_run(rows):
    """Stated from the rows themselves."""

    def listed(values):
        distinct = sorted(set(values.dropna()))
        return ", ".join(v if isinstance(v, str) else f"{v:g}" for v in distinct) or "-"

    shown = {"n": "points", "p": "features", "values": "values", "time_limit": "seconds a solve"}
    shown = {name: title for name, title in {**shown, "solver": "solver"}.items() if name in rows}
    lines = []
    for method, own in rows.groupby("method", sort=False):
        cells = [method, own["repeat"].nunique(), *(listed(own[name]) for name in shown)]
        if "status" in own:
            counts = own["status"].value_counts().items()
            lines.append([*cells, ", ".join(f"{count} {status}" for status, count in counts)])
        else:
            lines.append([*cells, f"{own['error'].count()} of {len(own)} gave a plane"])
    return _table(["method", "repeats", *shown.values(), "outcomes"], sorted(lines))


def _bounds(rows):
    keys = ["sigma", "p", "k", "outliers", "repeat"]
    figures = ["objective", "bound", "seconds", "nodes", "status"]
    wide = rows.pivot(index=keys, columns="method", values=figures)
    numbers = wide.drop(columns="status", level=0).astype(float)
    objective, bound, seconds = numbers["objective"], numbers["bound"], numbers["seconds"]

    def gap(method, incumbent):
        return (100 * (1 - bound[method].fillna(0) / incumbent)).clip(lower=0)

    incumbent, best = objective["big-M"], objective[["big-M", "solve"]].min(axis=1)
    # As in the paper, the means are over the instances where big-M found a point.
    found = incumbent.notna()
    columns = {
        "big-M time": seconds["big-M"].where(found),
        "big-M gap": gap("big-M", incumbent),
        "nodes": numbers["nodes"]["big-M"].where(found),
        "feasible": found,
        "optimal": wide["status"]["big-M"] == "optimal",
    }
    for method in ("conic1", "conic2"):
        columns[f"{method} time"] = seconds[method].where(found)
        columns[f"{method} gap"] = gap(method, incumbent)
    columns |= {f"{method} gap*": gap(method, best) for method in ("big-M", "conic1", "conic2")}

    parts = [
        "### Tables 1 and 2: bounds",
        "A repeat is one instance of each outlier class, with 10% of outliers; the paper's counts "
        "are of 15. A gap is to big-M's best point, and a gap* to the better of that and "
        "the point from `solve`.",
        _what_was_run(rows),
    ]
    for table, sigma in ((1, 0.5), (2, 1.0)):
        paper, lines = published(table), []
        for (p, k), own in pd.DataFrame(columns).loc[sigma].groupby(["p", "k"]):
            ours = [
                f"{values.sum()}/{len(values)}"
                if values.dtype == bool
                else _mean(values, 0 if name == "nodes" else 1)
                for name, values in own.items()
            ]
            lines.append(_beside([p, k], ours, paper.get((str(p), str(k)), [""] * 9) + [""] * 3))
        parts += [f"Table {table}: σ = {sigma}", _table(["p", "k", *columns], lines)]
    return parts


def _synthetic(rows):
    parts, large = [], rows["batch"].str.startswith("large")
    for table, chosen in ((3, rows[~large]), (4, rows[large])):
        if chosen.empty:
            continue
        paper, lines = published(table), []
        for sigma, method, own in _by_method(chosen, "sigma"):
            none, clustered, spread = paper.get((str(sigma), method), [""] * 3)
            ours = [_spread(100 * own["error"][own["outliers"] == name]) for name in OUTLIERS]
            lines.append(_beside([sigma, method], ours, [none, clustered, clustered, spread]))
        parts += [
            f"### Table {table}: test error",
            "The paper has one figure for clustered outliers, shown beside both shares. A solve "
            "that reaches a time limit gives its best plane so far: for conic2, that of its last "
            "finished round, which may be order 1.",
            _what_was_run(chosen),
            _table(["σ", "method", *OUTLIERS], lines),
        ]

    paper, features, lines = published(5), sorted(set(rows["p"])), []
    for n, method, own in _by_method(rows[rows["method"] != "bayes"], "n"):
        theirs = dict(zip((3, 5, 10, 30), paper.get((str(n), method), []), strict=False))
        ours = [_spread(_full_grid_seconds(own[own["p"] == p])) for p in features]
        lines.append(_beside([n, method], ours, [theirs.get(p) for p in features]))
    return [
        *parts,
        "### Table 5: time of cross-validation",
        "Ours are scaled from the values tried to the paper's 100 (50 for the 0-1 loss). Where "
        "there is a time limit, it caps them.",
        _table(["n", "method", *(f"p = {p}" for p in features)], lines),
    ]


def _by_method(rows, column):
    for value, group in rows.groupby(column):
        for method in METHODS:
            if len(own := group[group["method"] == method]):
                yield value, method, own


def _uci(rows):
    paper, lines = published(6), []
    for name in (*UCI_SETS, "average"):
        chosen = rows if name == "average" else rows[rows["name"] == name]
        for method in CONVEX_METHODS:
            own = chosen[chosen["method"] == method]
            errors = [_spread(100 * own["error"][own["flipped"] == share]) for share in FLIPPED]
            ours = [_spread(_full_grid_seconds(own)), *errors]
            lines.append(_beside([name, method], ours, paper[name, method]))
    return [
        "### Table 6: test error on UCI data",
        "Times are scaled to 100 values. `wpbc` is the paper's breast-cancer set.",
        _what_was_run(rows),
        _table(["data", "method", "time", *(f"{share:.0%} flipped" for share in FLIPPED)], lines),
    ]


def _path(rows):
    return [
        "### A path of budgets",
        *(
            f"{row.budgets} budgets at {row.n} x {row.p} took {row.seconds:.1f} s ({row.solver}). "
            f"Clarabel would take {row.clarabel_seconds:.0f} s, going by {row.sampled} of them: "
            f"{row.clarabel_seconds / row.seconds:.1f} times as long (target at 1000 x 30: 20). "
            f"The bounds differ by at most {row.difference:.0e} of their size; {row.unsolved} "
            "solves did not end optimal."
            for row in rows.itertuples()
        ),
    ]


def _claims(rows):
    targets = {"clustered 10%": "at most a third of hinge's", "none": "within 1 of hinge's"}
    lines = []
    for outliers, own in rows.groupby("outliers"):
        errors = [_spread(100 * own["error"][own["method"] == m]) for m in ("hinge", "ConicSVCCV")]
        lines.append([outliers, *errors, targets[outliers]])
    return [
        "### ConicSVCCV against the hinge SVM",
        "Test error at σ = 0.2, with each tuned by five folds of the training points.",
        _what_was_run(rows),
        _table(["outliers", "hinge", "ConicSVCCV", "target"], lines),
    ]


def _scaling(rows):
    accuracy = rows.pivot(index="name", columns="scaler", values="accuracy")
    accuracy = (100 * accuracy[["none", "standard", "quartiles"]]).round(1)
    return [
        "### Accuracy of ConicSVC() by scaling",
        "The default is quartiles. Its target on breast cancer and wine is 90.",
        _table(["data", *accuracy.columns], accuracy.itertuples()),
    ]
