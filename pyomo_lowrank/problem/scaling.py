"""Scaling by powers of two, so that tolerances mean the same whatever units the model uses.

The units of the variables minimise the squared logarithms of all coefficients, right-hand sides and bounds (Curtis
and Reid, "On the automatic scaling of matrices for Gaussian elimination"). That choice does not depend on the units
that the model came in.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_lowrank.problem import big_m, matrices
from pyomo_lowrank.problem.polyhedron import Forms, Polyhedron
from pyomo_lowrank.problem.problem import Problem
from pyomo_lowrank.problem.quadratic import Quadratic

NOISE = 1e-14
LOOSE = 100.0
"""A larger bound around zero may only stand for "no limit", so it counts for less. Too small a unit costs less
accuracy than too large a one, as tolerances are absolute."""
HARMLESS = 5
"""A model whose units are all within 2^5 of one keeps its own."""


def column_units(problem: Problem) -> np.ndarray:
    region, base, size = problem.region, problem.base, problem.region.size
    nearest = _nearest_side(region.row_low, region.row_high)
    bounded = np.flatnonzero(bounds := _nearest_side(region.low, region.high))
    is_loose = (bounds > LOOSE) & (region.low <= 0) & (region.high >= 0)
    bounds = np.where(is_loose, LOOSE * np.cbrt(bounds / LOOSE), bounds)
    objective = [problem.forms, base.left, base.right, Forms.linear(base.linear[None])]
    blocks = [Forms(region.matrix, nearest), Forms(matrices.units(bounded, size), bounds[bounded]), *objective]
    if base.hessian is not None:
        blocks.append(Forms(np.sqrt(abs(base.hessian.diagonal()))[None], np.zeros(1)))
    rows, columns, values = matrices.entries(Forms.join(blocks).homogeneous().matrix)
    telling = ~big_m.is_big(rows, columns, abs(values), problem.integers)
    rows, columns, values = _without_noise(rows[telling], columns[telling], abs(values[telling]))
    # The constant column has unit one, as do integer variables.
    logs = _least_squares(rows, columns, np.log2(values), size + 1, np.append(problem.integers, size))[:size]
    return np.exp2(logs.round()) if abs(logs).max(initial=0.0) > HARMLESS else np.ones(size)


def _without_noise(rows: np.ndarray, columns: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, ...]:
    """An entry that is mere rounding beside both its row and its column says nothing about units."""
    if not len(sizes) or sizes.min() > NOISE * sizes.max():
        return rows, columns, sizes
    kept = sizes > NOISE * np.minimum(
        matrices.largest_by(rows, sizes)[rows], matrices.largest_by(columns, sizes)[columns]
    )
    return rows[kept], columns[kept], sizes[kept]


def _nearest_side(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The smaller of the sides that are finite and not zero, or zero."""
    sizes = np.minimum(*(np.where(side != 0, abs(side), np.inf) for side in (low, high)))
    return np.where(np.isinf(sizes), 0.0, sizes)


def _least_squares(rows: np.ndarray, columns: np.ndarray, logs: np.ndarray, size: int, fixed: np.ndarray) -> np.ndarray:
    """Column terms c that, with the best row terms r, minimise Σ (log + r + c)²: by conjugate gradients."""
    if not len(rows):
        return np.zeros(size)
    in_row, in_column = np.maximum(np.bincount(rows), 1), np.maximum(np.bincount(columns, minlength=size), 1)
    free = np.ones(size)
    free[fixed] = 0

    def centred(values: np.ndarray) -> np.ndarray:
        return free * np.bincount(columns, values - (np.bincount(rows, values) / in_row)[rows], size)

    solution, residual = np.zeros(size), -centred(logs)
    direction = step = residual / in_column
    for _ in range(100):
        norm, image = residual @ step, centred(direction[columns])
        if norm < 1e-3 or (curvature := direction @ image) <= 0:
            break
        solution, residual = solution + norm / curvature * direction, residual - norm / curvature * image
        step = residual / in_column
        direction = step + (residual @ step) / norm * direction
    return solution


def scale(problem: Problem, units: np.ndarray) -> tuple[Problem, np.ndarray]:
    """The problem in the variables x/units with rows of size one, and the factors that the rows got."""
    region = problem.region

    def levelled(forms: Forms) -> tuple[Forms, np.ndarray]:
        forms = forms.scaled(np.ones(len(forms)), units)
        sizes = matrices.row_sizes(forms.matrix)
        if len(problem.integers) and len(forms):  # a big M must not loosen the tolerance on the rest of its row
            rows, columns, values = matrices.entries(forms.matrix)
            own = abs(values) * ~big_m.is_big(rows, columns, abs(values), problem.integers)
            sizes = np.maximum(matrices.largest_by(rows, own, len(forms)), 1e-9 * sizes)
        factors = 1 / matrices.power_of_two(sizes)
        return forms.scaled(factors), factors

    rows, factors = levelled(region.rows)
    sides = (region.row_low * factors, region.row_high * factors, region.low / units, region.high / units)
    scaled = replace(
        problem,
        region=Polyhedron(rows.matrix, *sides),
        base=problem.base.scaled(1.0, units),
        forms=problem.forms.scaled(np.ones(len(problem.forms)), units),
        exclusive=tuple(levelled(group)[0] for group in problem.exclusive),
        level=None if problem.level is None else problem.level * units,
        steps=np.minimum(1.0, 1 / units),
    )
    return scaled, factors


def centred(problem: Problem) -> tuple[Problem, np.ndarray]:
    """The problem in x − origin, and the origin: the corner of the box nearest to zero, where that is far off."""
    region, base = problem.region, problem.base
    origin = np.clip(0.0, region.low, region.high)
    origin = np.where(
        np.isfinite(origin) & (abs(origin) > np.minimum(1e3, 30 * (region.high - region.low))), origin, 0.0
    )
    if not (origin * (region.low < region.high)).any():
        return problem, np.zeros(region.size)

    def moved(forms: Forms) -> Forms:
        values = forms(origin)
        return Forms(forms.matrix, values * (abs(values) > 1e-15 * (forms.magnitudes @ abs(origin))))

    row_low, row_high = (-moved(Forms(region.matrix, -side)).offset for side in (region.row_low, region.row_high))
    own = replace(base, left=Forms.none(region.size), right=Forms.none(region.size))
    problem = replace(
        problem,
        region=Polyhedron(region.matrix, row_low, row_high, region.low - origin, region.high - origin),
        base=Quadratic(own.gradient(origin), own(origin), base.hessian, moved(base.left), moved(base.right)),
        forms=moved(problem.forms),
        exclusive=tuple(map(moved, problem.exclusive)),
    )
    return problem, origin
