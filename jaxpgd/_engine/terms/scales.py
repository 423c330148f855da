"""Natural sizes for x, the objective and the rows, so that the user's units do not matter."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._engine.terms.model import Local, Model
from jaxpgd._linalg.linear_maps import LinearMap
from jaxpgd._linalg.reductions import mean_among, peak
from jaxpgd._linalg.vectors import divide, norm, signs
from jaxpgd._tracing.control_flow import while_loop

_ALIKE = 3  # the factor on their mean within which influences are left alone
MOST_SWEEPS = 10
_GUESS = 10  # times an entry of the start, which may be small by chance
_NOISE = 16  # the factor by which an estimate from probes may be off
_FAINT = 1e-3  # the share of the mean curvature that an entry with none of its own is given


def first_sizes(model: Model, x: Array) -> Array:
    """A guess at the size of each entry, from x alone."""
    top = jnp.where(peak(x) > 0, peak(x), 1)
    return model.terms.evened(
        jnp.where(jnp.abs(x) < model.eps**0.5 * top, top, jnp.minimum(_GUESS * jnp.abs(x), top)),
        jnp.max,
    )


def balanced(model: Model, local: Local, sizes: Array, sweeps: int | Array) -> tuple[Array, Array]:
    """Larger sizes for the entries that have far less influence on f and c than the others.

    The second result says whether some would have grown further, given more `sweeps`.
    """
    terms, most = model.terms, model.eps**-0.2

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sizes = carry[0]
        ranges = terms.evened_rows(local.push.squares(sizes) + local.image**2, jnp.mean)
        energies = sizes * (jnp.abs(local.gradient) + _diagonal(local.hessian, sizes) * sizes)
        on_rows = sizes * jnp.sqrt(local.pull.squares(divide(1.0, jnp.sqrt(ranges))))
        influence = on_rows + divide(energies, norm(energies))
        growth = divide(jnp.mean(influence), _ALIKE * influence, 1)
        growth = terms.evened(jnp.where(growth > 1, jnp.minimum(growth, most), 1), jnp.min)
        # Only the proportions change.
        kept = divide(peak(local.x / (sizes * growth)), peak(local.x / sizes), 1)
        return sizes * growth * kept, peak(growth) == most, carry[2] + 1

    going = lambda carry: (carry[2] < sweeps) & (carry[1] | (carry[2] == 0))
    return while_loop(going, sweep, (sizes, jnp.array(False), jnp.int32(0)))[:2]


def fitted(model: Model, local: Local, sizes: Array) -> Array:
    """These sizes in one proportion, to fit x and the move that the rows call for.

    Where neither tells, the typical distance to a boundary or a minimum does.
    """
    image, rates = local.image, local.push.terms(sizes)
    violation = image - model.image_prox(image, jnp.zeros_like(image))
    factor = jnp.maximum(peak(local.x / sizes), peak(divide(violation, rates)))
    pull, bend = (peak(sizes * v) for v in (local.gradient, local.bend.terms(sizes)))
    distances = jnp.append(divide(jnp.abs(image), rates), divide(pull, bend))
    known = (distances > 0) & (distances < jnp.inf)
    typical = jnp.exp(mean_among(jnp.log(jnp.where(known, distances, 1)), known))
    # An x that is lost beside those distances tells no more than zero does.
    tells = (factor > jnp.where(jnp.any(known), model.eps**0.75 * typical, 0)) & (factor < jnp.inf)
    return sizes * jnp.where(tells, factor, typical)


def following(model: Model, sizes: Array, x: Array, least: Array) -> Array:
    """The sizes after a move to x. All shrink with it, down to the share `least`."""
    share = jnp.clip(peak(x / sizes), least, 1)
    return model.terms.evened(
        jnp.maximum(sizes * jnp.where(share > 0, share, 1), jnp.abs(x)), jnp.max
    )


class Scales(NamedTuple):
    """A move by `sizes` costs about `energy` an entry, through f or through a row's penalty."""

    sizes: Array
    energy: Array
    stiffness: Array  # of f, for each entry
    firmness: Array  # for each row, the weight of a penalty that is as stiff as f
    coupling: Array  # for each entry, the stiffness that these penalties add

    @classmethod
    def of(cls, model: Model, local: Local, sizes: Array) -> "Scales":
        """The scales near a point."""
        terms, estimated = model.terms, not model.dense
        bends = _diagonal(local.bend, sizes)
        further = (
            local.x + signs(local.x) * sizes,
            local.image + signs(local.image) * local.push.terms(sizes),
        )
        values = jnp.abs(model.penalties(*further) - model.penalties(local.x, local.image))
        energy = _energy(local, bends, sizes)
        energy += jnp.sum(jnp.where(jnp.isfinite(values), values, 0)) / max(len(sizes), terms.count)
        stiffness = bends + jnp.where(energy > 0, energy, 1) / sizes / sizes
        stiffness = _levelled(stiffness) if estimated else stiffness
        energy = jnp.mean(stiffness * sizes * sizes)
        if model.dense and not terms.affine:
            # A small set far from the origin bends more sharply than the size of x suggests. The
            # limit is for multipliers that grow without end, which the weights must not follow.
            curved = _FAINT * _diagonal(local.hessian, sizes) * model.solving
            stiffness = jnp.clip(curved, stiffness, stiffness * model.eps**-0.5)

        # A row whose gradient vanishes here has a scale all the same: that of its value.
        give = local.push.squares(stiffness**-0.5) + local.image * (local.image / energy)
        if estimated:
            give = jnp.concatenate([_levelled(block.ravel()) for block in terms.split(give)])
        give = terms.evened_rows(give, jnp.mean)
        firmness = divide(1.0, give, divide(1.0, peak(give), energy))
        coupling = local.pull.squares(jnp.sqrt(firmness))
        return cls(
            sizes, energy, stiffness, firmness, _levelled(coupling) if estimated else coupling
        )


def _diagonal(hessian: LinearMap, sizes: Array) -> Array:
    if hessian.matrix is None:
        return hessian.terms(sizes) / sizes
    return jnp.abs(jnp.diagonal(hessian.matrix))


def _energy(local: Local, bends: Array, sizes: Array) -> Array:
    return jnp.mean(sizes * (jnp.abs(local.gradient) + _FAINT * bends * sizes))


def _levelled(estimates: Array) -> Array:
    """With those that are within the probes' noise of the largest raised to it."""
    return jnp.minimum(_NOISE**2 * estimates, peak(estimates))
