"""Whether the factor of a symmetric pattern would fit, found far sooner than the factor itself."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

# A dense block of this order holds 300 MB as a factor, and takes about half a minute.
WIDEST = 6000
_ROUNDS = 60  # A pattern that is going to fill in shows it in far fewer.


def rows_fit(blocks: list[tuple[tuple[int, int], np.ndarray]]) -> bool:
    """`fits` for a diagonal Hessian and blocks of rows, each as a shape and a `BCOO`'s indices."""
    patterns = []
    for shape, indices in blocks:
        stored = indices[(indices < shape).all(axis=1)] % np.maximum(shape, 1)
        patterns.append(scipy.sparse.coo_array((np.ones(len(stored)), stored.T), shape))
    rows = scipy.sparse.vstack(patterns)
    return fits(scipy.sparse.block_array([[None, rows.T], [rows, None]]))


def fits(pattern: scipy.sparse.sparray) -> bool:
    """Whether elimination is likely to meet no dense block beyond `WIDEST`. One triangle will do.

    Each round eliminates every node that has fewer neighbours than any of them has.
    """
    size = pattern.shape[0]
    if size <= WIDEST:
        return True
    pattern = pattern.astype(bool)
    pattern.data[:] = True  # A stored zero counts.
    graph = (pattern + pattern.T + scipy.sparse.eye_array(size, dtype=bool)).tocsr()
    if _bandwidth(graph) <= WIDEST / 2:
        return True
    for _ in range(_ROUNDS):
        degrees = np.diff(graph.indptr)
        ranks = degrees + np.random.default_rng(0).random(len(degrees))
        chosen = ranks == np.minimum.reduceat(ranks[graph.indices], graph.indptr[:-1])
        if np.count_nonzero(~chosen) <= WIDEST:
            return True
        if graph.nnz + np.square(degrees[chosen], dtype=float).sum() > 2 * WIDEST**2:
            return False
        rest = graph[~chosen]
        border = rest[:, chosen]
        before, graph = graph, rest[:, ~chosen] + border @ border.T
        if graph.nnz > WIDEST**2 / 8 and _foreseen(before, graph) > np.log(100 * WIDEST**2):
            return False
    return True


def _foreseen(before: scipy.sparse.csr_array, after: scipy.sparse.csr_array) -> float:
    """The logarithm of the entries at `WIDEST` nodes, if every round were like this one."""
    rounds = np.log(WIDEST / after.shape[0]) / np.log(after.shape[0] / before.shape[0])
    return np.log(after.nnz) + rounds * np.log(after.nnz / before.nnz)


def _bandwidth(graph: scipy.sparse.csr_array) -> int:
    places = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    rows, columns = graph.nonzero()
    return int(np.abs(places[rows] - places[columns]).max())
