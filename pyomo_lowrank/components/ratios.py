"""Tell whether an expression is a ratio of affine forms, however it is written, while Params may have no value."""

import math
from typing import Any, NamedTuple

from pyomo.core.expr import (
    DivisionExpression,
    NegationExpression,
    PowExpression,
    ProductExpression,
    SumExpression,
    is_fixed,
    polynomial_degree,
    value,
)
from pyomo.repn import generate_standard_repn

_DEEPEST = 30  # operations around the quotient
_UNNAMED = object()  # an affine denominator that is no node of the expression, as in 1 / (2 + x / y)


class _Shape(NamedTuple):
    """The degree of the numerator, and the affine denominator if there is one."""

    degree: int
    denominator: Any = None


class _NotARatio(Exception):
    pass


def is_ratio(expression: Any) -> bool:
    """Return whether `expression` is affine or a ratio of affine forms, such as `2 * N / D + 1` or `N * D**-1`."""
    try:
        _shape(expression)
    except _NotARatio:
        return False
    return True


def _shape(node: Any, depth: int = 0) -> _Shape:
    degree = polynomial_degree(node)
    if degree in (0, 1):
        return _Shape(degree)
    if (depth := depth + 1) > _DEEPEST:
        raise _NotARatio
    if node.is_named_expression_type() or isinstance(node, NegationExpression):
        return _shape(node.arg(0), depth)
    if isinstance(node, SumExpression):
        return _sum([_shape(term, depth) for term in node.args])
    if isinstance(node, ProductExpression):
        return _product(_shape(node.arg(0), depth), _shape(node.arg(1), depth))
    if isinstance(node, DivisionExpression):
        return _product(_shape(node.arg(0), depth), _reciprocal(node.arg(1), depth))
    if isinstance(node, PowExpression) and is_fixed(node.arg(1)) and value(node.arg(1), exception=False) == -1:
        return _reciprocal(node.arg(0), depth)
    raise _NotARatio


def _reciprocal(node: Any, depth: int) -> _Shape:
    degree, denominator = _shape(node, depth)
    if denominator is None:
        return _Shape(0, node if degree else None)
    return _Shape(1, _UNNAMED if degree else None)


def _product(left: _Shape, right: _Shape) -> _Shape:
    if left.degree + right.degree > 1 or (left.denominator is not None and right.denominator is not None):
        raise _NotARatio
    return _Shape(left.degree + right.degree, right.denominator if left.denominator is None else left.denominator)


def _sum(terms: list[_Shape]) -> _Shape:
    """Ratios add up to a ratio if they share their denominator and every other term is constant."""
    denominators = [term.denominator for term in terms if term.denominator is not None]
    if not denominators:
        return _Shape(1)
    if any(term.degree for term in terms if term.denominator is None):
        raise _NotARatio
    if not all(_may_be_multiples(denominators[0], other) for other in denominators[1:]):
        raise _NotARatio
    has_constant = len(denominators) < len(terms)
    return _Shape(1 if has_constant else max(term.degree for term in terms), denominators[0])


def _may_be_multiples(first: Any, second: Any) -> bool:
    """Return False only where two affine forms are known not to be multiples of each other."""
    if first is second or first is _UNNAMED or second is _UNNAMED:
        return True
    left, right = _coefficients(first), _coefficients(second)
    if not left or not right:
        return True
    if left.keys() != right.keys():
        return False
    factors = [left[key] / right[key] for key in left]
    return all(math.isclose(factor, factors[0]) for factor in factors)


def _coefficients(form: Any) -> dict[int | None, float] | None:
    """Return the nonzero coefficients by variable, the constant under None; or None if one of them can change."""
    terms = generate_standard_repn(form, compute_values=False, quadratic=False)
    keys = [None, *map(id, terms.linear_vars)]
    coefficients = dict(zip(keys, [terms.constant, *terms.linear_coefs], strict=True))
    if not all(isinstance(coefficient, int | float) for coefficient in coefficients.values()):
        return None
    return {key: coefficient for key, coefficient in coefficients.items() if coefficient}
