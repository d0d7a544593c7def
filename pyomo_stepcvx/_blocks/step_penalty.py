"""`StepPenalty`: a price, or a share of a budget, for each affine row that turns positive."""

import math
from typing import Any

from pyomo.core import Binary, Constraint, Expression, Reference, Set, Var, value
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression
from pyomo.core.expr.visitor import identify_variables

from pyomo_stepcvx._blocks.base import Arguments, KeywordBlock, as_tuple, describe
from pyomo_stepcvx._blocks.deferred import ComputedParam, DeferredConstraint, DeferredExpression
from pyomo_stepcvx._blocks.step_rows import name_row, numbers, read_rows
from pyomo_stepcvx._blocks.terms import check_number, parse, split_literal
from pyomo_stepcvx._model.errors import ModelError


class StepPenaltyData(BlockData):
    """One member of a `StepPenalty`."""

    def violated(self, tolerance: float = 1e-6) -> list[Any]:
        """The indices with a row above `tolerance` at the variables' current values.

        This looks at `x`, not at `z`: a `z` may be 1 although its row holds.
        """
        rows = self._rows
        try:
            if rows.matrix is None:
                x = [self.x[key]() for key in rows.row_keys]
            else:
                point = [float(variable.value) for variable in rows.matrix.variables]
                x = rows.matrix.matrix @ point + [value(b) for b in rows.matrix.offset]
            owners = [o for o, level in zip(rows.owner, x, strict=True) if level > tolerance]
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"{describe(self)}: its variables have no values yet. Solve the model first."
            ) from error
        return [rows.keys[owner] for owner in dict.fromkeys(owners)]

    def _build(self, arguments: Arguments) -> None:
        rows, expressions = read_rows(arguments)
        self._rows = rows
        self._two_sided = arguments.flag("two_sided")
        self._big_m = self._read_big_m(arguments)

        index = self._index_set_for("over", rows.keys)
        row_index = index
        if rows.row_keys != rows.keys:
            row_index = self._index_set_for("rows", rows.row_keys)
        literals = self._declare_z(arguments, index)
        if rows.matrix is None:
            self.x = Expression(*row_index)
            for key, expression in zip(rows.row_keys, expressions, strict=True):
                self.x[key] = expression
        else:
            self.x = DeferredExpression(*row_index)
            self.x.defer("_fill_rows")

        terms = zip(numbers(arguments, "weight", rows.keys), literals, strict=True)
        if any(self._negated):
            self.penalty = Expression(expr=sum(weight * z for weight, z in terms))
        else:
            self.penalty = Expression(expr=LinearExpression([*map(MonomialTermExpression, terms)]))
        if arguments.has("budget"):
            budget = arguments.whole("budget", split_components=True)
            budget = check_number(budget, lambda: f"{arguments.owner}: budget")
            self.budget = Constraint(expr=self.penalty <= budget)
        self._declare_logic(row_index or ([0],))

    def _read_big_m(self, arguments: Arguments) -> list[Any] | None:
        if not arguments.has("big_m"):
            return None
        big_m = numbers(arguments, "big_m", self._rows.keys)
        if any(isinstance(m, float) and m < 0 for m in big_m):
            raise arguments.error("big_m is negative. It must be an upper bound on the row's size.")
        return big_m

    def _index_set_for(self, name: str, keys: list[Any]) -> tuple[Any, ...]:
        if keys == [None]:
            return ()
        if all(type(key) is int for key in keys):
            dimension: int | None = 1
        else:
            dimensions = {len(as_tuple(key)) for key in keys}
            dimension = dimensions.pop() if len(dimensions) == 1 else None
        self.add_component(name, Set(initialize=keys, dimen=dimension))
        return (self.component(name),)

    def _declare_z(self, arguments: Arguments, index: tuple[Any, ...]) -> list[Any]:
        keys = self._rows.keys
        self._owns_z = not arguments.has("z")
        if self._owns_z:
            self.z = Var(*index, domain=Binary)
            self._indicators = list(self.z.values())
            self._negated = [False] * len(keys)
            return self._indicators
        literals = arguments.each("z", keys)
        parts = [split_literal(z, lambda: f"{arguments.owner}: z") for z in literals]
        self._indicators = [variable for variable, _ in parts]
        self._negated = [negated for _, negated in parts]
        if index and keys and not any(self._negated):
            self.z = Reference(dict(zip(keys, self._indicators, strict=True)), ctype=Var)
            return self._indicators
        self.z = Expression(*index)
        for key, literal in zip(keys, literals, strict=True):
            self.z[key] = literal
        return literals if any(self._negated) else self._indicators

    def _declare_logic(self, row_index: tuple[Any, ...]) -> None:
        for side in self._sides():
            self.add_component(f"{side}_m", ComputedParam(*row_index, mutable=True))
            self.add_component(side, DeferredConstraint(*row_index))
            self.component(f"{side}_m").defer("_fill_big_m")
            self.component(side).defer("_fill_logic")

    def _drop_logic(self) -> None:
        """For rows whose logic the model already states in its own words."""
        for side in self._sides():
            self.del_component(side)
            self.del_component(f"{side}_m")

    def _sides(self) -> dict[str, int]:
        """The names of the logic constraints, each with the sign that makes its rows `<= 0`."""
        return {"when_off": 1, "when_on": -1} if self._two_sided else {"when_off": 1}

    def _literal(self, row: int) -> Any:
        owner = self._rows.owner[row]
        return 1 - self._indicators[owner] if self._negated[owner] else self._indicators[owner]

    def _logic_key(self, row: int) -> Any:
        key = self._rows.row_keys[row]
        return 0 if key is None else key

    def _fill_rows(self, x: Any) -> None:
        assert self._rows.matrix is not None
        for row, key in enumerate(self._rows.row_keys):
            x[key] = self._rows.matrix.expression(row)

    def _fill_big_m(self, big_m: Any) -> None:
        if self._big_m is not None:
            return
        sign = self._sides()[big_m.local_name.removesuffix("_m")]
        for row, key in enumerate(self._rows.row_keys):
            x = self.x[key]
            # A variable that is fixed today may be free tomorrow.
            lasting = all(None not in v.bounds for v in identify_variables(x) if v.fixed)
            if lasting and math.isfinite(_largest_value(x, sign)):
                big_m.compute(self._logic_key(row), _big_m_from_bounds, x, sign)

    def _fill_logic(self, constraint: Any) -> None:
        sign = self._sides()[constraint.local_name]
        from_bounds = self.component(f"{constraint.local_name}_m")._data
        for row, key in enumerate(self._rows.row_keys):
            x, z, place = self.x[key], self._literal(row), self._logic_key(row)
            x, on, off = (x, z, 1 - z) if sign > 0 else (-x, 1 - z, z)
            big_m = self._big_m[self._rows.owner[row]] if self._big_m else from_bounds.get(place)
            constraint[place] = (x * off if big_m is None else x - big_m * on) <= 0


def _largest_value(x: Any, sign: int) -> float:
    repn = parse(x, lambda: name_row(describe(x.parent_block()), x.index()))
    if not repn.is_linear() and not repn.is_constant():
        return math.inf
    largest = sign * repn.constant
    for slope, variable in zip(repn.linear_coefs, repn.linear_vars, strict=True):
        bound = variable.ub if sign * slope > 0 else variable.lb
        largest += math.inf if bound is None else sign * slope * bound
    return largest


def _big_m_from_bounds(x: Any, sign: int) -> float:
    largest = _largest_value(x, sign)
    if math.isinf(largest):
        raise ModelError(
            f"{name_row(describe(x.parent_block()), x.index())} took its M from bounds that have "
            "since been removed. Restore them, or declare the block again."
        )
    return max(largest, 0.0)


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
            sparse. This form is far quicker to build than `expr`.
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
    _member_attributes = ("z", "x", "penalty", "violated")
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
