"""Systems that are described by what happens to a customer, step by step."""

from jaxregen.models import Schedule
from jaxregen.processes._pieces import (
    AnyOf,
    Arrivals,
    Batch,
    Chance,
    Choice,
    Delay,
    Failures,
    Hold,
    If,
    Parallel,
    Population,
    Release,
    Resource,
    Seize,
    Set,
    Use,
    While,
    Within,
)
from jaxregen.processes._system import System

__all__ = [
    "AnyOf",
    "Arrivals",
    "Batch",
    "Chance",
    "Choice",
    "Delay",
    "Failures",
    "Hold",
    "If",
    "Parallel",
    "Population",
    "Release",
    "Resource",
    "Schedule",
    "Seize",
    "Set",
    "System",
    "Use",
    "While",
    "Within",
]
