"""A jaxpr as a function of all the data in its inventory. The function refers to none of them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxpgd._tracing.custom_rules import Call, Function
from jaxpgd._tracing.equations import binder, frozen, opened
from jaxpgd._tracing.inventory import Inventory


def rebuild(traced: Any, inventory: Inventory) -> Function:
    """`(data, *arguments) -> results`, with jitted functions inlined where they hold data."""
    # The rules may call each other, so their lists exist before any is filled.
    rules: list[list[Function]] = [[] for _ in inventory.rules]

    def function(closed: Any) -> Function:
        jaxpr, constants = opened(closed)
        steps = [(step(e), operands(e), e.outvars) for e in jaxpr.eqns]
        places, inputs = list(map(inventory.place, constants)), [*jaxpr.constvars, *jaxpr.invars]
        return functools.partial(_evaluate, places, inputs, steps, frozen(jaxpr.outvars))

    def operands(equation: Any) -> list[Any]:
        numbered = enumerate(frozen(equation.invars))
        return [inventory.numbers.get((id(equation), k), var) for k, var in numbered]

    def step(equation: Any) -> Function:
        if id(equation) not in inventory.hiding:
            return functools.partial(_without_data, binder(frozen(equation)))
        return functools.partial(_within, equation.ctx, nested(equation))

    def nested(equation: Any) -> Function:
        name, params = equation.primitive.name, equation.params
        if (index := inventory.rule_of.get(id(equation))) is not None:
            body, traced = function(params["call_jaxpr"]), inventory.rules[index].jaxprs
            return Call(equation, body, rules[index], traced)
        if name == "cond":
            return functools.partial(_switch, list(map(function, params["branches"])))
        if name == "while":
            parts = function(params["cond_jaxpr"]), function(params["body_jaxpr"])
            return functools.partial(_while, *parts, params["cond_nconsts"], params["body_nconsts"])
        body = function(params["jaxpr"])
        if name == "scan":
            options = {key: params[key] for key in ("length", "reverse", "unroll")}
            return functools.partial(_scan, body, *_scan_counts(equation), options)
        if name == "remat2":
            prevent_cse = params["prevent_cse"] is not False
            return functools.partial(_checkpoint, body, prevent_cse, params["policy"])
        return body

    for parts, rule in zip(rules, inventory.rules, strict=True):
        parts.extend(map(function, rule.jaxprs))
    return function(traced)


def _evaluate(
    places: list[int], inputs: Any, steps: Any, outputs: Any, data: list[Any], *arguments: Any
) -> list[Any]:
    values = dict(zip(inputs, [*(data[i] for i in places), *arguments], strict=True))
    values.update(enumerate(data))  # A number is read by its place.
    read = lambda var: var.val if isinstance(var, core.Literal) else values[var]
    for apply, operands, results in steps:
        values.update(zip(results, apply(data, *map(read, operands)), strict=True))
    return list(map(read, outputs))


def _without_data(apply: Function, data: list[Any], *operands: Any) -> list[Any]:
    return apply(*operands)


def _within(context: Any, apply: Function, *arguments: Any) -> list[Any]:
    with context.manager:
        return apply(*arguments)


def _switch(branches: list[Function], data: list[Any], index: Any, *operands: Any) -> list[Any]:
    return lax.switch(index, [functools.partial(branch, data) for branch in branches], *operands)


def _while(
    going: Function, body: Function, first: int, second: int, data: list[Any], *operands: Any
) -> list[Any]:
    goes = lambda carry: going(data, *operands[:first], *carry)[0]

    def step(carry: list[Any]) -> list[Any]:
        after, own = body(data, *operands[first : first + second], *carry), goes(carry)
        if not own.ndim:
            return after
        # `vmap` leaves a predicate for each member of its batch, whose axes lead in the carry.
        spread = lambda like: own.reshape(own.shape + (1,) * (like.ndim - own.ndim))
        return [jnp.where(spread(old), new, old) for new, old in zip(after, carry, strict=True)]

    return lax.while_loop(lambda c: goes(c).any(), step, list(operands[first + second :]))


def _scan_counts(equation: Any) -> tuple[int, int]:
    """How many operands are shared, and how many carried. The others gain an axis outside."""
    body = opened(equation.params["jaxpr"])[0]
    whole = lambda *sides: sum(a.aval.ndim == b.aval.ndim for a, b in zip(*sides, strict=True))
    carried = whole(equation.outvars, body.outvars)
    return whole(equation.invars, body.invars) - carried, carried


def _scan(
    body: Function, shared: int, carried: int, options: Any, data: list[Any], *operands: Any
) -> list[Any]:
    def step(carry: list[Any], row: Any) -> tuple[list[Any], list[Any]]:
        results = body(data, *operands[:shared], *carry, *row)
        return results[:carried], results[carried:]

    start, rows = list(operands[shared : shared + carried]), operands[shared + carried :]
    end, stacked = lax.scan(step, start, rows, **options)
    return [*end, *stacked]


def _checkpoint(
    body: Function, prevent_cse: bool, policy: Any, data: list[Any], *operands: Any
) -> list[Any]:
    apply = lambda *operands: body(data, *operands)
    return jax.checkpoint(apply, prevent_cse=prevent_cse, policy=policy)(*operands)
