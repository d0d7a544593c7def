"""The back ends, and the object that stands for the user's choice among them."""

from __future__ import annotations

import importlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from pyomo_stepcvx._model.errors import ModelError, SolverError, TooLargeError
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution
from pyomo_stepcvx._solvers.licences import LicenceRefused, Licences, not_installed, split_settings
from pyomo_stepcvx._solvers.options import Options


@dataclass(frozen=True)
class Backend:
    """One solver. Its module is imported on first use, and has `refusal` and `solve`.

    Attributes:
        lifts: Whether it takes semidefinite constraints.
        integers: Whether it takes integer variables.
        careful: Whether it has safer settings for a second attempt.
    """

    name: str
    module_name: str
    lifts: bool
    integers: bool
    careful: bool

    @property
    def module(self) -> Any:
        return importlib.import_module(f"{__package__}.{self.module_name}")

    def refusal(self, program: Program) -> str | None:
        """Why it cannot take `program`, as a clause. It may raise `TooLargeError` instead."""
        if program.lifts and not self.lifts:
            return "it has no semidefinite constraints, which a lift needs"
        if program.integer.any() and not self.integers:
            return "it has no integer variables"
        return self.module.refusal(program)

    def solve(self, program: Program, options: Options) -> Solution:
        """One attempt. `UNBOUNDED` may stand for "infeasible or unbounded"."""
        return self.module.solve(program, options)


NATIVE = Backend("native", "native", lifts=True, integers=False, careful=False)
CLARABEL = Backend("clarabel", "adapters.clarabel", lifts=True, integers=False, careful=True)
MOSEK = Backend("mosek", "adapters.mosek", lifts=True, integers=True, careful=True)
GUROBI = Backend("gurobi", "adapters.gurobi", lifts=False, integers=True, careful=True)
SCIP = Backend("scip", "adapters.scip", lifts=False, integers=True, careful=True)
HIGHS = Backend("highs", "adapters.highs", lifts=False, integers=True, careful=True)

_BACKENDS = {backend.name: backend for backend in (NATIVE, CLARABEL, MOSEK, GUROBI, SCIP, HIGHS)}
SOLVERS = ("auto", *_BACKENDS)


@dataclass(frozen=True, eq=False)
class Solver:
    """What the user asked for, resolved once for a call.

    Attributes:
        backend: The one that was named; `None` leaves the choice to each program.
        threads: The most that any back end may use; by default each decides.
        settings: The named back end's own options.
        licences: Those that the call has checked out. They go back when its `with` ends.
        on_ladders: Whether the programs are linear and mostly ladders, where HiGHS beats SCIP.
    """

    backend: Backend | None = None
    threads: int | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    licences: Licences = field(default_factory=Licences)
    on_ladders: bool = False

    @staticmethod
    def named(
        name: str, threads: int | None = None, settings: Mapping[str, Any] | None = None
    ) -> Solver:
        """Raises unless `name` is known and installed."""
        if name not in SOLVERS:
            choices = ", ".join(map(repr, SOLVERS))
            raise ModelError(f"Unknown solver {name!r}. Choose from {choices}.")
        if reason := not_installed(name):
            raise _cannot_run(name, reason)
        if settings and name == "auto":
            raise ModelError(
                f"The solver options {list(settings)} need a named solver, since each solver has "
                "its own. Name one in place of 'auto'."
            )
        licences, own = split_settings(name, settings or {})
        return Solver(_BACKENDS.get(name), threads, own, licences)

    def __enter__(self) -> Solver:
        """A named solver gets its licence now, so that no work is done in vain."""
        self.licences.__enter__()
        try:
            if refusal := self.licences.check_out(self.name):
                raise _cannot_run(self.name, str(refusal))
        except BaseException:
            self.licences.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.licences.__exit__()

    @property
    def name(self) -> str:
        return self.backend.name if self.backend else "auto"

    @property
    def takes_lifts(self) -> bool:
        return self.backend is None or self.backend.lifts

    @property
    def takes_integers(self) -> bool:
        return self.backend is None or self.backend.integers

    @property
    def auto(self) -> Solver:
        """For work that the named back end was not meant for."""
        return replace(self, backend=None, settings={})

    def takes(self, program: Program) -> bool:
        return self.backend is None or not self.backend.refusal(program)

    @property
    def for_lifts(self) -> Solver:
        return self if self.takes_lifts else self.auto

    def choose(self, program: Program) -> Backend:
        """The back end to try first, as far as is known without a licence. Raises if none will."""
        return next(self.candidates(program, [], check_out=False))

    def candidates(
        self, program: Program, notes: list[str], check_out: bool = True
    ) -> Iterator[Backend]:
        """The back ends to try, in order, with `notes` on those passed over.

        One whose licence turns the program down while it runs counts as passed over too.
        """
        if self.backend is None:
            yield from self._able(program, notes, check_out)
            return
        if not (reason := self._refusal(self.backend, program, check_out)):
            yield self.backend
            reason = self.licences.refusal(self.name, program)
        if reason:
            included = (b for b in _preference(program) if b in (CLARABEL, SCIP))
            others = (backend.name for backend in included if backend != self.backend)
            choices = " or ".join(map(repr, ["auto", *others]))
            raise SolverError(
                f"Solver {self.name!r} cannot take this model: {reason}. Choose {choices}."
            )

    def _able(self, program: Program, notes: list[str], check_out: bool) -> Iterator[Backend]:
        too_large, tried, missing = None, False, []
        for backend in _preference(program, self.on_ladders):
            if absence := not_installed(backend.name):
                missing.append(f"{backend.name!r}: {absence}.")
                continue
            try:
                reason = self._refusal(backend, program, check_out)
            except TooLargeError as error:
                too_large = error
                notes.append(str(error))
                continue
            if not reason:
                notes += [f"Solver {backend.name!r} was tried next."] if tried else []
                yield backend
                reason = self.licences.refusal(backend.name, program)
                tried = tried or not reason
            if isinstance(reason, LicenceRefused) and reason.is_absent:
                missing.append(f"{backend.name!r}: {reason}.")
            elif reason:
                notes.append(f"Solver {backend.name!r} was passed over: {reason}.")
        if not tried:
            raise too_large or SolverError(
                " ".join(["No solver can take this model.", *notes, *missing])
            )

    def _refusal(
        self, backend: Backend, program: Program, check_out: bool
    ) -> str | LicenceRefused | None:
        """The licence is asked for last, when nothing else stands in the way."""
        reason = self.licences.refusal(backend.name, program) or backend.refusal(program)
        return reason or (self.licences.check_out(backend.name) if check_out else None)


def _cannot_run(name: str, reason: str) -> SolverError:
    return SolverError(f"Solver {name!r} cannot run: {reason}. Or choose solver='auto'.")


def _preference(program: Program, on_ladders: bool = False) -> tuple[Backend, ...]:
    if program.integer.any():
        return (GUROBI, MOSEK, HIGHS, SCIP) if on_ladders else (GUROBI, MOSEK, SCIP)
    if not program.lifts:
        return (CLARABEL, MOSEK, GUROBI)
    # Native comes first when it is out of scope too, so that its reason reaches the notes.
    if NATIVE.refusal(program) or NATIVE.module.preferred(program):
        return (NATIVE, MOSEK, CLARABEL)
    return (MOSEK, CLARABEL, NATIVE)
