"""The cells of the coverage study: models that hardly ever empty, and thresholds.

Each has one parameter.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import formulas
import jax.numpy as jnp
import numpy as np

import jaxregen as rg
from jaxregen.laws import Deterministic, Exponential, LogNormal, Uniform, Weibull
from jaxregen.models import Inventory, Network, Queue, Reliability


class Cell(NamedTuple):
    title: str
    #: From `key=` and `steps=` to an estimate. Of an array, the first element is judged.
    estimate: Callable[..., rg.Estimate]
    steps: float
    #: The exact answer as a function of the parameter, and the parameter's value.
    formula: Callable[[Any], Any]
    point: float


def _mean(model: rg.Model, measure: str, wrt: str, **more: Any) -> Callable[..., rg.Estimate]:
    run = functools.partial(rg.steady_state, model, measures=measure, wrt=wrt, progress=False)
    return lambda **options: run(**more | options)[measure]


# Ten stations in a row. A fifth of those who leave the last start again.
_ROUTING = (np.eye(10, k=1) + 0.2 * np.eye(10, k=-9)).tolist()
_LINE = [1.4, 1.5, 1.6, 1.7, 1.8] * 2
_LONG_LINE = (1 / np.linspace(0.78, 0.55, 60)).tolist()
_RING = [1.0, 1.1, 1.2, 1.3, 1.4]


class Replacement(rg.Model):
    """A step is one part, which is changed when it fails or reaches `age`."""

    age: float

    def start(self, draw: rg.Draw) -> float:
        return 0.0

    def step(self, state: float, draw: rg.Draw) -> rg.Step:
        life = draw(Weibull(2.0, 1.0))
        cost = rg.Ratio(jnp.where(life < self.age, 5.0, 1.0), rg.minimum(life, self.age))
        return rg.Step(state, True, {"cost": cost})


THRESHOLDS = {
    "stock": Cell(
        "an (s, S) stock: the share of periods short, in s",
        _mean(Inventory(Exponential(1.0), 1.0, 4.0), "stockout", "reorder_point"),
        1e5,
        lambda low: formulas.stockout(low, 4.0),
        1.0,
    ),
    "age": Cell(
        "age replacement: the cost, in the age",
        _mean(Replacement(0.3), "cost", "age"),
        1e5,
        formulas.replacement_cost,
        0.3,
    ),
    "patience": Cell(
        "M/M/1 with a fixed patience: the share who abandon, in the patience",
        _mean(
            Network(
                [Exponential(1.0)], [Exponential(0.9)], patience=[Deterministic(0.5)], line_bound=1
            ),
            "abandonment",
            "patience",
        ),
        2e5,
        lambda patience: formulas.fixed_patience(0.9, patience),
        0.5,
    ),
    "fixed-service": Cell(
        "M/D/1 with room for 2: the share lost, in the service time",
        _mean(Network([Deterministic(0.8)], [Exponential(1.0)], room=2), "loss", "services"),
        2e5,
        formulas.lost_with_room_for_2,
        0.8,
    ),
    "support": Cell(
        "M/G/1 with no line and uniform services: the share lost, in their upper end",
        _mean(Network([Uniform(0.2, 1.2)], [Exponential(1.0)], room=1), "loss", "services[0].high"),
        1e5,
        lambda high: 1 - 1 / (1 + (0.2 + high) / 2),
        1.2,
    ),
}

_ERLANG_A = Network(
    [Exponential(1.0)], [Exponential(11.0)], servers=10, patience=[Exponential(2.0)], line_bound=20
)

PHANTOMS = {
    "phantom-clocks": Cell(
        "by phantoms, Erlang A with 10 servers: the share who abandon, in the arrival rate",
        _mean(_ERLANG_A, "abandonment", "arrivals[0].rate", method="phantom"),
        2e5,
        lambda rate: formulas.erlang_a(rate, 10, 2.0),
        11.0,
    ),
    "phantom-ages": Cell(
        "by phantoms, M/G/1 with no line and lognormal services: the share lost, in their sigma",
        _mean(
            Network([LogNormal(0.0, 0.8)], [Exponential(1.0)], room=1),
            "loss",
            "services[0].sigma",
            method="phantom",
        ),
        1e5,
        lambda sigma: 1 - 1 / (1 + jnp.exp(sigma**2 / 2)),
        0.8,
    ),
    "phantom-routing": Cell(
        "by phantoms, Jackson network of 10 stations: the number in it, in the chance of a return",
        _mean(
            Network(list(map(Exponential, _LINE)), [Exponential(0.8)] + [None] * 9, _ROUTING),
            "total_number",
            "routing",
            method="phantom",
        ),
        1e5,
        lambda back: sum(1 / (rate * (1 - back) / 0.8 - 1) for rate in _LINE),
        0.2,
    ),
}

DIFFERENCES = {
    "fd-steep": Cell(
        "by differences, M/M/1 at load 0.5: the share who wait over 8, in the service rate",
        _mean(
            Queue(Exponential(0.5), Exponential(1.0), wait_over=[8.0]),
            "wait_over",
            "service",
            method="fd",
        ),
        2e6,
        lambda rate: 0.5 / rate * jnp.exp(-8 * (rate - 0.5)),
        1.0,
    ),
    "fd-threshold": THRESHOLDS["age"]._replace(
        title="by differences, age replacement: the cost, in the age",
        estimate=_mean(Replacement(0.3), "cost", "age", method="fd"),
        steps=1e6,
    ),
    "fd-clocks": PHANTOMS["phantom-clocks"]._replace(
        title="by differences in lockstep, Erlang A: the share who abandon, in the arrival rate",
        estimate=_mean(_ERLANG_A, "abandonment", "arrivals[0].rate", method="fd"),
    ),
    "fd-routing": Cell(
        "by differences in lockstep, the Jackson network: the number, in the chance of a return",
        _mean(
            Network(list(map(Exponential, _LINE)), [Exponential(0.8)] + [None] * 9, _ROUTING),
            "total_number",
            "routing",
            method="fd",
        ),
        2e5,
        lambda back: sum(1 / (rate * (1 - back) / 0.8 - 1) for rate in _LINE),
        0.2,
    ),
}

CELLS = (
    THRESHOLDS
    | PHANTOMS
    | DIFFERENCES
    | {
        "servers": Cell(
            "M/M/100 at load 0.9: the share who wait, in the arrival rate",
            _mean(Queue(Exponential(90.0), Exponential(1.0), servers=100), "delayed", "gap.rate"),
            1e6,
            lambda rate: formulas.erlang_c(rate, 100),
            90.0,
        ),
        "erlang-a": Cell(
            "Erlang A, 10 servers at load 1.1: the share who abandon, in the arrival rate",
            _mean(_ERLANG_A, "abandonment", "arrivals[0].rate"),
            1e6,
            lambda rate: formulas.erlang_a(rate, 10, 2.0),
            11.0,
        ),
        "jackson": Cell(
            "Jackson network of 10 stations: the number in it, in the arrival rate",
            _mean(
                Network(list(map(Exponential, _LINE)), [Exponential(0.8)] + [None] * 9, _ROUTING),
                "total_number",
                "arrivals[0].rate",
            ),
            2e6,
            lambda rate: formulas.jackson_number([rate] + [0.0] * 9, _LINE, _ROUTING),
            0.8,
        ),
        "line": Cell(
            "line of 60 stations, the shortest call: the number in it, in the slowest rate",
            _mean(
                Network(
                    list(map(Exponential, _LONG_LINE)),
                    [Exponential(1.0)] + [None] * 59,
                    np.eye(60, k=1),
                ),
                "total_number",
                "services[0].rate",
            ),
            1,
            lambda rate: sum(1 / (each - 1) for each in [rate, *_LONG_LINE[1:]]),
            _LONG_LINE[0],
        ),
        "closed": Cell(
            "closed ring of 5 stations and 20 customers: the number at the slowest, in its rate",
            _mean(
                Network(
                    list(map(Exponential, _RING)),
                    routing=np.roll(np.eye(5), 1, axis=1).tolist(),
                    population=[4] * 5,
                ),
                "number",
                "services[0].rate",
            ),
            2e6,
            lambda rate: formulas.ring_numbers([rate, *_RING[1:]], 20)[0],
            _RING[0],
        ),
        "reliability": Cell(
            "two parts whose lives differ 900 times: unavailability, in the longer life's scale",
            _mean(
                Reliability(
                    [Weibull(1.5, 200.0), Weibull(3.0, 175200.0)],
                    [Deterministic(1.0), Deterministic(2000.0)],
                    works=2,
                    repairers=2,
                ),
                "unavailability",
                "lives[1].scale",
            ),
            4e6,
            lambda scale: formulas.series_unavailability(
                [200 * math.gamma(1 + 1 / 1.5), scale * math.gamma(1 + 1 / 3)], [1.0, 2000.0]
            ),
            175200.0,
        ),
        "quantile": Cell(
            "M/M/20 at load 0.85: the 90% quantile of the wait, in the arrival rate",
            functools.partial(
                rg.quantile,
                Queue(Exponential(17.0), Exponential(1.0), servers=20),
                "wait",
                0.9,
                wrt="gap.rate",
                progress=False,
            ),
            1e6,
            lambda rate: formulas.wait_quantile(rate, 20, 0.9),
            17.0,
        ),
    }
)
