"""Flow balance, the utilization law and Little's law on random networks, with their derivatives.

Each is an identity between measures and parameters, so it needs no exact solution. It is tested by
every method that claims to be valid.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY

import jaxregen as rg
from jaxregen.laws import Deterministic, Exponential, Gamma, LogNormal, Uniform
from jaxregen.models import Fork, Network

STEPS = {"ipa": 2e6, "lr": 2e7, "lr-cycle": 2e7, "phantom": 2e6, "spa": 1e6, "fd": 1e7}


def random_network(seed):
    """A network of three stations, and the visits that a service at one leads to at each.

    With an even seed nobody is lost, so that IPA may be valid.
    """
    random, lossy = np.random.default_rng(seed), seed % 2

    def one_of(*options):
        return options[random.integers(len(options))]

    def law(mean):
        smooth = Exponential(1 / mean), Gamma(2.0, mean / 2), LogNormal(np.log(mean) - 0.08, 0.4)
        bounded = Deterministic(mean), Uniform(mean / 2, 1.5 * mean)
        return one_of(*smooth, *[smooth[0]] * 3) if lossy else one_of(*smooth, *bounded)

    shape = one_of("line", "feedback", "split", "block", *["fork"] * (not lossy))
    visits = np.zeros((3, 3))
    visits[0, 1:] = {"fork": [1, 1], "split": [0.5, 0.3]}.get(shape, [1, 0])
    visits[1, 2] = shape in ("line", "feedback", "block")
    visits[2, 0] = 0.25 * (shape == "feedback")
    own = {"routing": [Fork([1, 2]), None, None] if shape == "fork" else visits.tolist()}
    servers = [one_of(1, 1, 2) if shape != "fork" or i == 0 else 1 for i in range(3)]
    orders = ["fcfs", "lcfs", "random"] + ["ps"] * (shape != "block" and not lossy)
    own["discipline"] = [one_of(*orders) if shape != "fork" or i == 0 else "fcfs" for i in range(3)]
    if shape == "block":
        own |= {"room": [None, servers[1] + 2, servers[2] + 1], "when_full": "block"}
    elif lossy:
        own["room"] = [one_of(None, n + 2) for n in servers]
        own["patience"] = [one_of(None, Exponential(0.5)) for _ in servers]
    elif own["discipline"][0] == "lcfs":
        own["preemptive"] = [True, False, False]
    batch = one_of(1, 1, 2)
    own["batches"] = [None if batch == 1 else batch, None, None]
    own["population"] = one_of(None, [12, 0, 0]) if not lossy else None
    load = one_of(0.45, 0.55) if shape in ("block", "feedback") else one_of(0.5, 0.8)
    arrivals = [one_of(Exponential(1 / batch), Gamma(2.0, batch / 2)), None, None]
    return (
        Network([law(load * n) for n in servers], arrivals, servers=servers, **own),
        visits,
        batch,
    )


def sides(laws, means, servers, visits, batch):
    """The two sides of each identity, at each station."""
    services, gap = laws
    served, zero = means["throughput"], jnp.zeros(3)
    offered = jnp.array([batch / gap.mean(), 0, 0]) + served @ visits
    admitted = offered * (1 - means.get("loss", zero))
    work = served * jnp.stack([service.mean() for service in services])
    return {
        "flow": (served, admitted * (1 - means.get("abandonment", zero))),
        "utilization": (means["utilization"] * servers, work),
        "Little": (means["number"], admitted * means["sojourn"]),
    }


def estimated(network, method):
    """The result; or None if the method does not claim to be valid."""
    names = ["throughput", "utilization", "number", "sojourn"]
    names += ["loss"] * any(n is not None for n in np.ravel(network.room))
    names += ["abandonment"] * bool(jax.tree.leaves(network.patience))
    options = {"steps": STEPS[method], "method": method, "wrt": ["services", "arrivals"]}
    with warnings.catch_warnings(action="ignore", category=rg.JaxregenWarning):
        try:
            result = rg.steady_state(network, key=KEY, measures=names, **options)
        except rg.MethodError:
            return None
    return None if any(note.startswith("IPA may be biased") for note in result.warnings) else result


def gaps(seed, method):
    """For each identity, its gaps and the bounds on their standard errors, as shares of its size.

    A row is a station. The first column is of values, and the rest are of relative changes.
    """
    network, visits, batch = random_network(seed)
    if (result := estimated(network, method)) is None:
        return None

    def laws_of(model):
        return model.services, model.arrivals[0]

    numbers, tree = jax.tree.flatten(laws_of(network))
    sizes = np.abs(numbers)

    def rows(name, value, slopes):
        columns = jax.tree.leaves(laws_of(getattr(result[name], slopes)))
        return np.c_[getattr(result[name], value), np.stack(columns, -1) * sizes]

    def both(numbers, means):
        laws = tree.unflatten(list(numbers))
        return sides(laws, means, np.array(network.servers), visits, batch)

    def gap(numbers, means):
        return {name: left - right for name, (left, right) in both(numbers, means).items()}

    point = np.array(numbers), {name: result[name].value for name in result}
    with jax.enable_x64(True):
        values, slopes = jax.tree.map(np.asarray, (both(*point), jax.jacfwd(gap, (0, 1))(*point)))
    found = {}
    for name, (left, right) in values.items():
        direct, through = slopes[name]
        change = direct * sizes + sum(through[m] @ rows(m, "value", "grad")[:, 1:] for m in result)
        error = sum(np.abs(through[m]) @ rows(m, "stderr", "grad_stderr") for m in result)
        size = np.abs(rows("number", "value", "grad")).max() if name == "Little" else left.max()
        found[name] = np.c_[left - right, change] / size, error / size
    return found


def assert_identities_hold(found, method, precise):
    bias = 0.01 if method == "fd" else 1e-3  # That of a difference, and that of an offset run.
    for name, (gap, error) in found.items():
        assert np.all(np.abs(gap) <= 4 * error + bias), (name, gap, error)
        assert not precise or np.all(4 * error < 0.05), (name, error)


@pytest.mark.parametrize(("seed", "method"), [(0, "ipa"), (2, "ipa"), (16, "ipa"), (5, "lr")])
def test_identities_hold(seed, method):
    found = gaps(seed, method)
    assert_identities_hold({"Little": found.pop("Little")}, method, precise=False)
    assert_identities_hold(found, method, precise=True)


@pytest.mark.study
@pytest.mark.parametrize("seed", range(24))
def test_identities_hold_by_every_method(seed):
    results = {method: gaps(seed, method) for method in STEPS}
    assert results["ipa"] or results["lr"] or seed % 2 == 0
    for method, found in results.items():
        if found is not None:
            assert_identities_hold(found, method, precise=False)
