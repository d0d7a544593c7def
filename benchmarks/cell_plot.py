"""Brooks's cases proved against time: python -m benchmarks.cell_plot FOLDER FILE [--image PNG]

FILE is what `benchmarks.cells --save` wrote. A case that is not in it counts as unproved.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.public import saved
from benchmarks.public_sets import brooks

IMAGE = Path(__file__).parents[1] / "docs" / "images" / "brooks.png"
FIRST_SECONDS, PUBLISHED_LIMIT = 0.01, 600


def curve(axes, times, limit, label, **style):
    seconds = np.geomspace(FIRST_SECONDS, max(limit, *times), 500)
    axes.plot(seconds, np.searchsorted(sorted(times), seconds, "right"), label=label, **style)
    end = {"xytext": (4, 0), "textcoords": "offset points", "va": "center"}
    axes.annotate(len(times), (seconds[-1], len(times)), color=style["color"], **end)


def main(args):
    cases = brooks(args.folder)
    names = {case.name for case in cases}
    runs = {r["name"]: r for r in saved(args.file) if r["name"] in names and r["threads"] == 1}
    proved = [run["time"] for run in runs.values() if run["status"] == "optimal"]
    limit = min((r["limit"] for r in runs.values() if r["status"] != "optimal"), default=0)
    published = [case.seconds for case in cases if case.seconds is not None]

    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    curve(axes, proved, limit, "solve, with its defaults on one thread", color="tab:blue")
    record = "Santana et al. (2025), the best of nine settings;\ntheir times, from another machine"
    curve(axes, published, PUBLISHED_LIMIT, record, color="dimgray", linestyle="--")
    axes.set(xscale="log", xlim=(FIRST_SECONDS, 3 * PUBLISHED_LIMIT), ylim=(0, len(cases)))
    axes.set(xlabel="Seconds for each case", ylabel="Cases proved optimal")
    axes.set_title(f"Brooks's {len(cases)} hard-margin SVMs")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(args.image, dpi=120)
    print(f"{len(runs)} cases were run and {len(proved)} proved. The record is {len(published)}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("file", type=Path)
    parser.add_argument("--image", type=Path, default=IMAGE)
    main(parser.parse_args())
