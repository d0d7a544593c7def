"""Tables 1 and 2: how far each bound is from the optimum."""

import pandas as pd

from benchmarks.paper.markdown import beside, listed, mean, published, section, table

_RELAXATIONS = ("conic1", "conic2")


def instances(rows):
    """One row for each instance. A relaxation's gap lies from its `least` to its `most`."""
    wide = rows.pivot(index=["sigma", "p", "k", "outliers", "repeat"], columns="method")
    objective, bound, seconds = (wide[c].astype(float) for c in ("objective", "bound", "seconds"))
    bound, searches = bound.fillna(0), ["big-M", "solve"]
    best = objective[searches].min(axis=1)
    proved = (wide["status"][searches] == "optimal").any(axis=1)
    # The optimum lies between the best bound and the best point.
    floor = bound.max(axis=1).where(~proved, best).clip(upper=best)

    def gap(method, optimum):
        return (100 * (1 - bound[method] / optimum)).clip(lower=0)

    columns = {"found": best.notna(), "proved": proved}
    for method in (*searches, *_RELAXATIONS):
        columns |= {
            f"{method} optimal": wide["status"][method] == "optimal",
            f"{method} time": seconds[method],
            f"{method} least": gap(method, floor),
            f"{method} most": gap(method, best),
        }
    return pd.DataFrame(columns)


def gap_tables(rows):
    each, by_method = instances(rows), dict(list(rows.groupby("method")))
    limit = {name: listed(own["time_limit"]) for name, own in by_method.items()}
    solver = listed(by_method["big-M"]["solver"])
    parts = [
        f"{len(each)} instances of {listed(rows['n'])} points. `solve` had {limit['solve']} s, and "
        f"proved {each['solve optimal'].sum()} optimal; big-M ({solver}) "
        f"had {limit['big-M']} s, and proved {each['big-M optimal'].sum()}. "
        f"{(~each['conic2 optimal']).sum()} conic2 solves stopped early. Every mean in a row is "
        "over the same instances: those with a known solution."
    ]
    header = ["p", "k", "with a solution", "proved", "`solve` time", "`solve` gap", "big-M gap"]
    header += [f"{method} {figure}" for method in _RELAXATIONS for figure in ("time", "gap")]
    verdicts = {method: [] for method in _RELAXATIONS}
    for number, sigma in ((1, 0.5), (2, 1.0)):
        paper, lines = published(number), []
        for (p, k), cell in each.loc[sigma].groupby(["p", "k"]):
            own, theirs = cell[cell["found"]], paper.get((str(p), str(k)), [""] * 9)
            ours = [f"{len(own)} of {len(cell)}", own["proved"].sum(), mean(own["solve time"])]
            ours += [mean(own["solve most"]), mean(own["big-M most"])]
            for method, figure in zip(_RELAXATIONS, theirs[6::2], strict=True):
                least, most = own[f"{method} least"], own[f"{method} most"]
                ends = dict.fromkeys([mean(least), mean(most)])
                ours += [mean(own[f"{method} time"], 2), " to ".join(ends)]
                if len(own) and figure not in ("", "†"):
                    verdicts[method].append((least.mean(), float(figure), most.mean()))
            lines.append(beside([p, k], ours, ["", "", "", "", theirs[1], *theirs[5:]]))
        parts += [f"Table {number}: σ = {sigma}", table(header, lines)]
    return section(*parts, " ".join(_verdict(method, rows) for method, rows in verdicts.items()))


def _verdict(method, rows):
    below = sum(theirs < least for least, theirs, _ in rows)
    above = sum(theirs > most for _, theirs, most in rows)
    return (
        f"The paper's {method} gap is below our figure or range in {below} of {len(rows)} rows, "
        f"within it in {len(rows) - below - above}, and above it in {above}."
    )
