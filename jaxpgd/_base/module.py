"""Immutable classes that are pytrees."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, Self, TypeAlias, dataclass_transform

import jax

from jaxpgd._base import flax_state

PyTree: TypeAlias = Any


def static(*, default: Any = dataclasses.MISSING, kw_only: bool = False) -> Any:
    """Declare a field that is not a leaf: a hashable setting, compiled into the program."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False)
class Module:
    """A frozen dataclass whose fields are its children as a pytree, unless they are `static`.

    `__post_init__` runs on construction only. JAX rebuilds pytrees from gradients and
    placeholders, which need not be valid parameters, so unflattening skips it.
    """

    def __init_subclass__(cls, *, kw_only: bool = False) -> None:
        own_init = "__init__" in vars(cls)
        dataclasses.dataclass(frozen=True, eq=False, init=not own_init, kw_only=kw_only)(cls)
        children = [f.name for f in fields(cls) if not f.metadata.get("static")]
        settings = [f.name for f in fields(cls) if f.metadata.get("static")]

        def flatten(self: Module) -> tuple[list[Any], tuple[Any, ...]]:
            leaves = [getattr(self, name) for name in children]
            return leaves, tuple(getattr(self, name) for name in settings)

        def with_keys(self: Module) -> tuple[list[Any], tuple[Any, ...]]:
            leaves, static = flatten(self)
            return list(zip(map(jax.tree_util.GetAttrKey, children), leaves, strict=True)), static

        unflatten = functools.partial(_unflatten, cls, settings + children)
        jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)
        flax_state.waiting.append(cls)
        flax_state.register()

    def __post_init__(self) -> None:
        """Convert and check the constructor's arguments."""

    def _assign(self, **values: Any) -> None:
        """Set fields during construction."""
        flax_state.register()
        vars(self).update(values)

    def _replace(self, **values: Any) -> Self:
        """A copy with some fields changed, unchecked."""
        other = object.__new__(type(self))
        other._assign(**vars(self) | values)
        return other


def fields(module: Any) -> tuple[dataclasses.Field[Any], ...]:
    """The declared fields of a `Module` or of its class."""
    return dataclasses.fields(module) if dataclasses.is_dataclass(module) else ()


def _unflatten(
    cls: type[Module], names: list[str], settings: tuple[Any, ...], children: Iterable[Any]
) -> Module:
    module = object.__new__(cls)
    module._assign(**dict(zip(names, (*settings, *children), strict=True)))
    return module
