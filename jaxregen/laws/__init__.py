"""Probability laws. Each has a sampler, a log-density, a log-survival function and a mean."""

from jaxregen.laws._affine import Scaled, Shifted
from jaxregen.laws._base import Law, is_discrete
from jaxregen.laws._bounded import Pareto, Triangular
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
from jaxregen.laws._geometric import Geometric
from jaxregen.laws._hyperexponential import Hyperexponential
from jaxregen.laws._mixture import Mixture
from jaxregen.laws._phase_type import PhaseType
from jaxregen.laws._poisson import Poisson
from jaxregen.laws._truncated import Truncated

__all__ = [
    "Bernoulli",
    "Categorical",
    "Deterministic",
    "Discrete",
    "Empirical",
    "Erlang",
    "Exponential",
    "Gamma",
    "Geometric",
    "Hyperexponential",
    "Law",
    "LogNormal",
    "Mixture",
    "Normal",
    "Pareto",
    "PhaseType",
    "Poisson",
    "Scaled",
    "Shifted",
    "Triangular",
    "Truncated",
    "Uniform",
    "Weibull",
    "is_discrete",
]
