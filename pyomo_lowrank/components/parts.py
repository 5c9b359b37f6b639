"""The keywords of a declaration, and their values at one index."""

from collections.abc import Mapping
from typing import Any

from pyomo.common.autoslots import AutoSlots
from pyomo.common.enums import ObjectiveSense
from pyomo.common.modeling import NOTSET
from pyomo.core.base.initializer import ConstantInitializer, Initializer
from pyomo.core.base.objective import Objective


class PartError(Exception):
    """One part is wrong. The objective adds its own name and raises `UnsupportedModelError`."""

    def __init__(self, part: str, cause: str, remedy: str) -> None:
        super().__init__(f"`{part}` {cause}. {remedy}.")


class Parts(AutoSlots.Mixin):
    """The parts of an objective as they were given: values, rules, or mappings from indices to values."""

    __slots__ = ("are_built", "initializers")

    def __init__(self, **parts: Any) -> None:
        self.initializers = {name: _initializer(name, given) for name, given in parts.items()}
        self.are_built = False

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle as None once the expressions exist: they say everything, and a lambda cannot be pickled."""
        return (_nothing, ()) if self.are_built else super().__reduce_ex__(protocol)

    def at(self, block: Any, index: Any) -> dict[str, Any] | None:
        """Return the value of each part at `index`, or None as soon as one is `Objective.Skip`."""
        values = {}
        for name, initializer in self.initializers.items():
            values[name] = _value_at(name, initializer, block, index)
            if values[name] is Objective.Skip:
                return None
        return values | {"sense": _sense(values["sense"])}


def _nothing() -> None:
    return None


def _initializer(name: str, given: Any) -> Any:
    """Pyomo would take `phi` for a rule and the list `products` for a mapping, so these two are told apart."""
    if name == "phi" and not isinstance(given, Mapping):
        return ConstantInitializer(given)
    is_list = name == "products"
    return Initializer(
        given, allow_generators=is_list, treat_sequences_as_mappings=not is_list, arg_not_specified=NOTSET
    )


def _value_at(name: str, initializer: Any, block: Any, index: Any) -> Any:
    if not initializer.contains_indices():
        return initializer(block, index)
    if index is None:
        raise PartError(name, "is indexed, but the objective is not", "Pass one member, or index the objective too")
    try:
        return initializer(block, index)
    except (LookupError, TypeError) as error:
        raise PartError(name, "has no entry at this index", "Give it one, or `Objective.Skip`") from error


def _sense(given: Any) -> Any:
    try:
        return ObjectiveSense(given)
    except ValueError:
        raise PartError("sense", f"is {given!r}", "Use `pyo.minimize` or `pyo.maximize`") from None
