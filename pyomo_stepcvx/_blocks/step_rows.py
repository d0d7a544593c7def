"""The rows of a block as plain data, read from its keywords."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core.base.indexed_component import IndexedComponent, normalize_index
from pyomo.core.base.set import FiniteRangeSetData, SetData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression

from pyomo_stepcvx._blocks.arguments import Arguments, as_tuple, is_keyed, is_listed, keys_of
from pyomo_stepcvx._blocks.scenarios.joint_rows import JointKeys, axes, joint_rows
from pyomo_stepcvx._blocks.terms import check_number, check_row, current_value
from pyomo_stepcvx._model.functions import Floats, Ints, entry_rows

Numbers = Floats | list[Any]
"""One number for each row: an array, or a list if there are Params among them."""


@dataclass
class MatrixRows:
    """`matrix @ variables + offset`. Entries of `offset` may be Params.

    Where scenarios differ only in their constants, `matrix` has the rows of one, and they repeat.
    """

    matrix: sp.csr_array
    variables: list[VarData]
    offset: Numbers

    def in_full(self) -> sp.csr_array:
        """With a row for each entry of `offset`."""
        own, count = self.matrix.shape[0], len(self.offset)
        return self.matrix if own == count else self.matrix[np.arange(count) % own]

    def expression(self, row: int) -> Any:
        own = row % self.matrix.shape[0]
        span = slice(*self.matrix.indptr[own : own + 2])
        terms = zip(self.matrix.data[span].tolist(), self.matrix.indices[span], strict=True)
        monomials = [MonomialTermExpression((a, self.variables[j])) for a, j in terms]
        return LinearExpression([number_at(self.offset, row), *monomials])


@dataclass
class StepRows:
    """Which rows a block has.

    Attributes:
        keys: The index of `z`; `[None]` when it is scalar.
        row_keys: The index of `x`: `keys`, with a position appended where rows share a `z`.
        owner: For each row, the position in `keys` of its `z`.
        matrix: The rows, when they were given in the matrix form.
    """

    keys: Sequence[Any]
    row_keys: Sequence[Any]
    owner: Ints
    matrix: MatrixRows | None = None

    def position(self, row_key: Any) -> int:
        return self._positions[row_key]

    @cached_property
    def _positions(self) -> dict[Any, int]:
        return {key: row for row, key in enumerate(self.row_keys)}


def read_rows(arguments: Arguments) -> tuple[StepRows, list[Any]]:
    """The rows, and their expressions unless they are in the matrix form."""
    if arguments.has("expr") == arguments.has("matrix"):
        raise arguments.error("give the rows either as expr=, or as matrix= with variables=.")
    keys = _read_keys(arguments) if arguments.has("over") else None
    if arguments.has("matrix"):
        return _read_matrix(arguments, keys), []
    if arguments.has("variables") or arguments.has("offset"):
        raise arguments.error("variables= and offset= belong to matrix=. Leave them out.")
    if keys is None and arguments.is_rule("expr"):
        given = arguments.whole("expr")
        keys = keys_of(given)
        entries = arguments.spread("expr", given, keys)
    else:
        keys = arguments.shared_keys(["expr"]) if keys is None else keys
        entries = arguments.each("expr", keys)
    return _read_expressions(arguments, keys, entries)


def _read_keys(arguments: Arguments) -> Sequence[Any]:
    over = arguments.whole("over", split_components=True)
    if isinstance(over, range):
        return over
    if isinstance(over, FiniteRangeSetData) and len(spans := list(over.ranges())) == 1:
        span = spans[0]
        if span.step == 1 and type(span.start) is int:
            return range(span.start, span.start + len(over))
    if isinstance(over, SetData):
        return list(over)
    if not hasattr(over, "__iter__") or isinstance(over, str):
        raise arguments.error(f"over must be a set or a sequence of indices, not {over!r}.")
    listed = over.tolist() if hasattr(over, "tolist") else list(over)
    keys = [
        normalize_index(key)
        for key in (sorted(over) if isinstance(over, set | frozenset) else listed)
    ]
    if len(set(keys)) < len(keys):
        raise arguments.error("over lists an index twice. Give each row its own.")
    return keys


def _read_expressions(
    arguments: Arguments, keys: Sequence[Any], entries: Sequence[Any]
) -> tuple[StepRows, list[Any]]:
    joint = any(map(is_listed, entries))
    row_keys, owner, expressions = [], [], []
    for position, (key, entry) in enumerate(zip(keys, entries, strict=True)):
        if entry is IndexedComponent.Skip:
            continue
        for member, row in enumerate(entry if is_listed(entry) else [entry]):
            row_key = normalize_index((*as_tuple(key), member)) if joint else key
            check_row(row, partial(name_row, f"{arguments.owner}: expr", row_key))
            row_keys.append(row_key)
            owner.append(position)
            expressions.append(row)
    row_index = keys if row_keys == list(keys) else row_keys
    return StepRows(keys, row_index, np.array(owner, dtype=np.intp)), expressions


def name_row(owner: str, key: Any) -> str:
    return owner if key is None else f"{owner}, row {key!r},"


def matrix_variables(arguments: Arguments) -> list[VarData]:
    variables = arguments.whole("variables")
    if is_keyed(variables):
        variables = [variables[key] for key in keys_of(variables)]
    elif isinstance(variables, VarData):
        variables = [variables]
    if not is_listed(variables) or not all(isinstance(v, VarData) for v in variables):
        raise arguments.error("matrix= needs variables=: an indexed Var, or a list of variables.")
    return list(variables)


def _read_matrix(arguments: Arguments, keys: Sequence[Any] | None) -> StepRows:
    variables = matrix_variables(arguments)
    given, constants = arguments.whole("matrix"), arguments.at_once("offset")
    if axes(given) > 2 or axes(constants) > 1:
        return _read_joint(arguments, keys, given, constants, variables)
    rows = matrix_rows(arguments, given, variables, keys)
    keys = range(len(rows.offset)) if keys is None else keys
    return StepRows(keys, keys, np.arange(len(keys)), rows)


def matrix_rows(
    arguments: Arguments, given: Any, variables: list[VarData], keys: Sequence[Any] | None = None
) -> MatrixRows:
    """The `given` matrix of two axes, checked, with the offset of each row."""
    matrix = _as_sparse(arguments, given, len(variables))
    count, width = matrix.shape
    if width != len(variables):
        raise arguments.error(
            f"matrix has {width} columns, but there are {len(variables)} variables. "
            "Give one column for each."
        )
    keys = range(count) if keys is None else keys
    if count != len(keys):
        raise arguments.error(
            f"matrix has {count} rows, but over has {len(keys)} members. Give one row for each."
        )
    if not np.isfinite(matrix.data).all():
        key = keys[entry_rows(matrix)[~np.isfinite(matrix.data)][0]]
        raise arguments.error(
            f"row {key!r} of matrix has NaN or infinite data. Remove or fill in those values."
        )
    offset = row_numbers(arguments, "offset", keys) if arguments.has("offset") else np.zeros(count)
    return MatrixRows(matrix, variables, offset)


def _read_joint(
    arguments: Arguments, keys: Sequence[Any] | None, given: Any, offset: Any, variables: list[Any]
) -> StepRows:
    if offset is None and arguments.has("offset"):
        raise arguments.error("with joint rows, offset must be an array or a number, not a rule.")
    offset = 0.0 if offset is None else offset
    matrix, constants = joint_rows(given, offset, len(variables), arguments.error)
    count, rows = constants.shape
    keys = range(count) if keys is None else keys
    if count != len(keys):
        raise arguments.error(
            f"there are {count} scenarios, but over has {len(keys)} members. Give one for each."
        )
    data = MatrixRows(matrix, variables, constants.ravel())
    return StepRows(keys, JointKeys(keys, rows), np.repeat(np.arange(count), rows), data)


def _as_sparse(arguments: Arguments, given: Any, width: int) -> sp.csr_array:
    try:
        if not sp.issparse(given):
            given = np.asarray(given, dtype=float)
            given = given.reshape(0, width) if given.shape == (0,) else given
    except (TypeError, ValueError) as error:
        fix = "use expr= instead" if arguments.takes("expr") else "write the expressions instead"
        raise arguments.error(
            f"matrix must be a rectangular table of numbers. For Params, {fix}."
        ) from error
    if given.ndim != 2:
        allowed = "two axes or three" if arguments.takes("over") else "two axes"
        raise arguments.error(f"matrix must have {allowed}, but its shape is {given.shape}.")
    if not sp.issparse(given):
        return _compressed(given)
    given, index = given.tocsr(), _index_type(max(given.nnz, *given.shape))
    places = (given.indices.astype(index), given.indptr.astype(index))
    matrix = sp.csr_array((given.data.astype(float), *places), given.shape)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _compressed(dense: Floats) -> sp.csr_array:
    """SciPy's own conversion lists coordinates first, at three times the memory."""
    index = _index_type(dense.size)
    (count, width), stored = dense.shape, dense != 0
    columns = np.broadcast_to(np.arange(width, dtype=index), dense.shape)
    if stored.all():
        starts = np.arange(count + 1, dtype=index) * width
        return sp.csr_array((dense.flatten(), columns.flatten(), starts), dense.shape)
    starts = np.zeros(count + 1, dtype=index)
    np.cumsum(np.count_nonzero(stored, axis=1), out=starts[1:])
    return sp.csr_array((dense[stored], columns[stored], starts), dense.shape)


