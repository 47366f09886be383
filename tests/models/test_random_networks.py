"""Seeded random networks that mix features: laws that must hold, and agreement with Ciw."""

import ciw
import jax
import numpy as np
import pytest
from support import KEY

import jaxregen as rg
from jaxregen.laws import Deterministic, Discrete, Exponential, Gamma, Uniform
from jaxregen.models import Network, Schedule

dists = ciw.dists


def time_law(random, mean):
    """Ours, and the same for Ciw."""
    return [
        (Exponential(1 / mean), dists.Exponential(1 / mean)),
        (Gamma(2, mean / 2), dists.Gamma(2, mean / 2)),
        (Uniform(0, 2 * mean), dists.Uniform(0, 2 * mean)),
    ][random.integers(3)]


def described(seed, for_ciw):
    """The arguments of both. If stations block, routes lead only forwards, lest they deadlock."""
    random, names = np.random.default_rng(seed), ["a", "b"][: 1 + seed % 2]

    def some(chance):
        return random.random() < chance

    blocks, ranked = some(0.5), len(names) > 1 and some(0.6)
    routing = np.triu(random.uniform(0.2, 0.45, (3, 3)), 1)
    routing[2, 0] = 0.2 * (not blocks)
    ours = {"routing": routing, "when_full": "block" if blocks else "lose"}
    servers = random.integers(1, 3, 3).tolist()
    ours["servers"] = list(servers)
    limited = [(blocks or not for_ciw) and some(0.7) for _ in range(3)]
    ours["room"] = [
        n + int(random.integers(3)) if own else None
        for n, own in zip(servers, limited, strict=True)
    ]
    orders = ["fcfs", "lcfs", "random"] + ["ps"] * (not (ranked or blocks or for_ciw))
    ours["discipline"] = [orders[random.integers(len(orders))] for _ in range(3)]
    plain = [own != "ps" for own in ours["discipline"]]
    services = {k: [time_law(random, 0.55 * n) for n in servers] for k in names}
    patience = {
        k: [
            time_law(random, 2.0) if own and some(0.3) and not blocks else (None, None)
            for own in plain
        ]
        for k in names
    }
    rate = 0.5 / len(names)
    ours |= {"services": {k: [pair[0] for pair in own] for k, own in services.items()}}
    ours |= {"patience": {k: [pair[0] for pair in own] for k, own in patience.items()}}
    ours["arrivals"] = {k: [Exponential(rate), Exponential(rate / 2), None] for k in names}
    ours["priorities"] = {k: i * ranked for i, k in enumerate(names)}
    batch = some(0.4)
    ours["batches"] = [Discrete([1, 2], [0.7, 0.3]) if batch else None, None, None]
    ours["late"] = [0.5 if own else None for own in plain]
    if not for_ciw:
        ours["balking"] = [None, (lambda n: n / (n + 4)) if some(0.4) else None, None]
        if some(0.4):
            ours["arrivals"][names[0]][0] = Schedule([1.5 * rate, 0.5 * rate], [3, 6])
        if plain[1] and some(0.4):
            ours["servers"][1] = Schedule([servers[1] + 1, servers[1] - 1], [1.5, 2])
        elif ranked and some(0.6):
            ours["preemptive"], ours["late"] = True, None
        if len(names) > 1 and some(0.5):
            ours["class_changes"] = [{"a": {"a": 0.7, "b": 0.3}}, None, None]
        return ours, None
    order = {
        "fcfs": ciw.disciplines.FIFO,
        "lcfs": ciw.disciplines.LIFO,
        "random": ciw.disciplines.SIRO,
    }
    one, sizes = dists.Deterministic(1), dists.Pmf([1, 2], [0.7, 0.3])
    return ours, ciw.create_network(
        service_distributions={k: [pair[1] for pair in own] for k, own in services.items()},
        reneging_time_distributions={k: [pair[1] for pair in own] for k, own in patience.items()},
        arrival_distributions={
            k: [dists.Exponential(rate), dists.Exponential(rate / 2), None] for k in names
        },
        batching_distributions={k: [sizes if batch else one, one, one] for k in names},
        routing=dict.fromkeys(names, routing.tolist()),
        number_of_servers=servers,
        queue_capacities=[
            np.inf if own is None else own - n for own, n in zip(ours["room"], servers, strict=True)
        ],
        priority_classes=ours["priorities"],
        service_disciplines=[order[name] for name in ours["discipline"]],
    )


def seeds(quick, count):
    return [pytest.param(s, marks=[] if s in quick else pytest.mark.study) for s in range(count)]


def assert_within(found, other, error):
    assert np.all(np.abs(found - other) <= 4 * error + 1e-9), (found, other, error)
    assert np.all(error <= 0.0125 * np.max(np.abs(other)) + 1e-9), (found, other, error)


