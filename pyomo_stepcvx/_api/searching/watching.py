"""The callback and the progress line of `solve`."""

import sys
from collections.abc import Callable
from dataclasses import dataclass

from pyomo_stepcvx._api.call import Call
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._numerics.gap import relative_gap
from pyomo_stepcvx._search.progress import Line


@dataclass(frozen=True, kw_only=True)
class Progress:
    """The state of a search, as a `callback` gets it. A figure that is not known is `None`.

    Attributes:
        time: Seconds since the call.
        stage: The part of the search that is at work; in the last call, the result's status.
        objective: That of the best point so far, which has been verified.
        bound: The best bound so far. It may be a running solver's word.
        gap: `|objective - bound| / |objective|`.
        nodes: The branch-and-bound nodes searched.
        improved: Whether the point is better than in the previous call.
    """

    time: float
    stage: str
    objective: float | None = None
    bound: float | None = None
    gap: float | None = None
    nodes: int | None = None
    improved: bool = False

    def load(self) -> None:
        """Put the best point so far on the model's variables. Call it inside the callback."""
        if (load := vars(self).get("_load")) is None or self.objective is None:
            raise ModelError(
                "There is no point to load. Call load inside the callback, and only when "
                "objective is not None."
            )
        load()

    def __str__(self) -> str:
        figures = (
            ("point", self.objective, ".6g"),
            ("bound", self.bound, ".6g"),
            ("gap", self.gap, ".2%"),
            ("nodes", self.nodes, ","),
        )
        cells = (f"{name} {'-' if x is None else format(x, style)}" for name, x, style in figures)
        return "  ".join([f"{self.time:.1f} s", *cells])


class Watcher:
    """Passes the search's lines on, in the user's terms.

    Attributes:
        error: What the callback raised. It is raised again once the best point is safe.
    """

    def __init__(
        self, call: Call, callback: Callable[[Progress], object] | None = None, shows: bool = False
    ) -> None:
        if callback is not None and not callable(callback):
            raise ModelError(f"callback must be a function of one argument, not {callback!r}.")
        self._call, self._callback, self._shows = call, callback, shows
        self._best: float | None = None
        self._width = 0
        self.error: Exception | None = None

    def __bool__(self) -> bool:
        return self._shows or self._callback is not None

    def see(self, line: Line, unit: float, load: Callable[[], None]) -> bool:
        """Whether the search should stop. `unit` is that of the scaled objective."""
        objective, bound = (self._call.reported(x, unit) for x in (line.incumbent, line.bound))
        gap = None
        if objective is not None and bound is not None:
            gap = relative_gap(objective, bound, unit * line.resolution)
        progress = Progress(
            time=self._call.elapsed,
            stage=line.stage,
            objective=objective,
            bound=bound,
            gap=gap,
            nodes=line.nodes,
            improved=objective not in (None, self._best),
        )
        self._best = objective
        self._show(str(progress))
        if self._callback is None or self.error is not None:
            return self.error is not None
        # A caller may keep or pickle what it was given, so the model is lent only for the call.
        vars(progress)["_load"] = load
        try:
            return bool(self._callback(progress))
        except Exception as error:
            self.error = error
            return True
        finally:
            del vars(progress)["_load"]

    def close(self) -> None:
        if self._width:
            print(file=sys.stderr, flush=True)

    def _show(self, text: str) -> None:
        if self._shows and sys.stderr is not None:
            self._width = max(self._width, len(text))
            print(f"\r{text:<{self._width}}", end="", file=sys.stderr, flush=True)
