"""Checks of single parts. They look at structure only, and count Params and fixed variables as coefficients."""

import math
from fractions import Fraction
from numbers import Real
from typing import Any

from pyomo.core import Var
from pyomo.core.expr import identify_mutable_parameters, identify_variables, is_fixed, polynomial_degree, value

from pyomo_lowrank.components.parts import PartError
from pyomo_lowrank.components.ratios import is_ratio

_LONGEST_QUOTE = 80


def quote(given: Any) -> str:
    """Return an expression or other object as text that is short enough for a message."""
    text = str(given)
    return text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + " [...]"


def numeric(part: str, given: Any) -> Any:
    """Return `given` as a plain number or a scalar Pyomo expression."""
    given = _unwrap_constant(given)
    if _is_scalar_expression(given):
        return given
    if isinstance(given, bool) or not isinstance(given, Real):
        remedy = "Check that it returns a value" if given is None else "Give a number or one Pyomo expression"
        raise PartError(part, f"gives {quote(given)}, which is not a numeric expression", remedy)
    if not math.isfinite(given):
        raise PartError(part, f"is {given}", "Give a finite number")
    return given if type(given) is int else float(given)


def affine(part: str, given: Any) -> Any:
    """Return `given`, an affine expression."""
    expression = numeric(part, given)
    if polynomial_degree(expression) not in (0, 1):
        remedy = "Write it as a constant plus multiples of variables; a Param or a fixed variable can be a coefficient"
        raise PartError(part, f"is not affine: {quote(expression)}", remedy)
    return expression


def affine_or_ratio(part: str, given: Any) -> Any:
    """Return `given`, an affine expression or a ratio of two."""
    expression = numeric(part, given)
    if not is_ratio(expression):
        remedy = "Write it as N or N / D with N and D affine, and move other operations into `phi`"
        raise PartError(part, f"is neither affine nor a ratio of affine forms: {quote(expression)}", remedy)
    return expression


def quadratic(part: str, given: Any) -> Any:
    """Return `given`, a polynomial of degree two at most."""
    expression = numeric(part, given)
    if polynomial_degree(expression) not in (0, 1, 2):
        remedy = "Keep only constant, linear and quadratic terms in it"
        raise PartError(part, f"is neither affine nor quadratic: {quote(expression)}", remedy)
    return expression


def exponent(part: str, given: Any) -> Any:
    """Return `given`, a positive number or Fraction, or a Param that is positive or has no value yet."""
    power = numeric(part, given)
    remedy = "Give a positive number, Fraction or Param"
    if not is_fixed(power):
        raise PartError(part, f"depends on a variable: {quote(power)}", remedy)
    current = value(power, exception=False)
    if current is not None and not current > 0:
        raise PartError(part, f"is {current}, which is not positive", remedy)
    exact = _unwrap_constant(given)
    return exact if isinstance(exact, Fraction) else power


def apply_phi(phi: Any, **arguments: Any) -> Any:
    """Return `phi(*arguments.values())`, after a trial on stand-ins has shown that it uses no other free variable."""
    call = f"phi({', '.join(arguments)})"
    if not callable(phi) or hasattr(phi, "is_expression_type"):
        raise PartError("phi", f"is not a function: {quote(phi)}", f"Pass `lambda {', '.join(arguments)}: ...`")
    stand_ins = [_stand_in(name) for name in arguments]
    _check_closure(_call(phi, stand_ins, call), stand_ins)
    return _call(phi, list(arguments.values()), call)


def _is_scalar_expression(given: Any) -> bool:
    if isinstance(given, type) or not hasattr(given, "is_numeric_type"):
        return False
    return given.is_numeric_type() and not (given.is_component_type() and given.is_indexed())


def _unwrap_constant(given: Any) -> Any:
    """Return the value of an immutable Param, and anything else as it is."""
    return given() if _is_scalar_expression(given) and given.is_constant() else given


def _stand_in(name: str) -> Any:
    variable = Var(name=name)
    variable.construct()
    return variable


def _call(phi: Any, arguments: list[Any], call: str) -> Any:
    try:
        result = phi(*arguments)
    except Exception as error:
        cause = f"failed when called as {call} with {type(error).__name__}: {quote(' '.join(str(error).split()))}"
        remedy = "It gets Pyomo expressions: use `pyo.sin` and the like, not `math`, `numpy`, `if`, `min` or `max`"
        raise PartError("phi", cause, remedy) from error
    return numeric("phi", result)


def _check_closure(result: Any, stand_ins: list[Any]) -> None:
    """Check what `phi` took from outside its arguments."""
    for leaf in (*identify_variables(result), *identify_mutable_parameters(result)):
        if leaf.is_component_type() and not leaf.is_constructed():
            remedy = "Declare the objective in a `BuildAction` or a `Block` rule, where `phi` can see the instance"
            raise PartError("phi", f"uses '{leaf.name}' of an abstract model", remedy)
        if not leaf.is_fixed() and not any(leaf is stand_in for stand_in in stand_ins):
            remedy = "Let free variables enter through its arguments only"
            raise PartError("phi", f"uses the variable '{leaf.name}'", remedy)
