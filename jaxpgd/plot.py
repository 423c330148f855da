"""Pictures of solves. They need matplotlib: `pip install 'jaxpgd[plot]'`."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxpgd._api.arguments import pose
from jaxpgd._base.module import PyTree
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.solution import Solution
from jaxpgd.rates import Rate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "path"]

Solutions: TypeAlias = Solution | Sequence[Solution] | Mapping[str, Solution]

_GRID = 301


def convergence(
    solutions: Solutions,
    quantity: Literal["value", "distance", "residual", "step_size"] = "value",
    *,
    optimum: PyTree = None,
    bound: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a curve against the step for each solution, on a logarithmic scale.

    Args:
        solutions: One solution with a history, a list of them, or a dict from labels to them.
        quantity: "value" is F - F*, and "distance" is |x - x*|, which needs `history="iterates"`.
            "residual" and "step_size" are those of the history.
        optimum: F*, by default the lowest value seen; for "distance", x*, which must be given.
        bound: A `rates.Rate`, a function of an array of K, or a dict from labels to them. Each is
            drawn dashed, in the colour of the solution with the same label if there is one.
        ax: The axes to draw on, by default new ones.

    Examples:
        >>> fun, rate = lambda x: x**4, jaxpgd.rates.convex(L=12.0, R=1.0)
        >>> method = methods.ProximalGradient(rate.step())
        >>> run = jaxpgd.minimize(fun, 1.0, method=method, tol=0, max_steps=50, history=True)
        >>> len(convergence({"gradient": run}, optimum=0.0, bound=rate).lines)
        2
    """
    if quantity not in _LABELS:
        raise ValueError(f"quantity must be one of {list(_LABELS)}, but is {quantity!r}.")
    named = _named(solutions, iterates=quantity == "distance")
    curves = _curves([solution for _, solution in named], quantity, optimum)
    steps = np.arange(1, max(map(len, curves)) + 1)
    bounds = {} if bound is None else bound if isinstance(bound, Mapping) else {None: bound}
    limits = {name: _limit(each, quantity, steps) for name, each in bounds.items()}

    ax, colours = _plot_axes(ax), {}
    for (name, _), curve in zip(named, curves, strict=True):
        (line,) = ax.plot(steps[: len(curve)], np.where(curve > 0, curve, np.nan), label=name)
        colours[name] = line.get_color()
    for name, limit in limits.items():
        paired = name is not None and name in colours
        label = f"{name}: bound" if paired else name or "bound"
        ax.plot(steps, limit, "--", color=colours[name] if paired else "0.3", lw=1, label=label)
    ax.set(xlabel="step", ylabel=_LABELS[quantity], yscale="log")
    return _with_legend(ax)


