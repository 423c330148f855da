"""The function g(x) + sum of h_i(K_i x), as the splitting solver sees it."""

import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._base.module import PyTree, static
from jaxpgd._contracts.operator import Penalty, Requirements, Set
from jaxpgd._contracts.terms import Bound, Parts, into_domain
from jaxpgd._linalg.probes import spectral_radius
from jaxpgd._linalg.vectors import divide, largest, norm, stack
from jaxpgd._tracing.tracers import vary, varying_axes

POWER_STEPS = 24


class Term(Bound):
    """h(x), in the interface of h(K x). It has no prox in x, only one in the image."""

    op: Penalty

    def image(self, x: Array) -> Array:
        """K x, scaled so that the map has a norm of about 1."""
        return x

    def adjoint(self, y: Array, like: Array) -> Array:
        """The transpose of `image`."""
        return y

    def image_start(self, x: Array) -> PyTree:
        """The first warm state of `image_prox`."""
        return self.op._start(x)

    def image_prox(self, u: Array, step: Array, warm: PyTree) -> tuple[Array, PyTree]:
        """The prox of h in the units of `image`."""
        return self.op._prox_from(u, step, warm)

    def _value(self, x: Array) -> Array:
        return self.op._value(into_domain(self.op, x))

    def _contains(self, x: Array, tol: Array) -> Array:
        return self.op._contains(x, tol)


class MappedTerm(Term):
    """h(K x) for a linear function K."""

    K: Callable[[Array], Array]
    size: Array  # K over this has norm 1, once prepared; one per row if h is separable
    offset: Array | None = None  # the size of K(0)

    def _prepare(self, x: Array) -> Penalty:
        zero = jnp.zeros(x.shape, x.dtype)
        origin = self.K(zero)
        stretch = _operator_norm(lax.stop_gradient(self), zero)
        size = self.size * jnp.where(stretch == 0, 1, stretch)
        offset = lax.stop_gradient(jnp.sum(jnp.abs(origin)))
        return self._replace(op=self.op._prepare(origin), size=size, offset=offset)

    def _requirements(self) -> Requirements:
        if self.offset is not None:
            yield self.offset == 0, "K must be finite and map zero to zero"
            if not isinstance(self.op, Set):  # whose step is multiplied by this
                square = self.size * self.size
                yield (square > 0) & (square < math.inf), "the square of K's size must be in range"

    def _magnitude(self) -> ArrayLike:
        return divide(self.op._magnitude(), largest(self.size))

    def image(self, x: Array) -> Array:
        return self.K(x) / self.size

    def adjoint(self, y: Array, like: Array) -> Array:
        axes = varying_axes((self, y))
        transpose = jax.vjp(self.image, vary(jnp.zeros(like.shape, like.dtype), axes))[1]
        return transpose(vary(y, axes))[0].astype(like.dtype)

    def image_start(self, x: Array) -> PyTree:
        return self.op._start(self.K(x))

    def image_prox(self, u: Array, step: Array, warm: PyTree) -> tuple[Array, PyTree]:
        p, warm = self.op._prox_from(u * self.size, step * self.size * self.size, warm)
        return p / self.size, warm

    def _value(self, x: Array) -> Array:
        return super()._value(self.K(x))

    def _contains(self, x: Array, tol: Array) -> Array:
        return self.op._contains(self.K(x), tol * self.size)


class Terms(Parts):
    """`first`(x) plus the `others`. Their images are joined into one vector, written K x."""

    first: Penalty
    others: tuple[Term, ...]
    shapes: tuple[tuple[int, ...], ...] = static()  # of the images

    def split(self, joined: Array) -> list[Array]:
        """The block of each term."""
        ends = list(itertools.accumulate(map(math.prod, self.shapes)))
        blocks = jnp.split(joined, ends[:-1])
        return [block.reshape(shape) for block, shape in zip(blocks, self.shapes, strict=True)]

    def image(self, x: Array) -> Array:
        """K x. The square of the norm of K is at most the number of `others`, roughly."""
        return jnp.concatenate([term.image(x).ravel() for term in self.others])

    def adjoint(self, y: Array, like: Array) -> Array:
        """K'y, in the shape of `like`."""
        pairs = zip(self.others, self.split(y), strict=True)
        return functools.reduce(jnp.add, [term.adjoint(block, like) for term, block in pairs])

    def image_prox(self, u: Array, step: Array, warm: PyTree) -> tuple[Array, PyTree]:
        """The prox of each of the `others` on its own block."""
        triples = zip(self.others, self.split(u), warm, strict=True)
        results = [term.image_prox(block, step, own) for term, block, own in triples]
        return jnp.concatenate([p.ravel() for p, _ in results]), [own for _, own in results]

    def violation(self, residual: Array) -> ArrayLike:
        """The largest entry of `residual` in the blocks of terms that have a domain."""
        pairs = zip(self.others, self.split(residual), strict=True)
        sizes = [largest(block) for term, block in pairs if term._restricts]
        return functools.reduce(jnp.maximum, sizes, jnp.zeros((), residual.dtype))

    def part_empty(self, inner: PyTree) -> Array:
        """Whether the warm states of `first` and the `others` prove one of them empty."""
        ops = [self.first, *(term.op for term in self.others)]
        pairs = zip(ops, [inner[0], *inner[1]], strict=True)
        return jnp.any(stack([op._empty(warm) for op, warm in pairs]))


def _operator_norm(term: Term, zero: Array) -> Array:
    """The norm of `term.image`. The solver is stable up to 13% below it."""

    def there_and_back(x: Array) -> Array:
        image = term.image(x)  # is normalised on the way, since its square may overflow
        return term.adjoint(divide(image, norm(image)), zero)

    return spectral_radius(there_and_back, zero, POWER_STEPS)
