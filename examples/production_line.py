"""Two products share a line of machines that break down, need setups and block. In minutes."""

import jax

import jaxregen as rg
from jaxregen.laws import Exponential, Weibull
from jaxregen.processes import Arrivals, Failures, Release, Resource, Seize, System, Use


class Line(System):
    life: float = 200.0
    repair: float = 15.0
    setup: float = 1.5

    def resources(self):
        faults = Failures(Weibull(1.5, self.life), Exponential(1 / self.repair), while_busy=True)
        machines = {"saw": Resource(1, faults), "mill": Resource(1, faults)}
        return machines | {"table": Resource(1), "buffer": Resource(4)}

    def flows(self):
        def product(rate, sawing, milling):
            saw = [
                Seize("table"),
                Use("saw", Weibull(4, sawing)),
                Seize("buffer"),
                Release("table"),
            ]
            mill = Use("mill", Weibull(4, milling), setup=Exponential(1 / self.setup))
            return Arrivals(Exponential(rate), [saw, mill, Release("buffer")])

        return {"bracket": product(0.1, 4.0, 3.0), "shaft": product(0.05, 5.0, 6.0)}


if __name__ == "__main__":
    print(result := rg.steady_state(Line(), key=jax.random.key(0), measures="sojourn/shaft"))
    slope = result["sojourn/shaft"].grad
    gains = {"longer lives": -slope.life * 20, "quicker repairs": slope.repair * 1.5}
    gains["quicker setups"] = slope.setup * 0.15
    best = max(gains, key=gains.get)
    print(f"Pay for 10% {best}: a shaft is then done {gains[best]:.1f} minutes sooner.")
