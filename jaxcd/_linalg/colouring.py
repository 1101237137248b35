"""Two colours for the entries of a sparse symmetric matrix, so that like ones do not interact."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

_LARGE = 4096
"""Below this size, conjugate gradients are as fast as coloured sweeps."""


def two_colours(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray | None:
    """Which entries are red, or `None` if two colours do not suffice. `columns` is sorted.

    Take two copies of each entry and let every edge change copies. The copies of an entry are then
    connected exactly when it reaches a cycle of odd length.
    """
    if size < _LARGE:
        return None
    edge = rows != columns
    ends, counts = rows[edge], np.bincount(columns[edge], minlength=size)
    starts = np.concatenate([[0], np.cumsum(np.tile(counts, 2))]).astype(np.int32)
    ends = np.concatenate([ends + np.int32(size), ends])
    graph = scipy.sparse.csr_array((np.ones(len(ends)), ends, starts), (2 * size, 2 * size))
    labels = connected_components(graph, connection="strong")[1]
    first, second = labels[:size], labels[size:]
    return None if np.any(first == second) else first < second