def _index_type(largest: int) -> Any:
    return np.int32 if largest < 2**31 else np.int64


def row_numbers(arguments: Arguments, keyword: str, keys: Sequence[Any]) -> Numbers:
    """As `numbers`, but without an object for each row where there are no Params."""
    given = arguments.plain(keyword)
    if isinstance(given, list) and set(map(type, given)) <= {int, float}:
        given = np.array(given, dtype=float)
    if isinstance(given, Real):
        given = np.full(len(keys), float(given))
    is_array = isinstance(given, np.ndarray) and given.dtype.kind in "fiu"
    if is_array and given.shape == (len(keys),) and np.isfinite(given).all():
        return np.array(given, dtype=float)
    listed = numbers(arguments, keyword, keys)
    return np.array(listed, dtype=float) if set(map(type, listed)) <= {float} else listed


def number_at(numbers: Numbers, row: int) -> Any:
    """As a Python float, or a Param."""
    return numbers[row] if isinstance(numbers, list) else numbers.item(row)


def current_values(numbers: Numbers, name: str) -> Floats:
    """With today's value of each Param."""
    if not isinstance(numbers, list):
        return numbers
    distinct = {id(number): number for number in numbers if type(number) is not float}
    values = {key: current_value(number, name.__str__) for key, number in distinct.items()}
    return np.fromiter((values.get(id(n), n) for n in numbers), float, len(numbers))


def numbers(arguments: Arguments, keyword: str, keys: Sequence[Any], **options: Any) -> list[Any]:
    """A finite number, or a Param, for each key."""
    checked: dict[int, Any] = {}
    entries = arguments.each(keyword, keys, **options)
    for key, entry in zip(keys, entries, strict=True):
        if id(entry) not in checked:
            where = partial(name_row, f"{arguments.owner}: {keyword}", key)
            checked[id(entry)] = check_number(entry, where)
    return [checked[id(entry)] for entry in entries]
