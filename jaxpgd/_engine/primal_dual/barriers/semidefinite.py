"""Symmetric positive semidefinite matrices, with F = -log det and Nesterov and Todd's scaling.

A cone holds all the entries of its matrix. In a frame, the upper triangle is the symmetric part.
The lower one is the skew part, which has no slack, and so is held to zero like an equation.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._contracts.cones import Cone, Frame, spectral_diagonal
from jaxpgd._linalg.factors import cholesky, eigenpairs, eigenvalues, solve_definite
from jaxpgd._linalg.vectors import matmul, stack
from jaxpgd._tracing.control_flow import repeat

_HALF = 0.5**0.5
_SWEEPS = 4  # to balance a matrix


class Semidefinite(Cone):
    """The semidefinite cone, whose size is the square of the matrix's order."""

    @property
    def degree(self) -> int:
        return math.isqrt(self.size)

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.degree,) * 2

    def unit(self) -> ArrayLike:
        return np.eye(self.degree).ravel()

    def shortfall(self, v: Array) -> Array:
        """A rough distance from the cone, by the principal blocks of order 2."""
        matrix = _square(v)
        diagonal = jnp.diagonal(matrix, axis1=-2, axis2=-1)
        means = (diagonal[..., None] + diagonal[..., None, :]) / 2
        return jnp.max(jnp.abs(matrix) - means, axis=(-2, -1))

    def balanced(self, lengths: Array) -> Array:
        """D D', for the diagonal that gives the rows of inverse(D) L inverse(D) one sum."""
        whole = super().balanced(lengths)
        matrix = _square(lengths / whole)

        def sweep(d: Array) -> Array:
            sums = jnp.sum(matrix / d[..., None, :], axis=-1) / jnp.sum(
                matrix > 0, axis=-1, dtype=d.dtype
            )
            return jnp.where(sums > 0, jnp.sqrt(d * sums), 1)

        d = repeat(_SWEEPS, sweep, jnp.ones_like(matrix[..., 0]))
        return whole * _raveled(d[..., None] * d[..., None, :])

    def shadow(self, y: Array) -> Array:
        inverse = lambda matrix: solve_definite(matrix, jnp.eye(self.degree, dtype=y.dtype))
        return _raveled(jax.vmap(inverse)(_symmetric(_square(y))))

    def frame(self, s: Array, y: Array, v: Array, on_face: Array) -> Frame:
        S, Y, V = (_symmetric(_square(a)) for a in (s, y, v))
        return _SemidefiniteFrame(S, Y, V, on_face)


class _SemidefiniteFrame(Frame):
    """The products of the eigenvectors of W, which has W Y W = S; or of those of V."""

    def __init__(self, S: Array, Y: Array, V: Array, on_face: Array) -> None:
        identity, eps = np.eye(S.shape[-1], dtype=S.dtype), jnp.finfo(S.dtype).eps
        rounding = lambda M: (
            2 * len(identity) * eps * jnp.max(M, (-2, -1), keepdims=True) * identity
        )
        S, Y = (jnp.where(on_face, identity, M + rounding(M)) for M in (S, Y))
        lower = jax.vmap(cholesky)(S)
        squares, vectors = jax.vmap(eigenpairs)(_congruent(lower, Y))
        # In the basis of `half`, S and Y are one diagonal matrix, which holds the `values`.
        self.values = jnp.sqrt(jnp.maximum(squares, eps * squares[..., -1:]))
        half = matmul(lower, vectors) / jnp.sqrt(self.values)[..., None, :]
        w, self.vectors = jax.vmap(eigenpairs)(jnp.where(on_face, V, matmul(half, half.mT)))

        face = spectral_diagonal(w[..., None, :], w[..., None])
        w = jnp.maximum(w, eps * w[..., -1:])
        self.upper = np.triu(np.ones(identity.shape, bool))
        inside = w[..., None] * w[..., None, :]
        self.dual_diagonal = _raveled(jnp.where(self.upper, jnp.where(on_face, face, inside), 0))
        self.root = jnp.sqrt(inside)
        self.turn = matmul(self.vectors.mT, half) / jnp.sqrt(w)[..., None]  # It is orthogonal.

    def into(self, v: Array) -> Array:
        return _raveled(_paired(_congruent(self.vectors, _square(v))))

    def back(self, coordinates: Array) -> Array:
        return _raveled(_congruent(self.vectors.mT, _paired(_square(coordinates))))

    def centre(self) -> Array:
        return self._unscaled(
            jnp.eye(len(self.upper), dtype=self.root.dtype) / self.values[..., None]
        )

    def second_order(self, ds: Array, dy: Array) -> Array:
        """Mehrotra's correction: the Jordan product of ds and dy, divided by the point."""
        means = (self.values[..., None] + self.values[..., None, :]) / 2
        return self._unscaled(_symmetric(matmul(*self._scaled(ds, dy))) / means)

    def reaches(self, ds: Array, dy: Array) -> Array:
        roots = jnp.sqrt(self.values)
        steps = self._scaled(ds, dy) / (roots[..., None] * roots[..., None, :])
        return -jax.vmap(jax.vmap(eigenvalues))(steps)[..., 0]

    def _scaled(self, ds: Array, dy: Array) -> Array:
        steps = stack([_square(ds) / self.root, _square(dy) * self.root])
        return _congruent(self.turn, _paired(jnp.where(self.upper, steps, 0)))

    def _unscaled(self, matrix: Array) -> Array:
        slacks = self.root * _paired(_congruent(self.turn.mT, matrix))
        return _raveled(jnp.where(self.upper, slacks, 0))


def _paired(matrix: Array) -> Array:
    """The symmetric part above the diagonal and the skew part below it. It is its own inverse."""
    index = np.arange(matrix.shape[-1])
    side = np.sign(index[None] - index[:, None]).astype(matrix.dtype)
    return np.where(side, _HALF, 1).astype(matrix.dtype) * (matrix.mT + side * matrix)


def _congruent(basis: Array, matrix: Array) -> Array:
    product = lambda spec, *pair: jnp.einsum(spec, *pair, precision="highest")
    return product("cji,...cjl->...cil", basis, product("...cjk,ckl->...cjl", matrix, basis))


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.mT) / 2


def _square(v: Array) -> Array:
    return v.reshape(*v.shape[:-1], *(math.isqrt(v.shape[-1]),) * 2)


def _raveled(matrix: Array) -> Array:
    return matrix.reshape(*matrix.shape[:-2], -1)
