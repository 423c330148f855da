"""Where the prox of one-dimensional total variation jumps."""

import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.module import PyTree
from jaxpgd._linalg.vectors import stack
from jaxpgd._tracing.control_flow import repeat
from jaxpgd.sets.sequential import read_at, sequential, sweep_back, write_at


@sequential
def variation_jumps(x: Array, weight: Array) -> Array:
    """The signs of the differences of the minimiser of `weight * sum |diff z| + |z - x|^2 / 2`.

    This is Johnson's dynamic programme. The derivative of the cost so far, as a function of z[k],
    is increasing and piecewise linear. Its knots are kept in a double-ended queue, and each entry
    trims both ends to where it crosses -weight and weight. Those two points bound z[k].
    """
    n = x.size
    last = 2 * (n - 1)

    def trip(carry: PyTree) -> PyTree:
        # Crossing 2k is the lower bound of z[k] and 2k + 1 the upper. `near` is the free place at
        # the end of the queue being trimmed, and `root` the crossing if no further knot is passed.
        knots, bounds, place, knot, crossing, near, far, root, slope = carry
        knots = lax.dynamic_update_slice(knots, knot, (place,), allow_negative_indices=False)
        bounds = write_at(bounds, crossing, root)
        inwards = 1 - 2 * (crossing & 1)
        position, slope_change = (read_at(knots, 2 * (near + inwards) + i) for i in (0, 1))
        remaining = (far - near) * inwards - 1 - (crossing & 1)
        passed = (remaining > 0) & (inwards * (root - position) > 0)
        steeper = slope + inwards * slope_change
        # Past the last knot the crossing is known outright, which stops rounding from building up.
        reach = jnp.where(crossing == last, weight, 2 * weight)
        from_lower = read_at(bounds, crossing - 1) + reach / steeper
        outright = jnp.where(inwards > 0, read_at(x, crossing >> 1) - reach, from_lower)
        moved = jnp.where(remaining == 1, outright, position + (root - position) * slope / steeper)
        following = jnp.minimum(crossing + 1, last + 2)
        fresh = read_at(x, following >> 1) + jnp.where(following == last, weight, 0)
        return (
            knots,
            bounds,
            jnp.where(passed | (crossing > last), 0, 2 * near),
            stack([root, inwards * slope]),
            jnp.where(passed, crossing, following),
            jnp.where(passed, near + inwards, far),
            jnp.where(passed, far, near - inwards),
            jnp.where(passed, moved, fresh),
            jnp.where(passed, steeper, 1),
        )

    one = jnp.ones((), x.dtype)
    lower, upper = x[0] - weight, x[0] + weight
    knots = jnp.zeros(4 * n + 8, x.dtype).at[2 * n + 2 : 2 * n + 6].set([lower, one, upper, -one])
    bounds = jnp.zeros(2 * n + 1, x.dtype).at[:2].set([lower, upper])
    indices = jnp.int32(2), jnp.int32(n), jnp.int32(n + 3)
    root = x[1] + (weight if n == 2 else 0)
    start = (knots, bounds, jnp.int32(0), jnp.zeros(2, x.dtype), *indices, root, one)
    bounds = repeat(4 * n, trip, start)[1]
    clamp = lambda z, bound: jnp.clip(z, bound[0], bound[1])
    fit = sweep_back(clamp, (bounds[0:last:2], bounds[1:last:2]), bounds[last])
    return jnp.sign(jnp.diff(fit, append=bounds[last]))
