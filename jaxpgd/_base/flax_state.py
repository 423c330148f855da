"""Lets `flax.serialization` store the library's classes, once the program has imported Flax."""

import sys
from typing import Any

import jax

waiting: list[type] = []


def register() -> None:
    """Tell Flax of the classes that are `waiting`. Importing it here would take a second."""
    flax: Any = sys.modules.get("flax.serialization")
    while waiting and hasattr(flax, "register_serialization_state"):
        if not flax.is_serializable(cls := waiting.pop()):
            flax.register_serialization_state(cls, _state_dict, _restored)


def _state_dict(tree: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _restored(target: Any, state: dict[str, Any]) -> Any:
    if (names := _state_dict(target).keys()) != state.keys():
        raise ValueError(
            f"This {type(target).__name__} has the leaves {list(names)}, but those that were "
            f"stored are {list(state)}."
        )
    return jax.tree.unflatten(jax.tree.structure(target), [state[name] for name in names])
