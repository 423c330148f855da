"""What users of SciPy and jaxopt write, and how jaxpgd spells it."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpgd._base.module import PyTree
from jaxpgd._base.parameters import is_numbers

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_SPELLINGS = {
    "bounds lower upper lb ub": "Write constraint=sets.Box(lower, upper).",
    "constraints": "Write constraint=, with a list of sets such as sets.Inequality(fun).",
    "projection hyperparams_proj": "Write constraint=, with a set such as sets.Simplex(radius).",
    "prox hyperparams_prox": "Write penalty=, with a penalty such as penalties.L1(weight).",
    "maxiter max_iter max_iters maxiters maxfun max_nfev": "Write max_steps=.",
    "options": "Give max_steps= and tol= directly.",
    "ftol gtol xtol rtol atol": "Write tol=, which is relative.",
    "jac grad hess hessp value_and_grad": (
        "JAX differentiates fun. For a gradient of your own, give fun a custom_jvp."
    ),
    "stepsize step_size learning_rate": "Leave it out, or write method=methods.FISTA(step).",
    "acceleration": "Write method=methods.FISTA() or method=methods.ProximalGradient().",
    "solver": "Write method=, with one of jaxpgd.methods.",
    "implicit_diff implicit_diff_solve adjoint": (
        "Write derivative=derivatives.Implicit() or derivative=derivatives.Unrolled()."
    ),
    "verbose disp": "Write progress=True, or history=True and read solution.history.",
    "jit unroll": "Leave it out: a solve is always compiled.",
    "init_params y0": "The start is x0.",
}
_ADVICE = {name: advice for names, advice in _SPELLINGS.items() for name in names.split()}


def explaining_keywords(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function`, with the same signature, and advice on the keywords of other libraries."""
    foreign = _ADVICE.keys() - inspect.signature(function).parameters.keys()

    @functools.wraps(function)
    def explained(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if found := [name for name in kwargs if name in foreign]:
            advice = (f"{function.__name__} has no argument {k}=. {_ADVICE[k]}" for k in found)
            raise TypeError(" ".join(advice))
        return function(*args, **kwargs)

    return explained


def with_start(pose: Callable[[PyTree], Result], x0: PyTree) -> tuple[Result, PyTree]:
    """`pose(x0)` and x0. A list of numbers that does not work as a pytree becomes an array."""
    try:
        return pose(x0), x0
    except (TypeError, AttributeError, ValueError, IndexError) as error:
        if not (is_numbers(x0) and jax.tree.leaves(x0)):
            raise
        traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(x0))
        array: Any = jnp.asarray(x0) if traced else np.asarray(x0)
        try:
            return pose(array), array
        except Exception as second:  # either may be the mistake, so both are shown
            raise second from error
