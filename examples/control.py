"""Learn a model-predictive controller's cost from demonstrations, through the solve.

A cart has a limited push and a speed limit. An expert brings it to the origin by minimising a cost
that we do not know. From the expert's pushes alone, gradient descent recovers that cost.
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxpgd
from jaxpgd import sets

HORIZON, DT, MOST_PUSH, MOST_SPEED = 12, 0.25, 1.0, 0.8
EXPERT, UPDATES = np.log(np.float32([8.0, 0.5])), 400  # the weights of position and of speed

# The speeds and the positions over the horizon are linear in the pushes.
SUMS = np.tril(np.ones((HORIZON, HORIZON), np.float32))
TO_SPEED, TO_POSITION = DT * SUMS, DT**2 * SUMS @ SUMS


def plan(log_weights, state):
    """The pushes that minimise the cost from this position and speed."""
    position, speed = state

    def cost(pushes):
        positions = position + DT * speed * jnp.arange(1, HORIZON + 1) + TO_POSITION @ pushes
        squares = jnp.stack([jnp.sum(positions**2), jnp.sum((speed + TO_SPEED @ pushes) ** 2)])
        return jnp.exp(log_weights) @ squares + pushes @ pushes

    limits = sets.Polyhedron(
        G=np.r_[TO_SPEED, -TO_SPEED],
        h=jnp.repeat(MOST_SPEED + jnp.stack([-speed, speed]), HORIZON),
        lower=-MOST_PUSH,
        upper=MOST_PUSH,
    )
    return jaxpgd.minimize(cost, jnp.zeros(HORIZON), constraint=limits)


@jax.jit
def imitation(log_weights, states, shown):
    """The mean squared distance from the `shown` pushes, its gradient, and the plans."""

    def loss(log_weights):
        plans = jax.vmap(plan, (None, 0))(log_weights, states)
        misses = jnp.where(plans.success[:, None], plans.x - shown, 0)
        return jnp.mean(misses**2), plans.x

    return jax.value_and_grad(loss, has_aux=True)(log_weights)


def learn(states):
    """The weights after each update, and the plans of the expert, at first and at last."""
    log_weights, optimizer, record = jnp.array([-1.0, 1.5]), optax.adam(0.1), []
    (_, shown), _ = imitation(EXPERT, states, jnp.zeros((len(states), HORIZON)))
    (_, before), _ = imitation(log_weights, states, shown)
    memory = optimizer.init(log_weights)
    for _ in range(UPDATES):
        (_, after), gradient = imitation(log_weights, states, shown)
        change, memory = optimizer.update(gradient, memory)
        log_weights = optax.apply_updates(log_weights, change)
        record.append(jnp.exp(log_weights))
    return np.array(record), {"expert": shown, "before": before, "learnt": after}


def main(picture="control.png"):
    states = jax.random.uniform(jax.random.key(0), (64, 2), minval=-1) * jnp.array([2.0, 0.6])
    record, plans = learn(states)
    print(f"The expert's weights are {jnp.exp(EXPERT)}, and those learnt {record[-1].round(2)}.")

    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    left.semilogy(record, label=["position", "speed"])
    left.hlines(np.exp(EXPERT), 0, UPDATES, "gray", ":")
    left.set(xlabel="update", ylabel="weight in the cost")
    far, time = np.argmin(states[:, 0]), DT * np.arange(1, HORIZON + 1)
    for (name, pushes), style in zip(plans.items(), ("o", "--", "-"), strict=True):
        right.plot(time, states[far, 1] + TO_SPEED @ pushes[far], style, label=name)
    right.axhline(MOST_SPEED, color="gray", linestyle=":")
    right.set(xlabel="seconds", ylabel="planned speed")
    left.legend()
    right.legend()
    figure.savefig(picture, dpi=100)
    return record[-1]


if __name__ == "__main__":
    main(*sys.argv[1:])
