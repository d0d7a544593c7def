"""One step of Mehrotra's predictor-corrector method, in its plain and its homogeneous form.

The predictor aims straight at the optimum. How far it gets decides the centring `σ`, and its
second-order term `Δs ∘ Δz` goes into the corrector's target. Each further corrector takes that
term from the one before, which is worth doing when the factorisation costs much more than a solve.
"""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_stepcvx._solvers.interior.newton.directions import Direction, Newton
from pyomo_stepcvx._solvers.interior.newton.nesterov_todd import Iterate


@dataclass(frozen=True, eq=False)
class Step:
    """The next iterate, and the shares of the primal and the dual residual that it removed."""

    point: Iterate
    primal: float
    dual: float


def plain_step(newton: Newton, correctors: int) -> Step:
    """A step with a primal and a dual length of its own. It is the cheaper, and usually longer."""
    scaling, gap = newton.scaling, newton.point.gap
    direction = newton.direction(None, refine=False)
    primal, dual = (_length(scaling.least(d), 1.0) for d in (direction.primal, direction.dual))
    here = scaling.point
    predicted = (here + primal * direction.primal) @ (here + dual * direction.dual)
    target = min(predicted / gap, 1.0) ** 2 * newton.mu
    fraction = _fraction(min(primal, dual))

    primal = dual = 0.0
    for _ in range(correctors):
        trial = newton.direction(scaling.shift(target, direction.primal, direction.dual))
        lengths = [_length(scaling.least(d), fraction) for d in (trial.primal, trial.dual)]
        if sum(lengths) < primal + dual:
            break
        direction, (primal, dual) = trial, lengths
        if min(lengths) > 0.95:
            break
    return Step(newton.moved(direction, primal, dual), primal, dual)


class Homogeneous:
    """Steps in the self-dual embedding, which scales the data by `τ` and adds `κ = dual - primal`.

    Plain steps creep when the solution is far beyond the iterate, or when there is none. Here `τ`
    falls instead, and the iterate grows geometrically. Dividing by `τ` after each step keeps the
    iterate in the problem's own units, so the two kinds of step can follow each other.
    """

    def __init__(self) -> None:
        self._kappa: float | None = None

    def step(self, newton: Newton, correctors: int) -> Step:
        scaling, here = newton.scaling, newton.scaling.point
        kappa = self._kappa or newton.mu
        # The response to a change in τ, less the iterate itself, which the division takes out.
        predictor, ray = newton.direction(None), newton.direction(-here)
        gap = newton.objective_gap()
        curvature = newton.gap_change(ray, 1.0) + gap - kappa

        def completed(
            direction: Direction, share: float, target: float
        ) -> tuple[Direction, float, float, float]:
            """With the `Δτ` and `Δκ` that remove this share of `κ + primal - dual`."""
            wanted = kappa - target - share * (kappa + gap)
            d_tau = (wanted - newton.gap_change(direction, share)) / curvature
            d_kappa = target - kappa * (1 + d_tau)
            direction = direction.plus(d_tau, ray)
            least = min(scaling.least(direction.primal), scaling.least(direction.dual))
            return direction, d_tau, d_kappa, min(least + d_tau, d_tau, d_kappa / kappa)

        direction, d_tau, d_kappa, least = completed(predictor, 1.0, 0.0)
        centring, fraction = (1 - _length(least, 1.0)) ** 2, _fraction(_length(least, 1.0))
        target = centring * newton.mu
        # Residuals must fall no faster than μ. This combination gives back `centring` of them.
        restraint = ray.plus(-2, predictor)

        length = 0.0
        for _ in range(correctors):
            along = d_tau * here
            shift = scaling.shift(target, direction.primal + along, direction.dual + along)
            corrector = newton.direction(shift).plus(centring, restraint)
            trial = completed(corrector, 1 - centring, target - d_tau * d_kappa)
            if _length(trial[-1], fraction) < length:
                break
            direction, d_tau, d_kappa, least = trial
            length = _length(least, fraction)
        tau = 1 + length * d_tau
        self._kappa = (kappa + length * d_kappa) / tau
        removed = 1 - (1 - length * (1 - centring)) / tau
        return Step(newton.moved(direction, length / tau, length / tau), removed, removed)


def _length(least: float, fraction: float) -> float:
    """The step that goes this `fraction` of the way to the boundary, but no further than 1."""
    return fraction / max(-least, fraction)


def _fraction(predicted_length: float) -> float:
    """Go nearer to the boundary when the predictor went far."""
    return 0.9 + 0.097 * predicted_length
