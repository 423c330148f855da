"""An operator that reaches the solver as g(x) + sum of h_i(c_i(x)), and not as a prox.

The images c_i(x) are joined into one vector c(x), whose entries are called rows.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxpgd._base.layout import Layout, is_array
from jaxpgd._base.module import Module, PyTree, static
from jaxpgd._base.sparse import is_sparse
from jaxpgd._contracts.operator import Penalty, Set, cold_prox, shared_steps, sum_of
from jaxpgd._linalg.probes import probes
from jaxpgd._linalg.sparse.matrix import SparseMatrix
from jaxpgd._linalg.vectors import divide, largest, matmul, stack
from jaxpgd._tracing.closures import Closure, hoist
from jaxpgd._tracing.objective import explaining_traces
from jaxpgd._tracing.rewrites.degree import degree

IN_PENALTY = 2**30  # the place of a term that is no constraint


class Bound(Penalty):
    """An operator assembled from parts that are checked and fitted to x already."""

    def __post_init__(self) -> None:
        """There is nothing left to convert or check."""

    @property
    def _restricts(self) -> bool:
        return any(part._restricts for part in self._parts())


class Parts(Bound):
    """The sum of its parts."""

    def _value(self, x: Array) -> Array:
        return functools.reduce(jnp.add, [part._value(x) for part in self._parts()])

    def _contains(self, x: Array, tol: Array) -> Array:
        return jnp.all(stack([part._contains(x, tol) for part in self._parts()]))


class Term(Bound):
    """h(c(x)). It has no prox in x, only one in the image."""

    op: Penalty
    layout: Layout = static()  # of the image
    map: Callable[[Array], Array] | None = None  # on packed arrays; None for c(x) = x
    affine: bool = static(default=True)
    elastic: bool = static(default=False)  # it need not hold after a solve that was cut short
    place: int = static(default=-1)  # in `constraint`, if it has a function that may be to blame

    def at(self, x: Array) -> Array:
        """c(x)."""
        return x if self.map is None else self.map(x)

    @property
    def _convex(self) -> bool:
        return self.affine and self.op._convex

    def _prepare(self, x: Array) -> Penalty:
        return self._replace(op=self.op._prepare(jnp.zeros(self.layout.shape, x.dtype)))

    def _value(self, x: Array) -> Array:
        return self.op._value(into_domain(self.op, self.at(x)))

    def _contains(self, x: Array, tol: Array) -> Array:
        image, signs = self.at(x), jnp.sign(probes(4, x.size, x.dtype)).reshape(-1, *x.shape)
        changes = jnp.abs(jax.vmap(lambda sign: self.at(x + sign * tol) - image)(signs))
        reach = 2 * jnp.max(jnp.where(jnp.isfinite(changes), changes, 0), axis=0)
        return self.op._contains(image, reach if self.op._separable else largest(reach))


class Matrix(Module):
    """The product with a matrix, as a map."""

    matrix: Array

    def __call__(self, x: Array) -> Array:
        return matmul(self.matrix, x.ravel())


def matrix_map(matrix: Any, layout: Layout) -> Callable[[Array], Array]:
    """The product with a dense or sparse matrix, in the dtype of x."""
    if is_sparse(matrix):
        return SparseMatrix.of(matrix, layout.dtype)
    return Matrix(jnp.asarray(matrix, layout.dtype))


def into_domain(op: Penalty, x: Array) -> Array:
    """x less the rounding error that leaves it outside a domain such as that of x log x."""
    if isinstance(op, Set) or not (op._separable and op._restricts):
        return x
    return x + lax.stop_gradient(cold_prox(op, x, jnp.zeros((), x.dtype)) - x)


class Composite(Penalty):
    """An operator at a map of x. It has no prox of its own, and joins a sum as a `Term`."""

    @property
    def _outer(self) -> Penalty:
        """The operator that is applied to the map's result: by default, the field `op`."""
        return vars(self)["op"]

    def _under(self, scaling: Any) -> "Composite":
        """This operator times the weight of a `scaling`."""
        return self._replace(op=scaling._replace(op=self._outer))

    def _as_term(self, layout: Layout, place: int) -> Term:
        """The bound term. `place` is that of its entry in `constraint`, or `IN_PENALTY`."""
        raise NotImplementedError

    def _bind(self, layout: Layout) -> Penalty:
        return sum_of(self)._bind(layout)


