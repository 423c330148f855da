"""Steer cars around an obstacle to their goals, all in one batch.

Each car has an acceleration and a rate of turn for each of 30 steps. The dynamics are a simulator
inside the constraints: the last state must be the goal, and no position may be in the obstacle.
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxpgd
from jaxpgd import sets

STEPS, DT, MOST, RADIUS = 30, 0.2, 1.0, 0.8


def simulate(controls, start):
    """The position, heading and speed after each step."""

    def step(state, control):
        _, _, heading, speed = state
        rates = jnp.array([speed * jnp.cos(heading), speed * jnp.sin(heading), *control])
        return (state + DT * rates,) * 2

    return jax.lax.scan(step, start, controls)[1]


def effort(controls):
    return DT * jnp.sum(controls**2)


def miss(controls, start, goal):
    return simulate(controls, start)[-1, :2] - goal


def intrusion(controls, start, radius=RADIUS):
    return radius**2 - jnp.sum(simulate(controls, start)[:, :2] ** 2, axis=1)


def plan(start, goal, radius=RADIUS, tol=None):
    region = [
        sets.Box(-MOST, MOST),
        sets.Equality(lambda controls: miss(controls, start, goal)),
        sets.Inequality(lambda controls: intrusion(controls, start, radius)),
    ]
    return jaxpgd.minimize(effort, jnp.zeros((STEPS, 2)), constraint=region, tol=tol)


def journeys(count, seed=0):
    """Starts on the left of the obstacle, and goals on its right."""
    uniform = np.random.default_rng(seed).uniform
    starts = uniform([-3.5, -1, -0.3, 0.8], [-2.5, 1, 0.3, 1.2], (count, 4))
    return jnp.asarray(starts), jnp.asarray(uniform([2.5, -1], [3.5, 1], (count, 2)))


def main(picture="trajectory.png"):
    starts, goals = journeys(24)

    def mean_effort(radius):
        plans = jax.vmap(plan, (0, 0, None))(starts, goals, radius)
        return jnp.mean(plans.value), plans

    price, plans = jax.jit(jax.grad(mean_effort, has_aux=True))(RADIUS)
    print(f"{plans.success.sum()} of {len(starts)} plans were found.")
    print(
        f"The mean effort is {plans.value.mean():.3f}, and rises by {price:.3f} a unit of radius."
    )

    figure, axes = plt.subplots(figsize=(7, 3), layout="constrained")
    axes.add_patch(plt.Circle((0, 0), RADIUS, color="lightgray"))
    for start, states in zip(starts, jax.vmap(simulate)(plans.x, starts), strict=True):
        axes.plot(*jnp.vstack([start, states])[:, :2].T, linewidth=1)
    axes.plot(*starts[:, :2].T, "k.", label="start")
    axes.plot(*goals.T, "kx", label="goal")
    axes.set(aspect="equal")
    figure.legend(loc="outside right center")
    figure.savefig(picture, dpi=100)
    return plans


if __name__ == "__main__":
    main(*sys.argv[1:])
