"""Whether the factor of a symmetric pattern would fit, found far sooner than the factor itself."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

# A dense block of this order holds 300 MB as a factor, and takes about half a minute.
WIDEST = 6000
_ROUNDS = 30  # A pattern that is going to fill in does so in about half as many.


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
        graph = rest[:, ~chosen] + border @ border.T
    return True


def _bandwidth(graph: scipy.sparse.csr_array) -> int:
    places = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    rows, columns = graph.nonzero()
    return int(np.abs(places[rows] - places[columns]).max())
