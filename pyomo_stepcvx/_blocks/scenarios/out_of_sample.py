"""How often a point fails on scenarios that it was not chosen for."""

from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import betaincinv

from pyomo_stepcvx._blocks.block_tolerances import VIOLATED
from pyomo_stepcvx._blocks.scenarios.joint_rows import Complaint, as_floats, axes, joint_rows
from pyomo_stepcvx._model.functions import Floats


@dataclass(frozen=True)
class OutOfSample:
    """What `StepPenalty.out_of_sample` found.

    Attributes:
        rate: The share of the new scenarios that have a violated row.
        upper: The exact one-sided limit on the true probability, of Clopper and Pearson.
        violated: The positions of those scenarios.
    """

    rate: float
    upper: float
    violated: list[int] = field(repr=False)


def new_scenarios(
    own: tuple[sp.csr_array, Floats], matrix: Any, offset: Any, error: Complaint
) -> tuple[sp.csr_array, Floats]:
    """As `joint_rows` gives them. What is left out comes from the block's `own`, in that form."""
    rows, width = own[1].shape[1], own[0].shape[1]
    if matrix is None and offset is None:
        raise error("out_of_sample needs the new scenarios, as matrix=, offset= or both.")
    if offset is None:
        offset = own[1][:1]
        if not len(offset) or (own[1] != offset).any():
            raise error("its offset differs by scenario, so out_of_sample needs offset= too.")
    elif rows == 1 and axes(offset) == 1:
        offset = as_floats(offset, "offset", error)[:, None]
    if matrix is None:
        matrix = own[0][:rows]
        repeated = matrix[np.arange(own[0].shape[0]) % rows]
        if (own[0] != repeated).nnz:
            raise error("its matrix differs by scenario, so out_of_sample needs matrix= too.")
    elif rows == 1 and axes(matrix) == 2 and np.shape(matrix)[0] > 1:
        matrix = matrix if sp.issparse(matrix) else as_floats(matrix, "matrix", error)
        # One row for each scenario is the transpose of one scenario with all of those rows.
        if (shape := np.shape(offset)) not in ((), (1, 1), (matrix.shape[0], 1)):
            raise error(
                f"offset has {shape[0]} entries, but matrix has {matrix.shape[0]} rows. "
                "Give one for each."
            )
        stacked, constants = joint_rows(matrix, np.reshape(offset, (1, -1)), width, error)
        return stacked, constants.T
    stacked, constants = joint_rows(matrix, offset, width, error)
    if constants.shape[1] != rows:
        raise error(f"it has {rows} rows in each scenario, but the new ones {constants.shape[1]}.")
    return stacked, constants


def violations(
    matrix: sp.csr_array, constants: Floats, point: Floats, confidence: float, error: Complaint
) -> OutOfSample:
    if not isinstance(confidence, Real) or not 0 < confidence < 1:
        raise error(f"confidence must lie between 0 and 1, as 0.95 does, not {confidence!r}.")
    if not constants.size:
        raise error("out_of_sample needs at least one new scenario.")
    x = (matrix @ point).reshape(-1, constants.shape[1]) + constants
    violated = np.flatnonzero((x > VIOLATED).any(axis=1)).tolist()
    failed, held = len(violated), len(x) - len(violated)
    upper = float(betaincinv(failed + 1, held, confidence)) if held else 1.0
    return OutOfSample(failed / len(x), upper, violated)
