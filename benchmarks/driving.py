"""A car's path with its states as variables, whose time should grow like its horizon."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpgd
from benchmarks import timing
from jaxpgd import sets

START, GOAL, DURATION = np.array([-3.0, 0.3, 0.0, 1.0]), np.array([3.0, 0.0]), 6.0


def drive(stages, radius=0.8):
    """Each stage has a position, a heading, a speed, and the rates of the last two."""
    dt = DURATION / stages

    def defects(plan):
        before = jnp.concatenate([START[None], plan[:-1, :4]])
        heading, speed = before[:, 2], before[:, 3]
        rates = jnp.c_[speed * jnp.cos(heading), speed * jnp.sin(heading), plan[:, 4:]]
        return plan[:, :4] - before - dt * rates, plan[-1, :2] - GOAL

    most = np.array([np.inf] * 4 + [1.0] * 2)
    region = [
        sets.Box(-most, most),
        sets.Equality(defects),
        sets.Inequality(lambda plan: radius**2 - jnp.sum(plan[:, :2] ** 2, axis=1)),
    ]
    line = np.pad(np.linspace(START, [*GOAL, 0, 1], stages), [(0, 0), (0, 2)])
    return jaxpgd.minimize(lambda plan: dt * jnp.sum(plan[:, 4:] ** 2), line, constraint=region)


def main():
    print("\nA trajectory under nonlinear dynamics, around an obstacle")
    with jax.enable_x64():
        for stages in 170, 1700, 5100:
            run = timing.measure(lambda radius, stages=stages: drive(stages, radius), 0.8)
            status, steps = jaxpgd.Status(run.result.status).name, run.result.steps
            print(
                f"  {6 * stages:6} variables: {status} after {steps} steps and {run.seconds:.2f} s"
            )


if __name__ == "__main__":
    main()
