"""Gurobi, Mosek or SCIP as a prover. It keeps its tree between turns, on a thread of its own."""

import math
from collections.abc import Callable, Generator
from dataclasses import replace

import numpy as np

from pyomo_stepcvx._formulate.big_m import with_indicators, with_tight_m
from pyomo_stepcvx._formulate.decomposition import decompose, decomposed_program
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.feasibility import violation
from pyomo_stepcvx._numerics.tolerances import CANCELLED
from pyomo_stepcvx._presolve.chance.ladders import LadderForm
from pyomo_stepcvx._search.part import Plan, Prover, Role, Work
from pyomo_stepcvx._search.provers.row_tree import refusal
from pyomo_stepcvx._search.search import Search
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.adapters.objective_units import is_resolved
from pyomo_stepcvx._solvers.fallback import run
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.pausable import PausableSolve
from pyomo_stepcvx._solvers.registry import NATIVE, Solver

_NOTHING_TO_BRANCH_ON = Plan(Role.NONE, "no integer variable is left to decide")
# Nominal seconds to hand a model over: to start, for each entry, and to factor the squares.
_START, _PER_ENTRY, _PER_CUBE = 0.02, 2 / 1e6, 1 / 1e9
# The solver starts again once a better point makes a typical M this many times smaller.
_TIGHTER = 4.0


class Continuous(Prover):
    name = "continuous"

    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        if structure.integers:
            return Plan(Role.NONE, "the model has integer variables")
        return Plan(Role.LEADS, "no integer variable is left to decide")

    def steps(self) -> Work:
        search, solver = self.search, self.search.request.solver
        if solver.backend not in (None, NATIVE):
            self._solve(solver)
            yield _START
            search.record.note("With nothing left to branch on, 'auto' was tried next.")
        self._solve(solver.auto)

    def _solve(self, solver: Solver) -> None:
        search = self.search
        solution = run(search.program, solver, _options(search, search.program))
        search.conclude(replace(solution, point=None), self.name)
        if solution.point is not None:
            search.complete(solution.point)
        if solution.status is Status.TIME_LIMIT:
            search.end(solution.status)


