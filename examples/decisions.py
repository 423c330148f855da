"""Train a model through the decision that it feeds, and compare it with predicting first.

Of 20 offers, the 3 cheapest are to be bought. An offer's price is not known, only a handwritten
picture of it: one of the 1,797 digits of E. Alpaydin and C. Kaynak, which ship with scikit-learn.
A linear model of the pixels cannot read all ten digits. Least squares spreads its errors over them
all, where training through the linear program spends the model on telling the cheap ones apart.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.linear_model import RidgeCV

import jaxpgd
from jaxpgd import derivatives, losses, sets

OFFERS, BOUGHT, BATCH = 20, 3, 16
BASKETS = sets.Polyhedron(A=np.ones((1, OFFERS)), b=BOUGHT, lower=0.0, upper=1.0)


def decide(prices, **options):
    return jaxpgd.minimize(lambda x: prices @ x, jnp.zeros(OFFERS), constraint=BASKETS, **options).x


LOSSES = {
    "SPO+": functools.partial(losses.spo_plus, decide),
    "Smoothed": lambda guess, prices: prices @ decide(guess, derivative=derivatives.Smoothed(0.3)),
}


def markets(rng, pixels, prices, *shape):
    offers = rng.integers(len(prices), size=(*shape, OFFERS))
    return pixels[offers], prices[offers]


@functools.partial(jax.jit, static_argnums=0)
def train(name, weights, batches):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.3, len(batches[0])))
    loss = lambda weights, pixels, prices: jax.vmap(LOSSES[name])(pixels @ weights, prices).mean()

    def update(carry, batch):
        weights, memory = carry
        change, memory = optimizer.update(jax.grad(loss)(weights, *batch), memory)
        return (weights + change, memory), None

    return jax.lax.scan(update, (weights, optimizer.init(weights)), batches)[0][0]


def regret(weights, pixels, prices):
    """How much more than the least a basket costs, on average."""
    paid = np.take_along_axis(prices, np.argsort(pixels @ weights)[:, :BOUGHT], axis=1)
    return np.mean(paid.sum(axis=1) - np.sort(prices)[:, :BOUGHT].sum(axis=1))


def compare(seed, updates=300, names=tuple(LOSSES)):
    """The regret of each model, on pictures that it has not seen."""
    rng, (pixels, prices) = np.random.default_rng(seed), load_digits(return_X_y=True)
    pixels, prices = np.float32(pixels / 16), np.float32(prices)
    seen, unseen = np.split(rng.permutation(len(prices)), [1200])
    first = np.float32(RidgeCV(np.geomspace(1e-3, 1e3, 13)).fit(pixels[seen], prices[seen]).coef_)
    batches = markets(rng, pixels[seen], prices[seen], updates, BATCH)
    models = {"least squares": first} | {name: train(name, first, batches) for name in names}
    test = markets(rng, pixels[unseen], prices[unseen], 5000)
    return {name: regret(np.asarray(weights), *test) for name, weights in models.items()}


def main(seeds=5):
    found = [compare(seed) for seed in range(seeds)]
    print(f"{'Regret':16}{'mean':>6}   by seed")
    for name in found[0]:
        regrets = np.array([one[name] for one in found])
        print(f"{name:16}{regrets.mean():6.2f}   {regrets.round(2)}")


if __name__ == "__main__":
    main()
