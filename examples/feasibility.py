"""A network predicts the limits of a decision. At first most of its sets are empty.

Under `constraint=` those solves would be `INVALID`, and give no gradient. With `soft` each has an
answer, and the cost of its violation leads the network to limits that can be met.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxpgd
from jaxpgd import calculus, sets

ANGLES = np.linspace(0, 2 * np.pi, 8, endpoint=False)
NORMALS = np.c_[np.cos(ANGLES), np.sin(ANGLES)]


def region(network, features):
    """An octagon, whose sides the network places."""
    return sets.Polyhedron(G=NORMALS, h=jnp.tanh(features @ network[0]) @ network[1])


def decide(network, features, wish, softly=True):
    limits = region(network, features)
    terms = {"penalty": calculus.soft(limits, 10.0)} if softly else {"constraint": limits}
    return jaxpgd.minimize(lambda x: jnp.sum((x - wish) ** 2), wish, **terms)


def loss(network, features, wish, seen):
    x = decide(network, features, wish).x
    return jnp.sum((x - seen) ** 2) + calculus.soft(region(network, features), 1.0).value(x)


def main(steps=150):
    rng = np.random.default_rng(0)
    features = jnp.asarray(np.c_[rng.normal(size=(256, 2)), np.ones(256)])
    # What was seen is each wish, brought into a square around a place that the features give.
    wishes, centres = jnp.asarray(2 * rng.normal(size=(256, 2))), features[:, :2] / 2
    seen = jnp.clip(wishes, centres - 1, centres + 1)
    network = [jnp.asarray(rng.normal(size=shape) / 3) for shape in [(3, 16), (16, 8)]]
    adam = optax.adam(0.02)

    @jax.jit
    def train(network, state):
        mean = lambda net: jnp.mean(jax.vmap(loss, (None, 0, 0, 0))(net, features, wishes, seen))
        value, gradient = jax.value_and_grad(mean)(network)
        updates, state = adam.update(gradient, state)
        return optax.apply_updates(network, updates), state, value

    @jax.jit
    def feasible(network):
        return jnp.mean(jax.vmap(lambda *a: decide(network, *a, False).success)(features, wishes))

    before, state, losses = feasible(network), adam.init(network), []
    for _ in range(steps):
        network, state, value = train(network, state)
        losses.append(value)
    after = feasible(network)
    print(f"The loss falls from {losses[0]:.2f} to {losses[-1]:.3f} in {steps} steps.")
    print(f"The share of sets that hold a point rises from {before:.0%} to {after:.0%}.")
    return before, after


if __name__ == "__main__":
    main()
