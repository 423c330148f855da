"""Tune a trading rule that is written in CVXPY, by gradients through a simulated year.

Each month the rule trades forecast return against risk and the cost of trading. Its forecasts are
noisy, so taking them and the costs at face value trades too much. Training learns how far to
discount them. The market is simulated.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxpgd.cvxpy import CvxpyLayer

ASSETS, MONTHS, FEE, AVERSION = 6, 12, 0.005, 2.0
SPREADS = np.linspace(0.02, 0.06, ASSETS, dtype=np.float32)

weights, held = cp.Variable(ASSETS, nonneg=True), cp.Parameter(ASSETS)
forecast, fee, trades = cp.Parameter(ASSETS), cp.Parameter(nonneg=True), cp.Variable(ASSETS)
risk = AVERSION * cp.sum_squares(cp.multiply(SPREADS, weights))
problem = cp.Problem(
    cp.Maximize(forecast @ weights - risk - fee * cp.norm1(trades)),
    [cp.sum(weights) == 1, trades == weights - held],
)
rebalance = CvxpyLayer(problem, parameters=[forecast, fee, held], variables=[weights])


def years(key, count):
    """Each asset's expected return in each month, and a forecast of it."""
    lasting, noise = jax.random.split(key)
    means = 0.005 * jax.random.normal(lasting, (1, count, ASSETS), jnp.float32)
    errors = 0.015 * jax.random.normal(noise, (MONTHS, count, ASSETS), jnp.float32)
    return jnp.broadcast_to(means, errors.shape), means + errors


def utility(logs, means, forecasts):
    """That of a year, in percent, if forecasts and the fee are multiplied by `exp(logs)`."""
    trust, caution = jnp.exp(logs)

    def month(held, market):
        mean, forecast = market
        (new,) = rebalance(trust * forecast, caution * FEE, held)
        gains = mean * new - AVERSION * (SPREADS * new) ** 2 - FEE * jnp.abs(new - held)
        return new, 100 * gains.sum(axis=1).mean()

    return jax.lax.scan(month, jnp.full_like(means[0], 1 / ASSETS), (means, forecasts))[1].sum()


def main(updates=60):
    optimizer, logs = optax.adam(optax.cosine_decay_schedule(0.2, updates)), jnp.zeros(2, "float32")
    memory, score = optimizer.init(logs), jax.jit(jax.value_and_grad(utility))
    unseen = [years(key, 32) for key in jax.random.split(jax.random.key(updates), 8)]
    test = lambda logs: float(np.mean([score(logs, *batch)[0] for batch in unseen]))
    before = test(logs)
    for update in range(updates):
        change, memory = optimizer.update(
            -score(logs, *years(jax.random.key(update), 32))[1], memory
        )
        logs += change
    after, (trust, caution) = test(logs), jnp.exp(logs)
    print(f"A year's utility rises from {before:.2f}% to {after:.2f}%,")
    print(f"with forecasts times {trust:.2f} and the fee times {caution:.2f}.")
    return before, after


if __name__ == "__main__":
    main()
