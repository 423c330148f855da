"""Code that depends on where it runs. A platform's is chosen when the program is lowered."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._tracing.tracers import is_split

CPU = "cpu"  # The tests rename it, to run the accelerator's path.

Result = TypeVar("Result")


def by_platform(cpu: Callable[[], Result], accelerator: Callable[[], Result]) -> Result:
    """The result of one of two functions. Both are traced, and one is compiled."""
    return lax.platform_dependent(**{CPU: cpu}, default=accelerator)


@jax.jit
def on_a_cpu() -> Array:
    """Whether the program is lowered for a CPU, which the compiler takes as a constant.

    Outside `jit` the answer is concrete.
    """
    return by_platform(lambda: jnp.array(True), lambda: jnp.array(False))


def on_each_device(fun: Callable[..., Result], args: Sequence[Array], batched: Any) -> Result:
    """`vmap` of `fun` over a batch on an explicit mesh, with each device at its own part."""
    sharding = next(jax.typeof(arg).sharding for arg in args if is_split(arg))
    split = jax.P(sharding.spec[0])
    specs = tuple(split if own else jax.P() for own in batched)
    local = jax.vmap(fun, tuple(0 if own else None for own in batched))
    mapped = jax.shard_map(
        local, mesh=sharding.mesh, in_specs=specs, out_specs=split, check_vma=False
    )
    return mapped(*jax.sharding.reshard(tuple(args), specs))
