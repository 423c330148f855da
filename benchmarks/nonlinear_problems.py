"""Small nonlinear programs with known optima.

Those with a number follow W. Hock and K. Schittkowski, Test Examples for Nonlinear Programming
Codes (1981). The others add raw units and degenerate constraints. Each function takes the variables
one by one, and an inequality holds where it is at least 0, as in that book.
"""

from collections.abc import Callable
from math import inf, pi
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.numpy import cos, exp, log, sin, sqrt


class Program(NamedTuple):
    name: str
    start: tuple
    optimum: float
    cost: Callable
    equal: Callable = lambda *x: []
    above: Callable = lambda *x: []
    lower: Any = -inf
    upper: Any = inf


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def hs46(a, b, c, d, e):
    return (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6


def hs78_rows(a, b, c, d, e):
    return [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


def hs83_rows(a, b, c, d, e):
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2 - 90
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d - 20
    return [u, 92 - u, v, 20 - v, w, 5 - w]


def hs74_rows(shift):
    return lambda a, b, c, d: [
        1000 * sin(-c - 0.25) + 1000 * sin(-d - 0.25) + 894.8 - a,
        1000 * sin(c - 0.25) + 1000 * sin(c - d - 0.25) + 894.8 - b,
        1000 * sin(d - 0.25) + 1000 * sin(d - c - 0.25) + 1294.8,
    ], lambda a, b, c, d: [d - c + shift, c - d + shift]  # fmt: skip


def hs74(a, b, c, d):
    return 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3


def hs104(a, b, c, d, e, f, g, h):
    return 0.4 * a**0.67 * g**-0.67 + 0.4 * b**0.67 * h**-0.67 + 10 - a - b


ENERGIES = -6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662, -22.179


def free_energy(*x):
    return sum(a * (c + log(a / sum(x))) for a, c in zip(x, ENERGIES, strict=True))


def balances(a, b, c, d, e, f, g, h, i, j):
    return [a + 2 * b + 2 * c + f + j - 2, d + 2 * e + f + g - 1, c + g + h + 2 * i + j - 1]


def in_logarithms(function):
    return lambda *x: function(*map(jnp.exp, x))


P, R2 = Program, 2**0.5
# fmt: off
PROGRAMS = [
    P("6", (-1.2, 1), 0, lambda a, b: (1 - a) ** 2, lambda a, b: [10 * (b - a**2)]),
    P("7", (2, 2), -(3**0.5), lambda a, b: log(1 + a**2) - b,
      lambda a, b: [(1 + a**2) ** 2 + b**2 - 4]),
    P("8", (2, 1), -1, lambda a, b: 0 * a - 1, lambda a, b: [a**2 + b**2 - 25, a * b - 9]),
    P("9", (0, 0), -0.5, lambda a, b: sin(pi * a / 12) * cos(pi * b / 16),
      lambda a, b: [4 * a - 3 * b]),
    P("10", (-10, 10), -1, lambda a, b: a - b,
      above=lambda a, b: [-3 * a**2 + 2 * a * b - b**2 + 1]),
    P("11", (4.9, 0.1), -8.498464223, lambda a, b: (a - 5) ** 2 + b**2 - 25,
      above=lambda a, b: [b - a**2]),
    P("12", (0, 0), -30, lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b,
      above=lambda a, b: [25 - 4 * a**2 - b**2]),
    P("13", (-2, -2), 1, lambda a, b: (a - 2) ** 2 + b**2,
      above=lambda a, b: [(1 - a) ** 3 - b], lower=0),
    P("14", (2, 2), 9 - 2.875 * 7**0.5, lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
      lambda a, b: [a - 2 * b + 1], lambda a, b: [1 - a**2 / 4 - b**2]),
    P("15", (-2, 1), 306.5, rosenbrock, above=lambda a, b: [a * b - 1, a + b**2], upper=(0.5, inf)),
    P("16", (-2, 1), 0.25, rosenbrock, above=lambda a, b: [a + b**2, a**2 + b],
      lower=(-0.5, -inf), upper=(0.5, 1)),
    P("17", (-2, 1), 1, rosenbrock, above=lambda a, b: [b**2 - a, a**2 - b],
      lower=(-0.5, -inf), upper=(0.5, 1)),
    P("18", (2, 2), 5, lambda a, b: a**2 / 100 + b**2,
      above=lambda a, b: [a * b - 25, a**2 + b**2 - 25], lower=(2, 0), upper=50),
    P("19", (20.1, 5.84), -6961.81388, lambda a, b: (a - 10) ** 3 + (b - 20) ** 3,
      above=lambda a, b: [(a - 5) ** 2 + (b - 5) ** 2 - 100, 82.81 - (b - 5) ** 2 - (a - 6) ** 2],
      lower=(13, 0), upper=100),
    P("22", (2, 2), 1, lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
      above=lambda a, b: [2 - a - b, b - a**2]),
    P("23", (3, 1), 2, lambda a, b: a**2 + b**2,
      above=lambda a, b: [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a],
      lower=-50, upper=50),
    P("24", (1, 0.5), -1, lambda a, b: ((a - 3) ** 2 - 9) * b**3 / (27 * 3**0.5),
      above=lambda a, b: [a / 3**0.5 - b, a + 3**0.5 * b, 6 - a - 3**0.5 * b], lower=0),
    P("26", (-2.6, 2, 2), 0, lambda a, b, c: (a - b) ** 2 + (b - c) ** 4,
      lambda a, b, c: [(1 + b**2) * a + c**4 - 3]),
    P("27", (2, 2, 2), 0.04, lambda a, b, c: (a - 1) ** 2 / 100 + (b - a**2) ** 2,
      lambda a, b, c: [a + c**2 + 1]),
    P("29", (1, 1, 1), -16 * R2, lambda a, b, c: -a * b * c,
      above=lambda a, b, c: [48 - a**2 - 2 * b**2 - 4 * c**2]),
    P("30", (1, 1, 1), 1, lambda a, b, c: a**2 + b**2 + c**2,
      above=lambda a, b, c: [a**2 + b**2 - 1], lower=(1, -10, -10), upper=10),
    P("31", (1, 1, 1), 6, lambda a, b, c: 9 * a**2 + b**2 + 9 * c**2,
      above=lambda a, b, c: [a * b - 1], lower=(-10, 1, -10), upper=(10, 10, 1)),
    P("32", (0.1, 0.7, 0.2), 1, lambda a, b, c: (a + 3 * b + c) ** 2 + 4 * (a - b) ** 2,
      lambda a, b, c: [1 - a - b - c], lambda a, b, c: [6 * b + 4 * c - a**3 - 3], lower=0),
    P("33", (0, 0, 3), R2 - 6, lambda a, b, c: (a - 1) * (a - 2) * (a - 3) + c,
      above=lambda a, b, c: [c**2 - a**2 - b**2, a**2 + b**2 + c**2 - 4],
      lower=0, upper=(inf, inf, 5)),
    P("34", (0, 1.05, 2.9), -0.834032445, lambda a, b, c: -a,
      above=lambda a, b, c: [b - exp(a), c - exp(b)], lower=0, upper=(100, 100, 10)),
    P("37", (10, 10, 10), -3456, lambda a, b, c: -a * b * c,
      above=lambda a, b, c: [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c], lower=0, upper=42),
    P("39", (2, 2, 2, 2), -1, lambda a, b, c, d: -a,
      lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2]),
    P("40", (0.8,) * 4, -0.25, lambda a, b, c, d: -a * b * c * d,
      lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b]),
    P("41", (2,) * 4, 52 / 27, lambda a, b, c, d: 2 - a * b * c,
      lambda a, b, c, d: [a + 2 * b + 2 * c - d], lower=0, upper=(1, 1, 1, 2)),
    P("42", (1,) * 4, 28 - 10 * R2,
      lambda a, b, c, d: (a - 1) ** 2 + (b - 2) ** 2 + (c - 3) ** 2 + (d - 4) ** 2,
      lambda a, b, c, d: [a - 2, c**2 + d**2 - 2]),
    P("43", (0,) * 4, -44,
      lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
      above=lambda a, b, c, d: [
          8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
          10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
          5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d]),
    P("46", (R2 / 2, 1.75, 0.5, 2, 2), 0, hs46,
      lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 1, b + c**4 * d**2 - 2]),
    P("49", (10, 7, 2, -3, 0.8), 0, hs46,
      lambda a, b, c, d, e: [a + b + c + 4 * d - 7, c + 5 * e - 6]),
    P("56", (1, 1, 1, 0.50973968, 0.50973968, 0.50973968, 0.98511078), -3.456,
      lambda a, b, c, *_: -a * b * c,
      lambda a, b, c, d, e, f, g: [
          a - 4.2 * sin(d) ** 2, b - 4.2 * sin(e) ** 2, c - 4.2 * sin(f) ** 2,
          a + 2 * b + 2 * c - 7.2 * sin(g) ** 2]),
    P("60", (2, 2, 2), 0.0325682003, lambda a, b, c: (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 4,
      lambda a, b, c: [a * (1 + b**2) + c**4 - 4 - 3 * R2], lower=-10, upper=10),
    P("61", (0, 0, 0), -143.6461422,
      lambda a, b, c: 4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c,
      lambda a, b, c: [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11]),
    P("62", (0.7, 0.2, 0.1), -26272.51448,
      lambda a, b, c: -32.174 * (
          255 * log((a + b + c + 0.03) / (0.09 * a + b + c + 0.03))
          + 280 * log((b + c + 0.03) / (0.07 * b + c + 0.03))
          + 290 * log((c + 0.03) / (0.13 * c + 0.03))),
      lambda a, b, c: [a + b + c - 1], lower=0, upper=1),
    P("63", (2, 2, 2), 961.7151721, lambda a, b, c: 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c,
      lambda a, b, c: [8 * a + 14 * b + 7 * c - 56, a**2 + b**2 + c**2 - 25], lower=0),
    P("64", (1, 1, 1), 6299.842428,
      lambda a, b, c: 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c,
      above=lambda a, b, c: [1 - 4 / a - 32 / b - 120 / c], lower=1e-5),
    P("65", (-5, 5, 0), 0.9535288567,
      lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2,
      above=lambda a, b, c: [48 - a**2 - b**2 - c**2], lower=(-4.5, -4.5, -5), upper=(4.5, 4.5, 5)),
    P("66", (0, 1.05, 2.9), 0.5181632741, lambda a, b, c: 0.2 * c - 0.8 * a,
      above=lambda a, b, c: [b - exp(a), c - exp(b)], lower=0, upper=(100, 100, 10)),
    P("71", (1, 5, 5, 1), 17.0140173, lambda a, b, c, d: a * d * (a + b + c) + c,
      lambda a, b, c, d: [a**2 + b**2 + c**2 + d**2 - 40],
      lambda a, b, c, d: [a * b * c * d - 25], 1, 5),
    P("72", (1,) * 4, 727.67936, lambda a, b, c, d: 1 + a + b + c + d,
      above=lambda a, b, c, d: [
          0.0401 - 4 / a - 2.25 / b - 1 / c - 0.25 / d,
          0.010085 - 0.16 / a - 0.36 / b - 0.64 / c - 0.64 / d],
      lower=0.001, upper=(4e5, 3e5, 2e5, 1e5)),
    P("73", (1,) * 4, 29.894378, lambda a, b, c, d: 24.55 * a + 26.75 * b + 39 * c + 40.5 * d,
      lambda a, b, c, d: [a + b + c + d - 1],
      lambda a, b, c, d: [
          2.3 * a + 5.6 * b + 11.1 * c + 1.3 * d - 5,
          12 * a + 11.9 * b + 41.8 * c + 52.1 * d - 21
          - 1.645 * sqrt(0.28 * a**2 + 0.19 * b**2 + 20.5 * c**2 + 0.62 * d**2)], 0),
    P("74", (0,) * 4, 5126.49811, hs74, *hs74_rows(0.55),
      (0, 0, -0.55, -0.55), (1200, 1200, 0.55, 0.55)),
    P("75", (0,) * 4, 5174.4127, hs74, *hs74_rows(0.48),
      (0, 0, -0.48, -0.48), (1200, 1200, 0.48, 0.48)),
    P("77", (2,) * 5, 0.24150513, lambda a, *x: (a - 1) ** 2 + hs46(a, *x),
      lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 2 * R2, b + c**4 * d**2 - 8 - R2]),
    P("78", (-2, 1.5, 2, -1, -1), -2.91970041, lambda a, b, c, d, e: a * b * c * d * e, hs78_rows),
    P("79", (2,) * 5, 0.0787768209,
      lambda a, b, c, d, e: (
          (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4 + (d - e) ** 4),
      lambda a, b, c, d, e: [a + b**2 + c**3 - 2 - 3 * R2, b - c**2 + d + 2 - 2 * R2, a * e - 2]),
    P("80", (-2, 2, 2, -1, -1), 0.0539498478, lambda a, b, c, d, e: exp(a * b * c * d * e),
      hs78_rows, lower=(-2.3, -2.3, -3.2, -3.2, -3.2), upper=(2.3, 2.3, 3.2, 3.2, 3.2)),
    P("83", (78, 33, 27, 27, 27), -30665.53867,
      lambda a, b, c, d, e: 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141,
      above=hs83_rows, lower=(78, 33, 27, 27, 27), upper=(102, 45, 45, 45, 45)),
    P("100", (1, 2, 0, 4, 0, 1, 1), 680.6300573,
      lambda a, b, c, d, e, f, g: (
          (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6 + 7 * f**2
          + g**4 - 4 * f * g - 10 * f - 8 * g),
      above=lambda a, b, c, d, e, f, g: [
          127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
          282 - 7 * a - 3 * b - 10 * c**2 - d + e,
          196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
          -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g]),
    P("104", (6, 3, 0.4, 0.2, 6, 6, 1, 0.5), 3.9511634396, hs104,
      above=lambda a, b, c, d, e, f, g, h: [
          1 - 0.0588 * e * g - 0.1 * a,
          1 - 0.0588 * f * h - 0.1 * a - 0.1 * b,
          1 - 4 * c / e - 2 / (c**0.71 * e) - 0.0588 * g / c**1.3,
          1 - 4 * d / f - 2 / (d**0.71 * f) - 0.0588 * h / d**1.3,
          hs104(a, b, c, d, e, f, g, h) - 1, 4.2 - hs104(a, b, c, d, e, f, g, h)],
      lower=0.1, upper=10),
    P("106", (5000, 5000, 5000, 200, 350, 150, 225, 425), 7049.248, lambda a, b, c, *_: a + b + c,
      above=lambda a, b, c, d, e, f, g, h: [
          1 - 0.0025 * (d + f), 1 - 0.0025 * (e + g - d), 1 - 0.01 * (h - e),
          a * f - 833.33252 * d - 100 * a + 83333.333, b * g - 1250 * e - b * d + 1250 * d,
          c * h - 1250000 - c * e + 2500 * e],
      lower=(100, 1000, 1000, 10, 10, 10, 10, 10), upper=(1e4,) * 3 + (1e3,) * 5),
    P("111", (-2.3,) * 10, -47.76109086, in_logarithms(free_energy), in_logarithms(balances),
      lower=-100, upper=100),
    P("112", (0.1,) * 10, -47.76109086, free_energy, balances, lower=1e-6),
    P("a circle, from its centre", (0, 0), 1, lambda a, b: a**2 + 3 * b**2,
      lambda a, b: [a**2 + b**2 - 1]),
    P("a circle, three times", (3, -1), -R2, lambda a, b: a + b,
      lambda a, b: [a**2 + b**2 - 1, 1e6 * (1 - a**2 - b**2)], lambda a, b: [1 - a**2 - b**2]),
    P("a disc in raw units", (0, 0), -5e9, lambda a, b: -3e15 * a - 4e3 * b,
      above=lambda a, b: [1e-7 * (1 - (1e6 * a) ** 2 - (1e-6 * b) ** 2)]),
    P("a small disc far away", (0, 0), 2e4 - 0.01 * R2, lambda a, b: a + b,
      above=lambda a, b: [1e-4 - (a - 1e4) ** 2 - (b - 1e4) ** 2]),
    P("a norm, from zero", (0, 0), -5, lambda a, b: 3 * a + 4 * b,
      above=lambda a, b: [1 - sqrt(a**2 + b**2)]),
    P("complementarity", (1, 0.5), 1, lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
      lambda a, b: [a * b], lower=0),
    P("a square that is zero", (1, 1), 1, lambda a, b: (a - 1) ** 2 + (b - 2) ** 2,
      lambda a, b: [a**2]),
    P("a solution of zero", (1, 2), 0, lambda a, b: a**2 + b**2 + a + b,
      lambda a, b: [exp(a + b) - 1]),
    P("a can of one litre", (1, 1), 3 * (2 * pi) ** (1 / 3) * 1e-2,
      lambda r, h: 2 * pi * r * (r + h), lambda r, h: [pi * r**2 * h - 1e-3], lower=0),
    P("a trap for interior points", (-2, 1, 1), 1, lambda a, b, c: a,
      lambda a, b, c: [a**2 - b - 1, a - c - 0.5], lower=(-inf, 0, 0)),
    P("an entropy, from zero", (0, 0, 0), -1.5 * 0.6931471805599453,
      lambda *p: sum(a * log(a) for a in p),
      lambda a, b, c: [a + b + c - 1, a**2 - 0.25], lower=0),
    P("a box of raw sizes", (1, 1, 1), 3, lambda a, b, c: 1e-4 * a + b + 1e4 * c,
      above=lambda a, b, c: [a * b * c - 1], lower=0),
]
# fmt: on
