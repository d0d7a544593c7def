"""Figures 1 to 3."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.paper.experiments import instance
from benchmarks.paper.methods import tuned_plane
from benchmarks.paper.runner import read
from pyomo_stepcvx.svm import phi_loss

COLOURS = {"hinge": "#D55E00", "conic1": "#0072B2", "hinge+conic1": "#009E73", "bayes": "black"}


def draw(output, values):
    """Save the figures in the folder `output`, and return their paths."""
    figures = {"figure1_losses": losses(), "figure2_data": data_sets(values)}
    rows, _ = read(output, "synthetic")
    if len(rows):
        figures["figure3_errors"] = error_distributions(rows)
    paths = [Path(output, f"{name}.png") for name in figures]
    for path, figure in zip(paths, figures.values(), strict=True):
        figure.savefig(path, dpi=110)
    return paths


def losses():
    margin = np.linspace(-2, 2.5, 901)
    curves = {
        "sigmoid: 1 - tanh(m)": 1 - np.tanh(margin),
        "ψ-learning: 1 - m on [0, 1], 2 below": np.where(margin < 0, 2, (1 - margin).clip(0)),
        "ramp: min(1, max(0, 1 - m))": (1 - margin).clip(0, 1),
        **{f"φ(1 - m), d = {d:g}, λ = 1": phi_loss(1 - margin, d) for d in (0.2, 1, 5)},
    }
    figure = Figure((10, 5.5), layout="constrained")
    grid = figure.subplots(2, 3, sharex=True, sharey="row")
    for axes, (title, loss) in zip(grid.flat, curves.items(), strict=True):
        axes.plot(margin, margin < 1, "--", color="grey", label="0-1 loss: m < 1")
        axes.plot(margin, loss, color=COLOURS["conic1"])
        axes.set_title(title, fontsize=11)
    grid[0, 2].legend(frameon=False)
    figure.supxlabel("margin m = y w'(1, x)")
    figure.supylabel("loss")
    return figure


def data_sets(values):
    cases = [("none", 0.2), ("none", 0.5), ("none", 1.0)]
    cases += [("clustered 10%", 0.5), ("clustered 5%", 0.5), ("spread", 0.5)]
    figure = Figure((10, 7.2), layout="constrained")
    for axes, (outliers, sigma) in zip(figure.subplots(2, 3).flat, cases, strict=True):
        (X, y), validation, _, bayes = instance(0, 100, 2, sigma, outliers, test_points=1)
        axes.scatter(*X[y > 0].T, s=22, marker="+", color="#AA4499", label="y = +1")
        axes.scatter(*X[y < 0].T, s=12, facecolors="none", edgecolors="grey", label="y = -1")
        reach = 1.1 * np.abs(X).max()
        planes = {m: tuned_plane(m, (X, y), validation, values)[0] for m in ("hinge", "conic1")}
        for method, w in {**planes, "bayes": bayes}.items():
            length = np.linalg.norm(w[1:])
            foot, along = -w[0] * w[1:] / length**2, np.array([-w[2], w[1]]) / length
            style = ":" if method == "bayes" else "-"
            axes.axline(foot, foot + along, color=COLOURS[method], linestyle=style, label=method)
        title = f"outliers: {outliers}, σ = {sigma}"
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", title=title)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def error_distributions(rows):
    shares, methods = ("clustered 10%", "clustered 5%"), ("hinge", "conic1", "hinge+conic1")
    rows, sizes = rows[rows["sigma"] == 0.2], sorted(set(rows["n"]))
    figure = Figure((1.5 + 3 * len(sizes), 6), layout="constrained")
    grid = figure.subplots(2, len(sizes), sharey=True, squeeze=False)
    for (row, column), axes in np.ndenumerate(grid):
        own = rows[(rows["outliers"] == shares[row]) & (rows["n"] == sizes[column])]
        for place, method in enumerate(methods):
            errors = 100 * own["error"][own["method"] == method].dropna()
            across = place + np.linspace(-0.2, 0.2, len(errors))
            axes.scatter(across, errors, s=16, alpha=0.7, color=COLOURS[method])
            axes.hlines(errors.mean(), place - 0.3, place + 0.3, color="black")
        axes.set_xticks(range(len(methods)), methods)
        axes.set(title=f"{shares[row]}, n = {sizes[column]}", yscale="log", ylim=(0.5, 100))
        axes.set_yticks(ticks := [0.5, 1, 2, 5, 10, 20, 50, 100], [*map(str, ticks)])
    figure.supylabel("test error (%) at σ = 0.2; the bar is the mean")
    return figure
