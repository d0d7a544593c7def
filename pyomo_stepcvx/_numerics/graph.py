"""Split variables into the groups that a set of links joins."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_stepcvx._model.functions import Ints


def component_labels(count: int, first: Ints, second: Ints) -> Ints:
    """A label from 0 up for each of `count` nodes, equal where links `first`-`second` join them."""
    links = sp.csr_array((np.ones(len(first)), (first, second)), (count, count))
    return connected_components(links, directed=False)[1]


def positions_by_label(labels: Ints) -> dict[int, Ints]:
    """For each label, the positions that hold it, in order."""
    order = np.argsort(labels, kind="stable")
    distinct, starts = np.unique(labels[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts[1:]), strict=False))