class OfFunction(Composite):
    """An operator at `fun(x)`, for a smooth function. Subclasses declare that field."""

    _name: ClassVar[str]

    def __post_init__(self) -> None:
        fun = vars(self)["fun"]
        if not callable(fun) or isinstance(fun, Penalty):
            advice = "Pass the function itself, not its value: lambda x: ..."
            if len(getattr(fun, "shape", ())) == 2:
                advice += " For a matrix, use calculus.precompose(operator, matrix)."
            raise TypeError(
                f"{self._name} takes a function of x, but was given {type(fun).__name__}. {advice}"
            )
        self._assign(fun=as_pytree(fun))

    def _as_term(self, layout: Layout, place: int) -> Term:
        name = f"{self._name}'s function" + (
            f" in constraint[{place}]" if place < IN_PENALTY else ""
        )
        with explaining_traces(name):
            closure, image = trace_map(vars(self)["fun"], layout, name, floats_only=True)
        try:
            op = self._outer._bind(image)
        except ValueError as error:
            shapes = image.treedef.unflatten(image.shapes)
            raise ValueError(
                f"{name} returns shape {shapes}, which stands for x here: {error}"
            ) from None
        return Term(op, image, closure, degree(closure) <= 1, elastic=True, place=place)


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """A plain function is no leaf; a callable pytree keeps its own."""
    return Partial(function) if jax.tree_util.all_leaves([function]) else function


def trace_map(
    function: Callable[[PyTree], PyTree], layout: Layout, name: str, *, floats_only: bool = False
) -> tuple[Closure, Layout]:
    """A function of x on packed arrays, and the layout of what it returns."""
    images = []

    def packed(x: Array) -> Array:
        result = function(layout.widened().unpack(x))
        found = Layout.of(result, f"The result of {name}")
        for leaf in filter(is_array, jax.tree.leaves(result) if floats_only else ()):
            if not jnp.issubdtype(leaf.dtype, jnp.floating):
                raise TypeError(
                    f"{name} returned {leaf.dtype}, which has no derivative. It must return "
                    "floats: for a(x) <= b, write sets.Inequality(lambda x: a(x) - b)."
                )
        images.append(Layout(found.treedef, found.shapes, (layout.dtype,) * len(found.shapes)))
        return images[0].pack(result)

    return hoist(packed, jax.ShapeDtypeStruct(layout.shape, layout.dtype)), images[0]


