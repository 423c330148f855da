"""What `plot` draws, read back from the axes."""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import jaxpgd
from jaxpgd import methods, plot, rates, sets

K = np.arange(1, 9)


def bowl(p):
    return (p["u"] ** 2 + p["v"] ** 2) / 2


@functools.cache
def halving():
    """x_k = (3, 4) / 2^k."""
    options = {"method": methods.ProximalGradient(0.5), "tol": 0, "max_steps": 8}
    return jaxpgd.minimize(bowl, {"u": 3.0, "v": 4.0}, history="iterates", **options)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_values_with_a_bound_in_the_colour_of_its_curve():
    bounds = {"a": rates.convex(2.0, 5.0), "slope": lambda K: 1 / K}
    ax = plot.convergence({"a": halving()}, optimum=0.0, bound=bounds)
    curve, paired, other = ax.lines
    assert_allclose(curve.get_data(), [K, 12.5 / 4.0**K])
    assert_allclose([paired.get_ydata(), other.get_ydata()], [25 / K, 1 / K])
    assert curve.get_color() == paired.get_color() != other.get_color()
    assert [text.get_text() for text in ax.get_legend().texts] == ["a", "a: bound", "slope"]


def test_a_bound_on_the_squared_distance_is_drawn_as_a_distance():
    rate = rates.strongly_convex(2.0, 1.0, 5.0)
    ax = plot.convergence([halving()], "distance", optimum={"u": 0.0, "v": 0.0}, bound=rate)
    assert_allclose([line.get_ydata() for line in ax.lines], [5 / 2.0**K, 5 / 2.0 ** (K / 2)])


def test_steps_not_taken_are_left_out():
    short = halving()._replace(steps=jnp.int32(3))
    assert_allclose(plot.convergence(short, "step_size").lines[0].get_data(), [K[:3], [0.5] * 3])


def test_path_over_the_shaded_set():
    ax = plot.path(bowl, halving(), constraint=sets.L2Ball(2.0), limits=((-3, 5), (-3, 5)))
    assert_allclose(ax.lines[0].get_xydata(), np.outer(0.5 ** np.arange(9), [3, 4]))
    outline = ax.collections[0].get_paths()[0].vertices
    assert_allclose(np.linalg.norm(outline, axis=1), 2, atol=0.05)
    contours = ax.collections[2]
    on_first = contours.get_paths()[0].vertices
    assert_allclose(np.sum(on_first**2, axis=1) / 2, contours.levels[0], atol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: plot.convergence(s._replace(history=None)), "history=True"),
        (lambda s: plot.convergence(jax.tree.map(lambda a: a[None], s)), "is a batch"),
        (lambda s: plot.convergence(s, "gap"), "quantity must be"),
        (lambda s: plot.convergence(s, "distance"), "optimum must be x"),
        (lambda s: plot.convergence(s, bound=rates.contraction(2, 1, 1)), "This rate bounds"),
        (lambda s: plot.path(bowl, s, limits=((1, 0), (0, 1))), "limits must be"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call(halving())


def test_matplotlib_is_not_imported_until_it_is_used():
    check = "import sys, jaxpgd.plot; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", check], check=True)


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    solution = halving()
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"pip install 'jaxpgd\[plot\]'"):
        plot.convergence(solution)
