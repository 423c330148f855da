"""Write every handwritten digit as a convex combination of a few prototypes, then learn those.

The images are the UCI optical digits (E. Alpaydin and C. Kaynak), as shipped with scikit-learn.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_digits
from tqdm import trange

import jaxpgd
from jaxpgd import sets

PROTOTYPES, UPDATES, PICTURE = 16, 60, "quickstart.png"
optimizer = optax.chain(optax.adam(0.05), jaxpgd.optax.project(sets.Box(0, 1)))


def encode(prototypes, image):
    """The weights, on the simplex, that mix the prototypes into the nearest image."""
    error = lambda weights: jnp.sum((weights @ prototypes - image) ** 2)
    return jaxpgd.minimize(error, jnp.zeros(len(prototypes)), constraint=sets.Simplex())


def loss(prototypes, images):
    solutions = jax.vmap(encode, (None, 0))(prototypes, images)
    return jnp.mean((solutions.x @ prototypes - images) ** 2), solutions


@jax.jit
def update(prototypes, state, images):
    (error, solutions), gradient = jax.value_and_grad(loss, has_aux=True)(prototypes, images)
    change, state = optimizer.update(gradient, state, prototypes)
    return optax.apply_updates(prototypes, change), state, error, solutions


def draw(rows):
    figure, axes = plt.subplots(len(rows), figsize=(9, 4.6), layout="constrained")
    for ax, (title, images) in zip(axes, rows.items(), strict=True):
        tiles = np.pad(np.reshape(images[:PROTOTYPES], (-1, 8, 8)), ((0, 0), (0, 0), (1, 1)))
        ax.imshow(np.hstack(tiles), cmap="gray_r", vmin=0, vmax=1)
        ax.set_title(title, loc="left", fontsize=10)
        ax.axis("off")
    figure.savefig(PICTURE, dpi=100)


def main():
    images = jnp.asarray(load_digits().data / 16)
    prototypes = images[-PROTOTYPES:]
    state, record = optimizer.init(prototypes), []
    for _ in (progress := trange(UPDATES, desc="Learning prototypes")):
        following, state, error, solutions = update(prototypes, state, images)
        progress.set_postfix(error=f"{error:.4f}")
        record.append((prototypes, error, solutions))
        prototypes = following

    rows = {"Images": images}
    for when, (prototypes, error, solutions) in {"before": record[0], "after": record[-1]}.items():
        converged = f"{solutions.success.sum()} of {len(images)} solves converged"
        print(f"{when.title():6} learning: {converged}, mean squared error {error:.4f}")
        rows[f"Prototypes {when} learning"] = prototypes
        rows[f"The images as their mixtures, error {error:.4f}"] = solutions.x @ prototypes
    draw(rows)
    print(f"Saved {PICTURE}")


if __name__ == "__main__":
    main()