class _OutsideTree(Prover):
    def __init__(self, search: Search, role: Role) -> None:
        super().__init__(search, role)
        solver = search.request.solver
        self.solver = solver if solver.takes_integers else solver.auto
        if role is Role.LEADS and self.solver.backend:
            # A solver that was named and cannot take the model is an error, before any work.
            self.solver.choose(search.program)
        coupled = len(search.program.objective.coupled_columns)
        self.next_step = _START + _PER_ENTRY * search.structure.entries + _PER_CUBE * coupled**3
        self._solve: PausableSolve | None = None
        self._ladders: LadderForm | None = None

    def pause(self) -> None:
        if self._solve is not None:
            self._solve.pause()

    def branch(
        self, program: Program, is_outdated: Callable[[], bool], careful: bool = False
    ) -> Generator[float, None, Solution | None]:
        """Search a program that has our optimum. The outcome is on record however this ends.

        Returns:
            That outcome, or `None` if a better point calls for a new start: `is_outdated` says
            so, or the solver's tolerances are too coarse for so small a value.
        """
        search, record = self.search, self.search.record
        options = replace(_options(search, program, self._ladders), careful=careful)
        if self.role is not Role.LEADS and self.solver.backend is None:
            # The other half is then left for a tree of ours, side by side.
            options = replace(options, threads=max(search.request.threads // 2, 1))
        suits = self._ladders and search.structure.is_mostly_ladders and search.structure.is_linear
        solver = replace(self.solver, on_ladders=bool(suits) and not len(program.logical_steps))
        solve = self._solve = PausableSolve(program, solver, options)
        known, self.next_step = record.objective, 0.0
        try:
            while (work := solve.advance(by_work=search.request.must_repeat)) is not None:
                self._take_in(solve, options)
                if record.objective < known:
                    known = record.objective
                    if is_outdated() or not is_resolved(known, options):
                        return None
                    solve.exchange.suggest(_padded(search, program, self._ladders), known)
                if record.closes(self.bound) and is_resolved(record.objective, options):
                    break
                yield work
        finally:
            self._solve, self.nodes, self.background_threads = None, 0, 0
            if self.solver is search.request.solver and self.solver.backend:
                record.solvers[self.solver.name] = None
            solution = solve.finish()
            self.bound = -math.inf if solution.bound is None else solution.bound
            search.conclude(solution, self.stage)
        if solution.status is Status.TIME_LIMIT and work is None:
            # A solver may give up just before our limit, or at one in its own options.
            search.end(solution.status)
        return solution

    def _take_in(self, solve: PausableSolve, options: Options) -> None:
        exchange, search = solve.exchange, self.search
        self.bound, self.nodes = exchange.bound, exchange.nodes
        self.background_threads = 0 if exchange.holds_the_gil else options.threads or 0
        if (found := exchange.take_point(below=search.record.objective)) is not None:
            solve.pause()
            point = found[: search.program.width]
            # A point that gains by the solver's tolerance would beat its own exact completion.
            is_exact = violation(search.program, point) <= CANCELLED
            (search.verify if is_exact else search.complete)(point)


class BigM(_OutsideTree):
    name = "big-M"

    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        if not structure.integers:
            return _NOTHING_TO_BRANCH_ON
        if solver.backend is NATIVE:
            return Plan(Role.RESERVE, "our own tree was asked for")
        if solver.backend and solver.takes_integers:
            return Plan(Role.LEADS, f"{solver.name} was asked for")
        return Plan(Role.LEADS, "an outside solver has cuts and sparse nodes")

    def steps(self) -> Work:
        search, record, solution = self.search, self.search.record, None
        if self.role is Role.RESERVE:
            reason = refusal(search.program) or "our tree left some nodes open"
            record.note(f"solve branches with an outside solver, because {reason}.")
        while solution is None:
            self._tight = with_tight_m(search.program, record.objective)
            self._ladders = search.structure.ladders and LadderForm.of(self._tight)
            program = self._ladders.program if self._ladders else self._tight
            solution = yield from self.branch(program, self._has_loose_m)
        if not record.is_settled and not solution.at_limit and not search.ending:
            # The solver's proof did not survive our check, so its tolerances let something through.
            self.stage, self._ladders = "strict", None
            strict = with_indicators(with_tight_m(search.program, record.objective))
            while (yield from self.branch(strict, lambda: False, careful=True)) is None:
                pass

    def _has_loose_m(self) -> bool:
        used = self._tight.steps.big_m
        now = with_tight_m(self.search.program, self.search.record.objective).steps.big_m
        return 2 * int((_TIGHTER * now < used).sum()) > len(used)


class DecomposedLift(_OutsideTree):
    """Second-order cones that have the lift's bound. They cost more a node than big-M."""

    name = "decomposition"

    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        if not structure.integers:
            return _NOTHING_TO_BRANCH_ON
        if structure.is_linear or not len(structure.program.steps):
            return Plan(Role.NONE, "there is no lift to decompose")
        if structure.is_mostly_ladders:
            return Plan(Role.NONE, "the ladders are stronger")
        if structure.has_many_scenarios or solver.backend is NATIVE:
            return Plan(Role.NONE, "a cone for every row would be too slow")
        return Plan(Role.FOLLOWS, "it starts if no tree gets as far as the lift's bound")

    def steps(self) -> Work:
        search = self.search
        while (relaxed := search.first_order) is None or search.record.point is None:
            if search.is_idle:
                return
            yield None
        if not search.record.claim.stage.startswith("order") or relaxed.solution.duals is None:
            return
        if (decomposition := decompose(relaxed.formulation, relaxed.solution)).hulls:
            tight = with_tight_m(search.program, search.record.objective)
            # Where its licence refuses the cones, a weaker solver would not make up for that.
            self.solver = replace(
                self.solver, backend=self.solver.backend or self.solver.choose(tight)
            )
            yield from self.branch(decomposed_program(tight, decomposition), lambda: False)


def _options(search: Search, program: Program, ladders: LadderForm | None = None) -> Options:
    # Half the gap leaves room for what rounding adds to the solver's own objective.
    options = Options(search.time_left, gap=search.request.gap / 2, seed=search.request.seed)
    if search.record.point is None:
        return options
    start = _padded(search, program, ladders)
    return replace(options, start=start, expected_objective=search.record.objective)


def _padded(search: Search, program: Program, ladders: LadderForm | None) -> np.ndarray:
    """The incumbent, with unknown values for the variables that `program` adds."""
    point = search.incumbent
    assert point is not None
    point = ladders.extended(point) if ladders else point
    return np.r_[point, np.full(program.width - len(point), np.nan)]
