"""The wording of refusals."""

from __future__ import annotations

from typing import Any

from pyomo_lowrank.errors import UnsupportedModelError

GENERAL_SOLVER = "Use a general global solver such as SCIP for this model."
CHECK_DATA = "Check the data."


def refusal(component: Any, cause: str, advice: str = GENERAL_SOLVER) -> UnsupportedModelError:
    return UnsupportedModelError(f"{component.ctype.__name__} '{component.name}' {cause}. {advice}")


def brief(expression: Any) -> str:
    """An expression, short enough for a message."""
    text = str(expression)
    return text if len(text) <= 100 else f"{text[:60]} ... {text[-35:]}"
