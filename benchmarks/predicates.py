"""How often one solve reads a loop's or a branch's predicate, on the accelerator's path.

On a GPU each is a round trip to the host. They are counted by following the traced program, so no
accelerator is needed. A loop of known length reads none.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpgd
from benchmarks import data, workloads
from jaxpgd import penalties, sets

# The parameter that holds the program, for the equations that only call one.
CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


class Counter:
    """Runs a jaxpr with its control flow in Python."""

    def __init__(self):
        self.loops = self.branches = 0

    def run(self, program, *args):
        jaxpr, consts = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))
        read = lambda var: var.val if hasattr(var, "val") else known[var]
        for equation in jaxpr.eqns:
            results = self.step(equation, [read(var) for var in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def step(self, equation, args):
        primitive, params = equation.primitive, equation.params
        if primitive.name in CALLS:
            return self.run(params[CALLS[primitive.name]], *args)
        if primitive.name == "jaxpgd_sealed":
            return self.run(jax.make_jaxpr(params["program"])(*args), *args)
        if primitive.name == "while":
            return self.loop(args, **params)
        if primitive.name == "scan":
            return self.scan(args, **params)
        if primitive.name == "cond":
            if params.get("branches_platforms"):
                return self.run(params["branches"][-1], *args[1:])
            self.branches += 1
            return self.run(params["branches"][int(args[0])], *args[1:])
        results = primitive.bind(*args, **params)
        return results if primitive.multiple_results else [results]

    def scan(self, args, jaxpr, num_consts, num_carry, length, reverse, **_):
        assert not reverse
        fixed, rest, outputs = args[:num_consts], args[num_consts:], []
        carry, inputs = rest[:num_carry], rest[num_carry:]
        for k in range(length):
            results = self.run(jaxpr, *fixed, *carry, *(rows[k] for rows in inputs))
            carry, outputs = results[:num_carry], [*outputs, results[num_carry:]]
        return [*carry, *map(jnp.stack, zip(*outputs, strict=True))]

    def loop(self, args, cond_jaxpr, body_jaxpr, cond_nconsts, body_nconsts):
        of_cond, args = args[:cond_nconsts], args[cond_nconsts:]
        of_body, carry = args[:body_nconsts], args[body_nconsts:]
        while True:
            self.loops += 1
            (going,) = self.run(cond_jaxpr, *of_cond, *carry)
            if not np.any(going):
                return carry
            # Under `vmap`, a problem whose own predicate is false keeps its carry.
            keep = lambda new, old, going=going: jnp.where(
                np.reshape(going, np.shape(going) + (1,) * (np.ndim(new) - np.ndim(going))),
                new,
                old,
            )
            carry = list(map(keep, self.run(body_jaxpr, *of_body, *carry), carry))


def count(fun, *args):
    """The predicates of loops and of branches in one call, and its result."""
    program, like = jax.make_jaxpr(fun, return_shape=True)(*args)
    counter = Counter()
    results = counter.run(program, *map(jnp.asarray, jax.tree.leaves(args)))
    return counter.loops, counter.branches, jax.tree.structure(like).unflatten(results)


def quadratic(constraint):
    fun = lambda x, Q, q: x @ Q @ x / 2 + q @ x
    return lambda Q, q: jaxpgd.minimize(fun, jnp.zeros_like(q), (Q, q), constraint=constraint)


def lasso(A, b, weight):
    fun = lambda x: jnp.sum((A @ x - b) ** 2) / 2
    return jaxpgd.minimize(fun, jnp.zeros(A.shape[1]), penalty=penalties.L1(weight))


def solves():
    yield "Box QPs", jax.vmap(quadratic(sets.Box(-1.0, 1.0))), workloads.box_qps(256, 64, 1e3)
    if data.AVAILABLE:
        mean, cov = data.portfolio(5)
        q = -np.geomspace(0.01, 1, 64)[:, None] * mean
        yield "Portfolios", jax.vmap(quadratic(sets.Simplex()), (None, 0)), (cov, q)
    yield "Lasso", lasso, workloads.lasso()


def main():
    print("\nPredicates in one solve at the default tolerance, on the accelerator's path")
    with jax.enable_x64():
        for name, solve, args in solves():
            loops, branches, solution = count(solve, *args)
            assert np.all(solution.success)
            steps = np.max(solution.steps)
            print(f"  {name}: {loops} of loops and {branches} of branches, in {steps} steps")


if __name__ == "__main__":
    main()
