"""Long-run performance of stochastic systems, with gradients, intervals and tuning."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxregen import laws, models, processes
    from jaxregen._base.component import fixed
    from jaxregen._base.errors import (
        ArgumentError,
        Interrupted,
        JaxregenError,
        JaxregenWarning,
        MethodError,
        ModelError,
        NumericalError,
        StalledError,
        UnstableError,
    )
    from jaxregen._estimators.check import Report, check
    from jaxregen._estimators.directional import directional
    from jaxregen._estimators.finite_horizon import finite_horizon
    from jaxregen._estimators.hessian import hessian
    from jaxregen._estimators.merging import merge
    from jaxregen._estimators.permuted import permuted
    from jaxregen._estimators.quantiles import quantile
    from jaxregen._estimators.sample_path import sample_path
    from jaxregen._estimators.steady_state import steady_state
    from jaxregen._estimators.subdifferential import subdifferential
    from jaxregen._estimators.sweep import compare, sweep
    from jaxregen._estimators.what_if import what_if
    from jaxregen._fitting.fit import Fit, fit
    from jaxregen._fitting.uncertainty import input_uncertainty
    from jaxregen._ir.validity import Status
    from jaxregen._logs.reading import read_log
    from jaxregen._model.draw import Draw
    from jaxregen._model.kinks import abs, maximum, minimum
    from jaxregen._model.model import Ever, Level, Model, Ratio, Step, Total
    from jaxregen._model.tournament import Tournament
    from jaxregen._optimize.minimize import minimize
    from jaxregen._optimize.optimum import Optimum
    from jaxregen._planning.speeds.tune import tune
    from jaxregen._planning.staffing.staff import staff
    from jaxregen._plot import plot
    from jaxregen._results.results import Estimate, Result
    from jaxregen._results.sample_paths import SamplePath
    from jaxregen._results.sweep_results import Sweep
    from jaxregen._run.cache import enable_cache
    from jaxregen._statistics.findings import Finding

# Each name is imported when it is first used, as JAX and optax take seconds.
_HOMES = {
    "_planning.staffing.staff": "staff",
    "_planning.speeds.tune": "tune",
    "_base.component": "fixed",
    "_base.errors": (
        "ArgumentError Interrupted JaxregenError JaxregenWarning MethodError "
        "ModelError NumericalError StalledError UnstableError"
    ),
    "_fitting.fit": "Fit fit",
    "_logs.reading": "read_log",
    "_fitting.uncertainty": "input_uncertainty",
    "_estimators.check": "Report check",
    "_estimators.directional": "directional",
    "_estimators.finite_horizon": "finite_horizon",
    "_estimators.hessian": "hessian",
    "_estimators.merging": "merge",
    "_estimators.permuted": "permuted",
    "_estimators.quantiles": "quantile",
    "_estimators.sample_path": "sample_path",
    "_estimators.steady_state": "steady_state",
    "_estimators.subdifferential": "subdifferential",
    "_estimators.sweep": "compare sweep",
    "_estimators.what_if": "what_if",
    "_model.draw": "Draw",
    "_model.kinks": "abs maximum minimum",
    "_model.model": "Ever Level Model Ratio Step Total",
    "_model.tournament": "Tournament",
    "_optimize.minimize": "minimize",
    "_optimize.optimum": "Optimum",
    "_plot": "plot",
    "_results.results": "Estimate Result",
    "_results.sample_paths": "SamplePath",
    "_results.sweep_results": "Sweep",
    "_run.cache": "enable_cache",
    "_statistics.findings": "Finding",
    "_ir.validity": "Status",
}

__all__ = [
    "ArgumentError",
    "Draw",
    "Estimate",
    "Ever",
    "Finding",
    "Fit",
    "Interrupted",
    "JaxregenError",
    "JaxregenWarning",
    "Level",
    "MethodError",
    "Model",
    "ModelError",
    "NumericalError",
    "Optimum",
    "Ratio",
    "Report",
    "Result",
    "SamplePath",
    "StalledError",
    "Status",
    "Step",
    "Sweep",
    "Total",
    "Tournament",
    "UnstableError",
    "abs",
    "check",
    "compare",
    "directional",
    "enable_cache",
    "finite_horizon",
    "fit",
    "fixed",
    "hessian",
    "input_uncertainty",
    "laws",
    "maximum",
    "merge",
    "minimize",
    "minimum",
    "models",
    "permuted",
    "plot",
    "processes",
    "quantile",
    "read_log",
    "sample_path",
    "staff",
    "steady_state",
    "subdifferential",
    "sweep",
    "tune",
    "what_if",
]


def __getattr__(name: str) -> Any:
    if name in ("laws", "models", "processes"):
        return importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
