"""Public problems with published answers, read from the folder that `JAXPGD_DATA` names.

The folder holds `orlib/`, from J. E. Beasley's OR-Library (portfolios by Chang, Meade, Beasley and
Sharaiha), `maros_meszaros/`, the quadratic programs of I. Maros and Cs. Mészáros as MAT files
with their optimal values in `optimal.csv`, `mpc/`, the control problems of qpbenchmark (S. Caron,
P.-A. Léziart) as NumPy archives with such a table, `netlib/`, the linear programs of Netlib as
SciPy's benchmarks have them, with J. W. Chinneck's infeasible ones in `infeasible/`, `nist/`,
the non-linear regressions of NIST's Statistical Reference Datasets, and `conic/`, cone programs of
CBLIB (Zuse Institute Berlin) and SDPLIB (B. Borchers) as archives with the fields of `ConeProgram`.

The default is `../shared/data`, beside the repository.
"""

import csv
import os
import pathlib
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

REPOSITORY = pathlib.Path(__file__).resolve().parents[1]
FOLDER = pathlib.Path(os.environ.get("JAXPGD_DATA", REPOSITORY.parent / "shared" / "data"))
COLLECTIONS = "orlib", "maros_meszaros", "mpc", "netlib", "nist", "conic"
AVAILABLE = all((FOLDER / name).is_dir() for name in COLLECTIONS)
WHY_MISSING = f"no reference data in {FOLDER}: set JAXPGD_DATA to the folder that holds it"


class QuadraticProgram(NamedTuple):
    """Minimise x'Px / 2 + q'x + r over `Polyhedron(**constraints)`."""

    P: np.ndarray
    q: np.ndarray
    r: float
    constraints: dict[str, np.ndarray]
    optimal: float


class ConeProgram(NamedTuple):
    """Minimise c'x with b - A x in the cones, in this order. `optimal` may be infinite."""

    c: np.ndarray
    A: scipy.sparse.csr_array
    b: np.ndarray
    zero: int
    nonnegative: int
    soc: list[int]  # sizes
    psd: list[int]  # orders
    exp: int
    power: list[float]  # exponents
    optimal: float


def objective_error(value, optimal):
    """Relative, or absolute below 1."""
    return abs(value - optimal) / max(abs(optimal), 1)


def _path(relative):
    if not AVAILABLE:
        raise FileNotFoundError(WHY_MISSING)
    return FOLDER / relative


def portfolio(k):
    """The mean returns and their covariance in market `k`, from 1 to 5."""
    numbers = np.array(_path(f"orlib/port{k}.txt").read_text().split(), float)
    n = int(numbers[0])
    mean, deviation = numbers[1 : 1 + 2 * n].reshape(n, 2).T
    triples = numbers[1 + 2 * n :].reshape(-1, 3)
    i, j = triples[:, :2].T.astype(int) - 1
    correlation = np.zeros((n, n))
    correlation[i, j] = correlation[j, i] = triples[:, 2]
    return mean, correlation * np.outer(deviation, deviation)


def frontier(k, count=100):
    """`count` published returns of market `k`, both ends included, and their least variances."""
    rows = np.loadtxt(_path(f"orlib/portef{k}.txt"))
    returns, variances = rows[np.linspace(0, len(rows) - 1, count).round().astype(int)].T
    return returns, variances


def maros_meszaros_optima(count=33):
    """The published optimal value of each problem, by name. The small ones head the table."""
    with _path("maros_meszaros/optimal.csv").open() as file:
        return {row["name"]: float(row["optimal"]) for row in list(csv.DictReader(file))[:count]}


