"""The tables that `solve` prints with `tee`."""

from collections.abc import Callable

from pyomo_stepcvx._api.call import Call
from pyomo_stepcvx._numerics.gap import relative_gap
from pyomo_stepcvx._search.progress import Line, Log

_LAYOUT = "{:>8}  {:<14}{:>14}{:>14}{:>10}{:>13}{:>9}{:>7}"
_PART_LAYOUT = "{:<16}{:>9}{:>8}{:>12}"


def printer(call: Call, unit: float) -> Callable[[Line], None]:
    """Prints the heading now. `unit` is that of the scaled objective."""
    print(_LAYOUT.format("time", "stage", "incumbent", "bound", "gap", "nodes", "open", "done"))

    def show(line: Line) -> None:
        incumbent, bound = (call.reported(x, unit) for x in (line.incumbent, line.bound))
        gap = None
        if incumbent is not None and bound is not None:
            gap = relative_gap(incumbent, bound, unit * line.resolution)
        figures = (incumbent, bound, gap, line.nodes, line.open_nodes, line.share_done)
        styles = (".7g", ".7g", ".2%", ",", ",", ".0%")
        cells = ("-" if x is None else format(x, s) for x, s in zip(figures, styles, strict=True))
        print(_LAYOUT.format(f"{call.elapsed:.2f}s", line.stage, *cells), flush=True)

    return show


def print_statistics(log: Log) -> None:
    print("", _PART_LAYOUT.format("part", "time", "points", "gap closed"), sep="\n")
    for name, own in log.statistics.items():
        share = f"{max(own.gap_closed, 0.0):.1%}"
        print(_PART_LAYOUT.format(name, f"{own.seconds:.2f}s", own.points, share))
    if counts := ", ".join(f"{name} {count:,}" for name, count in log.reductions.items()):
        print(f"Changes by presolve: {counts}.")
