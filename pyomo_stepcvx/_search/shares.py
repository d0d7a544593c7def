"""How much of the time each part deserves, from what it has done with its time so far."""

import math
from bisect import bisect_right
from dataclasses import dataclass, field

from pyomo_stepcvx._search.part import Part, Prover, Role, Work

# Shares are weights beside the leading prover's, which is 1.
_UNTRIED, _AHEAD, _RIVAL, _BEHIND, _OUTRUN = 0.15, 0.6, 0.2, 0.06, 0.02
# A prover is judged only after this many seconds of work. The first guess gets longer, since an
# outside solver shows little progress while it is at its root.
_TRIAL, _FIRST_TRIAL = 0.05, 1.0
# Early forecasts are poor, so for this long another prover may come near the first, but not lead.
_TENURE = 5.0
# Most models that suit the first guess end within its head start, so no other prover starts then.
_HEAD_START = 0.4
# The first guess keeps its lead until another prover promises to end this many times sooner.
_BENEFIT_OF_THE_DOUBT = 4.0
# An end that is forecast beyond this multiple of the time spent is not in sight.
_HORIZON = 30.0
# An estimate of the share done is trusted from this many nodes on.
_SAMPLE_OF_NODES = 500
# A bound's rise is measured over this factor in time.
_WINDOW = 4.0
# Gaps within this factor of each other are about the same.
_CLOSE_BEHIND = 1.25
# What all finders get together, while there is no point or no proof in sight, and otherwise.
_FINDERS_WHEN_NEEDED, _FINDERS = 0.6, 0.12
# A finder's share halves after this long without success, plus as long as its success took.
_PATIENCE = 0.05
_LEAST_PATIENCE_LEFT, _PATIENCE_WITH_NO_POINT = 0.1, 0.3
# A reserve is among the provers only once it has been called up.
_PRECEDENCE = (Role.LEADS, Role.RESERVE, Role.FOLLOWS)
# An estimate's pace is measured over this factor in nodes. Until then it counts as this.
_PACE_WINDOW, _FIRST_PACE = 3.0, 0.6


class Outlooks:
    """A tree's estimates of the share that it has done, each corrected by the earlier ones.

    A true share grows in proportion to the nodes. Estimates miss rare large subtrees, so they start
    high and grow with a lower power, their *pace*. The end is taken to be where that reaches 1.
    """

    def __init__(self, least_pace: float) -> None:
        self._least_pace = least_pace
        self._history: list[tuple[float, float]] = []

    def corrected(self, nodes: int, share: float) -> float:
        pace = _FIRST_PACE
        if earlier := bisect_right(self._history, (nodes / _PACE_WINDOW, math.inf)):
            then, before = self._history[earlier - 1]
            pace = math.log(share / before) / math.log(nodes / then)
        if nodes:
            self._history.append((nodes, share))
        return float(share ** (1 / min(max(pace, self._least_pace), 1.0)))


@dataclass(eq=False)
class Account:
    """A part, with the seconds that it has had and what came of them."""

    part: Part
    work: Work
    spent: float = 0.0
    spent_at_success: float = 0.0
    is_waiting: bool = False
    history: list[tuple[float, float]] = field(default_factory=list)

    @property
    def fruitless(self) -> float:
        return self.spent - self.spent_at_success

    @property
    def bound(self) -> float:
        return self.history[-1][1] if self.history else -math.inf

    def forecast(self, incumbent: float) -> float:
        """The seconds that a prover still needs; infinite if its end is not in sight.

        A tree's bound rises by about the same amount each time that its work doubles.
        """
        assert isinstance(self.part, Prover)
        if self.part.share_done and self.part.nodes >= _SAMPLE_OF_NODES:
            growth = -math.log(self.part.share_done)
        elif (earlier := bisect_right(self.history, (self.spent / _WINDOW, math.inf))) > 0:
            then, bound = self.history[earlier - 1]
            if not -math.inf < bound < self.bound:
                return math.inf
            growth = (incumbent - self.bound) / (self.bound - bound) * math.log(self.spent / then)
        else:
            return math.inf
        is_in_sight = incumbent < math.inf and growth < math.log(_HORIZON)
        return self.spent * math.expm1(max(growth, 0.0)) if is_in_sight else math.inf


def shares(accounts: list[Account], incumbent: float) -> dict[Account, float]:
    """Every part gets some, so a wrong guess costs a bounded factor and is found out."""
    provers = [account for account in accounts if isinstance(account.part, Prover)]
    finders = [account for account in accounts if account not in provers]
    result, is_in_sight = dict.fromkeys(provers, _UNTRIED), False
    if working := [account for account in provers if not account.is_waiting]:
        leader = _leader(working, incumbent)
        is_in_sight = leader.forecast(incumbent) < math.inf
        for account in working:
            if account.spent >= _TRIAL:
                result[account] = _beside(leader, account, incumbent)
            elif is_in_sight or leader.spent < _HEAD_START:
                result[account] = _OUTRUN
        result[leader] = 1.0
    needed = _FINDERS if is_in_sight else _FINDERS_WHEN_NEEDED
    each = needed / max(sum(not account.is_waiting for account in finders), 1)
    for account in finders:
        patience = 1 / (1 + account.fruitless / (_PATIENCE + account.spent_at_success))
        eagerness = 1.0 if account.part.role is Role.LEADS else each
        least = _LEAST_PATIENCE_LEFT if incumbent < math.inf else _PATIENCE_WITH_NO_POINT
        result[account] = eagerness * max(patience, least)
    return result


def _leader(provers: list[Account], incumbent: float) -> Account:
    """A smaller gap does not take the lead, since it may never close. Only an end in sight does."""
    first = min(provers, key=lambda account: _PRECEDENCE.index(account.part.role))
    if first.spent < _TENURE:
        return first

    def promise(account: Account) -> tuple[float, bool]:
        benefit = _BENEFIT_OF_THE_DOUBT if account is first else 1.0
        return account.forecast(incumbent) / benefit, account is not first

    return min((account for account in provers if account.spent >= _TRIAL), key=promise)


def _beside(leader: Account, account: Account, incumbent: float) -> float:
    if account.part.role is Role.LEADS:
        return _AHEAD
    ahead, behind = leader.forecast(incumbent), account.forecast(incumbent)
    own, leaders = _gap(account, incumbent), _gap(leader, incumbent)
    is_closer = ahead == math.inf and _CLOSE_BEHIND * own < leaders
    if leader.spent >= _FIRST_TRIAL and (is_closer or _BENEFIT_OF_THE_DOUBT * behind < ahead):
        return _AHEAD
    if ahead < math.inf:
        return _RIVAL if behind < _BENEFIT_OF_THE_DOUBT * ahead else _OUTRUN
    return _RIVAL if own <= _CLOSE_BEHIND * leaders else _BEHIND


def _gap(account: Account, incumbent: float) -> float:
    """With no point yet, bounds show nothing, since the program may have none."""
    return max(incumbent - account.bound, 0.0) if incumbent < math.inf else 1.0
