"""The measured sections of the manual. The paper's figures are in brackets."""

from benchmarks.paper.experiments import OUTLIERS, UCI_SETS
from benchmarks.paper.gap_tables import gap_tables
from benchmarks.paper.markdown import beside, listed, published, section, spread, table
from benchmarks.paper.plan import CONVEX_METHODS, EXPERIMENTS, FLIPPED
from benchmarks.paper.runner import read

METHODS = ("hinge", "robustSVM", "0-1 loss", "conic1", "conic2", "hinge+conic1", "bayes")


def report(output):
    """The sections by name, and remarks on what is missing."""
    writers = {
        "bounds": lambda rows: {"gaps": gap_tables(rows)},
        "synthetic": _synthetic,
        "uci": _uci,
        "path": _path,
        "claims": _claims,
        "scaling": _scaling,
    }
    sections, remarks = {}, []
    for experiment in EXPERIMENTS:
        rows, left_out = read(output, experiment)
        if len(rows):
            sections |= writers[experiment](rows)
        else:
            remarks.append(f"`{experiment}` has no whole repeat.")
        if left_out:
            remarks.append(f"Left out of `{experiment}`: {left_out} rows of unfinished repeats.")
    return sections, remarks


def _full_grid_seconds(rows):
    """The paper tries 100 values, and 50 for the 0-1 loss."""
    return rows["seconds"] / rows["values"] * rows["method"].map({"0-1 loss": 50}).fillna(100)


def _caption(rows, cell):
    """What stands behind a table, stated from the rows themselves."""
    sentences = []
    for _, own in rows.groupby(rows["batch"].str.rsplit(" ", n=1).str[0], sort=False):
        name = own["method"].iloc[0] if own["method"].nunique() == 1 else None
        sentence = (
            f"{f'For {name}, a' if name else 'A'} cell is the mean of "
            f"{own.groupby([*cell, 'method']).size().max()} instances, each tuned over "
            f"{listed(own['values'])} values"
        )
        if "time_limit" in own and own["time_limit"].notna().any():
            sentence += f" with {listed(own['time_limit'])} s for a solve"
        if "solves" in own and own["solves"].notna().any():
            sentence += (
                f"; {own['proved'].sum():g} of its {own['solves'].sum():g} solves were proved "
                "optimal or infeasible"
            )
        sentences.append((name or "", f"{sentence}."))
    if failed := rows["error"].isna().sum():
        sentences.append(("~", f"{failed} of {len(rows)} fits gave no plane, and are left out."))
    return " ".join(sentence for _, sentence in sorted(sentences))


def _synthetic(rows):
    sections, large = {}, rows["batch"].str.startswith("large")
    for number, chosen in ((3, rows[~large]), (4, rows[large])):
        if chosen.empty:
            continue
        paper, lines = published(number), []
        for sigma, method, own in _by_method(chosen, "sigma"):
            none, clustered, scattered = paper.get((str(sigma), method), [""] * 3)
            ours = [spread(100 * own["error"][own["outliers"] == name]) for name in OUTLIERS]
            lines.append(beside([sigma, method], ours, [none, clustered, clustered, scattered]))
        sections[f"table{number}"] = section(
            f"Table {number}: test error with {listed(chosen['n'])} points and "
            f"{listed(chosen['p'])} features. {_caption(chosen, ['sigma', 'outliers'])}",
            table(["σ", "method", *OUTLIERS], lines),
        )

    paper, features, lines = published(5), sorted(set(rows["p"])), []
    for n, method, own in _by_method(rows[rows["method"] != "bayes"], "n"):
        theirs = dict(zip((3, 5, 10, 30), paper.get((str(n), method), []), strict=False))
        ours = [spread(_full_grid_seconds(own[own["p"] == p])) for p in features]
        lines.append(beside([n, method], ours, [theirs.get(p) for p in features]))
    return sections | {"table5": table(["n", "method", *(f"p = {p}" for p in features)], lines)}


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
            errors = [spread(100 * own["error"][own["flipped"] == share]) for share in FLIPPED]
            ours = [spread(_full_grid_seconds(own)), *errors]
            lines.append(beside([name, method], ours, paper[name, method]))
    header = ["data", "method", "time", *(f"{share:.0%} flipped" for share in FLIPPED)]
    caption = f"Table 6: test error. {_caption(rows, ['name', 'flipped'])}"
    return {"table6": section(caption, table(header, lines))}


def _path(rows):
    sentences = (
        f"A path of {row.budgets} budgets on one instance of {row.n} × {row.p} takes "
        f"{row.seconds:.1f} s. Clarabel would take {row.clarabel_seconds:.0f} s, going by "
        f"{row.sampled} of them. The bounds differ by at most {row.difference:.0e} of their size, "
        f"and {row.unsolved} solves did not end optimal."
        for row in rows.itertuples()
    )
    return {"path": section(*sentences)}


def _claims(rows):
    methods, lines = ("hinge", "ConicSVCCV"), []
    for outliers, own in rows.groupby("outliers"):
        lines.append([outliers, *(spread(100 * own["error"][own["method"] == m]) for m in methods)])
    count = rows.groupby(["outliers", "method"]).size().max()
    caption = f"Test error at σ = 0.2. A cell is the mean of {count} instances."
    return {"defaults": section(caption, table(["outliers", *methods], lines))}


def _scaling(rows):
    accuracy = rows.pivot(index="name", columns="scaler", values="accuracy")
    accuracy = (100 * accuracy[["none", "standard", "quartiles"]]).round(1)
    header = ["Data", "`scale=False`", "`StandardScaler`", "`scale=True`"]
    return {"scaling": table(header, accuracy.itertuples())}
