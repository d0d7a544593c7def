"""Choose a back end for a program, and run it."""

import importlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol, cast

import numpy as np

from pyomo_stepcvx._formulate.units import from_units, in_units
from pyomo_stepcvx._model.errors import ModelError, SolverError, TooLargeError
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._solvers import interior
from pyomo_stepcvx._solvers.degenerate import solve_by_inspection, without_objective
from pyomo_stepcvx._solvers.licences import unavailable
from pyomo_stepcvx._solvers.options import Options


class Backend(Protocol):
    """A module of this package that solves programs."""

    def refusal(self, program: Program) -> str | None:
        """Why it cannot take `program`, as a clause. It may raise `TooLargeError` instead."""

    def solve(self, program: Program, options: Options) -> Solution:
        """`UNBOUNDED` may stand for "infeasible or unbounded"; `run` settles which."""


@dataclass(frozen=True)
class _Abilities:
    lifts: bool
    integers: bool


_ABILITIES = {
    "auto": _Abilities(lifts=True, integers=True),
    "native": _Abilities(lifts=True, integers=False),
    "clarabel": _Abilities(lifts=True, integers=False),
    "mosek": _Abilities(lifts=True, integers=True),
    "gurobi": _Abilities(lifts=False, integers=True),
    "scip": _Abilities(lifts=False, integers=True),
}
SOLVERS = tuple(_ABILITIES)


def require(solver: str) -> None:
    """Raise unless `solver` is known, installed and licensed."""
    if reason := unavailable(_known(solver)):
        raise SolverError(f"Solver {solver!r} cannot run: {reason}. Or choose solver='auto'.")


def takes_lifts(solver: str) -> bool:
    return _ABILITIES[_known(solver)].lifts


def takes_integers(solver: str) -> bool:
    return _ABILITIES[_known(solver)].integers


def choose(program: Program, solver: str) -> str:
    """The back end that `run` would try first."""
    return next(_candidates(program, solver, []))


def run(program: Program, solver: str, options: Options) -> Solution:
    """Solve with `solver`. Only "auto" ever moves on to another, and its notes say so."""
    clock = options.clock()
    if solver == "auto" and options.settings:
        raise ModelError(
            f"The solver options {list(options.settings)} need a named solver, since each solver "
            "has its own. Name one in place of 'auto'."
        )
    notes: list[str] = []
    bounds: list[float] = []
    errors: list[Exception] = []
    answered = False
    solution = Solution(Status.FAILED, solver)
    try:
        for name in _candidates(program, solver, notes):
            solution = Solution(Status.FAILED, name)
            options = replace(options, time_limit=clock.remaining)
            try:
                solution = _solve_in_units(name, program, options)
            except (TooLargeError, SolverError) as error:
                errors.append(error)
                notes.append(str(error))
                continue
            answered = True
            notes += solution.notes
            bounds += [] if solution.bound is None else [solution.bound]
            if solution.status is not Status.FAILED:
                break
        if not answered:
            raise errors[0]
    except KeyboardInterrupt:
        solution = Solution(Status.INTERRUPTED, solution.solver)
    if solution.point is None and solution.status not in (Status.INFEASIBLE, Status.UNBOUNDED):
        solution = replace(solution, bound=max(bounds, default=None))
    return replace(solution, notes=tuple(notes))


def _known(solver: str) -> str:
    if solver not in SOLVERS:
        raise ModelError(f"Unknown solver {solver!r}. Choose from {', '.join(map(repr, SOLVERS))}.")
    return solver


def _backend(name: str) -> Backend:
    module = "interior" if name == "native" else f"adapters.{name}"
    return cast(Backend, importlib.import_module(f"{__package__}.{module}"))


def _refusal(name: str, program: Program) -> str | None:
    if program.lifts and not takes_lifts(name):
        return "it has no semidefinite constraints, which a lift needs"
    if program.integer.any() and not takes_integers(name):
        return "it has no integer variables"
    return _backend(name).refusal(program)


def _preference(program: Program) -> tuple[str, ...]:
    if program.integer.any():
        return ("gurobi", "mosek", "scip")
    if not program.lifts:
        return ("clarabel", "mosek", "gurobi")
    # Native comes first when it is out of scope too, so that its reason reaches the notes.
    if interior.refusal(program) or interior.preferred(program):
        return ("native", "mosek", "clarabel")
    return ("mosek", "clarabel", "native")


def _candidates(program: Program, solver: str, notes: list[str]) -> Iterator[str]:
    """The back ends to try, in order, with `notes` on those passed over. Raises if none will do."""
    require(solver)
    if solver != "auto":
        if reason := _refusal(solver, program):
            others = [n for n in _preference(program) if n != "native" and n != solver]
            others = [n for n in others if not unavailable(n)]
            choices = " or ".join(map(repr, ["auto", *others]))
            raise SolverError(
                f"Solver {solver!r} cannot take this model: {reason}. Choose {choices}."
            )
        yield solver
        return
    too_large, tried = None, False
    for name in _preference(program):
        if unavailable(name):
            continue
        try:
            reason = _refusal(name, program)
        except TooLargeError as error:
            too_large = error
            notes.append(str(error))
            continue
        if reason:
            notes.append(f"Solver {name!r} was passed over: {reason}.")
            continue
        if tried:
            notes.append(f"Solver {name!r} was tried next.")
        tried = True
        yield name
    if not tried:
        missing = [f"{n!r}: {unavailable(n)}." for n in _preference(program) if unavailable(n)]
        raise too_large or SolverError(
            " ".join(["No solver can take this model.", *notes, *missing])
        )


def _solve_in_units(name: str, program: Program, options: Options) -> Solution:
    if options.units is None or program.lifts or (options.units == 1).all():
        return _solve(name, program, options)
    units = np.pad(options.units, (0, program.width - len(options.units)), constant_values=1)
    start = None if options.start is None else options.start / units
    return from_units(_solve(name, in_units(program, units), replace(options, start=start)), units)


def _solve(name: str, program: Program, options: Options) -> Solution:
    clock = options.clock()
    solution = solve_by_inspection(program, name) or _backend(name).solve(program, options)
    if solution.status is not Status.UNBOUNDED:
        return solution
    # A direction of descent shows nothing unless there is a point to start from.
    options = replace(options, time_limit=clock.remaining, monitor=None, previous=None)
    search = _backend(name).solve(without_objective(program), options)
    found = search.point is not None and search.status is not Status.INTERRUPTED
    return Solution(Status.UNBOUNDED if found else search.status, name, notes=search.notes)
