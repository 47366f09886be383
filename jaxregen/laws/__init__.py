"""Probability laws. Each has a sampler, a log-density, a log-survival function and a mean."""

from jaxregen.laws._base import Law, is_discrete
from jaxregen.laws._compound import Hyperexponential, Scaled
from jaxregen.laws._continuous import (
    Erlang,
    Exponential,
    Gamma,
    LogNormal,
    Normal,
    Uniform,
    Weibull,
)
from jaxregen.laws._discrete import (
    Bernoulli,
    Categorical,
    Deterministic,
    Discrete,
    Empirical,
)
from jaxregen.laws._poisson import Poisson

__all__ = [
    "Bernoulli",
    "Categorical",
    "Deterministic",
    "Discrete",
    "Empirical",
    "Erlang",
    "Exponential",
    "Gamma",
    "Hyperexponential",
    "Law",
    "LogNormal",
    "Normal",
    "Poisson",
    "Scaled",
    "Uniform",
    "Weibull",
    "is_discrete",
]
