"""Many problems at once."""

import copy
import dataclasses
import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, Mesh

from jaxpgd._api.batches.chunks import map_in_chunks
from jaxpgd._api.batches.devices import explicit_mesh, map_over_devices
from jaxpgd._api.batches.progress import ProgressBar
from jaxpgd._base.module import PyTree
from jaxpgd._base.sparse import is_sparse


def batched(
    solve: Callable[..., PyTree],
    in_axes: Any = 0,
    *,
    chunk_size: int | None = None,
    mesh: Mesh | AbstractMesh | None = None,
    progress: bool = False,
) -> Callable[..., PyTree]:
    """`jax.vmap(solve, in_axes)`, run a chunk at a time and, with a mesh, on several devices.

    Working memory is that of one chunk, and a hard problem delays only its own chunk.

    Args:
        solve: A function of one problem. It need not call `minimize`.
        in_axes: The axes to map over, as for `jax.vmap`.
        chunk_size: The most problems that a device solves at once. The default suits the back end.
        mesh: The devices to split the batch over, along all of the mesh's axes.
        progress: Whether to show a progress bar, which costs a host callback per chunk.

    Examples:
        >>> def solve(c, upper):
        ...     return jaxpgd.minimize(lambda x: (x - c) ** 2, 0.0, constraint=sets.Box(0, upper)).x
        >>> print(batched(solve, (0, None), chunk_size=2)(jnp.array([-1.0, 0.5, 3.0]), 2.0))
        [0.  0.5 2. ]
    """
    if not callable(solve):
        raise TypeError(f"solve must be a function of one problem, but is {type(solve).__name__}.")
    whole = isinstance(chunk_size, numbers.Integral) and not isinstance(chunk_size, bool)
    if chunk_size is not None and not (whole and chunk_size >= 1):
        raise ValueError(f"chunk_size must be a whole number, at least 1, but is {chunk_size!r}.")
    if not isinstance(mesh, Mesh | AbstractMesh | None):
        raise TypeError(f"mesh must be a mesh, such as jax.make_mesh returns, but is {mesh!r}.")

    @functools.wraps(solve, updated=())
    def solve_batch(*args: PyTree, **kwargs: PyTree) -> PyTree:
        axes = _axes(in_axes, args, kwargs)
        leaves, treedef = jax.tree.flatten(
            jax.tree.map(_one_matrix, (args, kwargs), axes, is_leaf=is_sparse)
        )
        mapped = _mapped(axes, args, kwargs)
        batch = list(mapped.values())
        count = batch[0].shape[0]
        # Unmapped values that are not JAX arrays reach `solve` as they are, as under `vmap`.
        shared = {i: a for i, a in enumerate(leaves) if i not in mapped and isinstance(a, Array)}

        def solve_one(shared_values: list[Array], own: list[Array]) -> PyTree:
            given = dict(zip([*shared, *mapped], [*shared_values, *own], strict=True))
            args, kwargs = jax.tree.unflatten(
                treedef, [given.get(*pair) for pair in enumerate(leaves)]
            )
            return solve(*args, **kwargs)

        if not isinstance(count, int) or count == 0:  # A symbolic size cannot be split.
            return jax.vmap(solve_one, (None, 0))(list(shared.values()), batch)
        devices = explicit_mesh(batch) if mesh is None else mesh
        bar = ProgressBar(count, _local_devices(devices)) if progress else None

        def local(part: list[Array], shared_values: list[Array]) -> PyTree:
            return map_in_chunks(functools.partial(solve_one, shared_values), part, chunk_size, bar)

        if devices is None:
            results = local(batch, list(shared.values()))
        else:
            results = map_over_devices(local, batch, list(shared.values()), devices)
        whole = lambda a: _with_shape(a, (count, *a.shape[1:])) if is_sparse(a) else a
        return jax.tree.map(whole, results, is_leaf=is_sparse)

    return solve_batch


def _one_matrix(value: Any, axes: Any) -> Any:
    """A batch of sparse matrices, with the shape of one. That is a setting, and not a leaf."""
    if not is_sparse(value) or not any(axis.index is not None for axis in jax.tree.leaves(axes)):
        return value
    if not getattr(value, "n_batch", 0) or any(axis.index for axis in jax.tree.leaves(axes)):
        raise ValueError(f"A sparse matrix is mapped over its first batch axis, but is {value!r}.")
    return _with_shape(value, value.shape[1:])


def _with_shape(matrix: Any, shape: tuple[int, ...]) -> Any:
    matrix = copy.copy(matrix)
    matrix.shape = shape
    return matrix


@dataclasses.dataclass
class _Axis:
    index: Any  # or None, which would be no leaf


def _axes(in_axes: Any, args: tuple[PyTree, ...], kwargs: dict[str, PyTree]) -> PyTree:
    """The arguments, with each leaf replaced by its axis."""
    prefix = (tuple(in_axes) if isinstance(in_axes, list) else in_axes, 0)
    spread = lambda axis, subtree: jax.tree.map(lambda _: _Axis(axis), subtree)
    try:
        return jax.tree.map(spread, prefix, (args, kwargs), is_leaf=lambda axis: axis is None)
    except ValueError as error:
        raise ValueError(
            f"in_axes must be an int, None, or a tuple with an entry for each of the {len(args)} "
            f"positional arguments that matches its structure, but is {in_axes!r}."
        ) from error


def _mapped(axes: PyTree, args: tuple[PyTree, ...], kwargs: dict[str, PyTree]) -> dict[int, Any]:
    """The mapped leaves by their position, each with the batch as its first axis."""
    mapped, sizes = {}, {}
    keyed = jax.tree.leaves_with_path((args, kwargs))
    for i, ((path, leaf), axis) in enumerate(
        zip(keyed, (a.index for a in jax.tree.leaves(axes)), strict=True)
    ):
        if axis is None:
            continue
        name = ("args", "kwargs")[path[0].idx] + jax.tree_util.keystr(path[1:])
        if not isinstance(axis, int):
            raise TypeError(f"in_axes must hold ints and None, but holds {axis!r}.")
        if not -np.ndim(leaf) <= axis < np.ndim(leaf):
            raise ValueError(
                f"{name} has shape {np.shape(leaf)}, so it has no axis {axis} to map over. For an "
                "argument that all problems share, put None in in_axes."
            )
        mapped[i] = leaf if axis == 0 else jnp.moveaxis(leaf, axis, 0)
        sizes[name] = np.shape(leaf)[axis]
    if not mapped:
        raise ValueError("in_axes must map over at least one array.")
    if len(set(sizes.values())) > 1:
        raise ValueError(f"The mapped axes must all have one size, but have {sizes}.")
    return mapped


def _local_devices(mesh: Mesh | AbstractMesh | None) -> int:
    """How many devices of this process take part."""
    if isinstance(mesh, Mesh):
        return len(mesh.local_devices)
    return 1 if mesh is None else min(mesh.size, jax.local_device_count())
