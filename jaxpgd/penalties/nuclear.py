"""The nuclear norm."""

from jaxpgd._base.layout import Layout
from jaxpgd._contracts.operator import Penalty
from jaxpgd._contracts.traits import Trait
from jaxpgd.penalties.norms import L1, Weighted
from jaxpgd.sets.spectral import fitted, lift


class Nuclear(Weighted):
    """weight * the sum of the singular values of a matrix.

    >>> Nuclear(1.0).prox(jnp.diag(jnp.array([3.0, 0.5])), 1.0).diagonal()
    Array([2., 0.], dtype=float32)
    """

    _traits = Trait.HOMOGENEOUS

    def _bind(self, layout: Layout) -> Penalty:
        return lift(L1(fitted(self, layout).weight), layout, "Nuclear", symmetric=False)