def maros_meszaros(name, sparse=False):
    """One problem, with its rows `l <= Ax <= u` sorted into equations, inequalities and bounds."""
    stored = scipy.io.loadmat(_path(f"maros_meszaros/{name}.mat"), spmatrix=False)
    P, rows = (stored[key].tocsr().astype(float) for key in "PA")
    convert = (lambda matrix: matrix) if sparse else lambda matrix: matrix.toarray()
    q, r, low, high = (stored[key].astype(float).ravel() for key in "qrlu")
    low, high = (np.where(np.abs(v) > 1e19, np.copysign(np.inf, v), v) for v in (low, high))
    m = rows.shape[0] - len(q)  # the last rows are the identity
    rows, lower, upper, low, high = rows[:m], low[m:], high[m:], low[:m], high[:m]
    equal = low == high
    above, below = ~equal & (high < np.inf), ~equal & (low > -np.inf)
    constraints = {
        "A": convert(rows[equal]),
        "b": high[equal],
        "G": convert(scipy.sparse.vstack([rows[above], -rows[below]])),
        "h": np.concatenate([high[above], -low[below]]),
        "lower": lower,
        "upper": upper,
    }
    return QuadraticProgram(
        convert(P), q, float(r[0]), constraints, maros_meszaros_optima(None)[name]
    )


def netlib_names(feasible=True):
    """Those of Netlib's linear programs that have a solution, or those that have none."""
    return sorted(
        path.stem for path in _path("netlib" + "/infeasible" * (not feasible)).glob("*.npz")
    )


def netlib(name):
    """One of them, with sparse matrices. If it is infeasible, its optimal value is infinite."""
    folder = "netlib" if name in netlib_names() else "netlib/infeasible"
    with np.load(_path(f"{folder}/{name}.npz"), allow_pickle=False) as stored:
        c, constraints = stored["c"].astype(float), {key: stored[key] for key in ("lower", "upper")}
        for (matrix, right), kind in ("Ab", "eq"), ("Gh", "ub"):
            parts = tuple(stored[f"A_{kind}_{part}"] for part in ("data", "indices", "indptr"))
            constraints[right] = stored[f"b_{kind}"]
            constraints[matrix] = scipy.sparse.csr_array(parts, (len(constraints[right]), len(c)))
        nothing = scipy.sparse.csr_array((len(c), len(c)))
        return QuadraticProgram(nothing, c, 0.0, constraints, float(stored["optimal"]))


def control(name):
    """One of the robots' problems in `mpc/`."""
    with np.load(_path(f"mpc/{name}.npz"), allow_pickle=False) as stored:
        P, q, *parts = (stored[key] for key in ("P", "q", "A", "b", "G", "h", "lb", "ub"))
    constraints = dict(zip(("A", "b", "G", "h", "lower", "upper"), parts, strict=True))
    return QuadraticProgram(P, q, 0.0, constraints, control_optima()[name])


def control_optima():
    """Their optimal values by name, as PIQP computed them."""
    with _path("mpc/optimal.csv").open() as file:
        return {row["name"]: float(row["optimal"]) for row in csv.DictReader(file)}


def regressions():
    """The names of NIST's non-linear regressions."""
    return sorted(path.stem for path in _path("nist").glob("*.dat"))


def regression(name):
    """The two starts, the certified parameters, the responses, and a row for each predictor."""
    lines = _path(f"nist/{name}.dat").read_text().splitlines()
    table = np.array([line.split()[2:5] for line in lines[40:60] if line.strip()[:1] == "b"], float)
    y, *inputs = np.loadtxt(lines[60:]).T
    return table.T[:2], table.T[2], np.log(y) if name == "Nelson" else y, np.array(inputs)


def conic_names():
    return sorted(path.stem for path in _path("conic").glob("*.npz"))


def conic(name):
    stored = np.load(_path(f"conic/{name}.npz"))
    c, b, parts = (
        stored["c"],
        stored["b"],
        (stored[f"A_{k}"] for k in ("data", "indices", "indptr")),
    )
    A = scipy.sparse.csr_array(tuple(parts), (len(b), len(c)))
    return ConeProgram(c, A, b, *(stored[k].tolist() for k in ConeProgram._fields[3:]))
