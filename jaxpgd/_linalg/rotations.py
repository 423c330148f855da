"""The singular values of many matrices with three rows, by Hestenes' one-sided Jacobi method.

It keeps the small ones accurate, and for a stack of matrices is far quicker than calls to LAPACK.
"""

import jax.numpy as jnp
from jax import Array

from jaxpgd._linalg.vectors import divide, join, signs, stack
from jaxpgd._tracing.control_flow import repeat

_SWEEPS = 5


def orthogonal_rows(matrices: Array) -> tuple[Array, Array]:
    """The orthogonal U for which U @ matrix has orthogonal rows, and the lengths of those."""
    *lead, _, width = matrices.shape
    identity = jnp.broadcast_to(jnp.eye(3, dtype=matrices.dtype), (*lead, 3, 3))

    def rotate(rows: Array) -> Array:
        """The first two rows, of which the first then goes last."""
        a, b = rows[0, :width], rows[1, :width]
        gap, twice = jnp.sum((b - a) * (b + a), axis=0), 2 * jnp.sum(a * b, axis=0)
        tangent = divide(signs(gap) * twice, jnp.abs(gap) + jnp.hypot(gap, twice))
        cosine = (1 + tangent**2) ** -0.5
        first, second = rows[0] - tangent * rows[1], rows[1] + tangent * rows[0]
        return stack([cosine * second, rows[2], cosine * first])

    # With the stack as the last axes, the work is vectorised.
    rows = repeat(
        3 * _SWEEPS, rotate, jnp.moveaxis(join([matrices, identity], -1), (-2, -1), (0, 1))
    )
    rows = jnp.moveaxis(rows, (0, 1), (-2, -1))
    return rows[..., width:], jnp.sqrt(jnp.sum(rows[..., :width] ** 2, axis=-1))