# Some random networks seldom lose or block a customer.
@pytest.mark.filterwarnings("ignore:.*throughout the run", "ignore:A few cycles dominate")
@pytest.mark.filterwarnings("ignore:.*has no effect")
@pytest.mark.parametrize("seed", seeds((0,), 12))
def test_flow_and_work_are_conserved(seed):
    arguments = described(seed, for_ciw=False)[0]
    network, result = (
        (own := Network(**arguments)),
        rg.steady_state(own, key=KEY, steps=1e6, wrt=()),
    )

    def value(name):
        return result[name].value if name in result else np.zeros(3)

    served, noise = value("throughput"), 2 * result["throughput"].stderr.max()
    outside = np.array([0.5 * (1.3 if arguments["batches"][0] else 1), 0.25, 0])
    kept = (1 - value("loss") - value("balking")) * (1 - value("abandonment"))
    assert_within(served, (outside + served @ arguments["routing"]) * kept, noise)
    # Little's law for the servers, and for the network.
    means = np.array([law.mean() for law in network.services["a"]])
    staff = [n.mean() if isinstance(n, Schedule) else n for n in network.servers]
    assert_within(value("utilization") * staff, served * means, noise * means.max())
    assert_within(value("number").sum(), value("total_number"), 0.0)
    admitted = served / (1 - value("abandonment"))
    assert_within(value("number"), admitted * value("sojourn"), 1e-3 * value("number").max())
    parts = value("wait") * admitted + served * means + value("blocked")
    assert_within(value("number"), parts, noise * means.max())
    by_class = sum(value(f"number/{name}") for name in network.services)
    assert_within(by_class, value("number"), 0.0)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:.*throughout the run", "ignore:A few cycles dominate")
@pytest.mark.filterwarnings("ignore:.*has no effect")
@pytest.mark.filterwarnings("ignore:No copy of the path showed an effect of patience")
@pytest.mark.parametrize("seed", range(4))
def test_phantoms_agree_with_the_score(seed):
    def exponential(part):
        if isinstance(part, Schedule):
            return part.values[0] if type(part.values[0]) is int else Exponential(part.mean())
        return Exponential(1 / part.mean()) if isinstance(part, Gamma | Uniform) else part

    def is_leaf(part):
        return isinstance(part, Schedule | Gamma | Uniform)

    arguments = described(seed, for_ciw=False)[0] | {"late": None, "line_bound": 1}
    arguments["discipline"] = ["random" if d == "ps" else d for d in arguments["discipline"]]
    # Each place for a customer who is told apart would have a clock of patience.
    arguments["patience"] = arguments["patience"] if seed % 2 == 0 else None
    network = Network(**jax.tree.map(exponential, arguments, is_leaf=is_leaf))
    ours, theirs = (
        rg.steady_state(network, key=KEY, steps=steps, method=method, measures="total_number")
        for steps, method in ((3e6, "phantom"), (1e7, "lr"))
    )
    (a, b), errors = (
        [np.hstack(jax.tree.leaves(getattr(r["total_number"], field))) for r in (ours, theirs)]
        for field in ("grad", "grad_stderr")
    )
    assert np.all(np.abs(a - b) <= 4 * np.hypot(*errors) + 1e-9), (a, b, errors)
    # Copies seldom meet where several servers tell their customers apart, so this is rough.
    assert np.hypot(*errors).max() < 0.12 * np.abs(b).max()


def by_ciw(network, runs, time=6000):
    rows = []
    for seed in range(runs):
        ciw.seed(seed)
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(time + 200)
        records = simulation.get_all_records(only=["service", "renege"])
        visits = [r for r in records if 50 < r.arrival_date < time + 50]
        table = np.array(
            [(r.node - 1, r.exit_date - r.arrival_date, r.waiting_time > 0.5) for r in visits]
        )
        rows.append([table[table[:, 0] == station, 1:].mean(axis=0) for station in range(3)])
    return np.mean(rows, axis=0).T, np.std(rows, axis=0, ddof=1).T / runs**0.5


@pytest.mark.filterwarnings("ignore:.*throughout the run", "ignore:.*has no effect")
@pytest.mark.parametrize("seed", seeds((), 4))
def test_values_agree_with_ciw(seed):
    arguments, theirs = described(seed, for_ciw=True)
    names = ["sojourn", "late"]
    result = rg.steady_state(Network(**arguments), key=KEY, steps=2e6, wrt=(), measures=names)
    for name, value, error, size in zip(names, *by_ciw(theirs, 16), (None, 1.0), strict=True):
        error = np.hypot(error, result[name].stderr)
        assert np.all(np.abs(result[name].value - value) < 4 * error + 1e-9)
        assert np.all(4 * error < 0.05 * (size or value.max()))


def test_fixed_times_keep_their_order_over_a_long_run():
    """Arrivals every 0.3 meet the end of a service of 0.1 + 0.2, which comes first each time."""
    services, gaps = [Deterministic(0.1 + 0.2)] * 6, [Deterministic(0.3)] * 6
    line = Network(services, gaps, room=1)
    options = {"time": 600.1, "replications": 200, "wrt": (), "measures": "throughput"}
    result = rg.finite_horizon(line, key=KEY, **options)
    assert result["throughput"].value == pytest.approx(1999 / 600.1, rel=1e-9)
