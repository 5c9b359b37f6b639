"""A quadratic objective rewritten with the complementarity conditions, in which it may become convex.

The product of a pair is zero, so any multiple of it may be added to the objective, and only the objective's values on
the equality rows matter. Where the pairs are a follower's KKT conditions, the right multiples turn price × quantity
into the follower's dual objective. They are those with which no move that leaves the slacks as they are has curvature.
"""

from __future__ import annotations

import numpy as np

from pyomo_lowrank.problem import matrices
from pyomo_lowrank.problem.polyhedron import Forms
from pyomo_lowrank.problem.problem import Problem
from pyomo_lowrank.problem.quadratic import Quadratic

LARGEST = 300
"""The most variables, as the algebra is dense."""


def simplified(problem: Problem, x: np.ndarray) -> Quadratic:
    """The base, or a function with fewer nonconvex directions that equals it at all feasible points.

    `x` is any point that keeps the equality rows.
    """
    base, pairs = problem.base, [group for group in problem.exclusive if len(group) == 2]
    if not pairs or base.convex or problem.region.size > LARGEST:
        return base
    region, hessian = problem.region, matrices.dense(base.expanded())
    fixed = np.eye(region.size)[region.low == region.high]
    moves = _null_space(np.vstack([matrices.dense(region.matrix)[region.row_low == region.row_high], fixed]))
    found = [base]
    for preferred in (0, 1):
        ordered = [pair[[0, 1] if _multiplier(pair, hessian, preferred) == 0 else [1, 0]] for pair in pairs]
        multipliers, slacks = (Forms.join([pair[[side]] for pair in ordered]) for side in (0, 1))
        if (weights := _weights(hessian, moves, multipliers, slacks)) is not None:
            left, right = Forms.join([base.left, multipliers.scaled(weights)]), Forms.join([base.right, slacks])
            found.append(_on_plane(Quadratic(base.linear, base.constant, base.hessian, left, right), x, moves))
    return min(found, key=lambda quadratic: len(quadratic.difference[1]))


def _multiplier(pair: Forms, hessian: np.ndarray, preferred: int) -> int:
    """Which member looks like one: a single variable that the objective does not multiply."""
    used = pair.vectors() != 0
    alone = (used.sum(axis=1) == 1) & ~(used[:, :-1] @ hessian.any(axis=0))
    return int(alone.argmax()) if alone.sum() == 1 else preferred


def _weights(hessian: np.ndarray, moves: np.ndarray, multipliers: Forms, slacks: Forms) -> np.ndarray | None:
    a, b = (matrices.dense(forms.matrix) @ moves for forms in (multipliers, slacks))
    still = _null_space(b)
    a, target = a @ still, -still.T @ moves.T @ hessian @ moves  # Σ weightₖ·aₖbₖ' = target
    weights = np.linalg.lstsq((a @ a.T) * (b @ b.T), ((a @ target) * b).sum(axis=1), rcond=1e-12)[0]
    weights *= abs(weights) > 1e-12 * abs(weights).max()
    return weights if abs(a.T * weights @ b - target).max(initial=0.0) <= 1e-10 * abs(hessian).max() else None


def _on_plane(quadratic: Quadratic, x: np.ndarray, moves: np.ndarray) -> Quadratic:
    """The function that equals it on x + moves and is constant across them, in squares."""
    hessian, projection = matrices.dense(quadratic.expanded()), moves @ moves.T
    values, axes = np.linalg.eigh(moves.T @ hessian @ moves)
    kept = abs(values) > 1e-10 * abs(hessian).max()
    vectors = (moves @ axes[:, kept]).T
    origin = x - projection @ x
    linear, forms = projection @ quadratic.gradient(origin), Forms.linear(vectors * (abs(vectors) > 1e-13))
    linear *= abs(linear) > 1e-13 * abs(linear).max()
    return Quadratic(linear, quadratic(origin), None, forms.scaled(values[kept] / 2), forms)


def _null_space(rows: np.ndarray) -> np.ndarray:
    """Orthonormal columns."""
    _, sizes, axes = np.linalg.svd(np.vstack([rows, np.zeros((1, rows.shape[1]))]))
    return axes[int((sizes > 1e-13 * sizes.max(initial=1.0)).sum()) :].T
