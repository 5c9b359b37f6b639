"""Random problems of the kinds that the source papers test on, and three kinds that they do not.

Coefficients are whole numbers drawn evenly from [-10, 10], as in the papers, unless a generator says otherwise. The
papers leave right-hand sides and offsets partly open, so these are their families but not their instances.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy import optimize, sparse


class Form(NamedTuple):
    coefficients: np.ndarray
    offset: float = 0.0


@dataclass
class Region:
    """matrix·x ≤ limits, of which the first `equations` hold with equality; `bounds` has a row for each variable."""

    matrix: sparse.csr_array
    limits: np.ndarray
    bounds: np.ndarray
    equations: int = 0

    def range_of(self, coefficients):
        k, least = self.equations, []
        rows = self.matrix[k:], self.limits[k:], self.matrix[:k], self.limits[:k]
        for cost in (coefficients, -coefficients):
            solution = optimize.linprog(cost, *rows, bounds=self.bounds)
            least.append(solution.fun if solution.success else -math.inf)
        return least[0], -least[1]

    def onto(self, coefficients, low, high):
        """The form with these coefficients, scaled and shifted so that its range is [low, high]."""
        least, most = self.range_of(coefficients)
        scale = (high - low) / (most - least)
        return Form(scale * coefficients, low - scale * least)

    def positive(self, coefficients):
        """With the whole offset that makes the largest value about nine times the least."""
        least, most = self.range_of(coefficients)
        return Form(coefficients, math.ceil((most - least) / 8 - least))


@dataclass
class Problem:
    """Optimise function(*forms) + ½x'·hessian·x over the region."""

    region: Region
    forms: list[Form]
    function: Callable
    sense: int = pyo.minimize
    hessian: np.ndarray | None = None
    integers: range = field(default=range(0))


def draw(rng, *shape, low=-10, high=10):
    return rng.integers(low, high, shape, endpoint=True).astype(float)


def box_with_cuts(rng, n, low=-10, high=10):
    """A box, and 2n rows that just admit six of its points."""
    bounds = np.array([np.sort(rng.choice(np.arange(low, high + 1.0), 2, replace=False)) for _ in range(n)])
    matrix, points = draw(rng, 2 * n, n), rng.uniform(*bounds.T, (6, n))
    return Region(sparse.csr_array(matrix), np.ceil((points @ matrix.T).max(axis=0)), bounds)


def equations(rng, m, n):
    """m equations in x ≥ 0. The last fixes the sum of the variables, which bounds the region."""
    matrix = np.vstack([draw(rng, m - 1, n), np.ones(n)])
    return Region(sparse.csr_array(matrix), matrix @ draw(rng, n, low=0), np.tile([0, np.inf], (n, 1)), m)


RANK_TWO = {
    "phi1": lambda theta, xi: theta * xi**4 - xi**2,
    "phi2": lambda theta, xi: theta * (1.5 + pyo.sin(5 * xi)),
    "phi3": lambda theta, xi: pyo.log(theta) * (1.5 + pyo.cos(4 * xi)) - pyo.sqrt(xi),
    "sum": lambda theta, xi: theta + xi,
}


def rank_two(rng, phi, n):
    """Cambini and D'Inverno's φ(c/a, d/b). The logarithm and the root of φ₃ need positive numerators."""
    region = box_with_cuts(rng, n)
    tops = [region.positive(row) if phi == "phi3" else Form(row, draw(rng, 1)[0]) for row in draw(rng, 2, n)]
    bottoms = [region.positive(row) for row in draw(rng, 2, n)]
    return Problem(region, tops + bottoms, lambda c, d, a, b: RANK_TWO[phi](c / a, d / b))


def ratio_of_powers(rng, alpha, beta, m, n):
    """Maximise N^α/D^β, where N changes sign. Both are scaled to order one, which the peers need."""
    region = equations(rng, m, n)
    forms = [region.onto(draw(rng, n), -1, 1), region.onto(draw(rng, n), 0.25, 2.25)]
    return Problem(region, forms, lambda top, bottom: top**alpha / bottom**beta, pyo.maximize)


