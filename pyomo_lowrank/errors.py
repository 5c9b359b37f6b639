"""The exceptions that users see."""


class LowRankError(Exception):
    """Base class of every error that this package raises on purpose."""


class UnsupportedModelError(LowRankError, ValueError):
    """The model is outside the solver's class. The message names the component, the cause and the next step."""
