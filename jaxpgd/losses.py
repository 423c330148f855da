"""Losses for a model that predicts the costs of a decision, whose own gradient may be zero.

`decide(cost)` is any JAX function that returns the x, shaped like the cost, which minimises
<cost, x> over some set. It is never differentiated. For a batch, use `jax.vmap`.
"""

import numbers
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._base.layout import Layout, real
from jaxpgd._base.module import PyTree
from jaxpgd._linalg.vectors import dot
from jaxpgd._tracing.tracers import is_concrete

__all__ = ["fenchel_young", "spo_plus"]


def spo_plus(
    decide: Callable[[PyTree], PyTree],
    predicted_cost: PyTree,
    true_cost: PyTree,
    *,
    true_decision: PyTree = None,
) -> Array:
    """The SPO+ loss of Elmachtoub and Grigas, a convex upper bound on the regret.

    With p the predicted cost and c the true one, it is <2p - c, decide(c) - decide(2p - c)>, and
    its gradient in p is twice that difference. Pass `true_decision` if `decide(c)` is known.

    >>> cheapest = lambda cost: jax.nn.one_hot(jnp.argmin(cost), 3)
    >>> loss = lambda p: spo_plus(cheapest, p, jnp.array([1.0, 2.0, 4.0]))
    >>> print(*jax.value_and_grad(loss)(jnp.array([3.0, 2.0, 5.0])))
    3.0 [ 2. -2.  0.]
    """
    layout = Layout.of(predicted_cost, "predicted_cost").widened()
    true = _packed(layout, true_cost, "true_cost")
    mirrored = 2 * layout.pack(predicted_cost) - true
    if true_decision is None:
        best = _decision(decide, layout, true)
    else:
        best = _packed(layout, true_decision, "true_decision")
    return dot(mirrored, best - _decision(decide, layout, mirrored))


def fenchel_young(
    decide: Callable[[PyTree], PyTree],
    predicted_cost: PyTree,
    true_decision: PyTree,
    key: Array,
    *,
    sigma: ArrayLike = 1.0,
    samples: int = 16,
) -> Array:
    """The perturbed Fenchel-Young loss of Berthet and others. It needs no true cost.

    It is the mean of <q, true_decision - decide(q)> over `samples` costs q, each the predicted one
    plus `sigma` times standard normal noise from `key`. Its gradient is the true decision less the
    mean perturbed one. `sigma` has the units of the cost.

    >>> cheapest = lambda cost: jax.nn.one_hot(jnp.argmin(cost), 2)
    >>> loss = lambda p: fenchel_young(cheapest, p, jnp.array([1.0, 0.0]), jax.random.key(0))
    >>> print(jax.grad(loss)(jnp.array([9.0, 0.0])))
    [ 1. -1.]
    """
    if not isinstance(samples, numbers.Integral) or isinstance(samples, bool) or samples < 1:
        raise ValueError(f"samples must be a whole number, at least 1, but is {samples!r}.")
    sigma = real(sigma, "sigma")
    if np.ndim(sigma) != 0 or (is_concrete(sigma) and not 0 <= float(np.asarray(sigma)) < np.inf):
        raise ValueError(f"sigma must be one finite number, at least 0, but is {sigma}.")
    layout = Layout.of(predicted_cost, "predicted_cost").widened()
    cost, best = layout.pack(predicted_cost), _packed(layout, true_decision, "true_decision")
    spread = jnp.where(jnp.greater_equal(sigma, 0), jnp.asarray(sigma, cost.dtype), jnp.nan)

    def regret(noise: Array) -> Array:
        perturbed = cost + spread * noise
        return dot(perturbed, best - _decision(decide, layout, perturbed))

    return jnp.mean(jax.vmap(regret)(jax.random.normal(key, (samples, *cost.shape), cost.dtype)))


def _decision(decide: Callable[[PyTree], PyTree], layout: Layout, cost: Array) -> Array:
    found = decide(layout.unpack(lax.stop_gradient(cost)))
    return lax.stop_gradient(_packed(layout, found, "What decide returns"))


def _packed(layout: Layout, tree: PyTree, name: str) -> Array:
    leaves, treedef = jax.tree.flatten(tree)
    if treedef != layout.treedef or tuple(map(np.shape, leaves)) != layout.shapes:
        found = type(tree).__name__ if treedef != layout.treedef else jax.tree.map(np.shape, tree)
        wanted = layout.treedef.unflatten(layout.shapes)
        raise ValueError(f"{name} must be shaped like predicted_cost, {wanted}, but is {found}.")
    return layout.pack(jax.tree.map(lambda leaf: jnp.asarray(leaf, layout.dtype), tree))
