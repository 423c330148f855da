"""Total-variation denoising, with the weight learned by gradient descent.

The denoised image minimises |x - noisy|^2 / 2 + weight * sum |grad x|, which is the prox of a
penalty on a linear image of x. Its error against a clean image is differentiated in the weight,
through the solve. The learned weight is then tried on another image.

Run it as `python examples/denoise.py [picture.png]`.
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxpgd
from jaxpgd import calculus, penalties

SIZE = 64
NOISE = 0.15
FIRST_WEIGHT = 0.02
UPDATES = 14


def gradients(image):
    """Differences down and across, stacked, and zero at the far edges."""
    down = jnp.diff(image, axis=0, append=image[-1:])
    across = jnp.diff(image, axis=1, append=image[:, -1:])
    return jnp.stack([down, across])


@jax.jit
def denoise(noisy, weight):
    lengths = jaxpgd.along_axis(penalties.L2Norm(weight), axis=0)
    return calculus.precompose(lengths, gradients).prox(noisy)


def scene(seed):
    """Random discs and squares on a ramp, clean and with noise."""
    rng = np.random.default_rng(seed)
    grid = np.mgrid[:SIZE, :SIZE] / SIZE
    clean = 0.1 + 0.2 * grid[1]
    for shape, shade in zip([2, np.inf] * 3, rng.permutation(np.linspace(0.45, 1, 6)), strict=True):
        distance = np.linalg.norm(grid - rng.uniform(0.15, 0.85, (2, 1, 1)), shape, axis=0)
        clean = np.where(distance < rng.uniform(0.08, 0.2), shade, clean)
    return jnp.asarray(clean), jnp.asarray(clean + NOISE * rng.normal(size=clean.shape))


def psnr(image, clean):
    """The peak signal-to-noise ratio, in decibels."""
    return -10 * jnp.log10(jnp.mean((image - clean) ** 2))


def learn(clean, noisy):
    """The weight and its PSNR at each update."""
    loss = lambda log_weight: -psnr(denoise(noisy, jnp.exp(log_weight)), clean)
    loss_and_slope = jax.jit(jax.value_and_grad(loss))
    optimizer = optax.sgd(0.06)
    log_weight = jnp.log(jnp.float32(FIRST_WEIGHT))
    state, path = optimizer.init(log_weight), []
    for _ in range(UPDATES):
        value, slope = loss_and_slope(log_weight)
        path.append((jnp.exp(log_weight), -value))
        update, state = optimizer.update(slope, state)
        log_weight = optax.apply_updates(log_weight, update)
    return np.array(path).T


def main(picture="denoise.png"):
    weights, scores = learn(*scene(0))
    clean, noisy = scene(1)
    images = {
        "Noisy": noisy,
        f"First weight, {weights[0]:.3f}": denoise(noisy, weights[0]),
        f"Learned weight, {weights[-1]:.3f}": denoise(noisy, weights[-1]),
    }
    figure, (curve, *panels) = plt.subplots(1, 5, figsize=(15, 3.4), layout="constrained")
    curve.plot(weights, scores, "o-", markersize=4)
    curve.set(title="Updates on the training image", xlabel="weight", ylabel="PSNR (dB)")
    titles = [f"{name}: {psnr(image, clean):.1f} dB" for name, image in images.items()]
    shown = zip(panels, ["Test image", *titles], [clean, *images.values()], strict=True)
    for panel, title, image in shown:
        panel.imshow(image, cmap="gray", vmin=0, vmax=1)
        panel.set(title=title, xticks=[], yticks=[])
    figure.savefig(picture, dpi=100)
    print(*titles, f"Saved {picture}", sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
