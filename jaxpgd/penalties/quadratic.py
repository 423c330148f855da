"""A convex quadratic function."""

import math

from jax import Array

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import PyTree
from jaxpgd._base.parameters import entrywise
from jaxpgd._contracts.operator import Penalty, Requirements
from jaxpgd._linalg.vectors import dot
from jaxpgd.sets.quadratic_form import Form, check_form, form_requirements


class Quadratic(Penalty):
    """x' Q x / 2 + <q, x>, with x flattened. Q is a positive semidefinite matrix, or its diagonal.

    >>> Quadratic([[1.0, 0.0], [0.0, 3.0]], [1.0, 0.0]).prox(jnp.array([3.0, 2.0]), 1.0)
    Array([1. , 0.5], dtype=float32)
    """

    Q: PyTree
    q: PyTree = entrywise(default=0.0)

    def _requirements(self) -> Requirements:
        yield from form_requirements(self.Q)
        yield abs(self.q) < math.inf, "q must be finite"

    def _bind(self, layout: Layout) -> Penalty:
        check_form(self.Q, layout, "Quadratic")
        return super()._bind(layout)

    def _prepare(self, x: Array) -> Penalty:
        return _DiagonalQuadratic(Form.of(self.Q, x.size), self.q)


class _DiagonalQuadratic(Penalty):
    form: Form
    q: PyTree

    def __post_init__(self) -> None:
        """The parameters have been checked and fitted already."""

    def _requirements(self) -> Requirements:
        yield self.form.valid, "Q must be positive semidefinite"
        yield abs(self.q) < math.inf, "q must be finite"

    def _prox(self, x: Array, step: Array) -> Array:
        y = self.form.into(x - step * self.q)
        return self.form.back(self.form.resolve(step, y)).reshape(x.shape)

    def _value(self, x: Array) -> Array:
        y = self.form.into(x)
        return dot(y / 2, self.form.times(y)) + dot(self.q, x)
