"""Mehrotra's predictor-corrector method, for any smooth f under rows and cones."""

from jaxpgd._contracts.method import Method, Nature


class InteriorPoint(Method):
    """Primal-dual interior-point steps, and a polish on the active set.

    It takes polyhedral sets, the cones, `L2Ball` and `Ellipsoid`, in any number and on x or on
    a function of it; and the penalties `L1`, `Hinge`, `SquaredL2`, `ElasticNet` and `soft`. Neither
    f nor the functions need be convex. Each step factorises one matrix, and about ten end a small
    problem. If the rows are sparse, then so is the factor, which the host computes.

    >>> fun = lambda x: jnp.sum((x - jnp.array([1.0, 0.5])) ** 2)
    >>> triangle = sets.Polyhedron(G=[[1.0, 1.0]], h=[1.0], lower=0.0)
    >>> found = jaxpgd.minimize(fun, jnp.zeros(2), constraint=triangle, method=InteriorPoint())
    >>> print(found.x, found.multipliers.inequality)
    [0.75 0.25] [0.5]
    """

    _nature = Nature(unrolls=False, takes="rows")


class PivotsFirst(InteriorPoint):
    """The default for rows. Its steps are for the problems that pivots do not settle."""

    _nature = Nature(unrolls=False, takes="rows", pivots=True)
