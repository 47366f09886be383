"""Everything that jaxregen raises or warns about."""

import os
import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent.parent) + os.sep


class JaxregenError(Exception):
    """The base of every error that jaxregen raises."""


class ArgumentError(JaxregenError, ValueError):
    """An argument, a parameter of a model or an input file cannot be used."""


class ModelError(ArgumentError):
    """A model breaks the rules of `Model`, or one of its own requirements."""


class BoundError(ModelError):
    """A run has outgrown an array of the model."""


class UniformizationError(ModelError):
    """The clocks of an event model cannot be run from one Poisson stream, as phantoms need."""


class SmoothingError(ModelError):
    """A draw does not carry a comparison across its threshold, as smoothed IPA needs."""


class Violation(str):
    """The message of a requirement in a step that raises its own kind of `error` when broken."""

    error: type[ModelError]

    def __new__(cls, message: str, error: type[ModelError]) -> "Violation":
        violation = super().__new__(cls, message)
        violation.error = error
        return violation


class MethodError(ArgumentError):
    """The gradient method asked for is not valid for a parameter."""


class UnstableError(JaxregenError):
    """The model has no steady state, or its cycles are too long to use."""


class StalledError(UnstableError):
    """The cycles of a run did not end."""


class NumericalError(JaxregenError):
    """The simulation produced a NaN or an infinity."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a call. `result` is what the work so far gives; None if nothing counted."""

    def __init__(self, result: object) -> None:
        super().__init__(
            "There is no result yet: the call was still compiling, in a pilot or warming up."
            if result is None
            else "What was done so far is in this exception's `result`; at a prompt, that is "
            "sys.last_value.result."
        )
        self.result = result


class JaxregenWarning(UserWarning):
    """A result was returned, but there is a reason to doubt it."""


def warn(message: str) -> None:
    """Warn at the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxregenWarning, stacklevel=level)