def path(
    fun: Callable[..., Any] | None,
    solutions: Solutions,
    args: Any = (),
    *,
    constraint: Any = None,
    penalty: Any = None,
    has_aux: bool = False,
    limits: tuple[tuple[float, float], tuple[float, float]] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the iterates of solves in two variables, over the contours of F and the shaded set.

    The solutions, given as to `convergence`, need `history="iterates"`. A square marks each start
    and a star each end. `limits` is ((left, right), (bottom, top)), by default around the paths.
    The other arguments are those of `minimize`.

    >>> fun, disc = lambda x: jnp.sum((x - 2.0) ** 2), sets.L2Ball()
    >>> run = jaxpgd.minimize(fun, jnp.array([-1.0, 0.0]), constraint=disc, history="iterates")
    >>> path(fun, run, constraint=disc).get_xlabel()
    '$x_1$'
    """
    named = _named(solutions, iterates=True)
    tracks = [_track(solution) for _, solution in named]
    if any(track.shape[1] != 2 for track in tracks):
        sizes = sorted({track.shape[1] for track in tracks})
        raise ValueError(f"path draws problems in 2 variables, but x has {sizes} entries.")
    like = named[0][1].x
    objective = pose(fun, like, args, None, penalty, has_aux)
    feasible = None if constraint is None else pose(None, like, (), constraint, None)
    window = _window(np.concatenate(tracks)) if limits is None else np.asarray(limits, float)
    if window.shape != (2, 2) or not np.all(np.isfinite(window) & (np.diff(window) > 0)):
        raise ValueError(f"limits must be ((left, right), (bottom, top)), but is {limits}.")

    ax = _plot_axes(ax)
    grid = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in window))
    points = jnp.asarray(np.stack(grid, -1).reshape(-1, 2), objective._layout.dtype)
    if feasible is not None:
        _shade(ax, feasible, grid, points, np.diff(window).ravel() / (_GRID - 1))
    values = np.ma.masked_invalid(np.reshape(_values(objective, points), grid[0].shape))
    if values.count() and values.max() > values.min():
        # Quantiles space the lines evenly, however fast F grows.
        levels = np.unique(np.quantile(values.compressed(), np.linspace(0.04, 0.98, 15) ** 2))
        ax.contour(*grid, values, levels, colors="0.6", linewidths=0.6, linestyles="solid")
    for (name, _), track in zip(named, tracks, strict=True):
        (line,) = ax.plot(*track.T, ".-", lw=1.2, ms=4, label=name)
        ax.scatter(track[0, 0], track[0, 1], s=30, marker="s", color=line.get_color(), zorder=3)
        ax.scatter(track[-1, 0], track[-1, 1], s=120, marker="*", color=line.get_color(), zorder=3)
    ax.set(xlim=window[0], ylim=window[1], xlabel="$x_1$", ylabel="$x_2$")
    # Right angles look right, unless the two variables differ too much in scale to show both.
    if np.diff(window).max() <= 4 * np.diff(window).min():
        ax.set_aspect("equal")
    return _with_legend(ax)


_LABELS = {
    "value": "$F(x_k) - F^*$",
    "distance": r"$\|x_k - x^*\|$",
    "residual": "relative residual",
    "step_size": "step size",
}


def _plot_axes(ax: "Axes | None") -> "Axes":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jaxpgd.plot needs matplotlib: pip install 'jaxpgd[plot]'") from error
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _with_legend(ax: "Axes") -> "Axes":
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def _named(solutions: Solutions, iterates: bool) -> list[tuple[str | None, Any]]:
    """Pairs of a label and one solution that has the history needed."""
    named: list[tuple[str | None, Any]]
    if isinstance(solutions, Mapping):
        named = list(solutions.items())
    else:
        named = [(None, s) for s in (solutions if isinstance(solutions, Sequence) else [solutions])]
    if not named or not all(isinstance(solution, Solution) for _, solution in named):
        raise TypeError("solutions must be a result of minimize, or a list or a dict of them.")
    for _, solution in named:
        if solution.history is None or (iterates and solution.history.x is None):
            wanted = '"iterates"' if iterates else "True"
            raise ValueError(f"This plot needs solutions from minimize(..., history={wanted}).")
        if np.ndim(solution.steps):
            raise ValueError(
                "This solution is a batch. Pick one: jax.tree.map(lambda a: a[i], solution)."
            )
    return named


def _flat(x: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf).astype(float) for leaf in jax.tree.leaves(x)])


def _track(solution: Any) -> np.ndarray:
    """x_0 ... x_K as rows."""
    start, steps = jax.tree.leaves(solution.history.x0), int(solution.steps)
    pairs = zip(start, jax.tree.leaves(solution.history.x), strict=True)
    rows = [np.asarray(later[:steps], float).reshape(steps, first.size) for first, later in pairs]
    return np.vstack([_flat(start), np.hstack(rows)])


def _curves(solutions: list[Any], quantity: str, optimum: PyTree) -> list[np.ndarray]:
    if quantity == "distance":
        if optimum is None or any(_flat(optimum).size != _flat(s.x).size for s in solutions):
            raise ValueError('For quantity="distance", optimum must be x*, shaped like x.')
        return [np.linalg.norm(_track(s)[1:] - _flat(optimum), axis=1) for s in solutions]
    curves = [np.asarray(getattr(s.history, quantity), float)[: int(s.steps)] for s in solutions]
    if quantity != "value":
        return curves
    if optimum is None:
        seen = np.concatenate(curves)
        optimum = np.min(seen[np.isfinite(seen)], initial=np.inf)
    if np.ndim(optimum) != 0:
        raise ValueError('For quantity="value", optimum must be F*, which is one number.')
    return [curve - float(optimum) for curve in curves]


def _limit(bound: Any, quantity: str, steps: np.ndarray) -> np.ndarray:
    """A bound at each step, in the units of the quantity that is drawn."""
    if not isinstance(bound, Rate):
        if not callable(bound):
            raise TypeError(f"bound must be a rates.Rate or a function of K, but is {bound!r}.")
        return np.broadcast_to(bound(steps), steps.shape)
    powers: dict[str, dict[str, float]] = {
        "value": {"F(x_K) - F*": 1, "f(mean) - f*": 1},
        "distance": {"|x_K - x*|": 1, "|x_K - x*|^2": 0.5},
    }
    if bound.quantity not in powers.get(quantity, {}):
        raise ValueError(f"This rate bounds {bound.quantity}, but the quantity is {quantity!r}.")
    return np.asarray(bound.bound(steps)) ** powers[quantity][bound.quantity]


def _window(points: np.ndarray) -> np.ndarray:
    """Limits that leave a margin around the points."""
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        raise ValueError("No iterate is finite, so there is no path to draw.")
    low, high = points.min(axis=0), points.max(axis=0)
    span = high - low
    reach = span.max() or np.abs(points).max() or 1.0
    margin = np.where((span > 0) & (span < reach / 100), span, reach) * 0.3
    return np.stack([low - margin, high + margin], axis=1)


@jax.jit
def _values(problem: Problem, points: jax.Array) -> jax.Array:
    problem = problem._prepared(points[0])
    # A penalty that is only a prox has no value to add.
    known = ~jnp.isnan(problem.penalty(problem.prox(points[0], 1.0)))
    return jax.vmap(lambda x: problem.value(x) + jnp.where(known, problem.penalty(x), 0))(points)


@jax.jit
def _projections(problem: Problem, points: jax.Array) -> jax.Array:
    problem = problem._prepared(points[0])
    return jax.vmap(lambda x: problem.prox(x, 0.0))(points)


def _shade(ax: "Axes", problem: Problem, grid: Any, points: jax.Array, cell: np.ndarray) -> None:
    """Fill whatever is within one cell of the set, so that a set with no interior shows too."""
    offsets = np.asarray(_projections(problem, points) - points) / cell
    distance = np.ma.masked_invalid(np.linalg.norm(offsets, axis=1).reshape(grid[0].shape))
    if distance.count() and distance.min() < 1:
        ax.contourf(*grid, distance, [-1, 1], colors=["#e3edf7"])
        if distance.max() > 1:
            ax.contour(*grid, distance, [1], colors=["#7da2c9"], linewidths=1)
