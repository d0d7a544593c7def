"""Gives the parts of a search their turns. It knows none of them by name."""

import math
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress

from numpy.linalg import LinAlgError

from pyomo_stepcvx._model.errors import SolverError, TooLargeError
from pyomo_stepcvx._model.solution import Status
from pyomo_stepcvx._search.part import Part, Plan, Prover, Role
from pyomo_stepcvx._search.progress import Log
from pyomo_stepcvx._search.search import CUTOFF, Request, Search
from pyomo_stepcvx._search.shares import Account, shares
from pyomo_stepcvx._search.structure import Structure

# The leader's turn is this share of the time so far, within these seconds.
_TURN, _SHORTEST_TURN, _LONGEST_TURN = 0.1, 0.02, 0.5
# To check a solver's word, our provers get these seconds plus this share of the time so far. They
# get more where that word is in doubt.
_OVERTIME, _OVERTIME_SHARE, _OVERTIME_IN_DOUBT = 0.2, 0.1, 4.0
# With no prover left, a finder may go on for this long without success.
_LAST_CHANCE = 0.3
# A part that can work in the background does so from this share up.
_SIDE_BY_SIDE = 0.3
_POLL_SECONDS = 0.01
_CAUSES = {
    Status.TIME_LIMIT: "Time ran out",
    Status.INTERRUPTED: "Interrupted",
    Status.NODE_LIMIT: "The node limit was reached",
    Status.FAILED: "The solvers could not close the gap",
}


def plans(
    parts: Sequence[type[Part]], structure: Structure, request: Request
) -> dict[type[Part], Plan]:
    """Of the provers that would lead, only the first does."""
    result, has_leader = {}, False
    for part in parts:
        plan = part.plan(structure, request.solver)
        if part.name in request.off:
            plan = Plan(Role.NONE, "it is turned off")
        elif part.name in request.on and plan.role is Role.RESERVE:
            plan = Plan(Role.FOLLOWS, "it is turned on")
        elif issubclass(part, Prover) and plan.role is Role.LEADS:
            plan, has_leader = Plan(Role.FOLLOWS, plan.reason) if has_leader else plan, True
        result[part] = plan
    return result


def run_search(search: Search, parts: Sequence[type[Part]], log: Log) -> Status:
    """Afterwards the record holds the best point and bound."""
    record, errors = search.record, list[Exception]()
    if search.request.executor is not None:
        _note_an_idle_executor(search, parts)
    try:
        while (narrowed := _Scheduler(search, parts, log, errors).run()) is not None:
            log.count(CUTOFF, search.program.width - narrowed.program.width)
            search = narrowed
        status = search.ending or Status.FAILED
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    if status in _CAUSES and not record.is_settled and search.structure.faint_terms.may_hide_a_ray:
        # None of our trees has had its turn to check the solver's word.
        record.demand_checks()
    record.stopped_by = status if status in _CAUSES else None
    if status is not Status.UNBOUNDED and record.apply_cutoff():
        record.note("No point is as good as the cutoff. Nothing was loaded.")
        return Status.CUTOFF
    if status not in _CAUSES:
        return status
    if record.is_closed:
        return Status.OPTIMAL
    if record.point is not None:
        record.note(f"{_CAUSES[status]}; this is the best point found.")
        return Status.FEASIBLE
    if record.bound == math.inf:
        record.note("That is a solver's word: we found no point, but have no proof of our own.")
        return Status.INFEASIBLE
    if errors and status is Status.FAILED:
        raise errors[0]
    wanted = "feasible point" if record.cutoff == math.inf else "point as good as the cutoff"
    record.note(f"{_CAUSES[status]}, and no {wanted} was found. Nothing was loaded.")
    return status


def _note_an_idle_executor(search: Search, parts: Sequence[type[Part]]) -> None:
    planned = plans(parts, search.structure, search.request).items()
    able = [plan for part, plan in planned if issubclass(part, Prover) and part.uses_executor]
    if able and all(plan.role is Role.NONE for plan in able):
        search.record.note(f"The executor was not used, because {able[-1].reason}.")


