"""A function of affine forms f(x) as a Pyomo expression in y = t·x and t > 0.

Each form is F(y, t)/t with F linear. The powers of t are counted apart, so that those of a ratio cancel.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.expr import MaxExpression

from pyomo_lowrank.calculus.graph import Node


class Term(NamedTuple):
    """top/bottom·t^degree."""

    top: Any
    bottom: Any = 1
    degree: float = 0.0


def written(root: Node, linear: Mapping[int, Any], t: Any) -> Any:
    """`linear` holds F for each variable of the graph."""
    terms: dict[Node, Term] = {}
    for node in root.nodes:
        if node.op == "var":
            terms[node] = Term(linear[node.data], degree=-1.0)
        else:
            terms[node] = _step(node, [terms[arg] for arg in node.args], t)
    return _whole(terms[root], t)


def _step(node: Node, args: list[Term], t: Any) -> Term:
    if node.op == "mul":
        tops, bottoms, degrees = zip(*args, strict=True)
        return Term(math.prod(tops), math.prod(bottoms), sum(degrees))
    if node.op == "pow":
        return _power(args[0], node.data)
    values = [_whole(arg, t) for arg in args]
    if node.op == "sum":
        offset, weights = node.data
        return Term(sum(weight * value for weight, value in zip(weights, values, strict=True)) + offset)
    if node.op == "max":
        return Term(MaxExpression(tuple(values)))
    return Term(abs(values[0]) if node.op == "abs" else getattr(pyo, node.op)(values[0]))


def _power(base: Term, exponent: float) -> Term:
    size = _plain(abs(exponent))
    raised = (base.top / base.bottom) ** size
    return Term(raised, 1, base.degree * exponent) if exponent > 0 else Term(1, raised, base.degree * exponent)


def _whole(term: Term, t: Any) -> Any:
    top, bottom, degree = term
    if abs(degree) < 1e-14:
        return top / bottom
    scale = t ** _plain(abs(degree))
    return top * scale / bottom if degree > 0 else top / (bottom * scale)


def _plain(exponent: float) -> float:
    return int(exponent) if exponent.is_integer() else exponent
