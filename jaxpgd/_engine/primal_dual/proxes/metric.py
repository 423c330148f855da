"""The diagonal metrics of the steps, in which f and the rows' penalties are alike in stiffness."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._engine.primal_dual.proxes.model import Expansion, TermProblem
from jaxpgd._linalg.equilibration import levelled
from jaxpgd._linalg.linear_maps import LinearMap
from jaxpgd._linalg.reductions import peak
from jaxpgd._linalg.vectors import divide, dot, signs

_FAINT = 1e-3  # the share of the mean curvature that an entry with none of its own is given


class Metric(NamedTuple):
    """A move by `sizes` costs about `energy` an entry, through f or through a row's penalty."""

    sizes: Array
    energy: Array
    stiffness: Array  # of f, for each entry
    penalty_parameter: Array  # for each row, the weight of a penalty that is as stiff as f
    coupling: Array  # for each entry, the stiffness that these penalties add
    of_penalties: Array  # their part in `energy`

    @classmethod
    def of(cls, model: TermProblem, local: Expansion, sizes: Array) -> "Metric":
        """The metric near a point."""
        terms, estimated = model.terms, not model.dense
        bends = diagonal(local.bend, sizes)
        ranges, count = local.push.terms(sizes), max(len(sizes), terms.count)
        further = local.x + signs(local.x) * sizes, local.image + signs(local.image) * ranges
        values = jnp.abs(model.penalties(*further) - model.penalties(local.x, local.image))
        charged = jnp.sum(jnp.where(jnp.isfinite(values), values, 0)) / count
        energy = jnp.mean(sizes * (jnp.abs(local.gradient) + _FAINT * bends * sizes))
        # A penalty that is far steeper than any force acts as a constraint, and sets no scale.
        most = model.eps**-0.25 * (energy + dot(jnp.abs(local.y), ranges) / count)
        charged = jnp.where(energy > 0, jnp.minimum(charged, most), charged)
        energy += charged
        stiffness = bends + jnp.where(energy > 0, energy, 1) / sizes / sizes
        stiffness = levelled(stiffness, 2) if estimated else stiffness
        energy = jnp.mean(stiffness * sizes * sizes)
        if model.dense and not terms.affine:
            # A small set far from the origin bends more sharply than the size of x suggests. The
            # limit is for multipliers that grow without end, which the weights must not follow.
            curved = _FAINT * diagonal(local.hessian, sizes) * model.solving
            stiffness = jnp.clip(curved, stiffness, stiffness * model.eps**-0.5)

        # A row whose gradient vanishes here has a scale all the same: that of its value.
        dual_diagonal = local.push.squares(stiffness**-0.5) + local.image * (local.image / energy)
        if estimated:
            dual_diagonal = jnp.concatenate(
                [levelled(block.ravel(), 2) for block in terms.split(dual_diagonal)]
            )
        dual_diagonal = terms.evened_rows(dual_diagonal, jnp.mean)
        penalty_parameter = divide(1.0, dual_diagonal, divide(1.0, peak(dual_diagonal), energy))
        coupling = local.pull.squares(jnp.sqrt(penalty_parameter))
        coupling = levelled(coupling, 2) if estimated else coupling
        return cls(sizes, energy, stiffness, penalty_parameter, coupling, charged)


def diagonal(hessian: LinearMap, sizes: Array) -> Array:
    """The magnitudes on it, or without a matrix an estimate from above."""
    if hessian.matrix is None:
        return hessian.terms(sizes) / sizes
    return jnp.abs(jnp.diagonal(hessian.matrix))