class _Scheduler:
    """The turn goes to whichever part is furthest behind its share."""

    def __init__(
        self, search: Search, parts: Sequence[type[Part]], log: Log, errors: list[Exception]
    ) -> None:
        self._search, self._log, self._errors = search, log, errors
        planned = plans(parts, search.structure, search.request).items()
        self._planned = [(part, plan.role) for part, plan in planned if plan.role is not Role.NONE]
        self._accounts: list[Account] = []
        self._background: Account | None = None
        self._spent, self._end_of_overtime = 0.0, math.inf
        self._cutoff = search.record.objective

    def run(self) -> Search | None:
        """Until the search ends, or a smaller one should take its place."""
        search = self._search
        with ExitStack() as started:
            for kind, role in self._planned:
                part = kind(search, role)
                self._accounts.append(Account(part, part.steps()))
                started.callback(self._close, self._accounts[-1])
            while not search.ending and (eligible := self._eligible()):
                self._give_a_turn(eligible)
                if search.record.objective < self._cutoff and not search.ending:
                    self._cutoff = search.record.objective
                    if (narrowed := search.narrowed()) is not None:
                        return narrowed
        return None

    def _eligible(self) -> list[Account]:
        accounts, record = self._accounts, self._search.record
        provers = [account for account in accounts if isinstance(account.part, Prover)]
        finders = [account for account in accounts if account not in provers]
        hopeful = [account for account in finders if account.fruitless < _LAST_CHANCE]
        if record.is_settled:
            return self._checkers(provers) or _unless_waiting(hopeful * (record.point is None))
        self._end_of_overtime = math.inf
        if any(account.part.role is Role.LEADS for account in provers):
            return [account for account in accounts if account.part.role is not Role.RESERVE]
        return accounts if provers else _unless_waiting(hopeful)

    def _checkers(self, provers: list[Account]) -> list[Account]:
        """The provers that may still try to confirm or refute an outside solver's word."""
        in_doubt = self._search.structure.is_delicate
        overtime = _OVERTIME_IN_DOUBT if in_doubt else _OVERTIME
        end = (1 + _OVERTIME_SHARE) * self._spent + overtime
        self._end_of_overtime = min(self._end_of_overtime, end)
        return [
            account
            for account in _unless_waiting(provers)
            if isinstance(account.part, Prover) and account.part.checks
            if self._spent < self._end_of_overtime
            if in_doubt or account.part.role is Role.LEADS or self._may_be_quick(account.part)
        ]

    def _may_be_quick(self, part: Part) -> bool:
        """With curvature, one of our trees may confirm a small model's answer in a moment."""
        is_curved = not self._search.structure.is_linear
        return is_curved and part.role is Role.FOLLOWS and part.next_step < _OVERTIME / 2

    def _give_a_turn(self, eligible: list[Account]) -> None:
        search, share = self._search, shares(eligible, self._search.record.objective)
        length = min(max(_TURN * self._spent, _SHORTEST_TURN), _LONGEST_TURN)
        for account in sorted(eligible, key=lambda a: (a.spent + a.part.next_step) / share[a]):
            self._turn(account, length * min(share[account], 1.0), share[account] >= _SIDE_BY_SIDE)
            if not account.is_waiting:
                break
        else:
            time.sleep(_POLL_SECONDS)
        search.is_idle = all(a.is_waiting for a in eligible if isinstance(a.part, Prover))

    def _turn(self, account: Account, length: float, may_stay: bool) -> None:
        search, part, began = self._search, account.part, time.monotonic()
        before, beside = search.record.objective, self._background
        if beside is account:
            beside, self._background, search.busy_threads = None, None, 0
        with self._log.turn(part):
            try:
                nominal = self._work(account, length, began)
                threads = part.background_threads if isinstance(part, Prover) else 0
                if may_stay and beside is None and 0 < threads < search.request.threads:
                    self._background, search.busy_threads = account, threads
                else:
                    part.pause()
            except (SolverError, TooLargeError) as error:
                # Nothing that has been found is given up for a licence or for memory.
                if isinstance(part, Prover) and part.role is not Role.FOLLOWS:
                    search.record.note(str(error))
                    self._errors.append(error)
                self._accounts.remove(account)
                nominal = 0.0
            except LinAlgError as error:
                # A part's own dense algebra may fail on a matrix that the others can handle.
                search.record.note(f"The search went on without {part.name!r}: {error}.")
                self._accounts.remove(account)
                nominal = 0.0
        seconds = (
            nominal if search.request.must_repeat else time.monotonic() - began - part.unbilled
        )
        part.unbilled = 0.0
        self._spent += seconds
        account.spent += seconds
        if beside is not None:
            beside.spent += seconds
        if search.record.objective < before:
            account.spent_at_success = account.spent
        if isinstance(part, Prover) and account.spent and not account.is_waiting:
            account.history.append((account.spent, part.bound))

    def _work(self, account: Account, length: float, began: float) -> float:
        """Steps until the turn is over; their nominal seconds."""
        search, nominal, before = self._search, 0.0, self._search.record.objective
        for step in account.work:
            account.is_waiting = step is None and not nominal
            if step is None:
                return nominal
            nominal += step
            self._log(account.part)
            used = nominal if search.request.must_repeat else time.monotonic() - began
            is_news = search.record.objective < before == math.inf
            if used + account.part.next_step >= length or is_news or search.ending:
                return nominal
        account.is_waiting = False
        self._accounts.remove(account)
        return nominal

    def _close(self, account: Account) -> None:
        with self._log.turn(account.part, is_last=True), suppress(SolverError, TooLargeError):
            account.work.close()


def _unless_waiting(accounts: list[Account]) -> list[Account]:
    return [account for account in accounts if not account.is_waiting]
