"""`StepPenalty`: a price, or a share of a budget, for each affine row that turns positive."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import Binary, Constraint, Expression, RangeSet, Reference, Set, Var
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression

from pyomo_stepcvx._blocks.arguments import Arguments, as_tuple
from pyomo_stepcvx._blocks.base import KeywordBlock, describe
from pyomo_stepcvx._blocks.block_tolerances import VIOLATED
from pyomo_stepcvx._blocks.deferred import DeferredExpression, DeferredSum, DeferredVar
from pyomo_stepcvx._blocks.edits import old_state
from pyomo_stepcvx._blocks.edits.written_rows import sides_of
from pyomo_stepcvx._blocks.scenarios.joint_rows import JointKeys
from pyomo_stepcvx._blocks.scenarios.out_of_sample import OutOfSample, new_scenarios, violations
from pyomo_stepcvx._blocks.step_logic import StepLogicData
from pyomo_stepcvx._blocks.step_rows import (
    Numbers,
    current_values,
    number_at,
    read_rows,
    row_numbers,
)
from pyomo_stepcvx._blocks.terms import check_number, split_literal
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Floats

# Pickles from version 0.1.0 look for it under this name.
_big_m_from_bounds = old_state.big_m_from_bounds


class StepPenaltyData(StepLogicData):
    """One member of a `StepPenalty`."""

    _weight: Numbers

    def violated(self, tolerance: float = VIOLATED) -> list[Any]:
        """The indices with a row above `tolerance` at the variables' current values.

        This looks at the rows, not at `z`: a `z` may be 1 although its row holds.
        """
        try:
            x = self._row_values()
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"{describe(self)}: its variables have no values yet. Solve the model first."
            ) from error
        keys = self._rows.keys
        return [keys[owner] for owner in np.unique(self._rows.owner[x > tolerance]).tolist()]

    def out_of_sample(
        self, matrix: Any = None, offset: Any = None, confidence: float = 0.95
    ) -> OutOfSample:
        """How often the variables' current values violate a row in new scenarios.

        The block must be in the matrix form. The limit takes the scenarios as independent draws.

        Args:
            matrix: As in the declaration. Leave it out if it is the same in every scenario.
            offset: The same for the constants. At least one of the two is needed.
            confidence: That of the upper limit.

        Returns:
            The `rate` of violation, its exact one-sided binomial `upper` limit, and the positions
            of the `violated` scenarios.
        """

        def error(message: str) -> ModelError:
            return ModelError(f"{describe(self)}: {message}")

        given, keys = self._rows.matrix, self._rows.row_keys
        if given is None or not keys:
            raise error("out_of_sample needs rows that were declared with matrix= and variables=.")
        if self._edited_in_x():
            raise error("x was edited, so matrix= no longer describes its rows. Declare it again.")
        point = np.array([variable.value for variable in given.variables], dtype=float)
        constants = current_values(given.offset, f"{describe(self)}: offset")
        own = constants.reshape(-1, keys.rows if isinstance(keys, JointKeys) else 1)
        matrix, offset = new_scenarios((given.matrix, own), matrix, offset, error)
        if np.isnan(point[matrix.indices]).any():
            raise error("its variables have no values yet. Solve the model first.")
        return violations(matrix, offset, point, confidence, error)

    def _row_values(self) -> Floats:
        """The values of `x`, or of what has taken its place in `when_off`."""
        x, given = np.zeros(len(self._rows.owner)), self._rows.matrix
        edited = self._edited_in_x()
        if given is not None and len(edited) < len(x):
            point = [float(variable.value) for variable in given.variables]
            x = np.resize(given.matrix @ point, len(x))
            x += current_values(given.offset, f"{describe(self)}: offset")
        x[edited] = [float(self._row_entries()[row]()) for row in edited]
        for row in self._edited(1) if self._holds("when_off") else ():
            entry = self._entry(1, row)
            for side in [] if entry is None else sides_of(entry)[:1]:
                if both := self._cases((entry, side), 1, row):
                    x[row] = both[0]()
        return x

    def _build(self, arguments: Arguments) -> None:
        rows, expressions = read_rows(arguments)
        self._rows = rows
        self._two_sided = arguments.flag("two_sided")
        self._big_m = self._read_big_m(arguments)
        self._weight = row_numbers(arguments, "weight", rows.keys)

        index = self._index_set_for("over", rows.keys)
        row_index = index
        if isinstance(rows.row_keys, JointKeys):
            row_index = (*index, *self._index_set_for("positions", range(rows.row_keys.rows)))
        elif rows.row_keys is not rows.keys:
            row_index = self._index_set_for("rows", rows.row_keys)
        self._declare_z(arguments, index)
        if rows.matrix is None:
            x = self._add_part("x", Expression(*row_index))
            self._x = [x.add(key, row) for key, row in zip(rows.row_keys, expressions, strict=True)]
        else:
            self._add_part("x", DeferredExpression(*row_index, initialize={})).defer("_fill_rows")

        if isinstance(self._parts["z"], DeferredVar):
            self._add_part("penalty", DeferredSum(expr=0)).defer("_weighted_sum")
        else:
            self._add_part("penalty", Expression(expr=self._weighted_sum()))
        if arguments.has("budget"):
            budget = arguments.whole("budget", split_components=True)
            budget = check_number(budget, lambda: f"{arguments.owner}: budget")
            self.budget = Constraint(expr=self.penalty <= budget)
        self._declare_logic(row_index or ([0],))

    def _read_big_m(self, arguments: Arguments) -> Numbers | None:
        if not arguments.has("big_m"):
            return None
        big_m = row_numbers(arguments, "big_m", self._rows.keys)
        known = [m for m in big_m if isinstance(m, float)] if isinstance(big_m, list) else big_m
        if np.min(known, initial=0) < 0:
            raise arguments.error("big_m is negative. It must be an upper bound on the row's size.")
        return big_m

    def _index_set_for(self, name: str, keys: Sequence[Any]) -> tuple[Any, ...]:
        if keys == [None]:
            return ()
        if isinstance(keys, range) and keys and keys.step == 1:
            return (self._add_part(name, RangeSet(keys[0], keys[-1])),)
        if all(type(key) is int for key in keys):
            dimension: int | None = 1
        else:
            dimensions = {len(as_tuple(key)) for key in keys}
            dimension = dimensions.pop() if len(dimensions) == 1 else None
        return (self._add_part(name, Set(initialize=keys, dimen=dimension)),)

    def _declare_z(self, arguments: Arguments, index: tuple[Any, ...]) -> None:
        keys = self._rows.keys
        self._indicators, self._negated = [], np.zeros(len(keys), dtype=bool)
        if not arguments.has("z"):
            if index:
                self._add_part("z", DeferredVar(*index, domain=Binary, dense=False)).defer(
                    "_fill_z"
                )
            else:
                self._indicators = [self._add_part("z", Var(domain=Binary))]
            return
        literals = arguments.each("z", keys)
        parts = [split_literal(z, lambda: f"{arguments.owner}: z") for z in literals]
        self._indicators = [variable for variable, _ in parts]
        self._negated[:] = [negated for _, negated in parts]
        if index and keys and not self._negated.any():
            self._add_part(
                "z", Reference(dict(zip(keys, self._indicators, strict=True)), ctype=Var)
            )
            return
        z = self._add_part("z", Expression(*index))
        for key, literal in zip(keys, literals, strict=True):
            z[key] = literal

    def _fill_z(self, z: DeferredVar) -> None:
        self._indicators = z.make_entries()

    def _weighted_sum(self) -> Any:
        terms = [(number_at(self._weight, k), z) for k, z in enumerate(self._binaries())]
        if not self._negated.any():
            return LinearExpression([*map(MonomialTermExpression, terms)])
        negated = zip(terms, self._negated, strict=True)
        return sum(weight * (1 - z if flip else z) for (weight, z), flip in negated)


@ModelComponentFactory.register("A price or a budget on affine rows that turn positive.")
class StepPenalty(KeywordBlock):
    """Binaries `z` that must be 1 wherever an affine row `x` is positive.

    Alone, this is an exact model for any solver that takes its rows:

        with an M:   x <= M z          and, two-sided,  -x <= M (1 - z)
        without:     x (1 - z) <= 0    and, two-sided,  -x z <= 0

    M is `big_m`, or else what the variables' bounds imply at the time of the solve.

    An argument that varies by row may be a rule `f(parent_block, *index)`, a mapping, an indexed
    component, a sequence in the order of `over`, or one value for all rows. In an indexed block,
    rules get the block's index before the row's.

    Args:
        *index_sets: Make one block for each index, as everywhere in Pyomo.
        over: The index of `z`. By default, the keys or positions of `expr` or `matrix`.
        expr: The rows. A list of rows at one index shares one `z`.
        matrix: With `variables` and `offset`, the rows `matrix @ variables + offset`, dense or
            sparse. This form is far quicker to build than `expr`. For rows that share a `z`, give
            the shape (scenarios, rows, variables) or a list of sparse matrices; or the shape
            (rows, variables) with an `offset` of the shape (scenarios, rows).
        variables: An indexed `Var` or a list of variables, one for each column of `matrix`.
        offset: The constant of each row of `matrix`; 0 by default.
        weight: The price of each `z`.
        budget: An upper limit on `penalty`.
        z: Your own binaries, each as `z` or `1 - z`, in place of new ones.
        two_sided: Whether `z = 1` also forces `x >= 0`.
        big_m: A bound on the size of each row. It is a constraint, so it cuts off larger rows.
        name: As for any Pyomo component.
        doc: As for any Pyomo component.

    Attributes:
        z: The binaries, indexed by `over`.
        x: The rows. Where some share a `z`, each has its position appended to its index.
        penalty: The expression `sum(weight * z)`.
    """

    _kind = "StepPenalty"
    _member_attributes = ("z", "x", "penalty", "violated", "out_of_sample")
    _ComponentDataClass = StepPenaltyData

    def __init__(
        self,
        *index_sets: Any,
        over: Any = None,
        expr: Any = None,
        matrix: Any = None,
        variables: Any = None,
        offset: Any = None,
        weight: Any = 1,
        budget: Any = None,
        z: Any = None,
        two_sided: Any = False,
        big_m: Any = None,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        self._declare(
            index_sets,
            name,
            doc,
            over=over,
            expr=expr,
            matrix=matrix,
            variables=variables,
            offset=offset,
            weight=weight,
            budget=budget,
            z=z,
            two_sided=two_sided,
            big_m=big_m,
        )


class ScalarStepPenalty(StepPenaltyData, StepPenalty):
    __init__ = StepPenalty.__init__
    display = StepPenalty.display


class IndexedStepPenalty(StepPenalty):
    pass


StepPenalty._scalar, StepPenalty._indexed = ScalarStepPenalty, IndexedStepPenalty
