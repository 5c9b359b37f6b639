"""The objective base + Σ cᵢdᵢ."""

from collections.abc import Iterable, Mapping
from typing import Any

from pyomo.common.enums import minimize
from pyomo.core.base.objective import IndexedObjective, ScalarObjective

from pyomo_lowrank.components import checks
from pyomo_lowrank.components.base import Assembly, DeclaredObjective
from pyomo_lowrank.components.parts import PartError, Parts


class MultiplicativeObjective(DeclaredObjective):
    """The objective `base + sum(c * d for c, d in products)`.

    Args:
        products: Pairs of affine expressions, or a rule that returns or yields them.
        base: An affine or quadratic expression, or a rule that returns one.
        sense: `minimize` or `maximize`.
    """

    def __init__(
        self,
        *indexes: Any,
        products: Any,
        base: Any = 0,
        sense: Any = minimize,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        super().__init__(indexes, Parts(products=products, base=base, sense=sense), name, doc)

    @staticmethod
    def _forms() -> tuple[type, type]:
        return ScalarMultiplicativeObjective, IndexedMultiplicativeObjective

    @staticmethod
    def _assemble(parts: dict[str, Any]) -> Assembly:
        base = checks.quadratic("base", parts["base"])
        pairs = _members("products", parts["products"])
        return Assembly(base + sum(_product(f"products[{i}]", pair) for i, pair in enumerate(pairs)))


class ScalarMultiplicativeObjective(MultiplicativeObjective, ScalarObjective):
    """A `MultiplicativeObjective` without an index."""


class IndexedMultiplicativeObjective(MultiplicativeObjective, IndexedObjective):
    """A `MultiplicativeObjective` with one member for each index."""


_WRITE_PAIRS = "Write `products=[(c1, d1), (c2, d2)]`, with the factors of each product apart"


def _members(part: str, given: Any) -> list[Any]:
    # Iterating over a mapping or a Pyomo component yields its indices, which would pass for constants.
    if not isinstance(given, Iterable) or isinstance(given, Mapping | str) or hasattr(given, "is_component_type"):
        raise PartError(part, f"is not a list or tuple: {checks.quote(given)}", _WRITE_PAIRS)
    return list(given)


def _product(part: str, pair: Any) -> Any:
    factors = _members(part, pair)
    if len(factors) != 2:
        raise PartError(part, f"has {len(factors)} members, not 2", _WRITE_PAIRS)
    return checks.affine(f"{part}[0]", factors[0]) * checks.affine(f"{part}[1]", factors[1])