class Terms(Parts):
    """`weight` times the sum of `first`, which is g, and the `others`.

    Its methods take flat arrays. A weight of 0 leaves the domains.
    """

    first: Penalty
    others: tuple[Term, ...]
    layout: Layout = static()
    weight: Any = 1.0

    @property
    def count(self) -> int:
        """The number of rows."""
        return sum(term.layout.size for term in self.others)

    @property
    def affine(self) -> bool:
        """Whether c is affine."""
        return all(term.affine for term in self.others)

    @property
    def is_scalable(self) -> bool:
        """Whether g couples the entries, and has a projection in other metrics all the same."""
        return isinstance(self.first, Set) and self.first._scalable and not self.first._separable

    @property
    def is_rescalable(self) -> bool:
        """Whether the rows that one prox mixes may differ in their steps."""
        return any(term.op._rescalable for term in self.others)

    def split(self, rows: Array) -> list[Array]:
        """The block of each term."""
        ends = list(itertools.accumulate(term.layout.size for term in self.others))
        pairs = zip(jnp.split(rows, ends[:-1]), self.others, strict=True)
        return [block.reshape(term.layout.shape) for block, term in pairs]

    def marked(self, holds: Callable[[Term], Any]) -> Array:
        """For each row, whether its term `holds`."""
        return joined([jnp.full(term.layout.size, holds(term)) for term in self.others])

    def image(self, x: Array) -> Array:
        """c(x)."""
        return joined([term.at(x.reshape(self.layout.shape)) for term in self.others])

    def first_prox(self, v: Array, steps: Array) -> Array:
        """The prox of g, for `steps` whose inverses are `fitted`."""
        shaped = lambda a: a.reshape(self.layout.shape)
        return self._prox_of(self.first, shaped(v), shaped(steps)).ravel()

    def image_prox(self, u: Array, steps: Array) -> Array:
        """The prox of each h on its own block, for `steps` that are `fitted_rows`."""
        ops = (term.op for term in self.others)
        return joined(list(map(self._prox_of, ops, self.split(u), self.split(steps))))

    def values(self, x: Array, rows: Array) -> Array:
        """g(x) and each h, at rows that are in its domain. They are not weighted."""
        pairs = zip(self.others, self.split(rows), strict=True)
        found = [self.first._value(x.reshape(self.layout.shape))]
        found += [term.op._value(block) for term, block in pairs]
        return stack([jnp.asarray(value, x.dtype) for value in found])

    def fitted(self, primal_weights: Array, by: Callable[[Array], Array]) -> Array:
        """A diagonal metric in which g has a prox. If only one number will do, it is `by` all."""
        if not self.is_scalable:
            return _evened(self.first, primal_weights.reshape(self.layout.shape), by).ravel()
        return 1 / self.first._fit_steps(1 / primal_weights.reshape(self.layout.shape)).ravel()

    def evened(self, entries: Array) -> Array:
        """A size for each entry of x. If the prox of g mixes them as they are, the largest."""
        return entries if self.is_scalable else self.fitted(entries, jnp.max)

    def evened_rows(self, rows: Array, by: Callable[[Array], Array]) -> Array:
        """A number for each row. Where a term's prox mixes its rows, they share one, `by` all."""
        pairs = zip(self.others, self.split(rows), strict=True)
        return joined([_evened(term.op, block, by) for term, block in pairs])

    def fitted_rows(self, rows: Array, by: Callable[[Array], Array]) -> Array:
        """The same, but a cone that is `_rescalable` keeps as much of their spread as it can."""

        def fitted(op: Penalty, block: Array) -> Array:
            if not (op._rescalable and block.size):
                return _evened(op, block, by)
            most = _evened(op, block, jnp.max)
            shape = op._fit_steps(jnp.where(block > 0, divide(block, most), 1))
            return shape * _evened(op, block / shape, by)

        return joined(list(map(fitted, (term.op for term in self.others), self.split(rows))))

    def _user_multipliers(self, x: Array, y: Array, gradient: Array) -> PyTree:
        """The multipliers that the user sees, from the rows' and the gradient of f + y'c."""
        return y

    def _row_multipliers(self, multipliers: Any) -> tuple[Array, None]:
        """A guess at y from earlier `_user_multipliers`, zero where they do not fit; and no z."""
        return multipliers, None

    def _culprit(self, empty: Array, x: Array, y: Array) -> Array:
        """The place of the function that is not finite, or of that which is violated most."""
        if all(term.place < 0 for term in self.others):
            return jnp.int32(-1)
        terms = self._prepare(x.reshape(self.layout.shape))
        image = terms.image(x)
        gaps = jnp.abs(y * (image - terms.image_prox(image, jnp.zeros_like(image))))
        blame = jnp.where(jnp.isfinite(image), jnp.where(empty, gaps, 0), jnp.inf)
        places = self.marked(lambda term: jnp.int32(term.place))
        return jnp.max(jnp.where((blame > 0) & (blame == jnp.nanmax(blame)), places, -1))

    def _parts(self) -> list[Penalty]:
        return [self.first, *self.others]

    def _prepare(self, x: Array) -> "Terms":
        others = tuple(term._prepare(x) for term in self.others)
        return self._replace(first=self.first._prepare(x), others=others)

    def _value(self, x: Array) -> Array:
        return self.weight * super()._value(x)

    def _prox_of(self, op: Penalty, v: Array, steps: Array) -> Array:
        if not v.size:
            return v
        if op._rescalable or (op is self.first and self.is_scalable):
            return cold_prox(op, v, steps)
        return cold_prox(op, v, self.weight * shared_steps(op, steps))


def joined(blocks: Sequence[Array]) -> Array:
    """The blocks as one vector."""
    return jnp.concatenate([block.ravel() for block in blocks])


def _evened(op: Penalty, values: Array, by: Callable[[Array], Array]) -> Array:
    return jnp.broadcast_to(op._evened(values, by), values.shape)