def linear_plus_ratio(rng, m, n):
    """Maximise h + c/d, scaled so that both terms matter."""
    region = equations(rng, m, n)
    forms = [region.onto(draw(rng, n), *ends) for ends in ((0, 8), (-2, 2), (0.25, 2.25))]
    return Problem(region, forms, lambda h, c, d: h + c / d, pyo.maximize)


def rank_three(rng, phi, n):
    """½x'Qx + q·x + c·φ(d) with Q diagonally dominant, over ⌈3.5n⌉ rows that admit three random points.

    The paper has φ(ξ) = ξ. With "sine", φ has the same size and runs through two periods on the region.
    """
    matrix = draw(rng, math.ceil(3.5 * n), n)
    limits = (draw(rng, 3, n) @ matrix.T).max(axis=0) + draw(rng, len(matrix), low=0)
    region = Region(sparse.csr_array(matrix), limits, np.tile([-np.inf, np.inf], (n, 1)))
    below = np.tril(draw(rng, n, n), -1)
    hessian = below + below.T + np.diag(1 + abs(below + below.T).sum(axis=0))
    forms = [Form(draw(rng, n)), *(Form(row[1:], row[0]) for row in draw(rng, 2, n + 1))]
    if phi == "linear":
        return Problem(region, forms, lambda q, c, d: q + c * d, hessian=hessian)
    reach = float(np.ptp(region.range_of(forms[2].coefficients))) / 2
    return Problem(region, forms, lambda q, c, d: q + c * reach * pyo.sin(2 * math.pi / reach * d), hessian=hessian)


def multiplicative(rng, case, n, p):
    """a·x + Σ (cᵢ·x)(dᵢ·x) with the ranges of Cambini, Riccardi and Scopelliti's "general" or "nonnegative" case."""
    least_factor, box = {"general": (-4, (-10, 10)), "nonnegative": (0, (0, 15))}[case]
    region = box_with_cuts(rng, n, *box)
    rows = [draw(rng, n, low=-4, high=4), *draw(rng, 2 * p, n, low=least_factor, high=4)]
    return Problem(region, list(map(Form, rows)), lambda a, *f: a + sum(f[i] * f[p + i] for i in range(p)))


def sum_of_ratios(rng, n, p):
    region = box_with_cuts(rng, n)
    forms = [*map(Form, draw(rng, p, n)), *map(region.positive, draw(rng, p, n))]
    return Problem(region, forms, lambda *f: sum(f[i] / f[p + i] for i in range(p)))


def mixed_integer(rng, kind, n):
    """One ratio or two products, in which every other variable is an integer."""
    problem = sum_of_ratios(rng, n, 1) if kind == "ratio" else multiplicative(rng, "general", n, 2)
    problem.integers = range(0, n, 2)
    return problem


def transportation(rng, n):
    """A sum of two ratios on a sparse network from n sources to n sinks, with a quarter more supply than demand."""
    arcs = np.arange(n * n)
    ends = np.concatenate([arcs % n, n + arcs // n])
    matrix = sparse.csr_array((np.ones(2 * n * n), (ends, np.tile(arcs, 2))))
    demand, shares = draw(rng, n, low=5, high=60), rng.uniform(1, 3, n)
    supply = np.ceil(1.25 * demand.sum() * shares / shares.sum())
    region = Region(matrix, np.append(demand, supply), np.tile([0, np.inf], (n * n, 1)), n)
    forms = [Form(row, n) for row in draw(rng, 4, n * n, low=1, high=99)]
    return Problem(region, forms, lambda c, d, a, b: c / a + d / b)


class Family(NamedTuple):
    """A generator with its arguments. Unlike a `Problem`, it pickles."""

    generator: Callable
    arguments: tuple

    def __call__(self, seed):
        return self.generator(np.random.default_rng(seed), *self.arguments)

    def __str__(self):
        return f"{self.generator.__name__}({', '.join(map(str, self.arguments))})"


def family(generator, *arguments):
    return Family(generator, arguments)
