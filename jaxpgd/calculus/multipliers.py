"""The multipliers of a solution that was found by projections, recovered from its gradient."""

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import Module, PyTree, static
from jaxpgd.calculus.linear_terms import LinearTerms
from jaxpgd.sets.polyhedral.limits import MOST_ENTRIES
from jaxpgd.sets.polyhedral.polyhedron import Polyhedron, tangent_multipliers


class Normal(Module):
    """The multipliers of a lone set, which has to balance all of the gradient."""

    listed: bool = static()
    layout: Layout = static()

    def __call__(self, x: Array, gradient: Array) -> PyTree:
        normal = self.layout.unpack(-gradient)
        return (normal,) if self.listed else normal


class OfRows(Module):
    """The multipliers of linear constraints: of bounds alone, or else with no l1 term."""

    terms: LinearTerms

    @staticmethod
    def knows(terms: LinearTerms) -> bool:
        """Whether the multipliers of these terms can be found from a gradient."""
        if terms.is_sparse:
            return False
        rows = terms.outline()
        return not rows.right.size or (rows.l1 is None and rows.matrix.size <= MOST_ENTRIES)

    def __call__(self, x: Array, gradient: Array) -> PyTree:
        rows = self.terms._rows()
        slope, (lower, upper) = gradient + rows.penalty_slope(x), rows.bounds
        if not len(rows.right):
            return self.terms._user_multipliers(rows.right, rows.bound_multipliers(x, slope), x)
        (A, G), (b, h) = (jnp.split(a, [rows.equations]) for a in (rows.matrix, rows.right))
        whole = Polyhedron()._replace(A=A, b=b, G=G, h=h, lower=lower, upper=upper)
        found = tangent_multipliers(whole, Layout.of(x), x, slope, None, jnp.array(True))
        return self.terms._user_multipliers(
            jnp.concatenate(found[:2]), found.upper - found.lower, x
        )
