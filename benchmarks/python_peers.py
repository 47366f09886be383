"""What users run today: Ciw and SimPy. Neither gives a gradient."""

import random
from collections.abc import Iterator
from typing import Any

import ciw
import numpy as np
import simpy


def tandem_by_ciw(seed: int, steps: int, rates: np.ndarray) -> float:
    """The same number by Little's law. Ciw gives no gradient."""
    stations = len(rates) - 1
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(rates[-1])] + [None] * (stations - 1),
        service_distributions=[ciw.dists.Exponential(rate) for rate in rates[:-1]],
        routing=np.eye(stations, k=1).tolist(),
        number_of_servers=[1] * stations,
    )
    ciw.seed(seed)
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(steps // len(rates))
    stays = sum(record.exit_date - record.arrival_date for record in simulation.get_all_records())
    return stays / simulation.current_time


def queue_by_simpy(seed: int, steps: int, arrival: float, service: float) -> float:
    """The mean wait of M/M/1. Runs with one seed share their random numbers."""
    world, draw, waits = simpy.Environment(), random.Random(seed).expovariate, []
    server = simpy.Resource(world)

    def customer(length: float) -> Iterator[Any]:
        came = world.now
        with server.request() as turn:
            yield turn
            waits.append(world.now - came)
            yield world.timeout(length)

    def door() -> Iterator[Any]:
        for _ in range(steps):
            world.process(customer(draw(service)))
            yield world.timeout(draw(arrival))

    world.process(door())
    world.run()
    return sum(waits) / steps
