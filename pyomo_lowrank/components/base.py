"""What the four objectives share: the scalar and indexed forms, and construction from parts."""

from typing import Any, NamedTuple

from pyomo.core.base.indexed_component import UnindexedComponent_set
from pyomo.core.base.objective import IndexedObjective, Objective, ObjectiveData, ScalarObjective
from pyomo.core.expr.numvalue import as_numeric

from pyomo_lowrank.components.parts import PartError, Parts
from pyomo_lowrank.errors import UnsupportedModelError


class Assembly(NamedTuple):
    """The expression that the parts make, and the parts that count as its level and, for rank two, as its θ."""

    expression: Any
    level: Any = None
    theta: Any = None


class DeclaredObjectiveData(ObjectiveData):
    """One member of an indexed objective.

    `declared_level` is the expression declared as the level, or None. It only settles the solver's choice among the
    forms that it finds in `expr`. `declared_theta` does the same for the other quantity of `level_curve`.
    """

    __slots__ = ("declared_level", "declared_theta")

    def __init__(self, *args: Any, **keywords: Any) -> None:
        super().__init__(*args, **keywords)
        self.declared_level: Any = None
        self.declared_theta: Any = None


class DeclaredObjective(Objective):
    """An `Objective` whose expression is assembled from named parts.

    A subclass hands its parts to `__init__`, checks and combines them in `_assemble`, and names its scalar and indexed
    classes in `_forms`. The scalar form is its own data object, so it carries the declarations itself.
    """

    _ComponentDataClass = DeclaredObjectiveData

    def __new__(cls, *indexes: Any, **keywords: Any) -> Any:
        if issubclass(cls, ScalarObjective | IndexedObjective):
            return super().__new__(cls)
        scalar, indexed = cls._forms()
        is_scalar = not indexes or (len(indexes) == 1 and indexes[0] is UnindexedComponent_set)
        return super().__new__(scalar if is_scalar else indexed)

    def __init__(self, indexes: tuple[Any, ...], parts: Parts, name: str | None, doc: str | None) -> None:
        super().__init__(*indexes, doc=doc, **({} if name is None else {"name": name}))
        self._parts: Parts | None = parts
        if not self.is_indexed():
            self.declared_level: Any = None
            self.declared_theta: Any = None

    @staticmethod
    def _forms() -> tuple[type, type]:
        """Return the scalar class and the indexed class."""
        raise NotImplementedError

    @staticmethod
    def _assemble(parts: dict[str, Any]) -> Assembly:
        """Check the parts at one index and combine them. Raise `PartError` for one that is wrong."""
        raise NotImplementedError

    def construct(self, data: Any = None) -> None:
        """Build every member. An objective that fails takes itself off its block, so that it can be declared again."""
        if self._constructed:
            return
        try:
            super().construct(data)
            if self.index_set().isfinite():
                for index in self.index_set():
                    self._build(index)
        except Exception:
            if self.parent_block() is not None:
                self.parent_block().del_component(self)
            raise
        if self._parts is not None:
            self._parts.are_built = True

    def _getitem_when_not_present(self, index: Any) -> Any:
        member = self._build(index)
        if member is None:
            raise KeyError(index)
        return member

    def _build(self, index: Any) -> Any:
        """Add the member at `index` and return it, or return None where the parts give none."""
        try:
            parts = None if self._parts is None else self._parts.at(self.parent_block(), index)
            if parts is None:
                return None
            expression, level, theta = self._assemble(parts)
        except (PartError, RecursionError) as error:
            name = self.name if index is None else f"{self.name}[{index}]"
            cause = error if isinstance(error, PartError) else "a part is nested too deeply. Write it as a flat sum."
            raise UnsupportedModelError(f"Objective '{name}': {cause}") from error.__cause__
        member = self._setitem_when_not_present(index, expression)
        member.set_sense(parts["sense"])
        member.declared_level = None if level is None else as_numeric(level)
        member.declared_theta = None if theta is None else as_numeric(theta)
        return member
