"""The blocks that strengthen a model, built apart from it so that a failure leaves no trace."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, ConstraintList, Objective, Reference, Var, quicksum
from pyomo.gdp.disjunct import DisjunctionData

from pyomo_stepcvx._blocks.copositive_lift import CopositiveLift
from pyomo_stepcvx._blocks.edits.written_rows import constraint_side
from pyomo_stepcvx._blocks.rank_one_hull import RankOneHull
from pyomo_stepcvx._blocks.step_penalty import StepPenalty
from pyomo_stepcvx._formulate.decomposition import Decomposition
from pyomo_stepcvx._formulate.formulation import LiftRequest
from pyomo_stepcvx._formulate.hulls import typical_sizes
from pyomo_stepcvx._formulate.lift_builder import lifted_columns
from pyomo_stepcvx._model.functions import Ints, Quadratic, entry_rows
from pyomo_stepcvx._model.lift import OBJECTIVE
from pyomo_stepcvx._numerics.convexity import square_root
from pyomo_stepcvx._numerics.graph import component_labels
from pyomo_stepcvx._presolve.reduction import Reduction
from pyomo_stepcvx._read.parsed_model import ParsedModel
from pyomo_stepcvx._write import expressions
from pyomo_stepcvx._write.guard import add_guard


class AddedBlocks:
    """Collects new components on a detached block. Only `attach` edits the model."""

    def __init__(self, model: Any, parsed: ParsedModel, reduction: Reduction) -> None:
        self._model, self._parsed, self._reduction = model, parsed, reduction
        self._block = Block(concrete=True)
        self._block.constraints = ConstraintList()
        self._undeclared = {
            label
            for label in range(len(parsed.program.steps))
            if parsed.origin(label)[0].kind != "StepPenalty"
        }
        self._lifts: list[tuple[Any, LiftRequest]] = []
        self._cost: Any = None
        self._counts: dict[str, int] = {}

    def add_lifts(self, requests: Sequence[LiftRequest]) -> None:
        """One `CopositiveLift` for each request, and a linearised copy of each quadratic."""
        program = self._reduction.program
        owner = np.full(program.width, -1)
        for place, request in enumerate(requests):
            steps = self._declare_steps(request.labels)
            lift = CopositiveLift(step=steps, order=request.order, mixed_signs=request.mixed_signs)
            self._lifts.append((self._add("lift", lift), request))
            positions = program.steps.label.searchsorted(request.labels)
            owner[lifted_columns(program, positions, request.forms)] = place
        if not requests:
            return
        expansion = self._reduction.expansion.matrix
        lift_of = np.full(self._parsed.program.width, -1)
        np.maximum.at(lift_of, entry_rows(expansion), owner[expansion.indices])

        parsed = self._parsed
        signed_objective = parsed.sense * parsed.objective.expr
        self._cost = self._linearized(signed_objective, parsed.program.objective, lift_of)
        for function, source in zip(
            parsed.program.quadratics, parsed.quadratic_sources, strict=True
        ):
            lifted = self._linearized(constraint_side(*source), function, lift_of)
            if lifted is not None:
                self._block.constraints.add(lifted <= 0)

    def add_hulls(self, decomposition: Decomposition, unit: float) -> None:
        """One `RankOneHull` for each square, and the objective, of about `unit`, in their terms."""
        parsed, labels = self._parsed, self._reduction.program.steps.label
        members = {j: labels[hull.steps].tolist() for j, hull in enumerate(decomposition.hulls)}
        size = typical_sizes(self._reduction.program, decomposition.hulls).tolist()
        self._block.hull = RankOneHull(
            list(members),
            d={j: (hull.weights / size[j]).tolist() for j, hull in enumerate(decomposition.hulls)},
            x={j: [expressions.step_row(parsed, k) for k in rows] for j, rows in members.items()},
            z={
                j: [expressions.step_literal(parsed, k) for k in rows]
                for j, rows in members.items()
            },
            two_sided={j: hull.two_sided for j, hull in enumerate(decomposition.hulls)},
        )
        lifted = [(b, r.forms[OBJECTIVE]) for b, r in self._lifts if OBJECTIVE in r.forms]
        rest = Quadratic.total([decomposition.remainder, *(form * -1 for _, form in lifted)])
        strengthened = (
            self._as_squares(rest)
            + self._expression(rest.affine_part())
            + quicksum(lift.linearize(self._expression(form)) for lift, form in lifted)
            + quicksum(size[j] ** 2 * hull.t for j, hull in self._block.hull.items())
            + add_guard(self._block, self._model, (lift for lift, _ in parsed.lifts))
        )
        if decomposition.exact and not self._reduction.epigraphs:
            self._cost = strengthened
            return
        self._block.level = Var()
        self._cost = unit * self._block.level
        for cost in (strengthened, parsed.sense * parsed.objective.expr):
            self._block.constraints.add(self._block.level >= cost / unit)

    def attach(self) -> None:
        parsed, block = self._parsed, self._block
        self._declare_steps(np.array(sorted(self._undeclared), dtype=np.intp))
        disjunctions = [s for s in parsed.row_sources if isinstance(s, DisjunctionData)]
        for disjunction in disjunctions:
            chosen = quicksum(term.binary_indicator_var for term in disjunction.disjuncts)
            block.constraints.add(chosen == 1 if disjunction.xor else chosen >= 1)
        terms = (term for disjunction in disjunctions for term in disjunction.disjuncts)
        if local := [v for term in terms for v in term.component_data_objects(Var)]:
            # Some solver interfaces find only the variables of active blocks.
            block.disjunct_variables = Reference(local)
        if self._cost is not None:
            block.objective = Objective(expr=parsed.sense * self._cost, sense=parsed.sense)

        self._model.add_component(unique_component_name(self._model, "stepcvx"), block)
        if self._cost is not None:
            parsed.objective.deactivate()
        for lift, _ in parsed.lifts:
            lift.deactivate()
        for disjunction in disjunctions:
            disjunction.deactivate()
            for term in disjunction.disjuncts:
                term._deactivate_without_fixing_indicator()

    def _add(self, kind: str, component: Any) -> Any:
        self._counts[kind] = self._counts.get(kind, 0) + 1
        self._block.add_component(f"{kind}{self._counts[kind]}", component)
        return component

    def _expression(self, function: Quadratic) -> Any:
        return expressions.to_expression(self._parsed, self._reduction.kept, function)

    def _as_squares(self, function: Quadratic) -> Any:
        """The curved part in squares of plain variables: SCIP finds no bound for a dense one."""
        coupled = np.isin(function.rows, function.coupled_columns)
        root = square_root(function.curved_part(coupled), self._reduction.program.width)
        self._block.factor = Var(range(root.shape[0]))
        for row, factor in self._block.factor.items():
            span = slice(*root.indptr[row : row + 2])
            inner = Quadratic.of_affine(root.indices[span], root.data[span])
            self._block.constraints.add(factor == self._expression(inner))
        squares = quicksum(factor**2 for factor in self._block.factor.values())
        return squares + self._expression(function.curved_part(~coupled))

    def _declare_steps(self, labels: Ints) -> list[Any]:
        """`StepPenalty` blocks that hold exactly these rows; the user's own where they do."""
        parsed = self._parsed
        by_component: dict[int, list[int]] = {}
        for label in labels.tolist():
            by_component.setdefault(id(parsed.origin(label)[0].component), []).append(label)
        blocks, stated, unstated = [], list[int](), list[int]()
        for rows in by_component.values():
            origin = parsed.origin(rows[0])[0]
            owner = origin.component
            if origin.rows is not None and len(rows) == len(owner._rows.owner) * len(
                owner._signs()
            ):
                blocks.append(owner)
            else:
                # A disjunction is deactivated, so its logic moves to the block.
                (unstated if origin.kind == "disjunction" else stated).extend(rows)
        for rows in (stated, unstated):
            if rows:
                step = StepPenalty(
                    expr=[expressions.step_row(parsed, label) for label in rows],
                    z=[expressions.step_literal(parsed, label) for label in rows],
                    weight=0,
                )
                blocks.append(self._add("step", step))
                if rows is stated:
                    step._use_logic_of([expressions.step_source(parsed, label) for label in rows])
        self._undeclared.difference_update(labels.tolist())
        return blocks

    def _linearized(self, expression: Any, function: Quadratic, lift_of: Ints) -> Any:
        """`expression` with each independent block of its curvature passed to that block's lift."""
        if not (lift_of[function.rows] >= 0).any():
            return None
        columns = function.curved_columns
        label = component_labels(
            len(columns), *map(columns.searchsorted, (function.rows, function.columns))
        )
        owner = np.full(len(columns), -1)
        np.maximum.at(owner, label, lift_of[columns])
        place_of = {
            id(self._parsed.variables[c]): owner[k] for c, k in zip(columns, label, strict=True)
        }
        curved, rest = expressions.split_curvature(expression)
        terms: dict[int, list[Any]] = {}
        for coefficient, first, second in curved:
            terms.setdefault(place_of.get(id(first), -1), []).append(coefficient * (first * second))
        return rest + quicksum(
            quicksum(own) if place < 0 else self._lifts[place][0].linearize(quicksum(own))
            for place, own in terms.items()
        )
