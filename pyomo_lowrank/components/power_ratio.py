"""The objective N^α / D^β."""

from fractions import Fraction
from typing import Any

from pyomo.common.enums import minimize
from pyomo.core.base.objective import IndexedObjective, ScalarObjective

from pyomo_lowrank.components import checks
from pyomo_lowrank.components.base import Assembly, DeclaredObjective
from pyomo_lowrank.components.parts import PartError, Parts


class PowerRatioObjective(DeclaredObjective):
    """The objective `numerator**alpha / denominator**beta`.

    Args:
        numerator: An affine expression, or a rule that returns one.
        denominator: The level, given like `numerator`.
        alpha: A positive number, Fraction or Param, or a rule that returns one. A Fraction with an odd denominator
            means the real root, so the numerator may then be negative.
        beta: A positive number, Fraction or Param, or a rule that returns one.
        sense: `minimize` or `maximize`.
    """

    def __init__(
        self,
        *indexes: Any,
        numerator: Any,
        denominator: Any,
        alpha: Any = 1,
        beta: Any = 1,
        sense: Any = minimize,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        super().__init__(
            indexes, Parts(numerator=numerator, denominator=denominator, alpha=alpha, beta=beta, sense=sense), name, doc
        )

    @staticmethod
    def _forms() -> tuple[type, type]:
        return ScalarPowerRatioObjective, IndexedPowerRatioObjective

    @staticmethod
    def _assemble(parts: dict[str, Any]) -> Assembly:
        numerator = checks.affine("numerator", parts["numerator"])
        denominator = checks.affine("denominator", parts["denominator"])
        alpha = checks.exponent("alpha", parts["alpha"])
        beta = checks.exponent("beta", parts["beta"])
        if isinstance(denominator, int | float) and denominator == 0:
            raise PartError("denominator", "is 0", "Give an affine expression that is not zero on the region")
        if isinstance(alpha, Fraction) and alpha.denominator > 1 and alpha.denominator % 2:
            above = _real_root(numerator, alpha)
        else:
            above = _power("numerator", numerator, alpha)
        return Assembly(above / _power("denominator", denominator, beta), level=denominator, theta=numerator)


class ScalarPowerRatioObjective(PowerRatioObjective, ScalarObjective):
    """A `PowerRatioObjective` without an index."""


class IndexedPowerRatioObjective(PowerRatioObjective, IndexedObjective):
    """A `PowerRatioObjective` with one member for each index."""


def _power(part: str, form: Any, exponent: Any) -> Any:
    if isinstance(exponent, Fraction):
        exponent = int(exponent) if exponent.denominator == 1 else float(exponent)
    power = form**exponent
    if isinstance(power, complex):
        raise PartError(part, f"is {form}, which has no real power {exponent}", "Make it positive")
    return power


def _real_root(form: Any, exponent: Fraction) -> Any:
    """Return form^(p/q) for an odd q, written so that it evaluates at negative values and at zero."""
    a = float(exponent)
    if exponent.numerator % 2 == 0:
        return abs(form) ** a
    if a > 1:
        return form * abs(form) ** (a - 1)
    return ((abs(form) + form) / 2) ** a - ((abs(form) - form) / 2) ** a
