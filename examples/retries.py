"""Requests cross two services under a time-out, and try up to three times. In milliseconds."""

import jax

import jaxregen as rg
from jaxregen.laws import Exponential, LogNormal
from jaxregen.processes import Arrivals, Delay, Hold, Resource, Set, System, Use, While, Within


class Services(System):
    timeout: float = 150.0

    def resources(self):
        return {"worker": Resource(8), "database": Resource(3)}

    def flows(self):
        call = Hold("worker", [Delay(LogNormal(2.0, 0.5)), Use("database", LogNormal(2.5, 1.2))])
        retry = [Set(tries=lambda request, _: request.tries + 1), Delay(Exponential(1 / 20))]
        attempt = Within(self.timeout, [call, Set(tries=3)], otherwise=retry, name="attempt")
        steps = While(lambda request, _: request.tries < 3, attempt)
        return {"request": Arrivals(Exponential(0.08), steps)}


if __name__ == "__main__":
    print(result := rg.steady_state(Services(), key=jax.random.key(0), measures="sojourn/request"))
    slope = result["sojourn/request"].grad.timeout
    advice = "Shorten" if slope > 0 else "Lengthen"
    print(f"{advice} the time-out: 10 ms changes the mean latency by {10 * abs(slope):.2f} ms.")
