"""The ball of a quadratic form."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import PyTree
from jaxpgd._base.parameters import entrywise, scalar
from jaxpgd._contracts.cones import Gaps
from jaxpgd._contracts.operator import Penalty, Requirements, Set
from jaxpgd._contracts.traits import Trait
from jaxpgd._linalg.vectors import divide, dot, largest, norm, unit
from jaxpgd._tracing.control_flow import while_loop
from jaxpgd.sets.balls import ball_requirements
from jaxpgd.sets.cones import ball_gaps
from jaxpgd.sets.quadratic_form import Form, check_form, form_requirements
from jaxpgd.sets.roots import implicit_root


class Ellipsoid(Set):
    """The set {x : (x - center)' Q (x - center) <= radius^2}, with x flattened.

    Q is a positive semidefinite matrix, or its diagonal. A singular one gives a cylinder.

    >>> Ellipsoid([1.0, 4.0]).project(jnp.array([0.0, 3.0])).round(5)
    Array([0. , 0.5], dtype=float32)
    """

    Q: PyTree
    radius: PyTree = scalar(default=1.0)
    center: PyTree = entrywise(default=0.0)

    _traits = Trait.CONIC

    def _conic(self, x: Array) -> list[Gaps]:
        """A ball on the root of Q, which may have no derivative. So the radius carries Q's."""
        offset, radius = (x - self.center).ravel(), self.radius
        form = Form.of(self.Q, x.size)
        values = lax.stop_gradient(form.values)
        change = dot(
            form.into(offset), form._replace(values=form.values - values).times(form.into(offset))
        )
        share = jnp.where(radius > 0, change / jnp.where(radius > 0, radius, 1) ** 2, 0)
        shrunk = jnp.where(radius < jnp.inf, radius, 0) * (1 - jnp.sqrt(1 - share))
        return ball_gaps(radius - shrunk, jnp.sqrt(values) * form.into(offset))

    def _requirements(self) -> Requirements:
        yield from form_requirements(self.Q)
        yield from ball_requirements(self.radius, self.center)

    def _bind(self, layout: Layout) -> Penalty:
        check_form(self.Q, layout, "Ellipsoid")
        return super()._bind(layout)

    def _prepare(self, x: Array) -> Penalty:
        form = Form.of(self.Q, x.size)
        scale = unit(form.values)
        return _DiagonalEllipsoid(
            form.scaled(1 / scale), self.radius / jnp.sqrt(scale), self.center
        )


class _DiagonalEllipsoid(Set):
    form: Form
    radius: PyTree
    center: PyTree

    def __post_init__(self) -> None:
        """The parameters have been checked and fitted already."""

    def _requirements(self) -> Requirements:
        yield self.form.valid, "Q must be positive semidefinite"
        yield from ball_requirements(self.radius, self.center)

    def _magnitude(self) -> ArrayLike:
        return largest(self.center)

    def _project(self, x: Array) -> Array:
        form, offset = self.form, x - self.center
        scale = unit(offset)
        y = form.into(offset * (1 / scale))
        length = norm(jnp.sqrt(form.values) * y)
        inside = (length <= self.radius / scale) & (self.radius > 0)
        radius = jnp.where(inside, 0, self.radius)

        # From very far away the projection is linear in the radius. Solving for a larger one and
        # shrinking the result keeps the multiplier finite, also at radius 0.
        floor = float(jnp.finfo(x.dtype).tiny) ** (2 / 3)
        far = (radius / scale < floor) & ~inside
        reach = jnp.where(far, floor, jnp.where(inside, length + 1, radius / scale))
        found = _multiplier(*lax.stop_gradient((form.values, y, reach)))
        correction = implicit_root(_excess, 0 * found, found, form, y, reach)
        z = form.resolve(found + (1 + found) * correction, y)
        shrunk = far & (form.values > 0)
        z = jnp.where(shrunk, jnp.where(shrunk, z, 0) / floor * radius, z * scale)
        return jnp.where(inside, x, self.center + form.back(z).reshape(x.shape))


def _excess(correction: Array, found: Array, form: Form, y: Array, radius: Array) -> Array:
    """The boundary's equation, in a relative change of the multiplier lest its slope underflow."""
    scale = lax.stop_gradient(radius)
    z = form.resolve(found + (1 + found) * correction, y / scale)
    square = dot(z, form.times(z))
    return jnp.where(square > 0.5, square - (radius / scale) ** 2, correction)


def _multiplier(values: Array, y: Array, radius: Array) -> Array:
    """The t >= 0 at which y / (1 + t * values) is on the boundary.

    The reciprocal of that point's norm is concave in t, so Newton's method rises to the root.
    """

    def newton(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        t, _ = carry
        point = jnp.sqrt(values) * y / (1 + t * values)
        length = norm(point)
        slope = dot(divide(point, length) ** 2, values / (1 + t * values))
        step = divide(jnp.maximum(length / radius - 1, 0), slope)
        return t + step, (length > radius * (1 + 4 * jnp.finfo(y.dtype).eps)) & (t + step > t)

    return while_loop(lambda carry: carry[1], newton, (jnp.zeros_like(radius), jnp.array(True)))[0]
